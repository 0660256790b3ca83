"""The 1/f fit and FitNoise, against the spectra that the noise was drawn from."""

import numpy as np
import pytest
import simulate
import toast
from astropy import units as u

from toast_pairdiff import FitNoise, PairDifference, PDMapMaker
from toast_pairdiff.noise.fit import fit_one_over_f
from toast_pairdiff.noise.models import OneOverF, UnusableStream
from toast_pairdiff.noise.welch import welch
from toast_pairdiff.timeline import GoodRuns


def turnarounds(n, rate):
    return np.arange(n) / rate % 35 > 5


def fit(samples, good, rate):
    return fit_one_over_f(welch([samples[good]], GoodRuns.from_mask(good), rate))


@pytest.mark.parametrize(
    "fknee, alpha, rate, n",
    [
        (0.001, 1.0, 0.4, 1_000_000),
        (0.001, 2.0, 4.0, 1_000_000),
        (0.05, 1.0, 37.0, 400_000),
        (0.3, 2.0, 37.0, 130_000),
        (2.0, 3.7, 37.0, 130_000),  # 10^6 times the noise at 50 mHz
        (5.0, 4.0, 37.0, 130_000),
    ],
)
def test_parameters_come_back_from_flagged_data(fknee, alpha, rate, n):
    truth = OneOverF(3e-4, fknee, alpha)
    samples = 20 + simulate.colored_noise(np.random.default_rng(1), n, rate, truth)
    found = fit(samples, turnarounds(n, rate), rate)
    assert found.net == pytest.approx(truth.net, rel=0.02)
    assert found.fknee_hz == pytest.approx(fknee, rel=0.15)
    # Below the scan's frequency, bridged turnarounds steepen the spectrum (see docs/method.md).
    assert found.alpha == pytest.approx(alpha, rel=0.15 if fknee < 0.01 else 0.1)


def test_white_noise_gets_no_knee_and_the_right_level():
    rng, good = np.random.default_rng(2), turnarounds(20_000, 37.0)
    good &= rng.random(good.size) > 0.1
    fits = [fit(rng.normal(size=good.size) * 37**0.5, good, 37.0) for _ in range(40)]
    assert sum(found.fknee_hz > 0 for found in fits) <= 1
    assert np.mean([found.net for found in fits]) == pytest.approx(1, abs=0.004)


@pytest.mark.parametrize("scale", [1e-12, 1e-6, 1e9])
def test_the_fit_does_not_depend_on_units(scale):
    samples = simulate.colored_noise(np.random.default_rng(3), 20_000, 20.0, OneOverF(1, 0.3, 2))
    good = turnarounds(samples.size, 20.0)
    plain, scaled = fit(samples, good, 20.0), fit(samples * scale, good, 20.0)
    assert (scaled.net / scale, scaled.fknee_hz, scaled.alpha) == pytest.approx(
        (plain.net, plain.fknee_hz, plain.alpha), rel=1e-6
    )


def test_too_few_samples_are_refused():
    with pytest.raises(UnusableStream, match="needs 128 good samples and has 50"):
        fit(np.arange(50.0), np.ones(50, bool), 20.0)


def noisy(hwp_rpm=None, minutes=(20,)):
    plane = simulate.focalplane(fknee=0.3, alpha=1.5)
    data = simulate.observe(plane, minutes, hwp_rpm)
    simulate.add_noise(data)
    return data


def parameters(obs, key):
    model = obs[key]
    return np.array(
        [[model.NET(d).value, model.fknee(d).value, model.alpha(d)] for d in obs.local_detectors]
    )


@pytest.mark.parametrize("amplitude", [0.0, 1e-4, 1e-2, 10.0])
def test_operator_recovers_toasts_model_under_hwp_harmonics(amplitude):
    data = noisy(hwp_rpm=-120.0)
    obs = data.obs[0]
    angle = obs.shared["hwp_angle"].data
    obs.detdata["signal"].data[:] += amplitude * sum(np.cos(h * angle + h) for h in (1, 2, 4, 6))
    simulate.flag_at_random(data)
    FitNoise(out_model="fit").apply(data)
    found = parameters(obs, "fit").mean(axis=0)
    assert found[0] == pytest.approx(simulate.NET, rel=0.01)
    assert found[1:] == pytest.approx([0.3, 1.5], rel=0.06)


def test_pseudo_detectors_have_half_the_power():
    data = noisy()
    PairDifference().apply(data)
    FitNoise(out_model="fit").apply(data)
    net = parameters(data.obs[0], "fit")[:, 0].mean()
    assert net == pytest.approx(simulate.NET / np.sqrt(2), rel=0.01)


def test_dead_and_broken_streams_cut_their_pairs_with_reasons():
    data = noisy(hwp_rpm=120.0, minutes=(4,))
    obs = data.obs[0]
    obs.detdata["signal"]["D0A-150"] = 3.0
    obs.detdata["signal"]["D1B-150"][np.argmax(obs.shared["flags"].data & 15 == 0)] = np.nan
    obs.detdata["flags"]["D2A-150"][200:] = 1
    obs.detdata["flags"]["D2A-150"][:100] = 1
    FitNoise(out_model="fit").apply(data)
    flagged = {name for name, flag in obs.local_detector_flags.items() if flag}
    assert flagged == {f"D{pixel}{side}-150" for pixel in range(3) for side in "AB"}
    report = simulate.run(PDMapMaker, data, noise_model="fit")["report"]
    reasons = {cut["detectors"][0][:2]: cut["reason"] for cut in report["cuts"]}
    assert "D0A-150 is dead" in reasons["D0"]
    assert "NaN" in reasons["D1"] and "D1B-150" in reasons["D1"]
    assert "needs 128 good samples" in reasons["D2"]
    assert report["n_pair_scans"] == 4


def test_misspelt_hwp_angle_is_an_error():
    with pytest.raises(KeyError, match="no hwp_angle 'hwp_angel'.*Did you mean 'hwp_angle'"):
        FitNoise(hwp_angle="hwp_angel").apply(noisy(120.0, (1,)))


def test_models_from_toasts_own_estimators_weight_the_map():
    data = simulate.observe(simulate.focalplane(n_pix=1, fknee=0.1), (20,), hwp_rpm=120.0)
    simulate.add_noise(data)
    toast.ops.NoiseEstim(out_model="estimate", lagmax=512, nbin_psd=32, nsum=1).apply(data)
    toast.ops.FitNoiseModel(noise_model="estimate", out_model="analytic", f_min=1e-5 * u.Hz).apply(
        data
    )
    truth = simulate.run(PDMapMaker, data, noise_model="noise_model")
    seen = truth["seen"]
    for key in ("estimate", "analytic"):
        result = simulate.run(PDMapMaker, data, noise_model=key)
        assert result["report"]["converged"]
        assert np.median(result["cov"][seen, 0] / truth["cov"][seen, 0]) == pytest.approx(
            1, abs=0.1
        )
        assert simulate.rms(result["map"] - truth["map"]) < 0.1 * simulate.rms(truth["map"])
