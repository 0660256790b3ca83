"""Map files as TOAST and healpy write them, and the figures made of them."""

import subprocess
import sys

import healpy as hp
import numpy as np
import pytest
import simulate
from analysis_inputs import (
    N_PIXELS,
    NSIDE,
    command,
    patch_hits,
    random_sky,
    refusal,
    write_fits,
    write_report,
)
from astropy import units as u
from astropy.table import Table
from astropy.wcs import WCS
from matplotlib.figure import Figure
from toast.pixels import PixelData, PixelDistribution
from toast.pixels_io_wcs import write_wcs

from toast_pairdiff.analysis import (
    SpectrumEstimator,
    draw_map,
    figures,
    find_patch,
    mask_from_hits,
    read_map,
    read_polarization,
)
from toast_pairdiff.ops import PDMapMaker


def write_with_toast(path, values, header=None, unit=u.K):
    distribution = PixelDistribution(n_pix=N_PIXELS, n_submap=12, local_submaps=np.arange(12))
    distribution.nest = True
    pixels = PixelData(distribution, np.float64, n_value=len(values), units=unit)
    pixels.data[:] = hp.reorder(values, r2n=True).T.reshape(pixels.data.shape)
    pixels.write(str(path), extra_header=header)
    return path


def car_map():
    """A map across longitude zero whose Q is the longitude and whose U the latitude."""
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = ["RA---CAR", "DEC--CAR"]
    wcs.wcs.cdelt, wcs.wcs.crval, wcs.wcs.crpix = [-0.5, 0.5], [10, 0], [60.5, 120.5]
    lon, lat = wcs.wcs_pix2world(*np.meshgrid(np.arange(120), np.arange(60)), 0)
    return np.array([(lon + 180) % 360 - 180, lat]), wcs


def drawn_at(image, lon, lat):
    left, right, bottom, top = image.get_extent()
    rows, columns = image.get_array().shape
    x, y = (lon - left) % 360 / (right - left), (lat - bottom) / (top - bottom)
    return image.get_array()[int(y * rows), int(x * columns)]


@pytest.mark.parametrize("suffix", [".fits", ".h5"])
@pytest.mark.parametrize("n_stokes", [2, 3])
def test_toasts_healpix_maps_are_read(tmp_path, suffix, n_stokes):
    sky = random_sky(0)
    header = {"POLCCONV": ("IAU", "convention"), "COORDSYS": "C"}
    found = read_polarization(write_with_toast(tmp_path / f"m{suffix}", sky[-n_stokes:], header))
    np.testing.assert_array_equal(found.values, [sky[1], -sky[2]])
    assert (found.unit, found.frame) == ("K", "equatorial")


@pytest.mark.parametrize(("name", "unit"), [("map", "uK"), ("map", "mK"), ("cov", "K2")])
def test_units_that_toast_truncates_in_hdf5_are_restored(tmp_path, name, unit):
    path = write_with_toast(tmp_path / f"a_{name}.h5", np.ones((3, N_PIXELS)), unit=u.Unit(unit))
    assert read_map(path).unit == unit


def test_mapmakers_products_give_the_input_skys_spectra_and_figures(tmp_path, capsys):
    plane = simulate.focalplane(n_pix=19, width=25.0)
    data = simulate.observe(plane, hwp_rpm=120, throw=50.0)
    sky, operators = random_sky(0), simulate.pointing(data, nside=NSIDE)
    simulate.add_sky(data, operators, hp.reorder(sky, r2n=True).T)
    common = {"output_dir": str(tmp_path), "noise_model": "noise_model", **operators}
    PDMapMaker(name="pd", **common).apply(data)
    operators["stokes_weights"].IAU = True
    PDMapMaker(name="iau", output_format="hdf5", **common).apply(data)

    mask = mask_from_hits(hp.read_map(tmp_path / "pd_hits.fits"), apodization_deg=4)
    expected = SpectrumEstimator(mask, bin_width=30)(sky)
    for name, suffix in [("pd", "fits"), ("iau", "h5")]:
        path = tmp_path / f"{name}_map.{suffix}"
        assert command("spectra", path, "--apodization", 4, "--bin-width", 30) == 0
        table = Table.read(tmp_path / f"{name}_spectra.ecsv")
        for spectrum in ("EE", "EB", "BB"):
            np.testing.assert_allclose(np.array(table[spectrum]), expected[spectrum], rtol=1e-3)
    assert command("plot", tmp_path) == 0
    assert len(list((tmp_path / "plots").iterdir())) == 2 * 5
    assert "WARNING" not in capsys.readouterr().err


def test_partial_compressed_single_precision_map_is_read(tmp_path):
    sky = random_sky(0).astype(np.float32) * (patch_hits() > 0)
    stored = hp.reorder(np.where(sky == 0, np.float32(hp.UNSEEN), sky), r2n=True)
    for partial in (False, True):
        path = tmp_path / f"{partial}.fits.gz"
        hp.write_map(path, stored, nest=True, partial=partial, dtype=np.float32)
        np.testing.assert_array_equal(read_polarization(path).values, sky[1:])


def test_stokes_columns_are_found_by_name(tmp_path):
    i, q, u = random_sky(0)
    names = ["U_STOKES", "Q_STOKES", "HITS"]
    path = write_fits(tmp_path / "m.fits", [u, q, i], column_names=names)
    np.testing.assert_array_equal(read_polarization(path).values, [q, u])


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("a.fits", {"column_names": ["QQ", "QU", "UU"]}, "covariance"),
        ("a.b_cov.fits", {}, "covariance"),
        ("a.fits", {"column_names": ["I", "Q", "HITS"]}, "which columns"),
        ("a.fits", {"column_units": ["K", "K", "uK"]}, "differ in unit"),
        ("a.fits", {"header": [("POLCCONV", "OTHER")]}, "neither COSMO nor IAU"),
        ("a.fits", {"header": [("PDFORMAT", 2)]}, "version 2"),
        ("a.fits", {"header": [("ORDERING", "")]}, "ORDERING"),
    ],
)
def test_ambiguous_maps_are_refused(tmp_path, name, options, cause):
    with pytest.raises(ValueError, match=cause):
        read_polarization(write_fits(tmp_path / name, np.ones((3, N_PIXELS)), **options))


@pytest.mark.parametrize("suffix", [".fits", ".h5"])
@pytest.mark.parametrize("size", [0, 100, 9000])
def test_truncated_files_are_refused(tmp_path, suffix, size):
    path = write_with_toast(tmp_path / f"m{suffix}", np.ones((2, N_PIXELS)))
    path.write_bytes(path.read_bytes()[:size])
    with pytest.raises(ValueError, match="not a readable"):
        read_map(path)


@pytest.mark.parametrize("suffix", [".fits", ".h5"])
def test_car_maps_are_drawn_in_place_but_have_no_spectra(tmp_path, capsys, suffix):
    path = tmp_path / f"car_map{suffix}"
    write_wcs(str(path), *car_map(), units=u.K)
    assert "WCS map (CAR)" in refusal(capsys, "spectra", path)
    q_axis, u_axis = figures.map_figure(read_map(path)).axes
    for lon, lat in [(-15.2, -55.3), (33.1, -35.8)]:
        assert drawn_at(q_axis.images[0], lon, lat) == pytest.approx(1e6 * lon, abs=0.4e6)
        assert drawn_at(u_axis.images[0], lon, lat) == pytest.approx(1e6 * lat, abs=0.4e6)


@pytest.mark.parametrize("nest", [False, True])
def test_healpix_patch_across_longitude_zero_is_cropped(nest):
    lon, _ = hp.pix2ang(NSIDE, np.arange(N_PIXELS), lonlat=True)
    values = (1 + lon) * (patch_hits() > 0)
    ax = Figure().subplots()
    image = draw_map(ax, hp.reorder(values, r2n=True) if nest else values, nest=nest)
    assert ax.get_xlim() == pytest.approx((360 + 95, 360 - 55), abs=6)
    assert ax.get_ylim() == pytest.approx((-65, 5), abs=6)
    assert drawn_at(image, 330, -30) == pytest.approx(331, abs=2)
    assert drawn_at(image, 60, -20) == pytest.approx(61, abs=2)
    assert drawn_at(image, 90, 0) is np.ma.masked


def test_patch_of_the_full_sky_is_the_full_sky():
    patch = find_patch(np.ones(N_PIXELS, dtype=bool))
    assert (patch.lon_deg, patch.lat_deg) == ((-180, 180), (-90, 90))


def test_noise_fit_is_drawn_over_its_spectrum(tmp_path):
    measured, fit = figures.noise_figure(write_report(tmp_path / "r.json")).axes[0].get_lines()
    np.testing.assert_allclose(fit.get_xydata(), measured.get_xydata())
    assert fit.get_ydata()[-1] == pytest.approx(200**2, rel=0.01)


def test_plot_draws_every_product_of_a_folder(tmp_path, capsys):
    observed = patch_hits() > 0
    odd_name = r"a$\x$ 1.5"
    write_with_toast(tmp_path / "pd_left_map.h5", random_sky(0)[1:] * observed)
    write_fits(tmp_path / f"{odd_name}_map.fits", np.zeros((3, N_PIXELS)))
    write_fits(tmp_path / "pd_hits.fits", patch_hits())
    write_fits(tmp_path / "pd_cov.fits", np.outer([2, 0, 2], observed))
    write_report(tmp_path / "pd_report.json", converged=False)
    (tmp_path / "notes.ecsv").write_text("not ours")
    assert command("spectra", tmp_path / "pd_left_map.h5") == 0
    assert "NOT CONVERGE" in capsys.readouterr().err

    assert command("plot", tmp_path, "--format", "svg") == 0
    drawn = {path.stem: path.read_text() for path in (tmp_path / "plots").iterdir()}
    flagged = {name for name, svg in drawn.items() if "NOT CONVERGED" in svg}
    assert flagged == {"pd_left_map", "pd_convergence", "pd_left_spectra"}
    assert drawn.keys() - flagged == {f"{odd_name}_map", "pd_hits", "pd_cov", "pd_noise"}
    assert "pd_left_map.h5 did NOT CONVERGE" in capsys.readouterr().err


def test_plot_goes_on_past_a_damaged_file_but_fails(tmp_path, capsys):
    assert "holds no maps" in refusal(capsys, "plot", tmp_path)
    write_report(tmp_path / "a_report.json", version=2)
    write_report(tmp_path / "b_report.json", noise_fits=[])
    assert command("plot", tmp_path, "--out", tmp_path / "figures") == 1
    assert "version 2" in capsys.readouterr().err
    assert [path.name for path in (tmp_path / "figures").iterdir()] == ["b_convergence.png"]


def test_commands_run_as_a_module_without_toast(tmp_path):
    words = [sys.executable, "-X", "importtime", "-m", "toast_pairdiff.cli", "plot", "nowhere"]
    result = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    *imports, message = result.stderr.splitlines()
    assert (result.returncode, message) == (
        1,
        "toast-pairdiff plot: error: nowhere is not a folder",
    )
    modules = {line.split("|")[-1].strip() for line in imports}
    assert "healpy" in modules
    assert not modules & {"toast", "mpi4py"}
