"""The simulated data sets, which are made once and saved with TOAST's `SaveHDF5`."""

import shutil
from dataclasses import asdict, dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import toast
import toast.ops
from astropy import units as u
from toast.schedule import GroundScan, GroundSchedule

from toast_pairdiff import ops
from toast_pairdiff.simulation import (
    CoarseAtmosphere,
    ObserveSchedule,
    ScanCMB,
    sky_pointing,
    so_telescope,
)

from .records import write_record
from .settings import Size

_PIXELS_PER_WAFER = 428
_SIDEREAL_DAY = timedelta(seconds=86164)
# An hour of data does not detect the CMB's polarization, so it could not show a wrong map.
_POLARIZATION_BOOST = 10
_NOISE_SCATTER = 0.1


@dataclass(frozen=True)
class DataSet:
    """Sky and 1/f noise from the central wafer of SAT1, at 90 GHz and 37 Hz.

    Attributes:
        differenced: Saved after `PairDifference`, to give other mapmakers our smaller problem.
        atmosphere: With TOAST's atmosphere and unequal detectors, on half the pairs, at
            N_side 128. The keys "no_atmosphere" and "sky" hold the signal's parts.
        second_key: The key "second" holds the same sky with other noise.
    """

    hwp: bool = True
    scans: int = 1
    differenced: bool = False
    atmosphere: bool = False
    second_key: bool = False


DATA_SETS = {
    "hwp": DataSet(second_key=True),
    "nohwp": DataSet(hwp=False),
    "hwp-differenced": DataSet(differenced=True),
    "nohwp-differenced": DataSet(hwp=False, differenced=True),
    "large": DataSet(scans=10),
    "atmosphere-hwp": DataSet(atmosphere=True),
    "atmosphere-nohwp": DataSet(hwp=False, atmosphere=True),
}


class _BrightCMB(ScanCMB):
    def sky(self) -> np.ndarray:
        return super().sky() * np.array([[1], [_POLARIZATION_BOOST], [_POLARIZATION_BOOST]])


def make_data_set(kind: DataSet, size: Size, folder: Path) -> None:
    """Simulate and save a data set; `folder` appears only when it is complete."""
    pairs = size.pairs / 2 if kind.atmosphere else size.pairs
    nside = min(size.nside, 128) if kind.atmosphere else size.nside
    data = _observe(kind, pairs, size.minutes)
    pixels, weights = sky_pointing(nside, hwp=kind.hwp)
    scan_sky = _BrightCMB(pixel_pointing=pixels, stokes_weights=weights)
    keys = _simulate(data, kind, scan_sky)
    pair_samples = sum(obs.n_all_samples * len(obs.all_detectors) // 2 for obs in data.obs)
    description = {
        **asdict(kind),
        "nside": nside,
        "stokes": "QU" if kind.differenced else "IQU",
        "pairs": len(data.obs[0].all_detectors) // 2,
        "pair_samples": pair_samples,
    }
    partial = folder.with_name(f"{folder.name}.partial")
    shutil.rmtree(partial, ignore_errors=True)
    partial.mkdir(parents=True)
    region = _well_measured(data, pixels, weights)
    np.savez(partial / "truth.npz", pixels=region, qu=scan_sky.sky()[1:, region])
    if kind.differenced:
        ops.PairDifference().apply(data)
    volume = str(partial / "observations")
    toast.ops.SaveHDF5(volume=volume, volume_index=None, detdata=[*keys, "flags"]).apply(data)
    write_record(partial / "description.json", description)
    partial.rename(folder)


def _observe(kind: DataSet, pairs: float, minutes: float) -> toast.Data:
    schedule = _schedule(kind.scans, minutes)
    no_hwp = {} if kind.hwp else {"hwp_angle": None, "hwp_rpm": None}
    data = toast.Data()
    ObserveSchedule(telescope=_telescope(pairs, schedule), schedule=schedule, **no_hwp).apply(data)
    toast.ops.DefaultNoiseModel().apply(data)
    return data


def _telescope(pairs: float, schedule: GroundSchedule) -> toast.Telescope:
    """In TOAST's own classes, so that the saved data load where sotodlib is not installed."""
    wafer = so_telescope(wafers="w25", thin=round(_PIXELS_PER_WAFER / pairs)).focalplane
    site = toast.GroundSite("ATACAMA", schedule.site_lat, schedule.site_lon, schedule.site_alt)
    focalplane = toast.Focalplane(detector_data=wafer.detector_data, sample_rate=wafer.sample_rate)
    return toast.Telescope("SAT1", focalplane=focalplane, site=site)


def _schedule(scans: int, minutes: float) -> GroundSchedule:
    """The same setting scan, near declination -40 degrees, on successive days."""
    first = datetime(2027, 1, 1, 3, tzinfo=UTC)
    starts = [first + day * _SIDEREAL_DAY for day in range(scans)]
    angles = np.array([0, 215, 250, 55]) * u.deg  # rotation, azimuth range, elevation
    return GroundSchedule(
        [
            GroundScan("patch", start, start + timedelta(minutes=minutes), *angles, index, 0)
            for index, start in enumerate(starts)
        ],
        site_name="ATACAMA",
        telescope_name="SAT",
        site_lat=-22.958 * u.deg,
        site_lon=-67.786 * u.deg,
        site_alt=5200 * u.m,
    )


def _simulate(data: toast.Data, kind: DataSet, scan_sky: ScanCMB) -> list[str]:
    """Fill the detector data, and return the keys that were filled."""
    keys = ["signal"]

    def copy_signal(key: str) -> None:
        toast.ops.Copy(detdata=[("signal", key)]).apply(data)
        keys.append(key)

    scan_sky.apply(data)
    if kind.second_key:
        copy_signal("second")
        toast.ops.SimNoise(det_data="second", realization=1).apply(data)
    if not kind.atmosphere:
        toast.ops.SimNoise().apply(data)
        return keys
    copy_signal("sky")
    ops.PerturbNoise(scatter=_NOISE_SCATTER, out_model="true_noise_model").apply(data)
    toast.ops.SimNoise(noise_model="true_noise_model").apply(data)
    copy_signal("no_atmosphere")
    CoarseAtmosphere().apply(data)
    return keys


def _well_measured(
    data: toast.Data, pixels: toast.ops.PixelsHealpix, weights: toast.ops.StokesWeights
) -> np.ndarray:
    """The NESTED pixels in which maps are compared: well hit, at several angles."""
    # Every scan covers the same patch.
    view = data.select(obs_index=0)
    resident = set(view.obs[0].detdata.keys())
    coverage = toast.ops.CovarianceAndHits(pixel_pointing=pixels, stokes_weights=weights)
    coverage.apply(view)
    for key in set(view.obs[0].detdata.keys()) - resident:
        del view.obs[0].detdata[key]
    hits, rcond = (view[key].data.ravel() for key in (coverage.hits, coverage.rcond))
    distribution = view[coverage.pixel_dist]
    first_pixels = distribution.local_submaps[:, np.newaxis] * distribution.n_pix_submap
    numbers = (first_pixels + np.arange(distribution.n_pix_submap)).ravel()
    return numbers[(hits > 0.5 * np.median(hits[hits > 0])) & (rcond > 0.1)]
