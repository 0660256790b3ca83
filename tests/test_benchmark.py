"""The benchmark runs at a tiny size, and scores a map rightly. No time is asserted."""

import json
import subprocess
import sys
from pathlib import Path

import healpy
import numpy as np
import pytest
from launch import environment

NET_UK_RTS = 255


def benchmark(*arguments):
    return subprocess.run(
        [sys.executable, "-m", "workflows.benchmark", *map(str, arguments)],
        cwd=Path(__file__).parents[1],
        env=environment(),
        capture_output=True,
        text=True,
        timeout=600,
    )


def test_a_job_is_run_scored_and_tabulated(tmp_path):
    size = ("--pairs", 8, "--minutes", 5, "--nside", 128)
    run = benchmark("run", "ours", "--repeats", 1, "--out", tmp_path, *size)
    assert run.returncode == 0, run.stderr
    result = json.loads((tmp_path / "results" / "pd.json").read_text())
    assert result["converged"] and result["coverage"] == 1

    # With a HWP, Q and U each have the variance NET^2 rate / hits of a pair-difference map.
    with np.load(tmp_path / "data" / "hwp" / "truth.npz") as truth:
        hits = healpy.read_map(tmp_path / "maps/pd/sky_hits.fits", nest=True)[truth["pixels"]]
    expected = NET_UK_RTS * np.sqrt(np.mean(37 / hits)) * healpy.nside2resol(128, arcmin=True)
    assert result["noise_uk_arcmin"] == pytest.approx(expected, rel=4 / np.sqrt(4 * hits.size))

    assert f"| HWP | {result['seconds']:.2f} |" in benchmark("tables", "--out", tmp_path).stdout

    resized = benchmark("run", "pd", "--out", tmp_path, "--nside", 256)
    assert resized.returncode == 1 and "give another --out" in resized.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "peer"], "'peer' is neither a part"),
        (["run", "peers"], "need --furax-venv"),
        (["run", "peers", "--furax-venv", sys.prefix], "holds no furax"),
        (["prepare", "--nside", 100], "power of 2"),
        (["tables"], "no results"),
    ],
)
def test_bad_arguments_are_named_before_any_work(tmp_path, arguments, message):
    result = benchmark(*arguments, "--out", tmp_path / "out")
    assert result.returncode == 1 and message in result.stderr
    assert not (tmp_path / "out").exists()
