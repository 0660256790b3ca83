"""The workflow scripts, the shipped configs and the Slurm jobs, run as a user runs them."""

import csv
import json
import shutil
import subprocess

import h5py
import healpy as hp
import numpy as np
import pytest
import toast
import toast.io
from launch import environment, mpiexec
from toast.scripts import toast_run
from workflow_cases import (
    CASES,
    CONFIGS,
    ROOT,
    config_options,
    map_saved,
    save_options,
    script,
    simulate,
    small,
)

from toast_pairdiff.simulation import cmb_map, so_telescope


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Holds a telescope file, the atmosphere cache, and a serial run of every case."""
    folder = tmp_path_factory.mktemp("work flows")
    telescope = so_telescope(wafers="w25", thin=96)
    toast.io.save_instrument_file(str(folder / "telescope.h5"), telescope, None)
    for case, overlays in CASES.items():
        simulate(folder, case, overlays, *(save_options(folder / "data") if case == "pd" else ()))
    return folder


def read(path):
    return hp.read_map(path, field=None, nest=True, dtype=np.float64)


def assert_same_map(path, reference, tolerance=1e-4):
    found, expected = read(path)[-2:], read(reference)[-2:]
    assert np.count_nonzero(expected) > 50
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * np.abs(expected).max())


def test_every_overlay_is_run_and_makes_the_maps_it_names(folder):
    shipped = {str(p.relative_to(CONFIGS).with_suffix("")) for p in CONFIGS.rglob("*.yaml")}
    elsewhere = {"base", "scale/paper", "scale/ten_days", "toast_run/pipeline"}
    assert shipped - elsewhere == set(" ".join(CASES.values()).split())
    made = {case: sorted(p.name[:-9] for p in (folder / case).glob("*_map.fits")) for case in CASES}
    assert made == {
        "pd": ["pd"],
        "ideal": ["dw"],
        "instrumental": ["dw"],
        "symmetric": ["dw", "joint", "pd"],
        "dw": ["dw"],
        "no_hwp": ["pd"],
    }
    assert all(json.loads(p.read_text())["converged"] for p in folder.glob("*/*_report.json"))


@pytest.mark.parametrize("from_file", [False, True])
def test_the_map_is_the_sky_under_the_atmosphere(folder, from_file):
    options = ["--noise.disable", "--pd.noise_model", "noise_model"]
    if from_file:
        hp.write_map(folder / "sky.fits", 1e6 * cmb_map(16), nest=True, column_units="uK")
        options += ["--cmb.disable", "--sky_map.enable", f"--sky_map.file={folder / 'sky.fits'}"]
    simulate(folder, "noiseless", "", *options)
    found = read(folder / "noiseless/pd_map.fits")
    seen = found[0] != 0
    sky = cmb_map(16)[1:, seen]
    np.testing.assert_allclose(found[:, seen], sky, rtol=0, atol=1e-3 * sky.std())


def test_with_equal_noise_instrumental_weights_give_the_ideal_polarization(folder):
    assert_same_map(folder / "instrumental/dw_map.fits", folder / "ideal/dw_map.fits", 1e-2)
    intensity = [read(folder / case / "dw_map.fits")[0] for case in ("instrumental", "ideal")]
    assert np.abs(intensity[0]).max() > 100 * np.abs(intensity[1]).max()


def test_two_ranks_give_the_serial_maps(folder):
    mpiexec(2, ROOT / "tests/workflow_cases.py", folder)
    for case in CASES:
        for path in (folder / case).glob("*_map.fits"):
            assert_same_map(folder / "mpi" / case / path.name, path, 1e-3)
    for size in (1, 2):
        assert_same_map(folder / f"mpi/saved{size}/pd_map.fits", folder / "pd/pd_map.fits")


def test_saved_data_give_the_same_map(folder):
    map_saved(folder / "data", folder / "saved")
    assert_same_map(folder / "saved/pd_map.fits", folder / "pd/pd_map.fits")


def test_the_logged_config_runs_again_and_timers_are_written(folder):
    simulate(folder, "first", "noise/perturbed templates", "--realization", "3")
    argv = ["--config", str(folder / "first/config_log.yaml"), "--out_dir", str(folder / "again")]
    script("simulate_and_map").main(None, argv)
    assert_same_map(folder / "again/pd_map.fits", folder / "first/pd_map.fits", 1e-10)
    with open(folder / "again/timing.csv") as file:
        timers = {row["Timer"] for row in csv.DictReader(file, quotechar="'")}
    assert {"pd (PDMapMaker)", "atmosphere (CoarseAtmosphere)"} <= timers


def test_yaml_and_toml_give_the_same_map_under_toast_run(folder):
    for kind in ("yaml", "toml"):
        out = str(folder / kind)
        options = [word for option in small(folder) for word in option.split("=", 1)]
        options += ["--out_dir", out, "--pd.output_dir", out, "--out_config_name", f"log.{kind}"]
        toast_run.main(["--config", str(CONFIGS / f"toast_run/pipeline.{kind}"), *options])
    assert_same_map(folder / "toml/pd_map.fits", folder / "yaml/pd_map.fits", 1e-10)
    dumped = ["--config", str(folder / "toml/log.toml"), "--out_config_name", "log.toml"]
    toast_run.main([*dumped, "--out_dir", out, "--pd.output_dir", str(folder / "dumped")])
    assert_same_map(folder / "dumped/pd_map.fits", folder / "yaml/pd_map.fits", 1e-10)


def test_an_error_in_one_group_ends_the_job_without_maps(folder):
    shutil.copytree(folder / "data", folder / "broken")
    with h5py.File(sorted((folder / "broken").glob("*.h5"))[-1], "a") as file:
        del file["shared/hwp_angle"]
    options = ["--load.volume", folder / "broken", "--out_dir", folder / "failed"]
    script_path = ROOT / "workflows/map_saved.py"
    result = mpiexec(2, script_path, *options, "--job_group_size=1", check=False, timeout=120)
    assert result.returncode != 0
    assert "error on rank 1" in result.stdout and "hwp_angle" in result.stdout
    assert not list((folder / "failed").glob("*.fits"))


@pytest.mark.parametrize(
    ("content", "message"),
    [(None, "no observation in"), (b"not HDF5", "cannot read .*a.h5 as a TOAST observation")],
)
def test_a_folder_without_usable_data_is_named(tmp_path, content, message):
    if content:
        (tmp_path / "a.h5").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        map_saved(tmp_path, tmp_path / "out")


def test_the_bodies_of_the_slurm_jobs(folder):
    """One index of each array, with mpiexec in the place of srun."""
    cache, out = folder / "job cache", folder / "job $HOME; 100%"
    env = environment(
        PAIRDIFF_SLURM_DIR=str(ROOT / "workflows/slurm"),
        LAUNCHER="mpiexec",
        GROUP_SIZE="1",
        ATMOSPHERE_CACHE=str(cache),
        SLURM_NTASKS="1",
        SLURM_CPUS_PER_TASK="2",
        SLURM_ARRAY_TASK_ID="7",
    )
    options = [*config_options(), *small(folder)[:-1]]
    cached = []
    for job in ("cache_atmosphere", "realizations"):
        command = ["bash", ROOT / f"workflows/slurm/{job}.sbatch", out, *options]
        result = subprocess.run(command, env=env, capture_output=True, text=True, timeout=240)
        assert result.returncode == 0, result.stdout + result.stderr
        assert "1 ranks of 2 threads" in result.stdout
        cached.append({path: path.stat().st_mtime_ns for path in cache.rglob("*.h5")})
    assert cached[0] and cached[0] == cached[1]
    simulate(folder, "seventh", "", "--realization", "7")
    assert_same_map(out / "0007/pd_map.fits", folder / "seventh/pd_map.fits")
    assert not np.allclose(
        *(read(folder / c / "pd_map.fits") for c in ("seventh", "pd")), atol=1e-7
    )
