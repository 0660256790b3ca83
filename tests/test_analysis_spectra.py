"""Masks and spectra against NaMaster, healpy and known input."""

import os

import healpy as hp
import numpy as np
import pytest
from analysis_inputs import N_PIXELS, NSIDE, command, patch_hits, random_sky, refusal, write_fits
from astropy import units as u
from astropy.table import Table

from toast_pairdiff.analysis import SpectrumEstimator, apodize_c1, mask_from_hits, sky_fraction


@pytest.fixture(scope="module")
def nmt():
    if os.environ.get("CI") == "true":
        import pymaster

        return pymaster
    return pytest.importorskip("pymaster", reason="NaMaster is built by .ci/install-namaster")


@pytest.fixture(scope="module")
def estimator():
    return SpectrumEstimator(mask_from_hits(patch_hits()))


@pytest.fixture
def folder(tmp_path):
    write_fits(tmp_path / "pd_hits.fits", patch_hits(), nest=True, column_units="")
    for seed, name in enumerate(["pd", "pd_left"]):
        write_fits(tmp_path / f"{name}_map.fits", random_sky(seed)[1:] * (patch_hits() > 0), True)
    return tmp_path


def namaster_spectra(nmt, mask, first, second, bin_width=10, purify_b=False):
    bins = nmt.NmtBin.from_nside_linear(hp.npix2nside(mask.size), bin_width)
    fields = [nmt.NmtField(mask, maps[-2:], purify_b=purify_b) for maps in (first, second)]
    ell = bins.get_effective_ells()
    spectra = nmt.compute_full_master(*fields, bins)
    return Table([ell, *spectra], names=["ell", "EE", "EB", "BE", "BB"])[ell >= 30]


def assert_same_spectra(ours, theirs, rtol=1e-8):
    for name in set(ours.colnames) - {"map"}:
        np.testing.assert_allclose(np.array(ours[name]), theirs[name], rtol=rtol, err_msg=name)


@pytest.mark.parametrize("radius_deg", [4, 10, 25])
@pytest.mark.parametrize("shape", ["patch", "holes", "weighted cap"])
def test_apodization_is_namasters(nmt, shape, radius_deg):
    mask = {
        "patch": 1.0 * (patch_hits() > 100),
        "holes": 1.0 * (np.random.default_rng(0).random(N_PIXELS) > 0.01),
        "weighted cap": np.clip(np.linspace(1, -3, N_PIXELS), 0, None),
    }[shape]
    expected = nmt.mask_apodization(mask, radius_deg, "C1")
    np.testing.assert_allclose(apodize_c1(mask, radius_deg), expected, atol=1e-10)


@pytest.mark.parametrize(("nside", "bin_width"), [(32, 7), (64, 10)])
def test_auto_and_cross_spectra_are_namasters(nmt, nside, bin_width):
    hits, first, second = patch_hits(nside), random_sky(0, nside), random_sky(1, nside)
    ours = SpectrumEstimator(mask_from_hits(hits), bin_width=bin_width)
    mask = nmt.mask_apodization(1.0 * (hits > 0.1 * hits.max()), 10, "C1")
    assert_same_spectra(ours(first), namaster_spectra(nmt, mask, first, first, bin_width))
    assert_same_spectra(ours(first, second), namaster_spectra(nmt, mask, first, second, bin_width))


@pytest.mark.parametrize("option", ["--backend=namaster", "--purify-b"])
def test_command_can_use_namaster(nmt, folder, estimator, option):
    assert command("spectra", folder / "pd_map.fits", option) == 0
    sky = random_sky(0) * (patch_hits() > 0)
    expected = namaster_spectra(nmt, estimator.mask, sky, sky, purify_b=option == "--purify-b")
    assert_same_spectra(Table.read(folder / "pd_spectra.ecsv"), expected)


def test_full_sky_gives_healpys_spectra():
    sky = random_sky(2)
    ours = SpectrumEstimator(np.ones(N_PIXELS), ell_min=0, ell_max=60)(sky)
    _, ee, bb, _, eb, _ = hp.anafast(sky)[:, 2:62].reshape(6, 6, 10).mean(axis=2)
    expected = {"ell": 6.5 + 10 * np.arange(6), "EE": ee, "BB": bb, "EB": eb}
    assert_same_spectra(ours, expected, rtol=1e-3)


def test_white_noise_on_a_patch_has_its_known_level(estimator):
    rng = np.random.default_rng(3)
    tables = [estimator(rng.normal(size=(2, N_PIXELS))) for _ in range(40)]
    for name in ("EE", "BB"):
        power = [table[name][table["ell"] < 2 * NSIDE].mean() for table in tables]
        assert np.mean(power) == pytest.approx(4 * np.pi / N_PIXELS, rel=0.04)


def test_sky_fraction_of_a_binary_mask_is_its_area():
    assert sky_fraction(3.0 * (np.arange(N_PIXELS) % 4 == 0)) == pytest.approx(0.25)


@pytest.mark.parametrize(
    ("nest", "iau", "empty", "with_i"),
    [
        (False, False, 0.0, False),
        (True, False, hp.UNSEEN, True),
        (False, True, hp.UNSEEN, False),
        (True, True, np.nan, True),
    ],
)
def test_file_conventions_do_not_change_the_spectra(tmp_path, estimator, nest, iau, empty, with_i):
    sky = random_sky(0)
    stored = np.where(patch_hits() > 0, sky * [[1], [1], [-1 if iau else 1]], empty)
    header = [("POLCCONV", "IAU" if iau else "COSMO")]
    path = write_fits(tmp_path / "sky.fits", stored if with_i else stored[1:], nest, header)
    mask = np.where(estimator.mask > 0, estimator.mask, empty)
    mask_path = write_fits(tmp_path / "mask.fits", mask, not nest)
    out = tmp_path / "new" / "cl.ecsv"
    assert command("spectra", path, "--mask", mask_path, "--ell-max", 70, "--out", out) == 0
    table = Table.read(out)
    assert table.colnames == ["ell", "EE", "EB", "BB"]
    assert list(table["ell"]) == [36.5, 46.5, 56.5, 66.5]
    assert table["BB"].unit == u.K**2
    assert_same_spectra(table, estimator(sky)[:4])


def test_several_maps_share_a_mask_and_a_table(folder, estimator):
    maps = [folder / "pd_map.fits", folder / "pd_left_map.fits"]
    assert command("spectra", *maps, "--out", folder / "all.ecsv") == 0
    table = Table.read(folder / "all.ecsv")
    for seed, path in enumerate(maps):
        assert_same_spectra(table[table["map"] == str(path)], estimator(random_sky(seed)))


def test_cross_spectra_convert_the_second_maps_unit(folder, estimator):
    other = write_fits(folder / "pd_b_map.fits", 1e6 * random_sky(1), column_units="uK_CMB")
    assert command("spectra", folder / "pd_map.fits", "--cross", other) == 0
    table = Table.read(folder / "pd_x_pd_b_spectra.ecsv")
    assert_same_spectra(table, estimator(random_sky(0), random_sky(1)))


def test_pixels_cut_from_the_map_leave_the_mask(folder):
    sky, hits = random_sky(0), patch_hits()
    sky[:, np.argmax(hits)] = 0
    assert command("spectra", write_fits(folder / "pd_cut_map.fits", sky)) == 0
    expected = SpectrumEstimator(apodize_c1((hits > 0.1 * hits.max()) & (sky[1] != 0), 10))(sky)
    assert_same_spectra(Table.read(folder / "pd_cut_spectra.ecsv"), expected)


def test_doubtful_spectra_come_with_a_warning(folder, capsys):
    assert command("spectra", folder / "pd_map.fits") == 0
    assert capsys.readouterr().err == ""
    everywhere = write_fits(folder / "mask.fits", np.ones(N_PIXELS))
    assert command("spectra", folder / "pd_map.fits", "--mask", everywhere) == 0
    assert f"{np.mean(patch_hits() == 0):.1%} of the mask's weight" in capsys.readouterr().err
    assert command("spectra", folder / "pd_map.fits", "--apodization", 80) == 0
    assert "smaller --apodization" in capsys.readouterr().err


def test_small_patch_asks_for_wider_bins(folder, capsys):
    words = ["spectra", folder / "pd_map.fits", "--threshold", 0.97, "--apodization", 3]
    assert command(*words) == 0
    assert "use wider bins" in capsys.readouterr().err
    assert command(*words, "--bin-width", 30) == 0
    assert capsys.readouterr().err == ""


def test_unconverged_map_is_flagged_down_to_the_forecast(folder, capsys):
    path = write_fits(folder / "pd_bad_map.fits", random_sky(0), header=[("CONVERGD", False)])
    assert command("spectra", path) == 0
    assert "NOT CONVERGE" in capsys.readouterr().err
    assert command("forecast", folder / "pd_bad_spectra.ecsv") == 0
    assert "NOT CONVERGE" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("missing.fits", "no such file"),
        ("pd_hits.fits", "no Q and U"),
        ("lone.fits", "give --hits or --mask"),
        ("pd_map.fits --mask coarse.fits", "N_side 16"),
        ("pd_map.fits --mask pd_map.fits", "2 columns"),
        ("pd_map.fits --mask elsewhere.fits", "no observed pixel inside the mask"),
        ("lone.fits --mask galactic.fits", "galactic coordinates"),
        ("pd_map.fits --ell-max 20", "no bin"),
        ("pd_map.fits --bin-width 0", "bin width"),
        ("pd_map.fits --threshold 10", "threshold"),
        ("pd_map.fits --apodization -1", "apodization radius"),
        ("pd_map.fits --purify-b --backend ducc", "namaster backend"),
        ("pd_map.fits --out pd_map.fits", ".ecsv"),
        ("pd_map.fits --out pd_map.fits/cl.ecsv", "cannot make the folder"),
        ("pd_map.fits pd_map.fits", "twice"),
    ],
)
def test_bad_input_is_refused_and_nothing_written(folder, capsys, monkeypatch, words, cause):
    monkeypatch.chdir(folder)
    write_fits("lone.fits", np.ones((2, N_PIXELS)), coord="C")
    write_fits("galactic.fits", np.ones(N_PIXELS), coord="G")
    write_fits("coarse.fits", np.ones(hp.nside2npix(16)))
    write_fits("elsewhere.fits", 1.0 * (patch_hits() == 0))
    before = set(folder.iterdir())
    assert cause in refusal(capsys, "spectra", *words.split())
    assert set(folder.iterdir()) == before
