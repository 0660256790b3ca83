"""Which blocks go into which map: data keys, bands and null-test splits."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ... import parallel
from ...parallel import Comm
from ...solver.blocks import Block

OBSERVATION, SCAN_DIRECTION, TIME = "observation", "scan_direction", "time"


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
    counts: dict[tuple[float, float], int] = {}
    for item in packed:
        span = item.timing.start, item.timing.stop
        counts[span] = counts.get(span, 0) + item.block.runs.n_good
    rows = [(*span, n) for part in parallel.allgather(comm, counts) for span, n in part.items()]
    starts, stops, samples = np.array(rows).T
    early, late = starts.min(), stops.max()
    for _ in range(60):
        middle = (early + late) / 2
        taken = samples @ np.clip((middle - starts) / np.maximum(stops - starts, 1e-9), 0, 1)
        early, late = (middle, late) if taken < samples.sum() / 2 - 0.25 else (early, middle)
    return float(late) + 1e-4  # Past a sample that ends the first half exactly.
