"""Properties of the maps that hold for any focal plane, flags and noise."""

from dataclasses import dataclass

import numpy as np
import simulate
import toast
from astropy import units as u
from focalplanes import disturb
from hypothesis import given, settings
from hypothesis import strategies as st

from toast_pairdiff.ops import DWMapMaker, JointMapMaker, PDMapMaker

NSIDE = 16
SKY = simulate.random_sky(NSIDE)
SCANS = {rpm: None for rpm in (None, 67, -41)}


@dataclass
class Case:
    seed: int
    hwp_rpm: float | None
    fknee: float
    alpha: float
    n_gaps: int
    longest_gap: int
    gaps: str


cases = st.builds(
    Case,
    seed=st.integers(0, 2**31),
    hwp_rpm=st.sampled_from(list(SCANS)),
    fknee=st.floats(-3, 0).map(lambda exponent: 10**exponent),
    alpha=st.floats(0.5, 3),
    n_gaps=st.integers(0, 12),
    longest_gap=st.sampled_from([1, 10, 100]),
    gaps=st.sampled_from(["marginalize", "mask"]),
)
mapmakers = st.sampled_from([PDMapMaker, DWMapMaker, JointMapMaker])


def random_table(case):
    """Imperfect partners of unequal noise, some of them lost."""
    rng = np.random.default_rng(case.seed)
    table = simulate.focalplane(fknee=case.fknee, alpha=case.alpha).detector_data
    for name in table["name"]:
        disturb(table, name, turn_deg=rng.uniform(-8, 8), leakage=rng.uniform(0, 0.1))
    for column in ("psd_net", "psd_fknee", "psd_alpha"):
        table[column] *= rng.uniform(0.8, 1.2, len(table))
    return table[(np.arange(len(table)) < 6) | (rng.random(len(table)) > 0.2)]


def observed(case, table, noise=True, common_mode=False):
    """Data that depend on each detector's name and properties, but not on its row."""
    if SCANS[case.hwp_rpm] is None:
        SCANS[case.hwp_rpm] = simulate.observe(minutes=(1.5, 1.5), hwp_rpm=case.hwp_rpm)
    data = toast.Data()
    for scan in SCANS[case.hwp_rpm].obs:
        plane = toast.Focalplane(table.copy(), sample_rate=20 * u.Hz)
        telescope = toast.Telescope("test", focalplane=plane, site=scan.telescope.site)
        obs = toast.Observation(data.comm, telescope, scan.n_all_samples, name=scan.name)
        for key, values in scan.shared.items():
            obs.shared.assign_mpishared(key, values, scan.shared.comm_type(key))
        obs.detdata.create("signal", units=u.K)
        obs.detdata.create("flags", dtype=np.uint8)
        data.obs.append(obs)
    toast.ops.DefaultNoiseModel().apply(data)
    simulate.add_sky(data, simulate.pointing(data, NSIDE), SKY)
    if noise:
        simulate.add_noise(data)
    if common_mode:
        simulate.add_common_mode(data)
    simulate.flag_at_random(data, case.n_gaps, case.longest_gap, seed=case.seed)
    return data


def mapped(case, data, mapmaker, noise_model):
    traits = {"noise_model": noise_model, "gaps": case.gaps, "tolerance": 1e-9}
    result = simulate.run(mapmaker, data, simulate.pointing(data, NSIDE), **traits)
    assert result["report"]["converged"] and result["seen"].any()
    return result


@settings(max_examples=20)
@given(case=cases, mapmaker=mapmakers)
def test_a_noiseless_sky_comes_back(case, mapmaker):
    data = observed(case, random_table(case), noise=False, common_mode=mapmaker is PDMapMaker)
    result = mapped(case, data, mapmaker, "noise_model")
    error = result["map"][result["seen"], -2:] - SKY[result["seen"], 1:]
    assert simulate.rms(error) < 1e-5 * simulate.rms(SKY[:, 1:])


@settings(max_examples=15)
@given(
    case=cases,
    mapmaker=mapmakers,
    noise_model=st.sampled_from([None, "noise_model"]),
    unit=st.sampled_from([u.nK, u.uK, u.mK, u.MK]),
)
def test_order_labels_and_units_do_not_matter(case, mapmaker, noise_model, unit):
    table = random_table(case)
    expected = mapped(case, observed(case, table), mapmaker, noise_model)

    def check(data, scale=1.0):
        result = mapped(case, data, mapmaker, noise_model)
        np.testing.assert_array_equal(result["hits"], expected["hits"])
        change = result["map"] / scale - expected["map"]
        assert simulate.rms(change) < 1e-4 * simulate.rms(expected["map"])

    check(observed(case, table[np.random.default_rng(case.seed).permutation(len(table))]))

    table["pol"] = ["B" if "A" in name else "A" for name in table["name"]]
    data = observed(case, table)
    check(data)

    for obs in data.obs:
        obs.detdata["signal"].data[:] *= u.K.to(unit)
        obs.detdata["signal"].update_units(unit)
    check(data, u.K.to(unit))
