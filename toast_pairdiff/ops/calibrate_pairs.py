"""Measure and correct the relative gain of partners, from the atmosphere that they share."""

from typing import Any

import numpy as np
import toast
from toast.traits import Bool, Unicode, trait_docs
from toast.utils import Logger

from .. import parallel
from ..noise.common_mode import measure_common_mode
from ..noise.models import UnusableStream
from .base import UNFINISHED
from .metadata import store_record
from .streams.operator import SpectrumOperator
from .streams.series import LineRemover, good_runs, read_series
from .streams.transport import Detector
from .streams.units import Screening, Unit, is_differenced, pair_units

Estimates = dict[Unit, tuple[float, float]]

_LARGEST_MISMATCH = 1.0  # a gain ratio of 3, beyond which one partner must be faulty


@trait_docs
class CalibratePairs(SpectrumOperator):
    """Measure δ, for gains 1 + δ/2 and 1 − δ/2, from each pair's common signal, and correct it.

    δ and its standard error go to dictionaries by pair name, `obs[out_gains]` and
    `obs[out_gains + "_error"]`. Unequal noise in the partners does not bias them. A pair with too
    little common signal is left alone, and is listed with the reason in
    `obs[out_gains + "_skipped"]` and counted in the log.
    """

    correct = Bool(True, help="If True, divide the partners' det_data by 1 + δ/2 and 1 − δ/2")
    per_observation = Bool(
        True, help="If False, pool all observations into one δ per pair, weighted by precision"
    )
    out_gains = Unicode("gain_estimate", help="Observation key for the measured δ of each pair")

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._waiting: list[tuple[toast.Observation, Estimates, dict[Unit, str]]] = []

    def _discard(self) -> None:
        for obs, _, _ in self._waiting:
            setattr(obs, UNFINISHED, None)
        self._waiting = []

    def _exec_observation(
        self, data: toast.Data, obs: toast.Observation, detectors: set[str] | None
    ) -> None:
        scan = self._read_scan(obs)
        with parallel.together(obs.comm.comm_group):
            self._check_observation(obs)
            pairing = self._pairing(obs)
        screening = Screening(obs, self._keys_per_detector(), self.pair_mask, detectors)
        lines = LineRemover(scan)

        def measure(unit: Unit, partners: list[Detector]) -> tuple[float, float]:
            runs = good_runs(scan, partners, self.det_flag_mask)
            series, _ = read_series(partners, self.det_data, runs, (1, -1))
            common, _ = lines.measure(
                lambda values: measure_common_mode(values, runs, scan.rate_hz, scan.hwp_hz),
                series,
                runs,
            )
            if not np.isfinite(common.delta_error):
                raise UnusableStream("too little common signal")
            if abs(common.delta) > _LARGEST_MISMATCH:
                raise UnusableStream(f"a mismatch of {common.delta:.2f} is not credible")
            return common.delta, common.delta_error

        units = screening.split(pair_units(pairing))[0]
        estimates, cuts = self._measure_units(obs, units, measure)
        reasons = {cut.detectors: cut.reason for cut in cuts}
        skipped = {unit: reasons[unit.detectors] for unit in units if unit not in estimates}
        if self.per_observation:
            self._conclude(obs, estimates, skipped)
        else:
            self._waiting.append((obs, estimates, skipped))
            setattr(obs, UNFINISHED, self if self.correct else None)

    def _check_observation(self, obs: toast.Observation) -> None:
        if is_differenced(obs):
            raise ValueError(f"{self.name} needs pairs, but {obs.name} is already differenced")
        if not self.correct:
            return
        if hasattr(obs, "loader") and not self.per_observation:
            raise ValueError(
                f"{self.name} cannot correct streamed observations with pooled gains, which are "
                "known only after they are unloaded. Set per_observation=True or correct=False."
            )
        if obs.local_detectors and obs.detdata[self.det_data].dtype.kind != "f":
            raise ValueError(
                f"{self.name} cannot correct the integer samples of '{self.det_data}' in "
                f"{obs.name}. Convert them to floats, or set correct=False."
            )

    def _finish(self, data: toast.Data) -> None:
        if self.per_observation:
            return
        own = [estimates for _, estimates, _ in self._waiting if data.comm.group_rank == 0]
        sums: dict[str, np.ndarray] = {}
        for part in parallel.allgather(data.comm.comm_world, own):
            for estimates in part:
                for unit, (delta, error) in estimates.items():
                    sums[unit.name] = sums.get(unit.name, 0.0) + np.array([delta, 1.0]) / error**2
        pooled = {name: (total / weight, weight**-0.5) for name, (total, weight) in sums.items()}
        for obs, estimates, skipped in self._waiting:
            self._conclude(
                obs,
                {unit: pooled[unit.name] for unit in (*estimates, *skipped) if unit.name in pooled},
                {unit: reason for unit, reason in skipped.items() if unit.name not in pooled},
            )

    def _conclude(
        self, obs: toast.Observation, estimates: Estimates, skipped: dict[Unit, str]
    ) -> None:
        handled = {unit.name for unit in (*estimates, *skipped)}
        records: dict[str, dict[str, Any]] = {
            "": {unit.name: float(delta) for unit, (delta, _) in estimates.items()},
            "_error": {unit.name: float(error) for unit, (_, error) in estimates.items()},
            "_skipped": {unit.name: reason for unit, reason in skipped.items()},
        }
        for suffix, record in records.items():
            key = self.out_gains + suffix
            others = {name: v for name, v in obs.get(key, {}).items() if name not in handled}
            store_record(obs, key, others | record)
        if skipped and obs.comm.group_rank == 0:
            Logger.get().warning(
                f"{self.name} left {len(skipped)} of {len(handled)} pairs of {obs.name} "
                f"uncalibrated: {'; '.join(sorted(set(skipped.values()))[:3])}"
            )
        local = set(obs.local_detectors) if self.correct else set()
        for unit, (delta, _) in estimates.items():
            for name, gain in zip(unit.detectors, (1 + delta / 2, 1 - delta / 2), strict=True):
                if name in local:
                    obs.detdata[self.det_data][name] /= gain

    def _provides(self) -> dict[str, list[str]]:
        return {"meta": [self.out_gains + suffix for suffix in ("", "_error", "_skipped")]}
