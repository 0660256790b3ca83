"""furax's maximum-likelihood mapmaker. This runs in furax's environment, without our package."""

import time
from collections.abc import Collection
from pathlib import Path
from typing import Any

import furax.linalg
import jax
import toast
from furax.interfaces.toast import ToastObservation
from furax.mapmaking import AbstractLazyObservation, MultiObservationMapMaker
from furax.mapmaking import config as options

from ..jobs import Job
from . import Facts, MapMaking


class _InMemory(AbstractLazyObservation):
    """An observation that is already loaded, as it is for the other mapmakers."""

    interface_class = ToastObservation

    def __init__(self, data: toast.Data, index: int) -> None:
        self._observation = ToastObservation(data, index)

    def get_data(self, requested_fields: Collection[str] | None = None) -> ToastObservation:
        return self._observation


class _CompilerLog:
    """JAX traces and lowers in every process, and caches no kernel that calls back to Python."""

    def __init__(self) -> None:
        self._spans: list[tuple[float, float]] = []
        self._events: set[str] = set()
        jax.monitoring.register_event_time_span_listener(self._note_span)
        jax.monitoring.register_event_listener(lambda event, **_: self._events.add(event))

    def _note_span(self, event: str, start_time: float, end_time: float, **_: object) -> None:
        if event.startswith("/jax/core/compile/"):
            self._spans.append((start_time, end_time))

    def seconds(self) -> float:
        total = covered_until = 0.0
        # Spans of tracing are nested.
        for start, end in sorted(self._spans):
            total += max(end - max(start, covered_until), 0.0)
            covered_until = max(covered_until, end)
        return total

    def added_to_cache(self) -> bool:
        return "/jax/compilation_cache/cache_misses" in self._events


def _record_solve(compiler: _CompilerLog) -> Facts:
    """Facts that the next solve fills in. Logging its steps would keep it out of JAX's cache."""
    facts: Facts = {}
    solve = furax.linalg.cg

    def timed_solve(*args: Any, **kwargs: Any) -> Any:
        start = time.perf_counter() - compiler.seconds()
        result = jax.block_until_ready(solve(*args, **kwargs))
        seconds = time.perf_counter() - compiler.seconds() - start
        steps = int(result.num_steps)
        facts.update(iterations=steps, iteration_s=seconds / steps)
        return result

    furax.linalg.cg = timed_solve
    return facts


def setup(data: toast.Data, job: Job, folder: Path) -> MapMaking:
    # Cache every kernel on disk, as numba does for ours.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_persistent_cache_min_entry_size_bytes", -1)
    compiler = _CompilerLog()
    solve_facts = _record_solve(compiler)
    observations = [_InMemory(data, index) for index in range(len(data.obs))]
    config = _config(data["nside"], data["stokes"], job.threads)

    def make_map() -> Facts:
        MultiObservationMapMaker(observations, config).run(folder)
        return {
            **solve_facts,
            "jit_s": compiler.seconds(),
            "compiled": compiler.added_to_cache(),
            "map_file": "map.fits",
        }

    return make_map


def _config(nside: int, stokes: str, threads: int) -> options.MapMakingConfig:
    """1/f weights fitted to the data, with furax's fastest pointing and its cheapest gaps."""
    return options.MapMakingConfig(
        method=options.Methods.MAXL,
        landscape=options.LandscapeConfig(stokes, healpix=options.HealpixConfig(nside)),
        scanning_mask=True,
        sample_mask=True,
        hits_cut=0.0,
        cond_cut=1e-3,
        pointing=options.PointingConfig(on_the_fly=False),
        weighting=options.WeightingConfig(mode=options.WeightingMode.TOEPLITZ),
        gaps=options.GapsConfig(treatment=options.GapTreatment.INNER_MASK),
        # On a CPU, this takes half the time and a fifth of the memory of the default, 16.
        detector_batch_size=threads,
        solver=options.SolverConfig(rtol=1e-6),
        debug=False,
    )
