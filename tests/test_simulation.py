"""The simulation building blocks, against stock TOAST and healpy."""

from pathlib import Path

import healpy as hp
import numpy as np
import pytest
import toast
import toast.ops
from astropy import units as u
from traitlets import TraitError

from toast_pairdiff import PerturbNoise
from toast_pairdiff.analysis import read_theory
from toast_pairdiff.simulation import (
    CoarseAtmosphere,
    ObserveSchedule,
    ScanCMB,
    SimulationLoader,
    StreamObservations,
    cmb_map,
    sky_pointing,
    so_telescope,
)

SCHEDULE = str(Path(__file__).parents[1] / "configs" / "schedule_1day.txt")


@pytest.fixture(scope="module")
def telescope():
    return so_telescope(wafers="w25", thin=256)


def observe(telescope, seconds=60, scans=(0,), **traits):
    data = toast.Data()
    ObserveSchedule(
        telescope=telescope,
        schedule_file=SCHEDULE,
        scans=list(scans),
        max_scan_length=seconds * u.s,
        **traits,
    ).apply(data)
    return data


def signal(data, key="signal"):
    return np.array([obs.detdata[key].data for obs in data.obs])


def test_cmb_has_the_theory_spectra():
    sky = hp.reorder(cmb_map(64, 0.0), n2r=True)
    measured = hp.anafast(sky, lmax=128)[:4, 20:]
    expected = read_theory().for_synfast(128)[:, 20:]
    # 16,000 modes measure a power to 1.1%.
    np.testing.assert_allclose(np.mean(measured[:3] / expected[:3], axis=1), 1, atol=0.05)
    weight = expected[3] / (expected[0] * expected[1])
    assert (measured[3] @ weight) / (expected[3] @ weight) == pytest.approx(1, abs=0.15)


def test_cmb_is_one_sky_at_every_resolution_and_another_for_each_realization():
    def modes(nside, realization):
        return hp.map2alm(hp.reorder(cmb_map(nside, 30.0, realization)[0], n2r=True), lmax=10)

    scale = np.std(modes(32, 0))
    assert np.std(modes(32, 0) - modes(64, 0)) < 0.01 * scale
    assert np.std(modes(32, 0) - modes(32, 1)) > 0.5 * scale


@pytest.mark.parametrize("nest", [True, False])
def test_scan_cmb_equals_toasts_scan_of_the_same_map(telescope, tmp_path, nest):
    data = observe(telescope)
    pixels, weights = sky_pointing(32)
    scan = ScanCMB(pixel_pointing=pixels, stokes_weights=weights, det_data="stock")
    hp.write_map(tmp_path / "sky.fits", scan.sky(), nest=True, column_units="K", dtype=np.float64)
    own_pixels, own_weights = sky_pointing(32)
    own_pixels.nest, own_weights.IAU = nest, not nest
    ScanCMB(pixel_pointing=own_pixels, stokes_weights=own_weights).apply(data)
    assert set(data.obs[0].detdata.keys()) == {"signal", "flags"}
    toast.ops.ScanHealpixMap(
        file=str(tmp_path / "sky.fits"),
        pixel_pointing=pixels,
        stokes_weights=weights,
        det_data="stock",
    ).apply(data)
    assert np.std(signal(data)) > 1e-5
    np.testing.assert_allclose(signal(data), signal(data, "stock"), rtol=0, atol=1e-10)


def test_atmosphere_cache_is_reused_but_never_stale(telescope, tmp_path):
    def atmosphere(seconds=60, **traits):
        data = observe(telescope, seconds)
        CoarseAtmosphere(zmax=300 * u.m, n_bandpass_freqs=10, **traits).apply(data)
        return signal(data)

    def files():
        return {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.h5")}

    cache = {"cache_dir": str(tmp_path)}
    assert not atmosphere(cache_only=True, **cache).any()
    cached, fresh = files(), atmosphere()
    assert cached and 10 < fresh.mean() < 30
    np.testing.assert_allclose(fresh[0, 0], fresh[0, 1], rtol=0, atol=1e-10)
    np.testing.assert_allclose(atmosphere(**cache), fresh, rtol=1e-12)
    assert files() == cached
    # Stock TOAST would answer both of these from the files above.
    for change in ({"lmax_center": 3000 * u.m}, {"seconds": 90}):
        np.testing.assert_allclose(atmosphere(**change, **cache), atmosphere(**change), rtol=1e-12)


def test_unusable_cache_folder_is_an_error_not_a_hang(telescope, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match="file"):
        CoarseAtmosphere(cache_dir=str(tmp_path / "file")).apply(observe(telescope))


class Record(toast.ops.Operator):
    """Copies what it is shown, and counts the observations of `whole` that hold data."""

    def __init__(self, whole):
        super().__init__()
        self.whole, self.seen, self.resident = whole, [], []

    def _exec(self, data, detectors=None, **kwargs):
        self.seen.append(data.obs[0].detdata["signal"].data.copy())
        self.resident.append(sum(len(obs.detdata) > 0 for obs in self.whole.obs))

    def _finalize(self, data, **kwargs):
        pass


def test_streaming_gives_the_same_data_one_observation_at_a_time(telescope):
    pixels, weights = sky_pointing(32)
    simulate = [
        toast.ops.DefaultNoiseModel(),
        PerturbNoise(),
        ScanCMB(pixel_pointing=pixels, stokes_weights=weights),
        toast.ops.SimNoise(),
    ]
    whole = observe(telescope, scans=(0, 8))
    for operator in simulate:
        operator.apply(whole)
    data = observe(telescope, scans=(0, 8), det_data=None, det_flags=None)
    record = Record(data)
    StreamObservations(simulate=simulate, operators=[record]).apply(data)
    SimulationLoader(simulate).attach(data)
    record.load_apply(data)
    np.testing.assert_array_equal(record.seen, [*signal(whole), *signal(whole)])
    assert record.resident == [1, 1, 1, 1]
    assert not any(len(obs.detdata) for obs in data.obs)
    with pytest.raises(ValueError, match="det_data=None"):
        StreamObservations(simulate=simulate).apply(whole)


@pytest.mark.parametrize(
    ("traits", "message"),
    [
        ({"so_thn": 4}, "Did you mean 'so_thin'"),
        ({"so_thin": 0}, "so_thin"),
        ({"so_sample_rate": 3 * u.m}, "so_sample_rate"),
        ({"max_scan_length": -3 * u.s}, "max_scan_length"),
    ],
)
def test_bad_traits_are_named(traits, message):
    with pytest.raises(TraitError, match=message):
        ObserveSchedule(**traits)


@pytest.mark.parametrize("choice", [{"wafers": "w25,w99"}, {"bands": "SAT_f090,f150"}])
def test_one_misspelt_name_among_good_ones_is_refused(choice):
    with pytest.raises(ValueError, match="'(w99|f150)' is not a"):
        so_telescope(**choice)
