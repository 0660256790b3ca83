"""furax's maximum-likelihood mapmaker. This runs in furax's environment, without our package."""

import logging
import time
from collections.abc import Collection
from pathlib import Path

import jax
import toast
from furax.interfaces.toast import ToastObservation
from furax.mapmaking import AbstractLazyObservation, MultiObservationMapMaker
from furax.mapmaking import config as options

from ..jobs import Job
from . import Facts, MapMaking, iteration_facts


class _InMemory(AbstractLazyObservation):
    """An observation that is already loaded, as it is for the other mapmakers."""

    interface_class = ToastObservation

    def __init__(self, data: toast.Data, index: int) -> None:
        self._observation = ToastObservation(data, index)

    def get_data(self, requested_fields: Collection[str] | None = None) -> ToastObservation:
        return self._observation


class _StepTimes(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.times: list[float] = []

    def emit(self, record: logging.LogRecord) -> None:
        if "CG step" in record.getMessage():
            self.times.append(time.perf_counter())


def setup(data: toast.Data, job: Job, folder: Path) -> MapMaking:
    # Cache every kernel on disk, as numba does for ours.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_persistent_cache_min_entry_size_bytes", -1)
    compiling: list[tuple[float, float]] = []

    def note_span(event: str, start_time: float, end_time: float, **_: object) -> None:
        if event.startswith("/jax/core/compile/"):
            compiling.append((start_time, end_time))

    jax.monitoring.register_event_time_span_listener(note_span)
    steps = _StepTimes()
    logger = logging.Logger("furax", logging.INFO)
    logger.addHandler(steps)
    logger.addHandler(logging.StreamHandler())
    observations = [_InMemory(data, index) for index in range(len(data.obs))]
    config = _config(data["nside"], data["stokes"], **job.options)

    def make_map() -> Facts:
        MultiObservationMapMaker(observations, config, logger).run(folder)
        return {**iteration_facts(steps.times), "jit_s": _union(compiling), "map_file": "map.fits"}

    return make_map


def _union(spans: list[tuple[float, float]]) -> float:
    """The time covered by spans that may be nested, as those of tracing are."""
    total = covered_until = 0.0
    for start, end in sorted(spans):
        total += max(end - max(start, covered_until), 0.0)
        covered_until = max(covered_until, end)
    return total


def _config(
    nside: int,
    stokes: str,
    on_the_fly: bool = False,
    gaps: str = "inner_mask",
    detector_batch_size: int = 16,
) -> options.MapMakingConfig:
    """1/f weights fitted to the data, with furax's fastest pointing and its cheapest gaps."""
    return options.MapMakingConfig(
        method=options.Methods.MAXL,
        landscape=options.LandscapeConfig(stokes, healpix=options.HealpixConfig(nside)),
        scanning_mask=True,
        sample_mask=True,
        hits_cut=0.0,
        cond_cut=1e-3,
        pointing=options.PointingConfig(on_the_fly=on_the_fly),
        weighting=options.WeightingConfig(mode=options.WeightingMode.TOEPLITZ),
        gaps=options.GapsConfig(treatment=options.GapTreatment(gaps)),
        detector_batch_size=detector_batch_size,
        solver=options.SolverConfig(rtol=1e-6, verbose=True),
        debug=False,
    )
