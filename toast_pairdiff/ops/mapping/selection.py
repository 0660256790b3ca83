"""Which blocks go into which map: data keys, bands and null-test splits."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ... import parallel
from ...parallel import Comm
from ...solver.blocks import Block
from ...timeline import GoodRuns

OBSERVATION, SCAN_DIRECTION, TIME = "observation", "scan_direction", "time"
_TIME_STEPS = 257  # per observation, to find the median time


@dataclass(frozen=True, eq=False)
class Timing:
    """What the splits within an observation need to know of it."""

    start: float = 0.0
    stop: float = 0.0
    moving_right: np.ndarray | None = None


@dataclass(eq=False)
class Packed:
    """A block with its labels, its noise fits, and whether its samples are all constant."""

    block: Block
    key: str
    band: str
    observation: str
    detectors: tuple[str, ...]
    columns: dict[str, str]
    timing: Timing
    fits: list[dict[str, Any]]
    warnings: set[str]
    constant: bool


Choice = Callable[[Packed], Block | None]


def splits(packed: list[Packed], kind: str, comm: Comm) -> Iterator[tuple[str, Choice]]:
    """The label of each part of a split, and the function that picks its samples. Collective."""
    if kind == SCAN_DIRECTION:
        yield "scan_leftright", lambda item: _part(item.block, item.timing.moving_right, True)
        yield "scan_rightleft", lambda item: _part(item.block, item.timing.moving_right, False)
    elif kind == TIME:
        middle = _median_time(packed, comm)
        yield "time_early", lambda item: _part(item.block, _times(item) < middle, True)
        yield "time_late", lambda item: _part(item.block, _times(item) < middle, False)
    else:

        def label(item: Packed) -> str:
            return item.observation if kind == OBSERVATION else f"{kind}_{item.columns[kind]}"

        def choice(wanted: str) -> Choice:
            return lambda item: item.block if label(item) == wanted else None

        for wanted in union(comm, {label(item) for item in packed}):
            yield wanted, choice(wanted)


def union(comm: Comm, labels: set[str]) -> list[str]:
    return sorted(set().union(*parallel.allgather(comm, labels)))


def _part(block: Block, side: np.ndarray | None, wanted: bool) -> Block | None:
    assert side is not None
    return block.keeping(block.runs.compact(side) == wanted)


def _times(item: Packed) -> np.ndarray:
    return np.linspace(item.timing.start, item.timing.stop, item.block.runs.n_samples)


def _median_time(packed: list[Packed], comm: Comm) -> float:
    """The time before which half of the good samples were taken."""
    local: dict[tuple[float, float], np.ndarray] = {}
    for item in packed:
        span = item.timing.start, item.timing.stop
        local[span] = local.get(span, 0) + _good_so_far(item.block.runs)
    curves = [
        (np.linspace(*span, _TIME_STEPS), counts)
        for part in parallel.allgather(comm, local)
        for span, counts in part.items()
    ]
    half = sum(counts[-1] for _, counts in curves) / 2
    early, late = min(t[0] for t, _ in curves), max(t[-1] for t, _ in curves)
    for _ in range(60):
        middle = (early + late) / 2
        taken = sum(np.interp(middle, times, counts) for times, counts in curves)
        early, late = (middle, late) if taken < half - 0.25 else (early, middle)
    return float(late) + 1e-4  # Past a sample that ends the first half exactly.


def _good_so_far(runs: GoodRuns) -> np.ndarray:
    """The number of good samples up to each of evenly spaced times through the scan."""
    edges = np.column_stack([runs.starts, runs.stops]).ravel()
    counts = np.repeat(np.cumsum([0, *(runs.stops - runs.starts)]), 2)[1:-1]
    return np.rint(np.interp(np.linspace(0, runs.n_samples, _TIME_STEPS), edges, counts))
