"""Null-test splits, and the products as files that other programs read."""

import resource

import h5py
import healpy as hp
import numpy as np
import pytest
import simulate
import toast
from astropy import units as u
from astropy.io import fits
from astropy.wcs import WCS
from toast.pixels_io_healpix import read_healpix
from toast.scripts import toast_healpix_coadd, toast_plot_healpix

from toast_pairdiff.ops import DWMapMaker, PDMapMaker

NSIDE = 32
SKY = simulate.random_sky(NSIDE)
KINDS = ("map", "hits", "cov", "invcov", "rcond")


def dataset(fknee=0.05):
    plane = simulate.focalplane(fknee=fknee)
    plane.detector_data["wafer"] = 6 * ["w/0"] + 8 * ["w1"]
    data = simulate.observe(plane, minutes=(2, 2), hwp_rpm=67)
    simulate.add_sky(data, simulate.pointing(data, NSIDE), SKY)
    return data


def run(data, mapmaker=PDMapMaker, operators=None, **traits):
    traits = {"noise_model": "noise_model", "tolerance": 1e-8, **traits}
    return simulate.run(mapmaker, data, operators or simulate.pointing(data, NSIDE), **traits)


@pytest.fixture(scope="module")
def white():
    data = dataset(fknee=0.0)
    simulate.add_noise(data)
    return data


def within(obs, view):
    inside = np.zeros(obs.n_local_samples, bool)
    for samples in obs.view[view]:
        inside[samples] = True
    return inside


@pytest.mark.parametrize("mapmaker", [PDMapMaker, DWMapMaker])
@pytest.mark.parametrize(
    ("kind", "labels", "first_part"),
    [
        ("observation", ["patch-0-0", "patch-1-0"], lambda obs: obs.name == "patch-0-0"),
        ("wafer", ["wafer_w/0", "wafer_w1"], lambda obs: np.arange(14)[:, None] < 6),
        (
            "scan_direction",
            ["scan_leftright", "scan_rightleft"],
            lambda obs: within(obs, "throw_leftright"),
        ),
    ],
)
def test_each_split_maps_its_own_samples(mapmaker, kind, labels, first_part, tmp_path):
    data = dataset()
    for obs in data.obs:
        obs.detdata["signal"].data[:] *= np.where(first_part(obs), 1, -2)
    whole = run(data, mapmaker, split_by=[kind], output_dir=str(tmp_path), rcond_threshold=1e-4)
    total = 0
    for label, factor in zip(labels, (1, -2), strict=True):
        stem = tmp_path / f"test_{label.replace('/', '%2F')}"
        hits = hp.read_map(f"{stem}_hits.fits", nest=True)
        result = hp.read_map(f"{stem}_map.fits", nest=True, field=None).T
        np.testing.assert_array_equal(result, simulate.full_sky(data[f"test_{label}_map"]))
        assert simulate.rms(result[hits > 0, -2:] - factor * SKY[hits > 0, 1:]) < 1e-9
        total += hits.sum()
    assert total == pytest.approx(whole["hits"].sum(), rel=1e-3)


@pytest.mark.parametrize("n_observations", [1, 2])
def test_a_time_split_gives_each_half_as_many_good_samples(n_observations):
    data = dataset()
    del data.obs[n_observations:]
    data.obs[0].detdata["flags"].data[:, :900] = 1
    goods = [(obs.detdata["flags"][0] | obs.shared["flags"].data) == 0 for obs in data.obs]
    counts = np.cumsum(np.concatenate(goods)).reshape(n_observations, -1)
    whole = run(data, split_by=["time"])
    for obs, so_far in zip(data.obs, counts, strict=True):
        obs.detdata["flags"].data[:, so_far > counts.max() / 2] = 1
    first_half = run(data)["hits"]
    for half, expected in (("early", first_half), ("late", whole["hits"] - first_half)):
        hits = simulate.full_sky(data[f"test_time_{half}_hits"])
        assert np.abs(hits - expected).sum() < 0.01 * expected.sum()


@pytest.mark.parametrize(("column", "cause"), [("waffer", "waffer"), ("psi_pol", "partners")])
def test_impossible_splits_are_refused_before_the_solve(column, cause, white, tmp_path):
    with pytest.raises((KeyError, ValueError), match=cause):
        run(white, split_by=[column], output_dir=str(tmp_path))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("mapmaker", [PDMapMaker, DWMapMaker])
@pytest.mark.parametrize(("output_format", "suffix"), [("fits", "fits"), ("hdf5", "h5")])
def test_toast_coadds_observations_to_the_whole(mapmaker, output_format, suffix, white, tmp_path):
    """With white noise the co-added map is the joint solution."""
    whole = run(
        white,
        mapmaker,
        split_by=["observation"],
        output_dir=str(tmp_path),
        output_format=output_format,
    )
    parts = [str(tmp_path / f"test_{obs.name}_map.{suffix}") for obs in white.obs]
    out, hits = (str(tmp_path / f"{name}.fits") for name in ("sum", "sum_hits"))
    toast_healpix_coadd.main([*parts, "--outmap", out, "--hits", hits, "--double_precision"])
    complete = whole["seen"] & (hp.read_map(hits, nest=True) == whole["hits"][:, 0])
    assert complete.sum() > 0.9 * whole["seen"].sum()
    result = hp.read_map(out, nest=True, field=None).T
    assert simulate.rms((result - whole["map"])[complete]) < 1e-4 * simulate.rms(result[complete])


def test_toast_plots_our_products(white, tmp_path):
    run(white, output_dir=str(tmp_path))
    files = ["--hit_file", f"{tmp_path}/test_hits.fits", "--map_file", f"{tmp_path}/test_map.fits"]
    toast_plot_healpix.main([*files, "--format", "png"])
    assert len(list(tmp_path.glob("*.png"))) == 3


def test_hdf5_products_hold_the_maps_and_say_what_they_are(white, tmp_path):
    result = run(white, output_dir=str(tmp_path), output_format="hdf5")
    for kind in KINDS:
        values = read_healpix(str(tmp_path / f"test_{kind}.h5"), field=None, nest=True)
        np.testing.assert_array_equal(np.atleast_2d(values).T, result[kind])
    with h5py.File(tmp_path / "test_map.h5") as file:
        attributes = file["map"].attrs
        assert (attributes["TTYPE2"], attributes["POLCCONV"]) == ("U_STOKES", "COSMO")
    assert len(list(tmp_path.iterdir())) == len(KINDS) + 1


@pytest.mark.parametrize("bounds", ["automatic", "smaller than the patch"])
def test_car_maps_put_the_sky_where_their_header_says(bounds, tmp_path):
    """Q and U are linear in position, so a pixel's mean is within half a pixel of its centre's."""
    data = simulate.observe(minutes=(2,), hwp_rpm=67)
    operators = simulate.pointing(data, mode="QU")
    [(obs, detectors)] = simulate.expand(data, operators)
    expander = operators["pixel_pointing"].detector_pointing
    expander.apply(data)
    for name, (_, weights) in detectors.items():
        direction = toast.qarray.rotate(obs.detdata["quats"][name], np.eye(3)[2])
        position = np.transpose(hp.vec2ang(direction, lonlat=True))
        obs.detdata["signal"][name] = 1e-6 * np.sum(weights * position, axis=1)
    del obs.detdata["quats"]
    traits = {"resolution": (0.5 * u.deg, 0.5 * u.deg), "dimensions": ()}
    if bounds != "automatic":
        centre = tuple(np.median(position, axis=0) * u.deg)
        traits |= {"auto_bounds": False, "center": centre, "dimensions": (8, 6)}
    operators["pixel_pointing"] = toast.ops.PixelsWCS(detector_pointing=expander, **traits)
    run(data, operators=operators, output_dir=str(tmp_path), gaps="mask")

    image, header = fits.getdata(tmp_path / "test_map.fits", header=True)
    rows, columns = np.nonzero(np.squeeze(fits.getdata(tmp_path / "test_hits.fits")) > 10)
    assert header["CTYPE1"].endswith("CAR") and header["POLCCONV"] == "COSMO" and rows.size > 20
    expected = WCS(header).celestial.wcs_pix2world(columns, rows, 0)
    assert np.abs(1e6 * image[:, rows, columns] - expected).max() < 0.35
    assert set(obs.detdata) == {"signal", "flags"}


def test_an_unusable_folder_is_refused_before_any_data_are_read(white, tmp_path):
    (tmp_path / "file").write_text("mine")
    mapmaker = PDMapMaker(output_dir=str(tmp_path / "file" / "out"), **simulate.pointing(white))
    with pytest.raises(OSError, match="output_dir"):
        mapmaker.exec(white)


def test_a_job_beyond_its_memory_limit_is_refused_with_the_estimate(white):
    mapmaker = PDMapMaker(output_dir=None, memory_limit=100 * u.kB, **simulate.pointing(white))
    with pytest.raises(MemoryError, match=r"estimated [\d.e-]+ .B.*memory_limit"):
        mapmaker.exec(white)


def test_a_write_that_fails_midway_leaves_the_earlier_products(white, tmp_path):
    traits = {"output_dir": str(tmp_path)}
    run(white.select(obs_index=0), **traits)
    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    map_size = max(len(content) for name, content in before.items() if "_map." in name)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    # As under a quota: the map fits, and the covariance does not.
    resource.setrlimit(resource.RLIMIT_FSIZE, (map_size + 1000, limits[1]))
    try:
        with pytest.raises(OSError, match="too large"):
            run(white, **traits)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_job_too_large_for_the_machine_is_refused_before_anything_is_loaded(white):
    data = toast.Data()
    data.obs.append(toast.Observation(data.comm, white.obs[0].telescope, 10**6, name="scan"))
    streamed = toast.Data(view=True)
    streamed.obs += 10**5 * data.obs  # Over ten terabytes, once packed.
    with pytest.raises(MemoryError, match="estimated .* GB.*it can have only"):
        PDMapMaker(output_dir=None, **simulate.pointing(white)).load_exec(streamed)
