"""DWMapMaker, SymmetricWeights and JointMapMaker against dense algebra and the paper's formulas."""

import dense
import numpy as np
import pytest
import simulate
import toast
from astropy import units as u

from toast_pairdiff import (
    DWMapMaker,
    FitNoise,
    GainMismatch,
    JointMapMaker,
    PDMapMaker,
    PerturbNoise,
    SymmetricWeights,
)
from toast_pairdiff.noise.models import OneOverF

GIVEN = {"noise_model": "noise_model", "tolerance": 1e-10}


def add_common_noise(data, psd):
    """Give each pair's model a stream that its partners share."""
    for obs in data.obs:
        model = obs["noise_model"]
        freqs = {name: model.freq(name) for name in model.detectors}
        psds = {name: model.psd(name) for name in model.detectors}
        for name in model.detectors:
            freqs[name[:2]] = freqs[name]
            psds[name[:2]] = psd(freqs[name].value) * u.K**2 * u.s
        mix = {name: {name: 1.0, name[:2]: 1.0} for name in model.detectors}
        obs["noise_model"] = toast.noise.Noise(model.detectors, freqs, psds, mixmatrix=mix)


@pytest.mark.parametrize("hwp_rpm", [None, 17.0])
@pytest.mark.parametrize("mapmaker", [DWMapMaker, JointMapMaker])
def test_map_matches_a_dense_solve(mapmaker, hwp_rpm):
    plane = simulate.focalplane(rate=5.0, fknee=0.4, alpha=2.0, fmin=0.1, width=3.0)
    data = simulate.observe(plane, (1.5, 1.5), hwp_rpm)
    PerturbNoise(scatter=0.2).apply(data)
    if mapmaker is JointMapMaker:
        add_common_noise(data, lambda f: simulate.NET**2 * (0.8 / np.hypot(f, 0.1)) ** 4)
    simulate.add_noise(data)
    simulate.flag_at_random(data, n_gaps=3, longest=10)
    operators = simulate.pointing(data, nside=32)
    result = simulate.run(mapmaker, data, operators, **GIVEN)
    expected = dense.gls([pair.both() for pair in dense.pairs(data, operators, result["seen"])])[0]
    error = result["map"][result["seen"]] - expected.reshape(-1, 3)
    for stokes in range(3):
        assert simulate.rms(error[:, stokes]) < 2e-3 * simulate.rms(expected[stokes::3])


@pytest.mark.parametrize("hwp_rpm", [None, 120.0])
@pytest.mark.parametrize("mapmaker", [DWMapMaker, JointMapMaker])
def test_noiseless_sky_with_a_bright_intensity_comes_back(mapmaker, hwp_rpm):
    data = simulate.observe(hwp_rpm=hwp_rpm)
    PerturbNoise(scatter=0.2).apply(data)
    add_common_noise(data, OneOverF(simulate.NET, 1.5, 3.0).red)
    sky = simulate.random_sky(intensity=1e-2) + [20.0, 0, 0]
    simulate.add_sky(data, simulate.pointing(data), sky)
    simulate.flag_at_random(data)
    result = simulate.run(mapmaker, data, **GIVEN)
    error = (result["map"] - sky)[result["seen"]]
    assert result["report"]["converged"]
    assert simulate.rms(error[:, 1:]) < 1e-5 * simulate.rms(sky[:, 1:])
    assert np.std(error[:, 0]) < 1e-5 * np.std(sky[:, 0])
    assert abs(error[:, 0].mean()) < 1e-4


def covariance_ratio(data, nside=32):
    """The white-noise Q variance of PD over that of the ideal estimator, and the two results."""
    operators = simulate.pointing(data, nside=nside)
    pd, ideal = (simulate.run(kind, data, operators, **GIVEN) for kind in (PDMapMaker, DWMapMaker))
    seen = pd["seen"] & ideal["seen"]
    return pd["cov"][seen, 0] / ideal["cov"][seen, 3], pd["invcov"][seen], ideal["invcov"][seen]


def test_one_pair_loses_epsilon_squared():
    data = simulate.observe(simulate.focalplane(n_pix=1, fknee=0.0), (10,), hwp_rpm=120.0)
    PerturbNoise(scatter=0.3, white=True, realization=3).apply(data)
    model = data.obs[0]["noise_model"]
    a, b = (model.NET(name).value ** 2 for name in model.detectors)
    epsilon = (a - b) / (a + b)
    assert abs(epsilon) > 0.1
    ratio, pd_invcov, ideal_invcov = covariance_ratio(data)
    assert pd_invcov == pytest.approx((1 - epsilon**2) * ideal_invcov[:, 3:], rel=1e-6, abs=1.0)
    assert np.median(ratio) == pytest.approx(1 / (1 - epsilon**2), rel=1e-4)


@pytest.mark.parametrize("scatter, excess", [(0.1, 0.021), (0.2, 0.101)])
def test_many_pairs_lose_the_papers_variance(scatter, excess):
    plane = simulate.focalplane(n_pix=217, fknee=0.0, width=1.0)
    data = simulate.observe(plane, (0.4,) * 4, hwp_rpm=120.0)
    PerturbNoise(scatter=scatter, white=True).apply(data)
    assert np.median(covariance_ratio(data, nside=16)[0]) - 1 == pytest.approx(excess, rel=0.2)


@pytest.mark.parametrize("hwp_rpm", [None, 120.0])
def test_equal_partners_make_pd_ideal(hwp_rpm):
    data = simulate.observe(hwp_rpm=hwp_rpm)
    PerturbNoise(scatter=0.2, per_pair=True).apply(data)
    simulate.add_noise(data)
    simulate.flag_at_random(data)
    pd, ideal = (
        simulate.run(kind, data, rcond_threshold=1e-2 / share, **GIVEN)
        for kind, share in ((PDMapMaker, 1), (DWMapMaker, 1 if hwp_rpm is None else 2))
    )
    if not np.array_equal(pd["seen"], ideal["seen"]):  # I makes the two cuts differ a little.
        both = pd["seen"] & ideal["seen"]
        for obs, expanded in simulate.expand(data, simulate.pointing(data)):
            for name, (pixels, _) in expanded.items():
                obs.detdata["flags"][name][~both[pixels]] = 1
        pd, ideal = (simulate.run(kind, data, **GIVEN) for kind in (PDMapMaker, DWMapMaker))
    assert simulate.rms(pd["map"] - ideal["map"][:, 1:]) < 1e-6 * simulate.rms(pd["map"])


@pytest.mark.parametrize("hwp_rpm", [None, 120.0])
def test_symmetric_weights_keep_the_atmosphere_out(hwp_rpm):
    data = simulate.observe(hwp_rpm=hwp_rpm)
    PerturbNoise(scatter=0.1).apply(data)
    simulate.add_noise(data)
    simulate.add_common_mode(data)
    simulate.flag_at_random(data)
    FitNoise(out_model="fit").apply(data)
    SymmetricWeights(noise_model="fit", out_model="mean").apply(data)
    SymmetricWeights(source="difference", out_model="difference").apply(data)
    noise = simulate.run(PDMapMaker, data)
    for obs in data.obs:
        obs.detdata["signal"].data[:] = 0
    simulate.add_common_mode(data)
    leaks = {}
    for model in ("fit", "mean", "difference"):
        result = simulate.run(DWMapMaker, data, noise_model=model)
        assert result["report"]["converged"]
        leaks[model] = simulate.rms(result["map"][:, 1:]) / simulate.rms(noise["map"])
    assert leaks["mean"] < 1e-9 and leaks["difference"] < 1e-9
    assert leaks["fit"] > (0.1 if hwp_rpm is None else 1e-3)


def test_symmetric_models_hold_the_mean_of_the_partners():
    data = simulate.observe(minutes=(20,))
    PerturbNoise(scatter=0.2).apply(data)
    simulate.add_noise(data)
    simulate.add_common_mode(data)
    SymmetricWeights(out_model="mean").apply(data)
    SymmetricWeights(source="difference", out_model="difference").apply(data)
    obs = data.obs[0]
    for a, b in np.reshape(obs.local_detectors, (-1, 2)):
        expected = (obs["noise_model"].psd(a) + obs["noise_model"].psd(b)).value / 2
        for name in (a, b):
            assert obs["mean"].psd(name).value == pytest.approx(expected, rel=1e-9)
            assert obs["difference"].psd(name)[-1].value == pytest.approx(expected[-1], rel=0.05)


def excess_power(found, ideal, reference):
    """Maps of one realization differ from the best one by their extra noise alone."""
    seen = found["seen"] & ideal["seen"]
    weights = simulate.square(reference["invcov"][seen])[:, -2:, -2:]
    power = [
        np.einsum("pa,pab,pb->", values, weights, values)
        for values in ((found["map"][seen, -2:] - ideal["map"][seen, -2:]), ideal["map"][seen, -2:])
    ]
    return power[0] / power[1]


def test_joint_weights_win_back_unequal_noise():
    data = simulate.observe(simulate.focalplane(n_pix=19, rate=37.0), (8, 8), hwp_rpm=120.0)
    PerturbNoise(scatter=0.2).apply(data)
    simulate.add_noise(data)
    operators = simulate.pointing(data, nside=128)
    ideal = simulate.run(DWMapMaker, data, operators, noise_model="noise_model")
    simulate.add_common_mode(data)
    pd, joint = (simulate.run(kind, data, operators) for kind in (PDMapMaker, JointMapMaker))
    assert joint["report"]["converged"]
    assert excess_power(joint, ideal, ideal) < 0.01
    assert excess_power(pd, ideal, ideal) > 0.05


def test_joint_weights_undo_a_gain_mismatch_without_a_hwp():
    data = simulate.observe(simulate.focalplane(width=10.0), (15, 15), throw=40.0)
    simulate.add_noise(data)
    simulate.add_common_mode(data, knee=5.0)
    matched = simulate.run(PDMapMaker, data)
    assert excess_power(simulate.run(JointMapMaker, data), matched, matched) < 0.01
    GainMismatch(dispersion=0.01).apply(data)
    pd, joint = (simulate.run(kind, data) for kind in (PDMapMaker, JointMapMaker))
    assert joint["report"]["converged"]
    assert excess_power(joint, matched, matched) < 0.2
    assert excess_power(pd, matched, matched) > 3


@pytest.mark.parametrize("mapmaker", [DWMapMaker, JointMapMaker])
def test_detectors_without_a_partner_can_be_mapped(mapmaker):
    data, sky = simulate.observe(hwp_rpm=120.0), simulate.random_sky()
    simulate.add_sky(data, simulate.pointing(data), sky)
    for obs in data.obs:
        obs.update_local_detector_flags({"D1A-150": 1, "D2B-150": 2})
    without, with_lone = (
        simulate.run(mapmaker, data, use_unpaired=use, **GIVEN) for use in (False, True)
    )
    assert with_lone["hits"].sum() / without["hits"].sum() == pytest.approx(12 / 10, rel=0.01)
    assert simulate.rms((with_lone["map"] - sky)[with_lone["seen"]]) < 1e-10
    assert {tuple(cut["detectors"]) for cut in with_lone["report"]["cuts"]} == {
        ("D1A-150",),
        ("D2B-150",),
    }
