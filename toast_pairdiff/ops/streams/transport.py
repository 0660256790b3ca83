"""Bringing each unit's samples to one rank, without touching the observation."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import toast

from ... import parallel
from ..differencing.noise import Components
from .units import Unit

_SAMPLES_PER_ROUND = 1 << 20  # per rank: bounds the memory for copies and expanded pointing


@dataclass(frozen=True, eq=False)
class Detector:
    """One detector's samples. `to_kelvin` converts each key; `cal` is its response to I."""

    name: str
    signals: dict[str, np.ndarray]
    to_kelvin: dict[str, float]
    flags: np.ndarray | None
    cal: float = 1.0
    noise: Components | None = None
    pixels: np.ndarray | None = None
    weights: np.ndarray | None = None


Reader = Callable[[list[str]], list[Detector]]
Batch = list[tuple[Unit, list[Detector]]]


def batches(
    obs: toast.Observation, units: list[Unit], read: Reader, costly_read: bool
) -> Iterator[Batch]:
    """Whole units for this rank, a few at a time. Collective, and so is `read`."""
    comm = obs.comm.comm_group
    me, n_ranks = parallel.rank(comm), parallel.size(comm)
    holders: dict[str, list[int]] = {}
    for rank in sorted(range(n_ranks), key=lambda r: obs.dist.samps[r].offset):
        for name in obs.dist.dets[rank]:
            holders.setdefault(name, []).append(rank)
    shares, must_move = _assign(units, holders, n_ranks)
    longest = max(1, *map(len, shares))
    step = max(2, _SAMPLES_PER_ROUND // obs.n_all_samples) if must_move or costly_read else longest
    for first in range(0, longest, step):
        wanted_by = {
            name: rank
            for rank, share in enumerate(shares)
            for unit in share[first : first + step]
            for name in unit.detectors
        }
        outgoing: list[dict[str, Detector]] = [{} for _ in range(n_ranks)]
        with parallel.together(comm):
            for detector in read([name for name in obs.local_detectors if name in wanted_by]):
                outgoing[wanted_by[detector.name]][detector.name] = detector
        incoming = outgoing
        if must_move:
            kept, outgoing[me] = outgoing[me], {}
            incoming = comm.alltoall(outgoing)
            incoming[me] = kept
        yield [
            (unit, [_join([incoming[r][name] for r in holders[name]]) for name in unit.detectors])
            for unit in shares[me][first : first + step]
        ]


def _assign(
    units: list[Unit], holders: dict[str, list[int]], n_ranks: int
) -> tuple[list[list[Unit]], bool]:
    """Leave whole units where they are; give each of the others to its least busy holder."""
    shares: list[list[Unit]] = [[] for _ in range(n_ranks)]
    ranks = {unit: sorted({r for name in unit.detectors for r in holders[name]}) for unit in units}
    for unit in sorted(units, key=lambda unit: len(ranks[unit]) > 1):
        shares[min(ranks[unit], key=lambda rank: len(shares[rank]))].append(unit)
    return shares, any(len(held) > 1 for held in ranks.values())


def _join(pieces: list[Detector]) -> Detector:
    first = pieces[0]
    if len(pieces) == 1:
        return first
    arrays: dict[str, Any] = {
        field: np.concatenate([getattr(piece, field) for piece in pieces])
        for field in ("flags", "pixels", "weights")
        if getattr(first, field) is not None
    }
    signals = {key: np.concatenate([p.signals[key] for p in pieces]) for key in first.signals}
    return replace(first, signals=signals, **arrays)
