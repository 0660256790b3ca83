"""CalibratePairs against the gains that were injected."""

import numpy as np
import pytest
import simulate
import toast

from toast_pairdiff import CalibratePairs, GainMismatch, PDMapMaker, PerturbNoise


def mismatched(n_pix=37, knee=1.5, hwp_rpm=None, dispersion=0.01):
    data = simulate.observe(simulate.focalplane(n_pix=n_pix), (10, 10), hwp_rpm)
    PerturbNoise(scatter=0.3).apply(data)
    simulate.add_common_mode(data, knee=knee)
    GainMismatch(dispersion=dispersion, per_observation=False).apply(data)
    simulate.add_noise(data)
    simulate.flag_at_random(data)
    return data


def pulls(obs):
    truth, found, error = (
        obs[key] for key in ("gain_mismatch", "gain_estimate", "gain_estimate_error")
    )
    return np.array([(found[name] - truth[name]) / error[name] for name in truth])


@pytest.mark.parametrize("knee", [0.3, 1.5])
def test_gains_are_within_their_errors_and_unbiased_by_unequal_noise(knee):
    data = mismatched(knee=knee, hwp_rpm=120.0)
    before = data.obs[0].detdata["signal"].data.copy()
    CalibratePairs(correct=False).apply(data)
    assert np.array_equal(data.obs[0].detdata["signal"].data, before, equal_nan=True)
    pull = np.concatenate([pulls(obs) for obs in data.obs])
    assert pull.size == 74
    assert 0.7 < simulate.rms(pull) < 1.3
    a_is_noisier = [
        obs["noise_model"].NET(name[: len(name) // 2])
        > obs["noise_model"].NET(name[len(name) // 2 + 1 :])
        for obs in data.obs
        for name in obs["gain_mismatch"]
    ]
    assert abs(np.mean(np.where(a_is_noisier, pull, -pull))) < 3 / np.sqrt(pull.size)


def test_pooling_shrinks_the_errors():
    data = mismatched(n_pix=19)
    CalibratePairs(correct=False).apply(data)
    separate = [np.array(list(obs["gain_estimate_error"].values())) for obs in data.obs]
    CalibratePairs(correct=False, per_observation=False).apply(data)
    first, second = data.obs
    assert first["gain_estimate"] == second["gain_estimate"]
    expected = (separate[0] ** -2 + separate[1] ** -2) ** -0.5
    assert list(first["gain_estimate_error"].values()) == pytest.approx(expected)
    assert simulate.rms(pulls(first)) < 1.5


@pytest.mark.parametrize("per_observation", [True, False])
def test_correction_removes_the_leak(per_observation):
    data = mismatched(n_pix=7, knee=3.0)
    weights = {"noise_model": "noise_model", "marginalize_offset": True}
    leaky = simulate.run(PDMapMaker, data, **weights)
    CalibratePairs(per_observation=per_observation).apply(data)
    corrected = simulate.run(PDMapMaker, data, **weights)
    matched = simulate.run(PDMapMaker, mismatched(n_pix=7, knee=3.0, dispersion=0.0), **weights)
    errors = [simulate.rms(result["map"] - matched["map"]) for result in (corrected, leaky)]
    assert errors[0] < errors[1] / 3
    CalibratePairs(per_observation=per_observation, correct=False).apply(data)
    assert np.abs(list(data.obs[0]["gain_estimate"].values())).max() < 1e-5


def test_too_little_common_signal_leaves_the_data_alone(capfd):
    data = mismatched(n_pix=7, knee=1e-4)
    obs = data.obs[0]
    before = obs.detdata["signal"].data.copy()
    CalibratePairs().apply(data)
    assert np.array_equal(obs.detdata["signal"].data, before, equal_nan=True)
    assert obs["gain_estimate"] == {}
    assert list(obs["gain_estimate_skipped"].values()) == ["too little common signal"] * 7
    assert "left 7 of 7 pairs" in "".join(capfd.readouterr())


def test_mapping_before_a_pooled_correction_is_refused():
    data = mismatched(n_pix=1)
    operators = [
        CalibratePairs(per_observation=False),
        PDMapMaker(output_dir=None, **simulate.pointing(data)),
    ]
    with pytest.raises(ValueError, match="pooled"):
        toast.ops.Pipeline(operators=operators).apply(data)
