"""sigma(r), excess variance, and the tables that users give to the forecast."""

import json

import healpy as hp
import numpy as np
import pytest
from analysis_inputs import N_PIXELS, command, patch_hits, refusal, write_fits
from astropy import units as u
from astropy.table import Table
from hypothesis import given, settings
from hypothesis import strategies as st

from toast_pairdiff import analysis
from toast_pairdiff.analysis.noise_tables import read_noise_levels, read_noise_spectra
from toast_pairdiff.textfiles import read_text

ELL = np.arange(36.5, 500, 10)


def forecast(capsys, *words):
    capsys.readouterr()
    assert command("forecast", "--json", *words) == 0
    return json.loads(capsys.readouterr().out)


def white_noise_sigma_r(depth, **options):
    return analysis.sigma_r(ELL, analysis.white_noise_k2(depth), f_sky=0.15, **options)


@pytest.mark.parametrize(
    ("depth", "expected"), [(0, 0.910), (2, 1.062), (3.5, 1.378), (5, 1.863), (10, 4.721)]
)
def test_sigma_r_of_white_noise_matches_an_independent_calculation(capsys, depth, expected):
    result = forecast(capsys, "--depth", depth, "--f-sky", 0.15)
    assert 1e3 * result["sigma_r"] == pytest.approx(expected, rel=2e-3)


def test_beam_raises_the_noise_as_healpy_says():
    ell = np.arange(30, 300)
    beam = hp.gauss_beam(np.radians(0.5), lmax=299)[30:]
    noise = analysis.white_noise_k2(5)
    with_beam = analysis.sigma_r(ell, noise, f_sky=0.1, fwhm_arcmin=30)
    assert with_beam == pytest.approx(analysis.sigma_r(ell, noise / beam**2, f_sky=0.1))


def test_interval_is_sigma_r_at_one_standard_deviation(tmp_path, capsys):
    # Mean 25 and standard deviation 9, in (uK arcmin)^2.
    for index, power in enumerate([16, 25, 34]):
        bb = np.full(len(ELL), analysis.white_noise_k2(power**0.5)) * u.K**2
        table = Table({"ell": ELL, "BB": bb.to(u.uK**2) if index else bb}, meta={"f_sky": 0.15})
        table.write(tmp_path / f"{index}.ecsv")
    result = forecast(capsys, *tmp_path.iterdir())
    expected = [white_noise_sigma_r(depth) for depth in (4, 5, 34**0.5)]
    assert [result[key] for key in ("low", "sigma_r", "high")] == pytest.approx(expected)
    assert result["n_realizations"] == 3


def test_noise_maps_give_the_sigma_r_of_their_depth(tmp_path, capsys):
    depth_uk_arcmin, pixel_arcmin = 10, 60 * np.degrees(np.sqrt(4 * np.pi / N_PIXELS))
    noise = np.random.default_rng(0).normal(0, depth_uk_arcmin / pixel_arcmin, (12, 2, N_PIXELS))
    maps = [write_fits(tmp_path / f"{i}.fits", qu, column_units="uK") for i, qu in enumerate(noise)]
    hits, out = write_fits(tmp_path / "hits.fits", patch_hits()), tmp_path / "noise.ecsv"
    assert command("spectra", *maps, "--hits", hits, "--ell-max", 70, "--out", out) == 0
    result = forecast(capsys, out)
    white = forecast(capsys, "--depth", 10, "--ell-max", 70, "--f-sky", result["f_sky"])
    assert result["sigma_r"] == pytest.approx(white["sigma_r"], rel=0.06)
    assert result["n_realizations"] == 12


def test_users_theory_replaces_the_shipped_one(tmp_path, capsys):
    theory, path = analysis.read_theory(), tmp_path / "theory.txt"
    lensing, tensor = (1e12 * theory.spectra_k2[name] for name in ("BB_lensing", "BB_tensor"))
    words = ["--depth", 0, "--f-sky", 0.15, "--theory", path, "--theory-unit", "uK^2"]
    header = "ell BB_lensing BB_tensor"
    np.savetxt(path, np.c_[theory.ell, lensing / 2, tensor], header=header)
    assert forecast(capsys, *words)["sigma_r"] == pytest.approx(white_noise_sigma_r(0) / 2)
    to_d_ell = theory.ell * (theory.ell + 1) / (2 * np.pi)
    np.savetxt(path, np.c_[theory.ell, lensing * to_d_ell, tensor * to_d_ell], header=header)
    assert "not D_ell" in refusal(capsys, "forecast", *words)
    np.savetxt(path, np.c_[theory.ell, lensing, tensor][:200], header=header)
    assert "covers ell = 2 to 201" in refusal(capsys, "forecast", *words)


def test_synfast_spectra_have_the_known_acoustic_peak():
    tt, ee, bb, te = analysis.read_theory().for_synfast(600, r=0.01)
    d_ell = 1e12 * tt * np.arange(601) * np.arange(1, 602) / (2 * np.pi)
    assert np.argmax(d_ell) == pytest.approx(220, abs=3)
    assert d_ell.max() == pytest.approx(5750, rel=0.02)
    assert np.all(te**2 <= tt * ee) and np.all(bb <= ee)


@pytest.mark.parametrize(
    ("scatter", "expected"), [(0, 0), (0.001, 2.0e-6), (0.01, 2.0e-4), (0.1, 0.0210), (0.2, 0.101)]
)
def test_expected_excess_variance(capsys, scatter, expected):
    result = forecast(capsys, "--scatter", scatter)
    assert result["excess_from_scatter"] == pytest.approx(expected, rel=5e-3)


def dense_covariances(net_a, net_b):
    """Upper triangles for one pixel that each pair sees at 8 angles: differenced, and ideal."""
    angle = np.arange(8) * np.pi / 8
    a = np.c_[np.ones(8), np.cos(2 * angle), np.sin(2 * angle)]
    b = a * [1, -1, -1]
    difference = ((a - b) / 2)[:, 1:]
    pairs = list(zip(net_a, net_b, strict=True))
    differenced = sum(difference.T @ difference * 4 / (x**2 + y**2) for x, y in pairs)
    ideal = sum(a.T @ a / x**2 + b.T @ b / y**2 for x, y in pairs)
    return [np.linalg.inv(m)[np.triu_indices(len(m))][:, None] for m in (differenced, ideal)]


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.lists(st.tuples(st.floats(0.2, 5), st.floats(0.2, 5)), min_size=1, max_size=5))
def test_excess_from_noise_levels_is_that_of_dense_covariances(levels):
    net_a, net_b = np.transpose(levels)
    excess = analysis.excess_variance(*dense_covariances(net_a, net_b))
    predicted = analysis.array_excess_variance(net_a, net_b)
    np.testing.assert_allclose([excess["Q"], excess["U"]], predicted, atol=1e-10)


def test_excess_per_pixel_has_the_percentiles_put_in(tmp_path, capsys):
    reference, excess = np.zeros((6, N_PIXELS)), np.zeros(N_PIXELS)
    reference[[0, 3, 5], :150] = [[1], [2], [3]]
    excess[:101] = np.linspace(0, 0.1, 101)
    cov = reference[3:] * [1 + excess, excess, 1 + 2 * excess] * (np.arange(N_PIXELS) < 101)
    ours = write_fits(tmp_path / "pd_cov.fits", cov, nest=True, column_units="K2")
    theirs = write_fits(tmp_path / "ideal_cov.fits", 1e12 * reference, column_units="uK2")
    result = forecast(capsys, "--cov", ours, "--reference", theirs)["excess_per_pixel"]
    keys = ("n_pixels", "mean", "p1", "p99")
    assert [result["Q"][key] for key in keys] == pytest.approx([101, 0.05, 0.001, 0.099])
    assert result["U"]["p50"] == pytest.approx(0.1)


def test_blocks_of_an_evenly_seen_pixel_are_1_and_2():
    for cov in dense_covariances([3.0], [3.0]):
        blocks = analysis.covariance_blocks(cov * [5, 0, 1])
        for name, values in blocks.items():
            best = {"II": 1, "QQ": 2, "UU": 2}.get(name, 0)
            np.testing.assert_allclose(values, [5 * best, best], atol=1e-12)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_text_is_the_same_from_any_editor(tmp_path, encoding, newline):
    (tmp_path / "t").write_bytes(f"µK{newline}1{newline}".encode(encoding))
    assert read_text(tmp_path / "t") == "µK\n1\n"


@pytest.mark.parametrize(("encoding", "cause"), [("cp1252", "line 2"), ("utf-16-le", "UTF-16")])
def test_unmarked_encodings_are_not_guessed(tmp_path, encoding, cause):
    (tmp_path / "t").write_bytes("a\nµK\n".encode(encoding))
    with pytest.raises(ValueError, match=cause):
        read_text(tmp_path / "t")


@pytest.mark.parametrize(
    "text",
    [
        "net_a net_b\n300 310\n280 2.9e2\n",
        "# levels\n\n  NET_A\tNET_B \n300 \t310  # the first\n\n280 2.9D2",
        "# net_a net_b\n300 310\n#1 2\n280 290\n",
        "# columns net_a and net_b hold levels\nnet_b,net_a\n310,300\n290,280\n",
        'Wafer 25;;\n"name";"Net A [uK]";"Net B [µK]"\n"a; #1";300;310\n;;\nb;280;290\n',
        "pair, net\np0, 300\np1, 280\np0, 310\np1, 290\n",
    ],
)
def test_noise_levels_are_read_however_they_are_typed(tmp_path, text):
    (tmp_path / "t").write_text(text, encoding="utf-8")
    np.testing.assert_array_equal(read_noise_levels(tmp_path / "t"), [[300, 280], [310, 290]])


def test_command_reports_the_excess_of_a_table(tmp_path, capsys):
    (tmp_path / "t").write_text("net_a net_b\n1 1\n1 2\n")
    result = forecast(capsys, "--noise-levels", tmp_path / "t")["excess_from_levels"]
    eps = 3 / 5
    assert result["mean"] == pytest.approx(eps**2 / (1 - eps**2) / 2)
    assert result["equal_coverage"] == pytest.approx((2 + 1.25) / (2 + 0.8) - 1)


def test_ecsv_survives_windows_and_an_editor(tmp_path):
    path = tmp_path / "t.ecsv"
    Table({"ell": [30, 40], "BB": [1, 2] * u.uK**2}, meta={"f_sky": 0.1}).write(path)
    edited = "# my noise\n\n" + path.read_text().replace("30 ", "\n# first bin\n30\t")
    path.write_bytes(edited.replace("\n", " \r\n").encode("utf-8-sig"))
    noise = read_noise_spectra([path])
    np.testing.assert_allclose(noise.bb_k2, [[1e-12, 2e-12]])
    assert noise.stated("f_sky") == 0.1


@pytest.mark.parametrize(
    ("words", "text", "cause"),
    [
        ("--noise-levels t", "", "no header line"),
        ("--noise-levels t", "net_a net_b\n", "no rows"),
        ("--noise-levels t", "net_a net_b\n1 2\n3\n", "line 3: 1 values"),
        ("--noise-levels t", "net_a;net_b\n1,5;2\n", "decimal point"),
        ("--noise-levels t", "net_a net_b\n1 nan\n", "line 2: net_b is 'nan'"),
        ("--noise-levels t", "net_a net_b\n1 0\n", "line 2: net_b is 0"),
        ("--noise-levels t", "net_a net_b net_b\n1 2 3\n", "two columns"),
        ("--noise-levels t", "net_a[K] net_b[uK]\n1 2\n", "one unit"),
        ("--noise-levels t", "pair net\na 1\na 2\nb 3\n", "'b' has 1"),
        ("--noise-levels t", "net_a,net_b\n1,2\n#N/A,3\n", "line 3: net_a is '#N/A'"),
        ("--noise-levels t", "name,net_a,net_b\na,1,2\nTotal,1,2\n", "summary row"),
        ("--noise-levels missing", "", "No such file"),
        ("t --f-sky 0.1", "ell BB\n30 1\n40 1\n", "no unit"),
        ("t --f-sky 0.1", "ell BB[uK]\n30 1\n40 1\n", "cannot be converted"),
        ("t --f-sky 0.1 --unit K2", "ell BB[uK2]\n30 1\n40 1\n", "the unit given"),
        ("t --unit uK2", "ell BB\n30 1\n40 1\n", "--f-sky"),
        ("t --unit uK2 --f-sky 15", "ell BB\n30 1\n40 1\n", "at most 1"),
        ("t --unit uK2 --f-sky 0.1", "ell BB\n30 1\n40 -1\n", "negative"),
        ("t --unit uK2 --f-sky 0.1", "ell BB\n30 1\n30 1\n", "twice"),
        ("t --unit uK2 --f-sky 0.1", "ell BB\n30 1\n40 1\n70 1\n", "not evenly spaced"),
        ("t --unit uK2 --f-sky 0.1 --bin-width 20", "ell BB\n30 1\n40 1\n", "overlap"),
        ("--scatter 10", "", "0.1 is 10%"),
        ("--reference t", "", "needs --cov"),
        ("", "", "give noise spectra"),
    ],
)
def test_bad_input_is_refused_with_its_cause(tmp_path, capsys, monkeypatch, words, text, cause):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "t").write_text(text)
    assert cause in refusal(capsys, "forecast", *words.split())
