"""PerturbNoise and GainMismatch: what they draw, what they change and what they keep."""

import numpy as np
import pytest
import simulate
import toast
import traitlets
from astropy import units as u
from scipy import stats
from toast.instrument import Session

from toast_pairdiff.ops import GainMismatch, PairDifference, PerturbNoise


def bare(n_pix=7, sessions=("first",), reverse=False):
    """Observations with a noise model and a signal of ones, and no scan."""
    plane = simulate.focalplane(n_pix)
    if reverse:
        plane = toast.Focalplane(plane.detector_data[::-1], sample_rate=plane.sample_rate)
    telescope = toast.Telescope("test", focalplane=plane, site=toast.SpaceSite("L2"))
    data = toast.Data()
    for index, session in enumerate(sessions):
        obs = toast.Observation(data.comm, telescope, 4, f"obs{index}", session=Session(session))
        for key in ("signal", "atm"):
            obs.detdata.create(key, units=u.K)
            obs.detdata[key].data[:] = 1
        data.obs.append(obs)
    toast.ops.DefaultNoiseModel().apply(data)
    return data


def drawn(operator, key, **options):
    data = bare(**options)
    operator.apply(data)
    return [obs[key] for obs in data.obs]


@pytest.mark.parametrize("scatter", [0.1, 0.8])
def test_parameters_follow_independent_truncated_normals(scatter):
    data = bare(n_pix=169)
    PerturbNoise(scatter=scatter, out_model="perturbed").apply(data)
    obs = data.obs[0]
    old, new, names = obs["noise_model"], obs["perturbed"], obs.local_detectors
    law = stats.truncnorm(-0.9 / scatter, 0.9 / scatter, loc=1, scale=scatter)
    ratios = []
    for key, method in (("net", "NET"), ("fknee", "fknee"), ("alpha", "alpha")):
        ratios.append([float(getattr(new, method)(d) / getattr(old, method)(d)) for d in names])
        np.testing.assert_allclose(ratios[-1], [obs["noise_perturbation"][key][d] for d in names])
        assert stats.kstest(ratios[-1], law.cdf).pvalue > 1e-3
    assert np.min(ratios) >= 0.1 and np.max(ratios) <= 1.9
    by_partner = np.concatenate([np.array(ratios)[:, ::2], np.array(ratios)[:, 1::2]])
    assert np.abs(np.corrcoef(by_partner) - np.eye(6)).max() < 4 / np.sqrt(169)
    assert all(new.index(name) == old.index(name) for name in names)


def test_per_pair_gives_partners_one_spectrum():
    [model] = drawn(PerturbNoise(per_pair=True), "noise_model")
    np.testing.assert_array_equal(model.psd("D1A-150"), model.psd("D1B-150"))
    assert model.NET("D1A-150") != model.NET("D2A-150")


def test_white_is_flat_with_the_same_levels():
    [white], [coloured] = (drawn(PerturbNoise(white=w), "noise_model") for w in (True, False))
    for name in white.detectors:
        np.testing.assert_allclose(white.psd(name).value, coloured.NET(name).value ** 2)


def test_no_scatter_changes_nothing():
    data = bare()
    assert drawn(PerturbNoise(scatter=0.0), "noise_model") == [data.obs[0]["noise_model"]]


@pytest.mark.parametrize(
    ("operator", "traits", "key"),
    [
        (PerturbNoise, {}, "noise_perturbation"),
        (GainMismatch, {"per_observation": True}, "gain_mismatch"),
    ],
)
def test_draws_depend_on_session_and_realization_but_not_on_order(operator, traits, key):
    first, same_session, second = drawn(operator(**traits), key, sessions=("a", "a", "b"))
    assert first == same_session != second
    assert drawn(operator(**traits), key, sessions="ba", reverse=True) == [second, first]
    assert drawn(operator(realization=1, **traits), key, sessions="a") != [first]


def test_gains_are_applied_to_the_named_key_only():
    data = bare(n_pix=169, sessions="ab")
    for obs in data.obs:
        obs.update_local_detector_flags({"D001A-150": 1})
    GainMismatch(det_data="atm", dispersion=0.02).apply(data)
    obs = data.obs[0]
    deltas = obs["gain_mismatch"]
    assert deltas == data.obs[1]["gain_mismatch"] and len(deltas) == 168
    assert stats.kstest(list(deltas.values()), stats.norm(scale=0.02).cdf).pvalue > 1e-3
    for a, b in zip(obs.local_detectors[::2], obs.local_detectors[1::2], strict=True):
        delta = deltas.get(f"{a}-{b}", 0)
        assert (obs.detdata["atm"][a] == 1 + delta / 2).all()
        assert (obs.detdata["atm"][b] == 1 - delta / 2).all()
    assert (obs.detdata["signal"].data == 1).all()


def test_the_leak_into_the_difference_is_half_of_delta():
    data = bare()
    GainMismatch().apply(data)
    PairDifference(det_flags=None, shared_flags=None).apply(data)
    for name, delta in data.obs[0]["gain_mismatch"].items():
        np.testing.assert_allclose(data.obs[0].detdata["signal"][name], delta / 2)


def test_draws_survive_saving(tmp_path):
    data = simulate.observe(minutes=(1,))
    toast.ops.Pipeline(operators=[PerturbNoise(), GainMismatch()]).apply(data)
    toast.ops.SaveHDF5(volume=str(tmp_path)).apply(data)
    loaded = toast.Data()
    toast.ops.LoadHDF5(volume=str(tmp_path)).apply(loaded)
    for key in ("noise_perturbation", "gain_mismatch", "pairdiff_format_version"):
        assert loaded.obs[0][key] == data.obs[0][key]


@pytest.mark.parametrize(
    ("operator", "trait", "value"),
    [
        (PerturbNoise, "scatter", -0.1),
        (PerturbNoise, "scatter", 10.0),
        (PerturbNoise, "scatter", np.nan),
        (PerturbNoise, "scatter", 0.1 * u.K),
        (PerturbNoise, "realization", -1),
        (PerturbNoise, "scater", 0.1),
        (GainMismatch, "dispersion", 1.0),
        (GainMismatch, "realization", 2**32),
        (GainMismatch, "max_separation", 1 * u.Hz),
        (PairDifference, "det_flag_mask", -1),
    ],
)
def test_bad_traits_are_named(operator, trait, value):
    with pytest.raises(traitlets.TraitError, match=trait):
        operator(**{trait: value})


def test_bad_inputs_are_named_and_change_nothing():
    data = bare()
    obs = data.obs[0]
    obs.detdata.create("counts", dtype=np.int32)
    obs["measured"] = toast.noise.Noise()
    for operator, message in [
        (GainMismatch(det_data="signal;typo"), "no det_data 'typo'"),
        (GainMismatch(det_data="signal;counts"), "floating point"),
        (PerturbNoise(noise_model="typo"), "no noise_model 'typo'"),
        (PerturbNoise(noise_model="measured"), "AnalyticNoise"),
    ]:
        with pytest.raises((KeyError, ValueError), match=message):
            operator.apply(data)
    assert (obs.detdata["signal"].data == 1).all()
