"""Templates inside the solve, against dense marginalization and injected signals."""

import dense
import numpy as np
import pytest
import simulate
from astropy import units as u

from toast_pairdiff import (
    DWMapMaker,
    GroundTemplate,
    HWPTemplate,
    JointMapMaker,
    PDMapMaker,
    PerturbNoise,
    PolynomialTemplate,
)

BINS = 6


def ground_columns(obs):
    azimuth, good = obs.shared["azimuth"].data, obs.shared["flags"].data & 15 == 0
    edges = np.linspace(azimuth[good].min(), azimuth[good].max(), BINS + 1)
    return np.eye(BINS)[np.digitize(azimuth, edges[1:-1])]


def hwp_columns(obs):
    angle = obs.shared["hwp_angle"].data
    return np.column_stack([f(h * angle) for h in (1, 2, 3, 4) for f in (np.cos, np.sin)])


def sweep_columns(obs):
    """An offset and a slope in each of TOAST's own scanning intervals."""
    columns = []
    good = obs.shared["flags"].data & 15 == 0
    for interval in obs.intervals["throw"]:
        inside = np.zeros(obs.n_local_samples)
        inside[interval.first : interval.last] = good[interval.first : interval.last]
        ramp = (np.arange(inside.size) - interval.first) / (interval.last - interval.first)
        columns += [inside, inside * ramp]
    return np.column_stack(columns)


CASES = {
    "ground": (lambda **prior: GroundTemplate(bins=BINS, **prior), ground_columns),
    "hwp": (lambda **prior: HWPTemplate(harmonics=4, **prior), hwp_columns),
    "sweeps": (lambda **prior: PolynomialTemplate(order=1, **prior), sweep_columns),
}


@pytest.mark.parametrize(
    "mapmaker, name, prior_k",
    [
        (PDMapMaker, "ground", None),
        (PDMapMaker, "hwp", None),
        (PDMapMaker, "sweeps", None),
        (PDMapMaker, "ground", 2e-4),
        (PDMapMaker, "hwp", 3e-5),
        (DWMapMaker, "hwp", None),
        (JointMapMaker, "hwp", None),
    ],
)
def test_map_matches_dense_marginalization(mapmaker, name, prior_k):
    plane = simulate.focalplane(rate=5.0, fknee=0.3, alpha=2.0, fmin=0.1, width=3.0)
    data = simulate.observe(plane, (1.5, 1.5), hwp_rpm=17.0)
    PerturbNoise(scatter=0.1).apply(data)
    simulate.add_noise(data)
    simulate.flag_at_random(data, n_gaps=3, longest=10)
    make, columns = CASES[name]
    template = make(prior=None if prior_k is None else prior_k * u.K)
    operators = simulate.pointing(data, nside=32)
    options = {"noise_model": "noise_model", "tolerance": 1e-11}
    result = simulate.run(mapmaker, data, operators, templates=[template], **options)
    terms = []
    for pair in dense.pairs(data, operators, result["seen"]):
        pointing, noise, samples = pair.difference() if mapmaker is PDMapMaker else pair.both()
        shapes = np.kron(np.eye(len(samples) // pair.n), columns(pair.obs)[pair.good])
        prior_weight = 0.0 if prior_k is None else prior_k**-2
        terms.append(
            (pointing, dense.marginalized(np.linalg.inv(noise), shapes, prior_weight), samples)
        )
    expected = dense.solve(terms)[0]
    plain = simulate.run(mapmaker, data, operators, **options)
    errors = [simulate.rms(r["map"][result["seen"]].ravel() - expected) for r in (result, plain)]
    assert errors[0] < 2e-3 * simulate.rms(expected)
    assert errors[1] > 10 * errors[0]


@pytest.mark.parametrize(
    "mapmaker, gaps",
    [
        (PDMapMaker, "marginalize"),
        (PDMapMaker, "mask"),
        (DWMapMaker, "marginalize"),
        (JointMapMaker, "marginalize"),
    ],
)
def test_bright_ground_and_hwp_signals_leave_map_and_noise_fit_unchanged(mapmaker, gaps):
    data = simulate.observe(hwp_rpm=120.0)
    simulate.add_noise(data)
    simulate.add_common_mode(data)
    simulate.flag_at_random(data)
    options = {"templates": [make() for make, _ in CASES.values()], "gaps": gaps, "tolerance": 1e-8}
    clean = simulate.run(mapmaker, data, **options)
    rng = np.random.default_rng(0)
    for obs in data.obs:
        shapes = np.hstack([columns(obs) for _, columns in CASES.values()])
        amplitudes = rng.normal(size=(14, shapes.shape[1])) * 1e4 * simulate.NET * np.sqrt(20)
        obs.detdata["signal"].data[:] += amplitudes @ shapes.T
    bright = simulate.run(mapmaker, data, **options)
    assert clean["report"]["converged"] and bright["report"]["converged"]
    change = bright["map"][:, -2:] - clean["map"][:, -2:]
    assert simulate.rms(change) < 1e-3 * simulate.rms(clean["map"][:, -2:])
    nets = [[fit["net_k_rts"] for fit in r["report"]["noise_fits"]] for r in (clean, bright)]
    assert nets[1] == pytest.approx(nets[0], rel=1e-4)
    expected = simulate.NET / (1 if mapmaker is DWMapMaker else np.sqrt(2))
    assert np.mean(nets[1]) == pytest.approx(expected, rel=0.05)


def test_hwp_lines_without_a_template_are_reported():
    data = simulate.observe(hwp_rpm=120.0)
    simulate.add_noise(data)
    for obs in data.obs:
        obs.detdata["signal"]["D0A-150"] += 0.1 * np.cos(2 * obs.shared["hwp_angle"].data)
    (warning,) = simulate.run(PDMapMaker, data)["report"]["warnings"]
    assert warning.startswith("2 of 14") and "HWPTemplate" in warning


def test_sky_that_is_degenerate_with_a_template_does_not_derail_the_solve():
    """In the horizon's frame the sky is the ground, and a uniform Q is the fourth harmonic."""
    data = simulate.observe(hwp_rpm=120.0)
    simulate.add_noise(data)
    operators = simulate.pointing(data, boresight="boresight_azel")
    plain = simulate.run(DWMapMaker, data, operators, noise_model="noise_model")
    templates = [GroundTemplate(bins=200), PolynomialTemplate(order=0)]
    result = simulate.run(
        DWMapMaker, data, operators, noise_model="noise_model", templates=templates
    )
    assert result["report"]["converged"]
    assert simulate.rms(result["map"][:, 1:]) < 1.5 * simulate.rms(plain["map"][:, 1:])


def test_a_template_needs_its_shared_data():
    data = simulate.observe(minutes=(1,))
    with pytest.raises(KeyError, match="no hwp_angle 'hwp_angle'"):
        simulate.run(PDMapMaker, data, templates=[HWPTemplate()])
