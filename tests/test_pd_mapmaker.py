"""PDMapMaker against the input sky, dense algebra and TOAST's own operators."""

import json

import dense
import healpy
import numpy as np
import pytest
import simulate
import toast
from astropy.io import fits

from toast_pairdiff import FitNoise, PairDifference, PDMapMaker, PerturbNoise


@pytest.mark.parametrize("gaps", ["marginalize", "mask"])
@pytest.mark.parametrize("hwp_rpm", [None, 120.0, -120.0])
def test_noiseless_sky_comes_back_from_under_a_common_mode(hwp_rpm, gaps):
    data, sky = simulate.observe(hwp_rpm=hwp_rpm), simulate.random_sky()
    simulate.add_sky(data, simulate.pointing(data), sky)
    simulate.add_common_mode(data)
    simulate.flag_at_random(data)
    before = [obs.detdata["signal"].data.copy() for obs in data.obs]
    result = simulate.run(PDMapMaker, data, noise_model="noise_model", gaps=gaps)
    seen = result["seen"]
    assert result["report"]["converged"] and seen.sum() > 50
    assert simulate.rms(result["map"][seen] - sky[seen, 1:]) < 1e-5 * simulate.rms(sky[seen, 1:])
    assert not result["map"][~seen].any()
    for obs, signal in zip(data.obs, before, strict=True):
        assert np.array_equal(obs.detdata["signal"].data, signal, equal_nan=True)


def tiny(fknee=0.3, alpha=1.0, fmin=1e-5, minutes=(2, 2)):
    plane = simulate.focalplane(rate=5.0, fknee=fknee, alpha=alpha, fmin=fmin, width=3.0)
    data = simulate.observe(plane, minutes)
    PerturbNoise(scatter=0.1).apply(data)
    simulate.add_noise(data)
    simulate.flag_at_random(data, n_gaps=3, longest=10)
    return data, simulate.pointing(data, nside=32)


@pytest.mark.parametrize("alpha, fmin", [(1.0, 1e-5), (1.5, 1e-4), (2.0, 1e-3), (3.0, 1e-2)])
def test_variance_is_within_a_percent_of_dense_gls(alpha, fmin):
    """For any unbiased estimate, the variance above GLS's is that of its difference from GLS."""
    data, operators = tiny(alpha=alpha, fmin=fmin)
    options = {"noise_model": "noise_model", "tolerance": 1e-9}
    seen = simulate.run(PDMapMaker, data, operators, **options)["seen"]
    excess = {"marginalize": [], "mask": []}
    for realization in range(3):
        for obs in data.obs:
            obs.detdata["signal"].data[:] = 0
        simulate.add_noise(data, realization)
        best, covariance = dense.gls([p.difference() for p in dense.pairs(data, operators, seen)])
        for gaps, ratios in excess.items():
            found = simulate.run(PDMapMaker, data, operators, gaps=gaps, **options)["map"][seen]
            ratios.append(np.sum((found.ravel() - best) ** 2) / np.trace(covariance))
    assert np.mean(excess["marginalize"]) < 0.01 < np.mean(excess["mask"])


def test_marginalizing_any_common_mode_gives_the_same_map():
    data, operators = tiny(alpha=2.0, fmin=0.1, minutes=(1.5, 1.5))
    simulate.add_common_mode(data)
    result = simulate.run(PDMapMaker, data, operators, noise_model="noise_model", tolerance=1e-10)
    terms = []
    for pair in dense.pairs(data, operators, result["seen"]):
        common = np.vstack([np.eye(pair.n)] * 2)
        weight = dense.marginalized(np.linalg.inv(pair.noise), common)
        terms.append((pair.pointing[:, :, 1:].reshape(2 * pair.n, -1), weight, pair.data))
    expected = dense.solve(terms)[0]
    found = result["map"][result["seen"]].ravel()
    assert simulate.rms(found - expected) < 1e-3 * simulate.rms(expected)


@pytest.mark.parametrize("fknee, nside, width", [(0.05, 512, 4.0), (2.0, 128, 25.0)])
def test_chi_squared_of_a_hwp_noise_map_is_one(fknee, nside, width):
    """A knee of 2 Hz adds 25% at the signal's frequency; larger pixels keep the signal near it."""
    plane = simulate.focalplane(n_pix=19, rate=37.0, fknee=fknee, width=width)
    data = simulate.observe(plane, (15, 15), 120.0, throw=40.0)
    PerturbNoise(scatter=0.2).apply(data)
    simulate.add_noise(data)
    simulate.add_common_mode(data)
    result = simulate.run(PDMapMaker, data, simulate.pointing(data, nside=nside))
    noise, invcov = result["map"][result["seen"]], simulate.square(result["invcov"][result["seen"]])
    chi_squared = np.einsum("pa,pab,pb->", noise, invcov, noise) / noise.size
    assert noise.size > 10_000
    assert chi_squared == pytest.approx(1, abs=3 * np.sqrt(2 / noise.size))


@pytest.mark.parametrize("hwp_rpm", [None, 120.0])
@pytest.mark.parametrize("model", [None, "noise_model"])
def test_raw_pairs_and_their_differences_give_the_same_map(hwp_rpm, model):
    data = simulate.observe(hwp_rpm=hwp_rpm)
    PerturbNoise(scatter=0.2).apply(data)
    simulate.add_noise(data)
    simulate.add_common_mode(data)
    simulate.flag_at_random(data)
    raw = simulate.run(PDMapMaker, data, noise_model=model, tolerance=1e-10)
    PairDifference(keep_sum=True).apply(data)
    differenced = simulate.run(PDMapMaker, data, noise_model=model, tolerance=1e-10)
    assert np.array_equal(raw["hits"], differenced["hits"])
    # A table of the summed spectra interpolates a little otherwise than the sum of two tables.
    precision = 1e-5 if model is None else 2e-3
    assert simulate.rms(raw["map"] - differenced["map"]) < precision * simulate.rms(raw["map"])


def test_white_weights_give_toasts_binned_map():
    data = simulate.observe(simulate.focalplane(fknee=0.0), hwp_rpm=120.0)
    PerturbNoise(scatter=0.2, white=True).apply(data)
    simulate.add_noise(data)
    ours = simulate.run(PDMapMaker, data, noise_model="noise_model")
    PairDifference().apply(data)
    toast.ops.MapMaker(
        name="stock",
        binning=toast.ops.BinMap(pixel_dist="dist", **simulate.pointing(data, mode="QU")),
        map_rcond_threshold=1e-3,
        keep_final_products=True,
        **dict.fromkeys(
            ["write_map", "write_binmap", "write_hits", "write_cov", "write_rcond"], False
        ),
    ).apply(data)
    for kind in ("map", "cov", "rcond"):
        stock = simulate.full_sky(data[f"stock_{kind}"])
        assert simulate.rms(ours[kind] - stock) < 1e-5 * simulate.rms(stock)
    assert np.array_equal(
        ours["hits"], simulate.full_sky(data["stock_hits"]) * ours["seen"][:, None]
    )


@pytest.fixture
def noisy():
    data = simulate.observe()
    simulate.add_noise(data)
    return data


@pytest.mark.parametrize("gaps", ["marginalize", "mask"])
def test_fitted_weights_ignore_offsets_and_given_ones_warn(noisy, gaps):
    options = {"gaps": gaps, "tolerance": 1e-9}
    clean = simulate.run(PDMapMaker, noisy, **options)
    for obs in noisy.obs:
        obs.detdata["signal"].data[:] += np.arange(14)[:, None] ** 2
    shifted = simulate.run(PDMapMaker, noisy, **options)
    assert simulate.rms(shifted["map"] - clean["map"]) < 1e-5 * simulate.rms(clean["map"])
    FitNoise(out_model="fit").apply(noisy)
    assert not simulate.run(PDMapMaker, noisy, noise_model="fit", gaps=gaps)["report"]["warnings"]
    given = simulate.run(PDMapMaker, noisy, noise_model="noise_model", gaps=gaps)
    assert "marginalize_offset=True" in given["report"]["warnings"][0]


def test_threads_and_preconditioner_change_only_the_path(noisy):
    one, two, plain = (
        simulate.run(PDMapMaker, noisy, tolerance=1e-10, **options)
        for options in ({"threads": 1}, {"threads": 2}, {"preconditioner": "jacobi"})
    )
    for other in (two, plain):
        assert simulate.rms(other["map"] - one["map"]) < 1e-6 * simulate.rms(one["map"])
    assert one["report"]["iterations"] < plain["report"]["iterations"] / 2


def test_several_keys_give_the_maps_of_separate_runs(noisy):
    toast.ops.SimNoise(det_data="other", realization=5).apply(noisy)
    separate = {key: simulate.run(PDMapMaker, noisy, det_data=key) for key in ("signal", "other")}
    PDMapMaker(
        name="pd", det_data="signal;other", output_dir=None, **simulate.pointing(noisy)
    ).apply(noisy)
    for key, result in separate.items():
        assert np.array_equal(simulate.full_sky(noisy[f"pd_{key}_map"]), result["map"])


def test_files_hold_the_products_with_their_headers(noisy, tmp_path):
    result = simulate.run(PDMapMaker, noisy, name="pd", output_dir=str(tmp_path / "new"))
    columns = {
        "map": (["Q_STOKES", "U_STOKES"], "K"),
        "hits": (["HITS"], None),
        "cov": (["QQ", "QU", "UU"], "K2"),
        "invcov": (["QQ", "QU", "UU"], "K-2"),
        "rcond": (["RCOND"], None),
    }
    for kind, (names, unit) in columns.items():
        path = tmp_path / "new" / f"pd_{kind}.fits"
        stored = np.atleast_2d(healpy.read_map(path, field=None, nest=True)).T
        assert np.array_equal(stored, result[kind])
        with fits.open(path) as hdus:
            hdus.verify("exception")
            header = hdus[1].header
            assert hdus[1].columns.names == names
        assert [header.get(f"TUNIT{i + 1}") for i in range(len(names))] == [unit] * len(names)
        cards = [header[key] for key in ("ORDERING", "COORDSYS", "POLCCONV", "CONVERGD")]
        assert cards == ["NESTED", "C", "COSMO", True]
    report = json.loads((tmp_path / "new" / "pd_report.json").read_text())
    assert report == result["report"]
    assert (report["version"], len(report["noise_fits"])) == (1, 14)
    assert len(list((tmp_path / "new").iterdir())) == 6
    assert result["rcond"][result["seen"]].min() >= 1e-3 and report["n_pixels_cut"] > 0


@pytest.mark.parametrize(
    "options, advice", [({"iter_max": 2}, "Raise iter_max"), ({"tolerance": 1e-25}, "stalled")]
)
def test_failure_to_converge_is_loud(noisy, tmp_path, capfd, options, advice):
    result = simulate.run(PDMapMaker, noisy, output_dir=str(tmp_path), **options)
    assert np.isfinite(result["map"]).all()
    assert "DID NOT CONVERGE" in "".join(capfd.readouterr())
    header = fits.getheader(tmp_path / "test_map.fits", 1)
    assert header["CONVERGD"] is False and "DID NOT CONVERGE" in header["WARNING"]
    assert result["report"]["converged"] is False
    assert advice in result["report"]["warnings"][-1]


def test_unflagged_nan_cuts_its_pair(noisy):
    obs = noisy.obs[0]
    obs.detdata["signal"]["D3B-150"][np.argmax(obs.shared["flags"].data & 15 == 0)] = np.nan
    result = simulate.run(PDMapMaker, noisy, noise_model="noise_model")
    assert np.isfinite(result["map"]).all()
    (cut,) = result["report"]["cuts"]
    assert (cut["observation"], cut["detectors"]) == (obs.name, ["D3A-150", "D3B-150"])
    assert cut["reason"] == "unflagged NaN or infinity in D3B-150"


@pytest.mark.parametrize("trait", ["det_data", "det_flags", "shared_flags", "view", "noise_model"])
def test_missing_key_is_named(noisy, trait):
    with pytest.raises(KeyError, match=f"has no {trait} 'absent'"):
        simulate.run(PDMapMaker, noisy, **{trait: "absent"})


def test_misspelt_hwp_angle_is_an_error_and_an_unused_one_a_warning():
    data = simulate.observe(minutes=(1, 1), hwp_rpm=120.0)
    simulate.add_noise(data)
    operators = simulate.pointing(data, hwp=False)
    assert "does not use it" in simulate.run(PDMapMaker, data, operators)["report"]["warnings"][0]
    operators["stokes_weights"].hwp_angle = "hwp_angel"
    with pytest.raises(KeyError, match="no hwp_angle 'hwp_angel'"):
        simulate.run(PDMapMaker, data, operators)


def test_focal_plane_without_pairs_is_an_error(tmp_path):
    plane = simulate.focalplane()
    lone = toast.Focalplane(plane.detector_data[::2], sample_rate=plane.sample_rate)
    data = simulate.observe(lone, (1,))
    simulate.add_noise(data)
    with pytest.raises(ValueError, match="no usable pair.*D0A-150"):
        simulate.run(PDMapMaker, data, output_dir=str(tmp_path))
    assert not list(tmp_path.iterdir())


def test_single_detector_pipelines_and_intensity_weights_are_refused(noisy):
    mapmaker = PDMapMaker(output_dir=None, **simulate.pointing(noisy))
    with pytest.raises(ValueError, match="SINGLE"):
        toast.ops.Pipeline(operators=[mapmaker], detector_sets=["SINGLE"]).apply(noisy)
    with pytest.raises(ValueError, match="mode IQU or QU, not 'I'"):
        simulate.run(PDMapMaker, noisy, simulate.pointing(noisy, mode="I"))
