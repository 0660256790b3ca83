"""Jobs that fail, are terminated or are killed, and what they leave behind."""

import json
import shutil
import signal

import healpy as hp
import interrupted_job as job
import numpy as np
import pytest
from astropy import units as u
from launch import mpiexec

PRODUCTS = {f"pd_{kind}.fits" for kind in ("map", "hits", "cov", "invcov", "rcond")}


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def assert_resumed_to(folder, expected):
    assert set(contents(folder)) == PRODUCTS | {"pd_report.json"}
    report = json.loads((folder / "pd_report.json").read_text())
    assert report["converged"] and 0 < report["resumed_at_iteration"] < report["iterations"]
    result = hp.read_map(folder / "pd_map.fits", field=None)
    np.testing.assert_allclose(result, expected, rtol=0, atol=1e-5 * expected[expected != 0].std())


@pytest.fixture(scope="module")
def data():
    return job.dataset()


@pytest.fixture(scope="module")
def expected(data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("uninterrupted")
    job.mapmaker(folder).apply(data)
    return hp.read_map(folder / "pd_map.fits", field=None)


@pytest.fixture(scope="module")
def terminated(data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("terminated")
    handler = signal.getsignal(signal.SIGTERM)
    called_off = job.signal_at_checkpoint(folder, signal.SIGTERM)
    try:
        with pytest.raises(SystemExit, match="143"):
            job.mapmaker(folder, checkpoint_interval=0 * u.s).apply(data)
    finally:
        called_off.set()
    assert signal.getsignal(signal.SIGTERM) == handler
    return folder


@pytest.fixture
def folder(terminated, tmp_path):
    return shutil.copytree(terminated, tmp_path / "out")


def test_sigterm_leaves_only_a_checkpoint_which_resumes(folder, data, expected):
    assert [path.name for path in folder.iterdir()] == ["pd_checkpoint"]
    job.mapmaker(folder).apply(data)
    assert_resumed_to(folder, expected)


@pytest.mark.parametrize(
    "change",
    ["noise", "one sample", "one flag", {"gaps": "mask"}, {"lagmax": 50}, {"noise_model": None}],
    ids=str,
)
def test_a_checkpoint_of_other_data_or_settings_is_refused_and_kept(change, folder):
    data = job.dataset(realization=int(change == "noise"))
    if change == "one sample":
        data.obs[1].detdata["signal"]["D3A-150"][100] += 1e-6
    elif change == "one flag":
        data.obs[1].detdata["flags"]["D3A-150"][100] = 1
    before = contents(folder)
    with pytest.raises(ValueError, match="checkpoint.*other data or settings"):
        job.mapmaker(folder, **change if isinstance(change, dict) else {}).apply(data)
    assert contents(folder) == before


@pytest.mark.parametrize("damage", ["version", "truncated"])
def test_an_unreadable_checkpoint_is_refused(damage, folder, data):
    if damage == "version":
        path = folder / "pd_checkpoint" / "manifest.json"
        path.write_text(json.dumps(json.loads(path.read_text()) | {"version": 99}))
    else:
        [path] = folder.rglob("*.npz")
        path.write_bytes(path.read_bytes()[:1000])
    with pytest.raises(ValueError, match="Cannot resume.*Delete that folder"):
        job.mapmaker(folder).apply(data)


def test_two_ranks_resume_after_a_kill_and_then_a_sigterm(tmp_path, data, expected):
    for how in ("SIGKILL", "SIGTERM"):
        result = mpiexec(2, job.__file__, tmp_path, how, check=False, timeout=120)
        assert result.returncode != 0
        assert [path.name for path in tmp_path.iterdir()] == ["pd_checkpoint"]
    assert "stopped by SIGTERM" in result.stdout
    with pytest.raises(ValueError, match="written by 2 ranks"):
        job.mapmaker(tmp_path).apply(data)
    mpiexec(2, job.__file__, tmp_path, "finish", timeout=120)
    assert_resumed_to(tmp_path, expected)


def test_an_error_on_one_rank_ends_the_job_with_its_message(tmp_path):
    result = mpiexec(2, job.__file__, tmp_path, "fail", check=False, timeout=120)
    assert result.returncode != 0
    assert "the second rank lost its HWP encoder" in result.stdout
    assert not list(tmp_path.iterdir())
