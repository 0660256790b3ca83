"""Units of work: pairs, lone detectors and pseudo-detectors, and why others are left out."""

from collections.abc import Iterable
from dataclasses import dataclass

import toast

from ... import parallel
from ...pairs import Pairing, band_labels
from ...pairs.columns import detector_names, text
from ..base import CUTS_KEY
from ..metadata import detector_flags


@dataclass(frozen=True)
class Unit:
    name: str
    detectors: tuple[str, ...]
    band: str = ""


@dataclass(frozen=True, order=True)
class Cut:
    observation: str
    detectors: tuple[str, ...]
    reason: str


def is_differenced(obs: toast.Observation) -> bool:
    return "pair_role" in obs.telescope.focalplane.detector_data.colnames


def pair_units(pairing: Pairing) -> list[Unit]:
    return [Unit(pair.name, (pair.a, pair.b), pair.band) for pair in pairing.pairs]


def lone_units(obs: toast.Observation, names: Iterable[str]) -> list[Unit]:
    bands = band_labels(obs.telescope.focalplane.detector_data)
    return [Unit(name, (name,), bands[name]) for name in sorted(names)]


def difference_units(obs: toast.Observation) -> list[Unit]:
    table = obs.telescope.focalplane.detector_data
    return lone_units(obs, detector_names(table)[text(table, "pair_role") == "difference"].tolist())


class Screening:
    """Which detectors of an observation can be used, before any sample is read. Collective."""

    def __init__(
        self, obs: toast.Observation, keys: list[str], mask: int, selected: set[str] | None
    ) -> None:
        self._name, self._mask, self._selected = obs.name, mask, selected
        self._flags = detector_flags(obs)
        missing: set[str] = set()
        for key in keys:
            if key in obs.detdata:
                missing |= set(obs.local_detectors) - set(obs.detdata[key].detectors)
        self._missing: set[str] = set()
        self.earlier: dict[str, str] = {}
        for names, reasons in parallel.allgather(
            obs.comm.comm_group, (missing, obs.get(CUTS_KEY, {}))
        ):
            self._missing |= names
            self.earlier |= {str(name): str(reason) for name, reason in reasons.items()}

    def is_selected(self, detector: str) -> bool:
        return self._selected is None or detector in self._selected

    def fault(self, detector: str) -> str | None:
        if not self.is_selected(detector):
            return f"{detector} is not among the selected detectors"
        if detector not in self._flags:
            return f"{detector} is not in the observation"
        if self._flags[detector] & self._mask:
            flagged = f"{detector} has the per-detector flag {self._flags[detector]}"
            return self.earlier.get(detector, flagged)
        return f"{detector} has no samples" if detector in self._missing else None

    def split(self, units: list[Unit]) -> tuple[list[Unit], list[Cut]]:
        """The usable units, and the cut ones. Those not selected at all are in neither."""
        usable, cuts = [], []
        for unit in units:
            fault = next(filter(None, map(self.fault, unit.detectors)), None)
            if fault is None:
                usable.append(unit)
            elif any(map(self.is_selected, unit.detectors)):
                cuts.append(Cut(self._name, unit.detectors, fault))
        return usable, cuts
