"""PairDifference against arithmetic on the partners, and its output under stock operators."""

import healpy as hp
import numpy as np
import pytest
import simulate
import toast
from astropy import units as u
from focalplanes import disturb
from toast.noise import Noise

from toast_pairdiff.ops import PairDifference, PDMapMaker

A, B = "D1A-150", "D1B-150"
DIFFERENCE, SUM = f"{A}-{B}", f"{A}+{B}"


def imperfect_plane(shift_arcmin=0.0):
    plane = simulate.focalplane()
    table = plane.detector_data
    disturb(table, A, turn_deg=-4, leakage=0.02)
    disturb(table, B, turn_deg=7, shift_arcmin=shift_arcmin, leakage=0.1)
    return toast.Focalplane(table, plane.field_of_view, plane.sample_rate)


def noisy(plane=None, minutes=(1,), **options):
    data = simulate.observe(plane, minutes=minutes, **options)
    simulate.add_noise(data)
    return data


def copy_of(obs, key="signal"):
    return {name: obs.detdata[key][name].copy() for name in obs.local_detectors}


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.int16, np.int32])
def test_every_key_is_differenced_in_float64_and_flags_merge(dtype):
    data = noisy()
    obs = data.obs[0]
    obs.detdata.create("raw", dtype=dtype, units=u.mK)
    largest = min(np.iinfo(dtype).max if np.issubdtype(dtype, np.integer) else np.inf, 2e9)
    shape = obs.detdata["raw"].data.shape
    obs.detdata["raw"].data[:] = np.random.default_rng(0).uniform(-largest, largest, shape)
    obs.detdata["flags"][A][5:9], obs.detdata["flags"][B][7:12] = 1, 64
    obs.update_local_detector_flags({B: 32})
    before = {key: copy_of(obs, key) for key in ("signal", "raw", "flags")}
    PairDifference(det_data="signal;raw", keep_sum=True).apply(data)

    assert data.obs[0] is obs and len(obs.local_detectors) == 14
    assert (obs.detdata["raw"].units, obs.detdata["raw"].dtype) == (u.mK, np.float64)
    for key in ("signal", "raw"):
        a, b = (before[key][name].astype(np.float64) for name in (A, B))
        np.testing.assert_array_equal(obs.detdata[key][DIFFERENCE], (a - b) / 2)
        np.testing.assert_array_equal(obs.detdata[key][SUM], (a + b) / 2)
    np.testing.assert_array_equal(
        obs.detdata["flags"][SUM], before["flags"][A] | before["flags"][B]
    )
    assert obs.local_detector_flags[DIFFERENCE] == 32
    row = obs.telescope.focalplane[DIFFERENCE]
    assert (row["pair_a"], row["pair_b"], row["pair_role"]) == (A, B, "difference")
    assert len(set(obs.telescope.focalplane.detector_data["uid"])) == 14


@pytest.mark.parametrize("hwp_rpm", [None, 60])
@pytest.mark.parametrize("gamma", ["turns with the antenna", "zero", "disagrees"])
def test_stock_weights_are_the_half_difference_and_half_sum(hwp_rpm, gamma):
    plane = imperfect_plane()
    if gamma == "zero":
        plane.detector_data["gamma"] *= 0
    elif gamma == "disagrees":
        plane.detector_data["gamma"][3] += 5 * u.deg
    data = noisy(plane, hwp_rpm=hwp_rpm)
    [(_, raw)] = simulate.expand(data, simulate.pointing(data, mode="QU"))
    PairDifference(keep_sum=True).apply(data)
    [(obs, pseudo)] = simulate.expand(data, simulate.pointing(data, mode="QU"))
    for row in obs.telescope.focalplane.detector_data:
        sign = -1 if row["pair_role"] == "difference" else 1
        expected = (raw[row["pair_a"]][1] + sign * raw[row["pair_b"]][1]) / 2
        np.testing.assert_allclose(pseudo[row["name"]][1], expected, atol=1e-10)
        np.testing.assert_array_equal(pseudo[row["name"]][0], raw[row["pair_a"]][0])


def test_the_pseudo_detector_points_midway():
    data = noisy(imperfect_plane(shift_arcmin=1.5))

    def direction(name):
        return toast.qarray.rotate(data.obs[0].telescope.focalplane[name]["quat"], np.eye(3)[2])

    middle = direction(A) + direction(B)
    PairDifference().apply(data)
    np.testing.assert_allclose(direction(DIFFERENCE), middle / np.linalg.norm(middle), atol=1e-14)


def test_calibration_is_divided_out_of_data_and_noise():
    data = noisy()
    obs = data.obs[0]
    obs["gains"] = dict.fromkeys(obs.local_detectors, 1.0) | {A: 2.0, B: -0.5, "D2A-150": 0.0}
    before, psd = copy_of(obs), obs["noise_model"].psd(A)
    PairDifference(cal="gains").apply(data)
    np.testing.assert_allclose(obs.detdata["signal"][DIFFERENCE], before[A] / 4 + before[B])
    np.testing.assert_allclose(obs["noise_model"].psd(DIFFERENCE), psd * (1 / 16 + 1))
    assert obs["gains"] == dict.fromkeys(obs.local_detectors, 1.0)
    assert "calibration" in obs["pairdiff_cuts"]["D2B-150"]


def test_noise_shared_through_a_mixing_matrix_cancels():
    data = noisy()
    obs = data.obs[0]
    names, unit = obs.local_detectors, u.K**2 * u.s
    own, common = np.geomspace(1e-4, 10, 30), np.geomspace(1e-4, 10, 17)
    mixing = {name: {name: 1.0, "air": 1.0} for name in names}
    mixing[B] = {B: 2.0, "air": 0.9}
    obs["mixed"] = Noise(
        detectors=names,
        freqs=dict.fromkeys(names, own * u.Hz) | {"air": common * u.Hz},
        psds=dict.fromkeys(names, np.full(30, 1e-7) * unit) | {"air": 1e-4 / common**2 * unit},
        mixmatrix=mixing,
    )
    PairDifference(keep_sum=True).apply(data)
    model = obs["mixed"]
    for name, leak in ((DIFFERENCE, 0.1), (SUM, 1.9)):
        freq = model.freq(name).value
        np.testing.assert_allclose(model.psd(name).value, (5e-7 + leak**2 * 1e-4 / freq**2) / 4)
    weight = model.detector_weight("D0A-150-D0B-150").value
    assert weight == pytest.approx(1 / (0.5e-7 * 20))


def test_default_noise_model_of_the_output_is_the_converted_model():
    plane = simulate.focalplane()
    plane.detector_data["psd_net"][3] *= 2
    plane.detector_data["psd_fknee"][3] *= 5
    data = noisy(plane)
    PairDifference().apply(data)
    toast.ops.DefaultNoiseModel(noise_model="again").apply(data)
    obs = data.obs[0]
    np.testing.assert_allclose(obs["again"].psd(DIFFERENCE), obs["noise_model"].psd(DIFFERENCE))


def test_cuts_are_recorded_and_flagged_nans_are_not_cuts():
    plane = simulate.focalplane()
    data = noisy(toast.Focalplane(plane.detector_data[1:], sample_rate=plane.sample_rate))
    obs = data.obs[0]
    signal, flags = obs.detdata["signal"], obs.detdata["flags"]
    turning = obs.shared["flags"].data != 0
    scanning = np.flatnonzero(~turning)
    obs.update_local_detector_flags({"D2A-150": 2})
    signal["D3B-150"][~turning] = 20.0
    signal["D4A-150"][scanning[9]] = np.nan
    signal[A][turning], signal[B][scanning[9]], flags[A][scanning[9]] = np.nan, np.inf, 4
    PairDifference().apply(data, detectors=[d for d in obs.local_detectors if d != "D5B-150"])

    assert obs.local_detectors == [DIFFERENCE, "D6A-150-D6B-150"]
    words = {"0": "partner", "2": "flagged", "3": "D3B-150 is constant", "4": "NaN", "5": "select"}
    assert len(obs["pairdiff_cuts"]) == 9
    assert all(words[name[1]] in reason for name, reason in obs["pairdiff_cuts"].items())
    assert np.isfinite(obs.detdata["signal"].data).all()
    assert (obs.detdata["flags"][DIFFERENCE][turning] & 1).all()


def test_an_observation_with_every_pair_cut_stays_flagged(tmp_path):
    data = noisy(minutes=(1, 1))
    lost = data.obs[0]
    lost.update_local_detector_flags(dict.fromkeys(lost.local_detectors, 4))
    PairDifference().apply(data)
    assert [len(obs.select_local_detectors(flagmask=1)) for obs in data.obs] == [0, 7]
    assert len(lost["pairdiff_cuts"]) == 14
    toast.ops.SaveHDF5(volume=str(tmp_path), verify=True).apply(data)


@pytest.mark.parametrize(
    "trait", ["det_data", "det_flags", "shared_flags", "view", "cal", "noise_model", "hwp_angle"]
)
def test_a_missing_key_is_named_and_changes_nothing(trait):
    data = noisy()
    with pytest.raises(KeyError, match=f"no {trait} 'typo'"):
        PairDifference(**{trait: "typo"}).apply(data)
    assert data.obs[0].detdata["signal"].detectors == data.obs[0]["noise_model"].detectors


def test_refusals():
    plane = simulate.focalplane()
    with pytest.raises(ValueError, match="no pairs"):
        only_a = toast.Focalplane(plane.detector_data[::2], sample_rate=plane.sample_rate)
        PairDifference().apply(noisy(only_a))
    data = noisy()
    obs = data.obs[0]
    obs["partial"] = Noise([A], {A: [1, 2] * u.Hz}, {A: [1, 1] * u.K**2 * u.s})
    with pytest.raises(ValueError, match="'partial'.*does not cover D0A-150"):
        PairDifference().apply(data)
    PairDifference(noise_model="noise_model").apply(data)
    assert "partial" not in obs
    with pytest.raises(ValueError, match="already pair-differenced"):
        PairDifference().apply(data)
    obs["pairdiff_format_version"] = 2
    with pytest.raises(ValueError, match="format 2"):
        PairDifference().apply(data)


def test_saved_output_loads_with_its_metadata(tmp_path):
    data = noisy(imperfect_plane())
    obs = data.obs[0]
    obs.update_local_detector_flags({"D2A-150": 2})
    PairDifference(keep_sum=True).apply(data)
    toast.ops.SaveHDF5(volume=str(tmp_path), verify=True).apply(data)
    loaded = toast.Data()
    toast.ops.LoadHDF5(volume=str(tmp_path)).apply(loaded)
    [again] = loaded.obs
    assert again.telescope.focalplane == obs.telescope.focalplane
    assert again["pairdiff_cuts"] == obs["pairdiff_cuts"] != {}
    assert again["pairdiff_format_version"] == 1
    np.testing.assert_array_equal(again.detdata["signal"].data, obs.detdata["signal"].data)
    np.testing.assert_allclose(again["noise_model"].psd(SUM), obs["noise_model"].psd(SUM), 1e-6)
    with pytest.raises(ValueError, match="already pair-differenced"):
        PairDifference().apply(loaded)


class NoiseLoader:
    def load(self, obs):
        obs.detdata.create("signal", units=u.K)
        obs.detdata.create("flags", dtype=np.uint8)
        for name in obs.local_detectors:
            obs.detdata["signal"][name] = self.samples(obs, name)

    def unload(self, obs):
        del obs.detdata["signal"], obs.detdata["flags"]

    def samples(self, obs, name):
        return np.random.default_rng([obs.uid, *name.encode()]).normal(size=obs.n_local_samples)


class Keep(toast.ops.Operator):
    def _exec(self, data, detectors=None, **kwargs):
        for obs in data.obs:
            obs["kept"] = copy_of(obs)

    def _finalize(self, data, **kwargs):
        pass


def test_observations_with_a_loader_stay_differenced_on_every_pass():
    data = simulate.observe(minutes=(1, 1))
    loader = NoiseLoader()
    for obs in data.obs:
        obs.loader = loader
        loader.unload(obs)
    for operator in (toast.ops.Pipeline(operators=[PairDifference(), Keep()]), Keep(), Keep()):
        operator.load_apply(data)
        for obs in data.obs:
            expected = (loader.samples(obs, A) - loader.samples(obs, B)) / 2
            np.testing.assert_array_equal(obs.pop("kept")[DIFFERENCE], expected)
            assert len(obs.detdata) == 0


def test_noise_estim_finds_the_converted_model_once_the_common_mode_is_gone():
    data = noisy(simulate.focalplane(fknee=0.01), minutes=(3,))
    simulate.add_common_mode(data)
    PairDifference().apply(data)
    toast.ops.NoiseEstim(out_model="measured", lagmax=100, nbin_psd=20).apply(data)
    obs = data.obs[0]
    levels = []
    for name in obs.local_detectors:
        above_knee = obs["measured"].freq(name) > 1 * u.Hz
        levels.append(np.mean(obs["measured"].psd(name)[above_knee].value))
    assert np.mean(levels) == pytest.approx(simulate.NET**2 / 2, rel=0.05)


def test_poly_filter_removes_a_drift_from_around_flagged_nans():
    data = simulate.observe(minutes=(1,))
    obs = data.obs[0]
    ramp = np.linspace(0, 1, obs.n_local_samples)
    obs.detdata["signal"].data[:] = np.arange(1, 15)[:, None] * ramp
    simulate.flag_at_random(data)
    PairDifference().apply(data)
    good = (obs.detdata["flags"].data | obs.shared["flags"].data) == 0
    assert np.abs(obs.detdata["signal"].data[good]).max() > 0.4
    toast.ops.PolyFilter(order=1, view="scanning").apply(data)
    assert np.abs(obs.detdata["signal"].data[good]).max() < 1e-10


@pytest.mark.parametrize("mapper", ["MapMaker", "FilterBin"])
def test_stock_mapmakers_recover_the_sky_from_under_the_common_mode(mapper, tmp_path):
    data = simulate.observe(imperfect_plane(), minutes=(2,), hwp_rpm=67)
    sky = simulate.random_sky(16)
    simulate.add_sky(data, simulate.pointing(data, nside=16), sky)
    simulate.add_common_mode(data)
    data.obs[0].detdata["signal"][A] += 1e-3  # An offset for them to remove.
    PairDifference().apply(data)
    binning = toast.ops.BinMap(**simulate.pointing(data, nside=16, mode="QU"))
    traits = {"name": "stock", "binning": binning, "output_dir": str(tmp_path)}
    if mapper == "MapMaker":
        offsets = toast.templates.Offset(step_time=30 * u.s)
        templates = toast.ops.TemplateMatrix(templates=[offsets])
        toast.ops.MapMaker(template_matrix=templates, **traits).apply(data)
        path, tolerance = tmp_path / "stock_map.fits", 1e-4
    else:
        toast.ops.FilterBin(poly_filter_order=0, **traits).apply(data)
        path, tolerance = tmp_path / "stock_filtered_map.fits", 0.05  # Filtering is biased.
    result = hp.read_map(path, field=None, nest=True).T
    seen = result[:, 0] != 0
    assert seen.sum() >= 5
    assert simulate.rms(result[seen] - sky[seen, 1:]) < tolerance * 1e-5


def test_streamed_differences_give_the_map_of_streamed_pairs():
    maps = []
    for first in ([], [PairDifference()]):
        data = simulate.observe(minutes=(1, 1), hwp_rpm=67)
        for obs in data.obs:
            obs.loader = NoiseLoader()
            obs.loader.unload(obs)
        mapmaker = PDMapMaker(name="pd", output_dir=None, **simulate.pointing(data, nside=16))
        toast.ops.Pipeline(operators=[*first, mapmaker]).load_apply(data)
        maps.append(simulate.full_sky(data["pd_map"]))
    assert maps[0].any()
    np.testing.assert_allclose(maps[1], maps[0], atol=1e-6 * np.abs(maps[0]).max())
