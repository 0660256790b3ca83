"""Any distribution over ranks and groups gives the serial result."""

import functools
import json
import pickle

import h5py
import mpi_layouts
import numpy as np
import pytest
from astropy.io import fits
from launch import mpiexec

LAYOUTS = {2: ("by pixel", "by time"), 3: ("partners apart", "groups", "idle ranks")}
each_layout = pytest.mark.parametrize(
    ("ranks", "layout"), [(ranks, layout) for ranks in LAYOUTS for layout in LAYOUTS[ranks]]
)


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    folder = tmp_path_factory.mktemp("serial")
    return folder, mpi_layouts.process(mpi_layouts.dataset("by pixel"), folder)


@pytest.fixture(scope="module")
def launched(tmp_path_factory):
    @functools.cache
    def launch(ranks):
        folder = tmp_path_factory.mktemp(f"ranks{ranks}")
        # mpi4py ends all ranks if the script itself fails on one.
        mpiexec(ranks, "-m", "mpi4py", mpi_layouts.__file__, folder, *LAYOUTS[ranks])
        return folder, [pickle.loads((folder / f"{r}.pickle").read_bytes()) for r in range(ranks)]

    return launch


def values(path):
    if path.suffix == ".h5":
        with h5py.File(path) as file:
            return file["map"][...]
    stored = fits.getdata(path)
    return np.array([stored[name] for name in stored.names] if stored.dtype.names else stored)


def assert_close(path, expected_path):
    expected = values(expected_path)
    assert expected.any()
    atol = 1e-5 * np.abs(expected).max()
    np.testing.assert_allclose(values(path), expected, rtol=0, atol=atol, err_msg=path.name)


@each_layout
def test_every_product_is_the_serial_one(ranks, layout, serial, launched):
    folder = launched(ranks)[0] / layout
    names = sorted(path.name for path in serial[0].iterdir())
    assert sorted(path.name for path in folder.iterdir()) == names
    assert len(names) == 11 * 6
    for name in names:
        if name.endswith(".json"):
            report, expected = (json.loads((f / name).read_text()) for f in (folder, serial[0]))
            assert report["converged"]
            for key in ("cuts", "n_pixels", "n_samples", "n_noise_fits", "pointing_path"):
                assert report[key] == expected[key], (name, key)
        else:
            assert_close(folder / name, serial[0] / name)
    assert_close(folder / "differenced_map.fits", serial[0] / "pd_map.fits")


@each_layout
def test_mapping_leaves_the_data_as_they_were(ranks, layout, launched):
    assert all(results[layout]["untouched"] for results in launched(ranks)[1])


@each_layout
def test_draws_and_differences_are_the_serial_ones(ranks, layout, serial, launched):
    expected, n_samples = serial[1], 0
    assert all(set(records[0]) == mpi_layouts.CUT for records in expected["records"].values())
    for results in launched(ranks)[1]:
        result = results[layout]
        for key, (first, samples) in result["samples"].items():
            np.testing.assert_array_equal(
                samples, expected["samples"][key][1][first:][: samples.size]
            )
            n_samples += samples.size
        for key, psd in result["psds"].items():
            np.testing.assert_array_equal(psd, expected["psds"][key])
        assert all(
            records == expected["records"][key] for key, records in result["records"].items()
        )
    assert n_samples == sum(samples.size for _, samples in expected["samples"].values())


@pytest.mark.parametrize("ranks", LAYOUTS)
def test_an_error_on_one_rank_is_raised_on_all(ranks, launched):
    folder, per_rank = launched(ranks)
    for results in per_rank:
        assert len(results["errors"]) == 6
        assert all("no det_data 'signal'" in message for message in results["errors"].values())
    assert not list((folder / "failed").iterdir())
