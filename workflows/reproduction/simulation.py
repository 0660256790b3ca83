"""The observations of one survey, whose atmosphere and noise all estimators share."""

from typing import Any

import numpy as np
import toast
import toast.ops
from astropy import units as u
from toast.observation import default_values as defaults

from toast_pairdiff import parallel
from toast_pairdiff.ops import GainMismatch, PerturbNoise
from toast_pairdiff.pairs import find_pairs
from toast_pairdiff.simulation import CoarseAtmosphere, ObserveSchedule

from .cases import Case, Noise
from .job import Job, group_size
from .scales import CONFIGS, Survey

TRUE_MODEL = "true_noise_model"
_NOISE = "detector_noise"
_ATMOSPHERE = "atmosphere"


def _cells(size_m: float) -> dict[str, u.Quantity]:
    return dict.fromkeys(("xstep", "ystep", "zstep"), size_m * u.m)


# Each layer is a set of traits of CoarseAtmosphere. "two_layers" has sotodlib's default values.
ATMOSPHERES: dict[str, list[dict[str, Any]]] = {
    "coarse_one_wafer": [{"field_of_view": 14 * u.deg}],
    "two_layers": [
        {
            **_cells(50),
            "nelem_sim_max": 30000,
            "realization": 1000000,
            "add_loading": False,
            "sample_rate": None,
        },
        {
            **_cells(4),
            "lmin_center": 1 * u.mm,
            "lmin_sigma": 0.1 * u.mm,
            "lmax_center": 1 * u.m,
            "lmax_sigma": 0.1 * u.m,
            "zmax": 200 * u.m,
            "gain": 4e-5,
            "wind_dist": 1000 * u.m,
            "nelem_sim_max": 10000,
            "sample_rate": None,
        },
    ],
}


class Simulation:
    """Holds a survey in memory. The atmosphere is the same in every realization."""

    def __init__(self, survey: Survey, hwp: bool, job: Job) -> None:
        self._layers = [
            CoarseAtmosphere(det_data=_ATMOSPHERE, cache_dir=str(job.atmosphere_cache), **traits)
            for traits in ATMOSPHERES[survey.atmosphere]
        ]
        observe = _observing(survey, hwp)
        n_scans = len(observe.selected_schedule().scans)
        size = group_size(parallel.size(job.world), n_scans, job.least_group_size)
        self.data = toast.Data(comm=toast.Comm(world=job.world, groupsize=size))
        observe.apply(self.data)
        toast.ops.DefaultNoiseModel().apply(self.data)
        self._has_atmosphere = False
        self._drawn: tuple[Noise, int] | None = None

    def cache_atmosphere(self) -> None:
        for layer in self._layers:
            layer.cache_only = True
            layer.apply(self.data)
            layer.cache_only = False

    def fill(self, case: Case, realization: int) -> None:
        """Put the case's time streams in the default detector data key."""
        if self._drawn != (case.noise, realization):
            self._draw_noise(case.noise, realization)
        self._zero(defaults.det_data)
        if case.has_atmosphere:
            self._observe_atmosphere()
            self._add(_ATMOSPHERE)
        if case.gain_error:
            GainMismatch(dispersion=case.gain_error, realization=realization).apply(self.data)
        if not case.noise.white:
            self._add(_NOISE)

    def pair_nets(self) -> np.ndarray:
        """The simulated noise levels of this rank's pairs in each scan, (2, pairs x scans)."""
        levels = []
        for obs in self.data.obs:
            model, local = obs[TRUE_MODEL], set(obs.local_detectors)
            for pair in find_pairs(obs.telescope.focalplane.detector_data).pairs:
                if pair.a in local:
                    levels.append([model.NET(pair.a).value, model.NET(pair.b).value])
        return np.reshape(levels, (-1, 2)).T

    def _draw_noise(self, noise: Noise, realization: int) -> None:
        PerturbNoise(
            out_model=TRUE_MODEL,
            scatter=noise.scatter,
            per_pair=noise.per_pair,
            white=noise.white,
            realization=realization,
        ).apply(self.data)
        # White noise is studied through the covariance, which needs no samples.
        if not noise.white:
            self._zero(_NOISE)
            simulate = toast.ops.SimNoise(
                noise_model=TRUE_MODEL, det_data=_NOISE, realization=realization
            )
            simulate.apply(self.data)
        self._drawn = (noise, realization)

    def _observe_atmosphere(self) -> None:
        if not self._has_atmosphere:
            for layer in self._layers:
                layer.apply(self.data)
            self._has_atmosphere = True

    def _zero(self, key: str) -> None:
        for obs in self.data.obs:
            obs.detdata.ensure(key, create_units=u.K)
            obs.detdata[key].data[:] = 0

    def _add(self, key: str) -> None:
        for obs in self.data.obs:
            for name in obs.local_detectors:
                obs.detdata[defaults.det_data][name] += obs.detdata[key][name]


def _observing(survey: Survey, hwp: bool) -> ObserveSchedule:
    return ObserveSchedule(
        schedule_file=str(CONFIGS / survey.schedule),
        scans=list(survey.scans),
        max_scan_length=None if survey.scan_minutes is None else survey.scan_minutes * u.min,
        so_wafers=survey.wafers,
        so_thin=survey.thin,
        so_sample_rate=(survey.rate_hz if hwp else survey.rate_without_hwp_hz) * u.Hz,
        hwp_rpm=survey.hwp_rpm if hwp else None,
        hwp_angle=defaults.hwp_angle if hwp else None,
    )
