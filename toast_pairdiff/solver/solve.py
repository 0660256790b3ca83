"""From blocks to a map: the one solver behind every estimator."""

import functools
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .. import parallel
from .._jit import kernel
from ..parallel import Comm
from .blocks import Block
from .checkpoint import Checkpoint, fingerprint
from .coarse import Coarsen
from .coverage import Coverage, cover
from .pcg import ConjugateGradients, State
from .preconditioner import Preconditioner, steepness
from .system import System

# Called on all ranks after each iteration, with the state and a function that saves it.
Monitor = Callable[[State, Callable[[], None]], None]

_STEEPEST_IN_FLOAT32 = 1e3


class NoSolvablePixel(ValueError):
    """The conditioning cut left nothing."""


@dataclass(frozen=True)
class Settings:
    n_stokes: int
    n_pix: int
    marginalize: bool = True
    rcond_threshold: float = 1e-3
    plain_jacobi: bool = False
    tolerance: float = 1e-6
    iter_max: int = 1000


@dataclass(frozen=True, eq=False)
class Solution:
    """`sky[local pixel, stokes]`; the other figures are the same on all ranks."""

    sky: np.ndarray
    coverage: Coverage
    converged: bool
    residual: float
    residuals: list[float]
    resumed_at: int
    seconds: dict[str, float]
    communication: dict[str, int]


def solve(
    blocks: list[Block],
    settings: Settings,
    coarsen: Coarsen,
    comm: Comm = None,
    threads: int = 1,
    checkpoint: Checkpoint | None = None,
    monitor: Monitor | None = None,
) -> Solution:
    """Solve for the sky. To save memory, `blocks` is emptied and its pixels are overwritten."""
    started = time.perf_counter()
    coverage = cover(
        blocks, settings.n_stokes, settings.n_pix, settings.rcond_threshold, comm, threads
    )
    with parallel.together(comm):
        if coverage.n_pixels == 0:
            raise NoSolvablePixel(
                f"None of the {coverage.n_pixels_cut} observed pixels is seen at enough "
                f"polarization angles to reach rcond_threshold={settings.rcond_threshold:g}."
            )
    plain = settings.plain_jacobi
    system = System(
        blocks, coverage.shared, settings.n_stokes, settings.marginalize, not plain, threads
    )
    data_sums = [_checksum(stream.data) for block in blocks for stream in block.streams]

    @functools.cache
    def identity() -> str:
        pixels = _checksum(coverage.shared.pixels)
        # A resumed job may allow itself more iterations.
        return fingerprint(blocks, data_sums, (replace(settings, iter_max=0), pixels))

    monopole, monopole_is_free = _monopole(blocks, comm)
    rhs = system.right_hand_side(monopole)
    preconditioner = Preconditioner(system, coverage, coarsen, plain)
    state = State(np.zeros(system.size), _float32_serves(system))
    communication = _communication(system, preconditioner, state)
    if checkpoint and checkpoint.exists():
        state = checkpoint.load(identity())
    resumed_at, prepared = len(state.history), time.perf_counter()

    def save() -> None:
        if checkpoint:
            checkpoint.save(state, identity())

    norm = system.norms(rhs)[0]
    if norm == 0:
        state.verified = 0.0
    else:
        rhs /= norm
        ConjugateGradients(system, preconditioner, rhs, settings.tolerance).run(
            state, settings.iter_max, lambda _: monitor(state, save) if monitor else None
        )
    with parallel.together(comm):
        if not np.isfinite(state.verified):
            raise FloatingPointError("The solver's residual is not finite: the data overflow.")
    blocks.clear()
    sky = system.sky(state.solution) * norm
    if settings.n_stokes == 3:
        if monopole_is_free:
            monopole = -parallel.total(comm, sky[: coverage.shared.n_owned, 0].sum())[0]
            monopole /= coverage.n_pixels
        sky[coverage.hits > 0, 0] += monopole
    return Solution(
        sky,
        coverage,
        state.verified <= settings.tolerance,
        state.verified,
        state.history,
        resumed_at,
        {"prepare": prepared - started, "solve": time.perf_counter() - prepared},
        communication,
    )


def _monopole(blocks: list[Block], comm: Comm) -> tuple[float, bool]:
    """The mean intensity, and whether offsets or templates leave it unmeasured.

    It is taken out before the solve and put back after, lest 20 K set the scale of the errors.
    """
    offsets = [
        block.streams[0].offset / block.streams[0].response.intensity
        for block in blocks
        if block.streams[0].response.intensity != 0
        and not block.free_offset
        and not (block.templates and block.templates.has_free_offset)
    ]
    summed, count = parallel.total(comm, [sum(offsets), len(offsets)])
    return (summed / count, False) if count else (0.0, True)


def _float32_serves(system: System) -> bool:
    demanding = system.n_stokes == 3 or any(
        block.templates or steepness(block, 0) > _STEEPEST_IN_FLOAT32 for block in system.blocks
    )
    return not parallel.on_any(system.comm, demanding)


def _communication(system: System, preconditioner: Preconditioner, state: State) -> dict[str, int]:
    """What the busiest rank sends in an iteration. A reduction counts as one message."""
    n_bytes, messages = system.shared.traffic(
        system.n_stokes * (4 if state.single_precision else 8)
    )
    if parallel.size(system.comm) > 1:
        reductions = system.n_stokes + 1  # two dot products, and one or two norms
        n_bytes, messages = n_bytes + 8 * reductions, messages + reductions
        n_bytes += sum(level.bytes_per_call for level in preconditioner.coarse)
        messages += len(preconditioner.coarse)
    most = np.max(parallel.allgather(system.comm, (n_bytes, messages)), axis=0)
    return {"bytes_per_iteration": int(most[0]), "messages_per_iteration": int(most[1])}


@kernel
def _checksum(values: np.ndarray) -> float:
    """A sum that depends on the order, cheap enough to take whether or not it will be needed."""
    summed = 0.0
    for i in range(values.size):
        summed += values[i] * (1e3 + np.int32(i))
    return summed
