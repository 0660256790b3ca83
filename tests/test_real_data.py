"""The mapmakers on untidy data: types, units, views, flags, imperfect partners and archives."""

import functools

import numpy as np
import pytest
import simulate
import so_books
import toast
from astropy import units as u
from astropy.table import vstack
from focalplanes import disturb, hexagon
from sotodlib.toast.ops import LoadContext
from toast.intervals import IntervalList

from toast_pairdiff.ops import DWMapMaker, JointMapMaker, PairDifference, PDMapMaker

NSIDE = 32
SKY = simulate.random_sky(NSIDE)
MAPMAKERS = [PDMapMaker, DWMapMaker, JointMapMaker]
GIVEN = {"noise_model": "noise_model", "tolerance": 1e-8}


def pointing(data, **weights_traits):
    operators = simulate.pointing(data, nside=NSIDE)
    for trait, value in weights_traits.items():
        setattr(operators["stokes_weights"], trait, value)
    return operators


def with_sky(plane=None, minutes=(2, 2), hwp_rpm=67, sky=SKY):
    data = simulate.observe(plane, minutes=minutes, hwp_rpm=hwp_rpm)
    simulate.add_sky(data, pointing(data), sky)
    return data


@functools.cache
def _noisy():
    data = with_sky()
    simulate.add_noise(data)
    return data


def noisy():
    """Duplicates, whose default view TOAST leaves empty: that must not hide their samples."""
    data = toast.Data()
    data.obs += [obs.duplicate(times="times") for obs in _noisy().obs]
    return data


def run(data, mapmaker=PDMapMaker, operators=None, **traits):
    return simulate.run(mapmaker, data, operators or pointing(data), **traits)


def sky_error(result, sky=SKY):
    """The rms error of Q and U, relative to the sky's rms."""
    assert result["report"]["converged"] and result["seen"].sum() >= 5
    expected = sky[result["seen"], 1:]
    return simulate.rms(result["map"][result["seen"], -2:] - expected) / simulate.rms(expected)


def assert_same(result, expected, tolerance=1e-4, scale=1.0):
    np.testing.assert_array_equal(result["hits"], expected["hits"])
    atol = tolerance * np.abs(expected["map"]).max()
    np.testing.assert_allclose(result["map"] / scale, expected["map"], atol=atol, rtol=0)
    np.testing.assert_allclose(result["cov"] / scale**2, expected["cov"], rtol=1e-3, atol=1e-14)


def store_as(obs, dtype, unit):
    values = obs.detdata["signal"].data * u.K.to(unit)
    del obs.detdata["signal"]
    obs.detdata.create("signal", dtype=dtype, units=unit)
    obs.detdata["signal"].data[:] = np.rint(values) if np.issubdtype(dtype, np.integer) else values


def cut_reasons(result):
    return {
        (cut["observation"], name): cut["reason"]
        for cut in result["report"]["cuts"]
        for name in cut["detectors"]
    }


@pytest.mark.parametrize("mapmaker", MAPMAKERS)
@pytest.mark.parametrize("noise_model", [None, "noise_model"])
@pytest.mark.parametrize(("dtype", "unit"), [(np.float32, u.mK), (np.int32, u.nK)])
def test_types_and_units_give_one_map(mapmaker, noise_model, dtype, unit):
    expected = run(noisy(), mapmaker, noise_model=noise_model)
    data = noisy()
    for obs in data.obs:
        store_as(obs, dtype, unit)
    result = run(data, mapmaker, noise_model=noise_model)
    assert (data["test_map"].units, data["test_cov"].units) == (unit, unit**2)
    assert_same(result, expected, scale=u.K.to(unit))


def test_integers_do_not_overflow_and_units_may_differ_between_observations():
    data = noisy()
    for obs in data.obs:
        obs.detdata["signal"].data[:] = np.round(obs.detdata["signal"].data, 6)
        obs.detdata["signal"].data[::2] += 0.02
        obs.detdata["signal"].data[1::2] -= 0.02
    expected = run(data)
    store_as(data.obs[0], np.int16, u.uK)
    store_as(data.obs[1], np.int64, u.nK)
    assert_same(run(data), expected)
    assert data["test_map"].units == u.K


def test_data_that_are_not_temperatures_are_refused():
    data = noisy()
    data.obs[1].detdata["signal"].update_units(u.pW)
    with pytest.raises(ValueError, match="pW.*not a temperature"):
        run(data)


@pytest.mark.parametrize("gaps", ["marginalize", "mask"])
@pytest.mark.parametrize(
    "spans", [[(i, i + 1) for i in range(0, 2400, 3)], [(0, 1), (5, 900), (901, 902), (2399, 2400)]]
)
def test_a_view_down_to_single_samples_is_the_same_as_flags(gaps, spans):
    data = with_sky()
    simulate.add_common_mode(data)
    for obs in data.obs:
        obs.intervals["keep"] = IntervalList(obs.shared["times"].data, samplespans=spans)
        outside = np.ones(obs.n_local_samples, bool)
        for interval in obs.intervals["keep"]:
            outside[interval.first : interval.last] = False
        assert np.sum(~outside) == sum(last - first for first, last in spans)
        obs.detdata["signal"].data[:, outside] = np.nan
        obs.detdata["flags"].data[:, outside] = 64
    viewed = run(data, view="keep", gaps=gaps, **GIVEN)
    assert sky_error(viewed) < 1e-5
    assert_same(viewed, run(data, det_flag_mask=64, gaps=gaps, **GIVEN))
    PairDifference(view="keep").apply(data)
    assert_same(viewed, run(data, view="keep", gaps=gaps, **GIVEN))


@pytest.mark.parametrize("mapmaker", MAPMAKERS)
@pytest.mark.parametrize("noise_model", [None, "noise_model"])
@pytest.mark.parametrize("n_good", [0, 1, 2, 9, 60])
def test_an_observation_that_is_nearly_all_flagged_does_no_harm(mapmaker, noise_model, n_good):
    data = noisy()
    expected = run(data.select(obs_index=0), mapmaker, noise_model=noise_model)
    flags = data.obs[1].detdata["flags"].data
    flags[:] = 1
    flags[:, 100 : 100 + n_good] = 0
    result = run(data, mapmaker, noise_model=noise_model)
    assert result["report"]["converged"]
    n_pairs_used = 7 - len(result["report"]["cuts"])
    assert n_pairs_used == (7 if n_good else 0) or noise_model is None
    assert result["hits"].sum() - expected["hits"].sum() <= 2 * n_pairs_used * n_good
    # Sixty samples weigh little against 2,000, unless a fit to them claims too low a noise.
    well_seen = expected["hits"][:, 0] > 300
    change = (result["map"] - expected["map"])[well_seen, -2:]
    assert simulate.rms(change / np.sqrt(expected["cov"][well_seen, -1:])) < 0.5


@pytest.mark.parametrize("mapmaker", MAPMAKERS)
def test_observations_of_any_rate_length_and_detectors(mapmaker):
    plane = simulate.focalplane(n_pix=19, rate=31.0, fknee=0.01)
    others = toast.Focalplane(plane.detector_data[21:], sample_rate=plane.sample_rate)
    parts = [with_sky(minutes=(2,)), with_sky(others, minutes=(1, 0.5), hwp_rpm=-50)]
    data = toast.Data(view=True)
    data.obs += [parts[0].obs[0], parts[1].obs[1]]
    assert data.obs[1].n_all_samples < 4096
    result = run(data, mapmaker, lagmax=4096, **GIVEN)
    assert sky_error(result) < 1e-5
    assert list(cut_reasons(result)) == [(data.obs[1].name, "D10B-150")]


@pytest.mark.parametrize("mapmaker", MAPMAKERS)
@pytest.mark.parametrize("general_pointing", [False, True])
def test_nothing_under_a_flag_matters(mapmaker, general_pointing):
    class OwnPixels(toast.ops.PixelsHealpix):
        pass

    def mapped(junk):
        data = noisy()
        simulate.flag_at_random(data, value=junk)
        for obs in data.obs:
            for key, value in (("flags", 1), ("hwp_angle", junk), ("boresight_radec", junk)):
                values = obs.shared[key].data.copy()
                values[700:720] = value
                obs.shared[key].set(values)
            obs.detdata["signal"].data[:, obs.shared["flags"].data != 0] = junk
            obs.update_local_detector_flags({"D3A-150": 4})
            obs.detdata["signal"]["D3A-150"][:] = obs.detdata["signal"]["D3B-150"][:] = junk
        operators = pointing(data)
        if general_pointing:
            detector = operators["pixel_pointing"].detector_pointing
            operators["pixel_pointing"] = OwnPixels(detector_pointing=detector, nside=NSIDE)
        return run(data, mapmaker, operators)

    expected = mapped(0.0)
    for junk in (np.nan, -np.inf, 1e300):
        result = mapped(junk)
        for kind in ("map", "hits", "cov"):
            np.testing.assert_array_equal(result[kind], expected[kind])


@pytest.mark.parametrize("differenced", [False, True])
def test_broken_pairs_are_cut_and_reported_as_if_they_were_flagged(differenced):
    data, flagged = noisy(), noisy()
    obs = data.obs[0]
    obs.detdata["signal"]["D1A-150"][100] = np.nan
    obs.detdata["signal"]["D2B-150"][:] = 3.0
    obs.detdata["signal"]["D3A-150"][:] = obs.detdata["signal"]["D3B-150"][:] = 0.0
    obs.detdata["flags"]["D4B-150"][:] = 2
    flagged.obs[0].update_local_detector_flags({f"D{i}A-150": 1 for i in range(1, 5)})
    if differenced:
        PairDifference().apply(data)
    result = run(data)
    assert_same(result, run(flagged))
    reasons = cut_reasons(result)
    assert {name[1] for _, name in reasons} == set("1234")
    words = {"1": "NaN", "2": "constant", "3": "constant", "4": "flagged"}
    assert all(words[name[1]] in reason for (_, name), reason in reasons.items())


def test_a_focal_plane_without_pairs_and_a_misspelt_hwp_angle_are_errors():
    plane = simulate.focalplane()
    only_a = toast.Focalplane(plane.detector_data[::2], sample_rate=plane.sample_rate)
    with pytest.raises(ValueError, match="no usable pair.*partner"):
        run(with_sky(only_a, minutes=(1,)))
    data = noisy()
    with pytest.raises(KeyError, match="hwp_angle 'hwp_angel'"):
        run(data, operators=pointing(data, hwp_angle="hwp_angel"))


@pytest.mark.parametrize("hwp_rpm", [None, 67])
@pytest.mark.parametrize("how", [*MAPMAKERS, PairDifference])
def test_imperfect_partners_are_weighted_rightly_or_cut(how, hwp_rpm):
    table = simulate.focalplane().detector_data
    disturb(table, "D0B-150", turn_deg=12, leakage=0.1)
    disturb(table, "D1A-150", turn_deg=-7, leakage=0.03)
    disturb(table, "D2A-150", turn_deg=40)
    disturb(table, "D3A-150", shift_arcmin=30)
    data = simulate.observe(toast.Focalplane(table, sample_rate=20 * u.Hz), (2, 2), hwp_rpm)
    if how in (PDMapMaker, PairDifference):
        simulate.add_common_mode(data)
    for obs in data.obs:
        obs["gain"] = dict(zip(obs.local_detectors, np.linspace(0.7, 1.6, 14), strict=True))
        obs.detdata["signal"].data[:] *= np.linspace(0.7, 1.6, 14)[:, None]
    operators = pointing(data, cal="gain")
    simulate.add_sky(data, operators, SKY)
    if how is PairDifference:
        PairDifference(cal="gain").apply(data)
    result = run(data, PDMapMaker if how is PairDifference else how, operators, **GIVEN)
    assert sky_error(result) < 1e-5
    limits = {"2": "max_angle_error", "3": "max_separation"}
    assert len(cut_reasons(result)) == 8
    assert all(limits[name[1]] in why for (_, name), why in cut_reasons(result).items())


@pytest.mark.parametrize("noise_model", [None, "noise_model"])
@pytest.mark.parametrize("hwp_rpm", [None, 67])
def test_raw_and_differenced_data_give_one_map(noise_model, hwp_rpm):
    table = simulate.focalplane().detector_data
    disturb(table, "D0B-150", turn_deg=5, shift_arcmin=1.9, leakage=0.1)
    table["psd_net"][::2] *= 1.3
    table["psd_fknee"][::3] *= 3
    table["psd_alpha"][::4] = 1.6
    data = with_sky(toast.Focalplane(table, sample_rate=20 * u.Hz), hwp_rpm=hwp_rpm)
    simulate.add_noise(data)
    simulate.add_common_mode(data)
    simulate.flag_at_random(data)
    expected = run(data, noise_model=noise_model, tolerance=1e-8)
    PairDifference(keep_sum=True).apply(data)
    assert_same(run(data, noise_model=noise_model, tolerance=1e-8), expected, tolerance=1e-5)


@pytest.mark.parametrize("differenced", [False, True])
def test_bands_are_summed_only_on_request(differenced):
    net = {"psd_net": simulate.NET * u.K * u.s**0.5, "psd_fmin": 1e-5 * u.Hz}
    table = vstack([hexagon(ghz=ghz, bandcenter_sigma=0.02 * u.GHz, **net) for ghz in (90, 150)])
    data = with_sky(toast.Focalplane(table, sample_rate=20 * u.Hz), minutes=(2,))
    for name in table["name"][14:]:
        data.obs[0].detdata["signal"][name][:] *= 3
    if differenced:
        PairDifference().apply(data)
    PDMapMaker(name="pd", output_dir=None, **pointing(data), **GIVEN).apply(data)
    assert "pd_map" not in data
    combined = run(data, combine_bands=True, **GIVEN)
    assert sky_error(combined, 2 * SKY) < 1e-5
    for band, brightness in (("90GHz", 1), ("150GHz", 3)):
        own = {"map": simulate.full_sky(data[f"pd_{band}_map"])}
        assert sky_error(combined | own, brightness * SKY) < 1e-5


def test_an_archive_loaded_by_sotodlib_gives_each_bands_sky(tmp_path):
    context = so_books.write_context(tmp_path)
    skies = {"f090": 1e4 * SKY, "f150": 1e4 * simulate.random_sky(NSIDE, seed=2)}

    def load():
        data = toast.Data()
        LoadContext(context_file=context, observations=[so_books.OBS_ID]).apply(data)
        for obs in data.obs:
            names = sorted(obs.local_detectors)
            obs["rad_per_k"] = dict(zip(names, np.linspace(4, 6, len(names)), strict=True))
        return data, pointing(data, cal="rad_per_k")

    so_books.write_books(tmp_path, {})
    data, operators = load()
    simulate.add_common_mode(data)
    rng, phases = np.random.default_rng(0), {}
    for obs, detectors in simulate.expand(data, operators):
        for name, (pixels, weights) in detectors.items():
            sky = skies[obs.telescope.focalplane[name]["band"]]
            kelvin = obs.detdata["signal"][name] + rng.normal(scale=1e-3, size=pixels.size)
            phases[name] = np.sum(sky[pixels] * weights, axis=1) + weights[:, 0] * kelvin
            phases[name] += rng.uniform(-50, 50)  # Each SQUID has its own offset.
    so_books.write_books(tmp_path, phases)

    data, operators = load()
    for stage in ("raw", "differenced"):
        PDMapMaker(name=stage, output_dir=None, **operators).apply(data)
        for band, sky in skies.items():
            result = {
                kind: simulate.full_sky(data[f"{stage}_{band}_{kind}"]) for kind in ("map", "hits")
            }
            result |= {"seen": result["hits"][:, 0] > 100, "report": data[f"{stage}_{band}_report"]}
            assert result["report"]["n_pair_scans"] == {"f090": 6, "f150": 7}[band]
            assert sky_error(result, sky) < 0.02
        reasons = sorted(cut_reasons(result).values())
        assert [why.split()[2] for why in reasons] == 3 * ["partner"] + ["pointing"] + 2 * [
            "optical"
        ]
        if stage == "raw":
            PairDifference(cal="rad_per_k").apply(data)
