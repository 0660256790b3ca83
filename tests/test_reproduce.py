"""Every study at the tiny scale, with TOAST's atmosphere, and the machinery that runs them."""

import dataclasses
import json
import shutil
import subprocess
import sys
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
from astropy.table import Table
from launch import environment
from matplotlib.image import imread

WORKFLOWS = Path(__file__).parents[1] / "workflows"
sys.path.insert(0, str(WORKFLOWS))

import reproduce  # noqa: E402
from reproduction.cases import NOMINAL, PERTURBED, Case  # noqa: E402
from reproduction.job import group_size  # noqa: E402
from reproduction.patch_spectra import PatchSpectra  # noqa: E402
from reproduction.results import ALL_SCALES, Results, jackknife  # noqa: E402
from reproduction.scales import TINY  # noqa: E402
from reproduction.store import Store, atomic  # noqa: E402
from reproduction.studies import STUDIES  # noqa: E402

from toast_pairdiff.analysis import apodize_c1  # noqa: E402

LEAKY = Case("day", True, NOMINAL, "pd", gain_error=0.01)


def run(*command, **env):
    result = subprocess.run(
        list(map(str, command)),
        env=environment(**env),
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert result.returncode == 0, result.stdout[-2000:] + result.stderr[-4000:]
    return result.stdout


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    out = tmp_path_factory.mktemp("reproduce") / "tiny run"
    run(sys.executable, WORKFLOWS / "reproduce.py", "--scale", "tiny", "--out", out)
    return out


@pytest.fixture
def copy(folder, tmp_path):
    return shutil.copytree(folder / "maps", tmp_path / "the copy" / "maps").parent


def numbers(folder, study, column="value"):
    table = Table.read(folder / f"{study}.ecsv")
    return dict(zip(table["quantity"], table[column], strict=True))


def ratios(folder, study):
    return numbers(folder, study, "from_residual")


def main(out, *arguments):
    return reproduce.main(["--scale", "tiny", "--out", str(out), *arguments])


def test_eight_figures_a_table_and_our_own_studies_are_written(folder):
    origins = [Table.read(folder / f"{name}.ecsv").meta["origin"] for name in STUDIES]
    ours = ["this project's result"] * 2
    assert origins == [*(f"figure {n}" for n in range(1, 9)), "table 1", *ours]
    for name in STUDIES.keys() - {"sigma-r"}:
        assert imread(folder / f"{name}.png").std() > 0.05


def test_the_reference_noise_follows_from_the_hits(folder):
    results, case = Results(Store(folder, TINY)), Case("day", True, NOMINAL, "ideal")
    result, good = results.map(case), results.well_observed(case)
    # Each of Q and U gets half of a pixel's samples.
    variance = 2 * 255e-6**2 * TINY.day.rate_hz / result.full_sky(result.hits)[good]
    weights = apodize_c1(good, TINY.apodization_deg)[good] ** 2
    expected = np.average(variance, weights=weights) * hp.nside2pixarea(TINY.day.nside)
    assert results.band_power(case, ALL_SCALES)[0] == pytest.approx(expected, rel=0.3)
    depth = numbers(folder, "reference-spectra")
    assert (
        depth["no HWP, depth at ell > 100 [uK arcmin]"]
        > depth["HWP, depth at ell > 100 [uK arcmin]"]
    )


def test_fitted_weights_couple_intensity_to_polarization_most_without_a_hwp(folder):
    blocks = numbers(folder, "covariance-blocks")
    for name in ("IQ", "IU"):
        assert (
            blocks[f"DW, no HWP, scatter of {name}"] > 5 * blocks[f"DW, HWP, scatter of {name}"] > 0
        )
    assert blocks["DW, HWP, least QQ"] == pytest.approx(2, rel=0.05)


def test_pair_differencing_is_ideal_only_if_partners_are_alike(folder):
    for column, error in (("from_residual", 0.003), ("value", 0.02)):
        ratio = numbers(folder, "pd-spectra", column)
        assert ratio["HWP, nominal"] == pytest.approx(1, abs=error)
        assert ratio["HWP, perturbed pairs"] == pytest.approx(1, abs=error)
    ratio = ratios(folder, "pd-spectra")
    assert 1.008 < ratio["HWP, perturbed"] < 1.04
    assert ratio["no HWP, nominal"] < ratio["no HWP, perturbed"] < 1.1


def test_downweighting_needs_a_hwp_or_instrumental_weights(folder):
    ratio = ratios(folder, "dw-spectra")
    for hwp in ("HWP", "no HWP"):
        assert ratio[f"{hwp}, nominal, instrumental"] == pytest.approx(1, abs=1e-3)
    for weights in ("fitted", "symmetric"):
        assert 1.001 < ratio[f"HWP, nominal, {weights}"] < 1.1
        assert ratio[f"no HWP, nominal, {weights}"] > 3
    assert ratio["no HWP, perturbed, instrumental"] > 1e3 * ratio["no HWP, perturbed, symmetric"]


def test_the_hits_lie_in_the_southern_field(folder):
    result = Store(folder, TINY).load(STUDIES["hit-map"].cases[0], 0)
    declination = hp.pix2ang(result.nside, result.pixels, lonlat=True)[1]
    assert np.average(declination, weights=result.hits) == pytest.approx(-40, abs=3)
    fraction = numbers(folder, "hit-map")
    assert (
        0.03
        < fraction["sky fraction, above 10% of the hits"]
        < fraction["sky fraction, observed"]
        < 0.2
    )


@pytest.mark.parametrize(
    ("z", "expected"), [("0.1%", 2.0e-6), ("1%", 2.0e-4), ("10%", 0.0210), ("20%", 0.101)]
)
def test_the_white_excess_variance_follows_the_noise_levels(folder, z, expected):
    value, error = (numbers(folder, "white-excess", column) for column in ("value", "error"))
    draws, pixels = f"z = {z}, mean over pairs and scans", f"z = {z}, mean over pixels"
    assert value[f"z = {z}, expectation"] == pytest.approx(expected, rel=0.01)
    assert value[draws] == pytest.approx(expected, abs=3 * error[draws])
    assert value[pixels] == pytest.approx(value[draws], rel=0.25)
    assert value[f"z = {z}, 99th percentile of pixels"] > value[pixels]


def test_the_added_power_grows_as_the_scatter_squared_and_is_flat_with_a_hwp(folder):
    added = {key: value - 1 for key, value in ratios(folder, "noise-increase").items()}
    assert added["HWP, z = 1%, ell > 100"] < 0.003
    assert 3 < added["HWP, z = 20%, ell > 100"] / added["HWP, z = 10%, ell > 100"] < 6
    assert 0.5 < added["HWP, z = 20%, ell < 100"] / added["HWP, z = 20%, ell > 100"] < 2
    assert added["no HWP, z = 20%, ell < 100"] > added["no HWP, z = 0.1%, ell < 100"] + 0.03


def test_sigma_r_rises_with_the_scatter_and_most_without_a_hwp(folder):
    increase = {
        hwp: [
            ratios(folder, "sigma-r")[f"{hwp}, z = {z}%, increase of sigma(r) [%]"]
            for z in (0.1, 10, 20)
        ]
        for hwp in ("HWP", "no HWP")
    }
    assert increase["HWP"][0] < 0.1 < increase["HWP"][1] < 1 < increase["HWP"][2] < 7
    assert increase["no HWP"] == sorted(increase["no HWP"])
    assert increase["no HWP"][2] > increase["HWP"][2]
    assert numbers(folder, "sigma-r")["HWP, z = 0.1%, ideal sigma(r)"] == pytest.approx(
        1.378e-3, rel=0.2
    )


def test_a_gain_mismatch_matters_only_without_a_hwp(folder):
    ratio = ratios(folder, "gain-mismatch")
    assert 1 < ratio["HWP, gain 0.1%"] < ratio["HWP, gain 1%"] < 1.02
    assert ratio["no HWP, gain 1%, ell < 100"] > 2
    small, large = (
        ratio[f"no HWP, gain {d}, instrumental weights, ell < 100"] for d in ("0.1%", "1%")
    )
    assert (large - 1) / (small - 1) == pytest.approx(100, rel=0.02)
    assert large > 10 * ratio["no HWP, gain 1%, ell < 100"]


def test_joint_weights_win_back_what_pair_differencing_loses(folder):
    ratio = ratios(folder, "joint-weights")
    assert (
        ratio["HWP, z = 20%, joint over ideal"] - 1 < (ratio["HWP, z = 20%, PD over ideal"] - 1) / 2
    )
    assert ratio["HWP, z = 20%, joint, increase of sigma(r) [%]"] < 0.5
    for noise in ("nominal", "z = 20%"):
        assert ratio[f"no HWP, {noise}, joint over PD"] < 1.01


def test_a_gain_mismatch_is_undone(folder):
    ratio = ratios(folder, "gain-calibration")
    for estimator in ("calibrated PD", "joint"):
        assert ratio[f"no HWP, gain 1% over none, {estimator}, ell < 100"] < 1.2


def test_mode_decoupling_gives_the_same_ratio_where_the_noise_is_flat(folder):
    case = Case("day", True, PERTURBED, "pd")
    small, decoupled = (
        Results(Store(folder, scale)).ratio(case, case.ideal, ALL_SCALES, from_residual=True).value
        for scale in (TINY, dataclasses.replace(TINY, small_patch=False))
    )
    assert decoupled != small
    assert decoupled - 1 == pytest.approx(small - 1, rel=0.2)


def test_an_array_job_on_two_ranks_makes_only_the_missing_maps_and_the_same_ones(folder, copy):
    store, before = Store(copy, TINY), Store(folder, TINY)
    later = STUDIES["sigma-r"].cases[0]
    store.path(LEAKY, 0).rename(store.path(LEAKY, 0).with_name(".partial-killed.npz"))
    store.path(later, 1).unlink()
    log = run(
        *("bash", WORKFLOWS / "slurm/reproduce.sbatch", copy, "--scale=tiny"),
        PAIRDIFF_SLURM_DIR=str(WORKFLOWS / "slurm"),
        LAUNCHER="mpiexec",
        ATMOSPHERE_CACHE=str(folder / "atmosphere"),
        SLURM_NTASKS="2",
        SLURM_ARRAY_TASK_ID="0",
    )
    assert f"[1/1] {LEAKY.name}, realization 0" in log
    assert not store.has(later, 1)
    assert not list(copy.glob("*.png"))
    again, first = store.load(LEAKY, 0), before.load(LEAKY, 0)
    np.testing.assert_array_equal(again.pixels, first.pixels)
    np.testing.assert_array_equal(again.hits, first.hits)
    np.testing.assert_allclose(again.qu, first.qu, atol=1e-3 * first.qu.std())
    np.testing.assert_allclose(np.sort(again.pair_nets), np.sort(first.pair_nets))


def test_a_study_by_name_gives_the_numbers_of_the_whole_run(folder, copy):
    assert main(copy, "gain-mismatch") == 0
    assert [path.name for path in copy.glob("*.ecsv")] == ["gain-mismatch.ecsv"]
    assert numbers(copy, "gain-mismatch") == pytest.approx(numbers(folder, "gain-mismatch"))


def rewrite_header(path, change):
    with np.load(path) as file:
        contents = dict(file)
    header = json.loads(str(contents["header"]))
    change(header)
    np.savez(path, **contents | {"header": json.dumps(header)})


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda p: rewrite_header(p, lambda h: h["settings"].update(nside=8)), "nside 8, not 64"),
        (lambda p: rewrite_header(p, lambda h: h.update(version=99)), "version 99"),
        (lambda p: p.write_bytes(p.read_bytes()[:500]), "cannot be read"),
        (lambda p: p.unlink(), "1 maps are missing"),
    ],
)
def test_a_map_that_does_not_belong_is_refused(copy, capsys, damage, message):
    damage(Store(copy, TINY).path(LEAKY, 0))
    assert main(copy, "gain-mismatch", "--figures-only") == 1
    error = capsys.readouterr().err
    assert message in error
    assert LEAKY.name in error
    assert not list(copy.glob("*.ecsv"))


def test_another_scale_is_refused_before_any_work(copy, capsys):
    assert main(copy, "--scale", "laptop") == 1
    assert "made with other settings" in capsys.readouterr().err


def test_a_map_that_did_not_converge_is_named(copy, capsys):
    rewrite_header(Store(copy, TINY).path(LEAKY, 0), lambda h: h["run"].update(converged=False))
    assert main(copy, "gain-mismatch") == 3
    warning = f"{LEAKY.name}, realization 0, did not converge"
    assert warning in capsys.readouterr().err
    assert Table.read(copy / "gain-mismatch.ecsv").meta["warnings"] == [warning]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["pd-spectrum"], "no study is called 'pd-spectrum'"),
        (["--realizations", "0"], "at least 1"),
        (["--only-realization", "2"], "from 0 to 1"),
    ],
)
def test_bad_arguments_are_named(tmp_path, capsys, arguments, message):
    with pytest.raises(SystemExit):
        main(tmp_path, *arguments)
    assert message in capsys.readouterr().err


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "result.txt"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic(path) as partial:
        partial.write_text("half")
        raise KeyboardInterrupt
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]


def test_the_jackknife_of_a_mean_is_its_standard_error():
    sample = np.random.default_rng(1).normal(size=7)
    assert jackknife(float, sample).error == pytest.approx(sample.std(ddof=1) / np.sqrt(7))


def test_patch_spectra_find_white_noise_under_a_huge_gradient():
    nside, rng = 32, np.random.default_rng(2)
    x, y, _ = hp.pix2vec(nside, np.arange(hp.nside2npix(nside)))
    estimator = PatchSpectra(apodize_c1(x > 0.5, 10), bin_width=20, ell_max=95)
    spectra = estimator(rng.normal(size=(2, x.size)) + 1e4 * (x + y))
    assert list(estimator.ell) == [31.5, 51.5, 71.5]
    for power in spectra.values():
        np.testing.assert_allclose(power, hp.nside2pixarea(nside), rtol=0.25)


@pytest.mark.parametrize(
    ("ranks", "least", "n_scans", "size"),
    [(1, 16, 4, 1), (64, 1, 164, 1), (64, 1, 15, 8), (64, 16, 164, 16), (7, 2, 4, 7)],
)
def test_every_group_gets_a_scan(ranks, least, n_scans, size):
    assert group_size(ranks, n_scans, least) == size
