"""The detector data of pseudo-detectors, from partners that may be on different ranks."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import toast
from toast.observation import default_values as defaults
from toast.observation_data import DetDataManager
from toast.observation_dist import DistDetSamp

from ...pairs import Pair
from ...parallel import allgather
from .focalplane import PseudoDetector


class Samples(NamedTuple):
    """One detector's local samples: an array per data key, and its flags."""

    values: list[np.ndarray]
    flags: np.ndarray


def merge_dicts(comm: Any, local: dict) -> dict:
    """The union of every rank's dictionary. Collective."""
    return {key: value for part in allgather(comm, local) for key, value in part.items()}


def grid_rows(dist: DistDetSamp) -> dict[str, int]:
    """The row of the process grid, which is the rank in `comm_col`, that holds each detector."""
    return {name: row for row, held in enumerate(dist.dets[:: dist.comm_row_size]) for name in held}


@dataclass(frozen=True)
class PairReader:
    """Reads the partners' data from an observation. Every method is collective over its group."""

    keys: list[str]
    det_flags: str | None

    def absent(self, obs: toast.Observation) -> dict[str, str]:
        """The detectors that a key does not cover, each with that key."""
        local: dict[str, str] = {}
        for key in self.keys + ([self.det_flags] if self.det_flags else []):
            present = obs.detdata[key].detectors if key in obs.detdata else []
            local |= dict.fromkeys(set(obs.local_detectors) - set(present), key)
        return merge_dicts(obs.comm.comm_group, local)

    def faults(
        self, obs: toast.Observation, pairs: list[Pair], usable: np.ndarray, flag_mask: int
    ) -> dict[Pair, str]:
        """The pairs that are unfit to use, judged on the `usable` samples that neither flags."""
        rows = grid_rows(obs.dist)
        local = {}
        for pair, a, b in self._partners(obs, {pair: rows[pair.a] for pair in pairs}):
            good = usable & ((a.flags | b.flags) & flag_mask == 0)
            if good.any():
                both = zip(a.values, b.values, strict=True)
                kept = [values[good] for partners in both for values in partners]
                local[pair, obs.comm_row_rank] = [(x.min(), x.max()) for x in kept]
        extremes: dict[Pair, list] = {}
        for (pair, _), values in merge_dicts(obs.comm.comm_group, local).items():
            extremes.setdefault(pair, []).append(values)
        faults = {pair: self._fault(pair, np.array(parts)) for pair, parts in extremes.items()}
        return {pair: fault for pair, fault in faults.items() if fault}

    def _fault(self, pair: Pair, extremes: np.ndarray) -> str:
        """`extremes` has the axes: time chunk; A and B for each key; minimum and maximum."""
        names = (pair.a, pair.b)
        for index in np.flatnonzero(~np.isfinite(extremes).all(axis=(0, 2))):
            return f"unflagged NaN or infinity in '{self.keys[index // 2]}' of {names[index % 2]}"
        constant = extremes[:, :2].min(axis=(0, 2)) == extremes[:, :2].max(axis=(0, 2))
        # Two constant partners are harmless, as in data that are yet to be simulated.
        return f"{names[constant.argmax()]} is constant (dead)" if constant.sum() == 1 else ""

    def combine(
        self, obs: toast.Observation, streams: list[PseudoDetector], dist: DistDetSamp
    ) -> DetDataManager:
        """Detector data for `dist`. Any of its detectors not among `streams` are flagged zeros."""
        out = self._allocate(obs, dist)
        rows = grid_rows(dist)
        streams_of: dict[Pair, list[PseudoDetector]] = {}
        for stream in streams:
            streams_of.setdefault(stream.pair, []).append(stream)
        for pair, a, b in self._partners(obs, {s.pair: rows[s.name] for s in streams}):
            for stream in streams_of[pair]:
                self._fill(out, stream, a, b)
        return out

    def _allocate(self, obs: toast.Observation, dist: DistDetSamp) -> DetDataManager:
        # A rank without detectors may not know the keys' units and types.
        known = {
            key: (obs.detdata[key].units, obs.detdata[key].dtype)
            for key in [*self.keys, self.det_flags]
            if key in obs.detdata and obs.detdata[key].detectors
        }
        known = merge_dicts(obs.comm.comm_group, known)
        out = DetDataManager(dist)
        for key in self.keys:
            out.create(key, dtype=np.float64, units=known[key][0])
        if self.det_flags is not None:
            out.create(self.det_flags, dtype=known[self.det_flags][1])
            out[self.det_flags].data[:] = defaults.det_mask_invalid
        return out

    def _fill(self, out: DetDataManager, stream: PseudoDetector, a: Samples, b: Samples) -> None:
        flags = a.flags | b.flags
        for key, values_a, values_b in zip(self.keys, a.values, b.values, strict=True):
            result = out[key][stream.name]
            with np.errstate(invalid="ignore", over="ignore"):
                np.divide(values_a, 2 * stream.cal_a, out=result, dtype=np.float64)
                result += np.divide(values_b, 2 * stream.sign * stream.cal_b, dtype=np.float64)
            # Stock filters spread a NaN even from under a flag.
            broken = ~np.isfinite(result)
            result[broken] = 0
            flags[broken] |= defaults.det_mask_invalid
        if self.det_flags is not None:
            out[self.det_flags][stream.name][:] = flags

    def _partners(
        self, obs: toast.Observation, destinations: dict[Pair, int]
    ) -> Iterator[tuple[Pair, Samples, Samples]]:
        """Yield each pair on its destination row.

        All ranks walk the pairs in one order, so blocking messages cannot deadlock, and only
        one pair is in transit at a time.
        """
        rows, here = grid_rows(obs.dist), obs.comm_col_rank
        for pair, destination in destinations.items():
            partners = []
            for name in (pair.a, pair.b):
                if rows[name] == here == destination:
                    partners.append(self._read(obs, name))
                elif rows[name] == here:
                    obs.comm_col.send(self._read(obs, name), dest=destination)
                elif destination == here:
                    partners.append(obs.comm_col.recv(source=rows[name]))
            if destination == here:
                yield pair, partners[0], partners[1]

    def _read(self, obs: toast.Observation, name: str) -> Samples:
        values = [obs.detdata[key][name] for key in self.keys]
        if self.det_flags is None:
            return Samples(values, np.zeros(obs.n_local_samples, dtype=np.uint8))
        return Samples(values, obs.detdata[self.det_flags][name])
