"""The base class of the operators that read whole streams."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import toast
import traitlets
from astropy import units as u
from threadpoolctl import ThreadpoolController
from toast.observation import default_values as defaults
from toast.traits import Int, Unicode, trait_docs

from ... import parallel
from ...noise.models import UnusableStream
from ..base import PairOperator, check_range
from ..metadata import check_format, split_keys
from .scan import Scan, read_scan, require
from .transport import Detector, Reader, batches
from .units import Cut, Unit

Result = TypeVar("Result")

_libraries: list[ThreadpoolController] = []


def single_threaded_blas() -> Any:
    """A context in which BLAS leaves the cores to our own threads."""
    if not _libraries:
        _libraries.append(ThreadpoolController())
    return _libraries[0].limit(limits=1, user_api="blas")


@trait_docs
class StreamOperator(PairOperator):
    """Base class that reads each pair or detector whole on one rank, with its flags."""

    det_data = Unicode(defaults.det_data, help="Observation detdata key for the timestream data")
    det_flags = Unicode(
        defaults.det_flags, allow_none=True, help="Observation detdata key for sample flags"
    )
    det_flag_mask = Int(defaults.det_mask_nonscience, help="Bits of det_flags that make a gap")
    shared_flags = Unicode(
        defaults.shared_flags, allow_none=True, help="Observation shared key for telescope flags"
    )
    shared_flag_mask = Int(
        defaults.shared_mask_nonscience, help="Bits of shared_flags that make a gap"
    )
    view = Unicode(None, allow_none=True, help="Use only these intervals; the rest is gaps")
    threads = Int(
        None,
        allow_none=True,
        help="Threads per rank. None takes OMP_NUM_THREADS, or else the rank's share of the cores",
    )

    @traitlets.validate("det_flag_mask", "shared_flag_mask")
    def _check_mask(self, proposal: Any) -> int:
        return check_range(proposal, 0)

    @traitlets.validate("threads")
    def _check_threads(self, proposal: Any) -> int | None:
        return check_range(proposal, 1)

    def _thread_count(self, comm: toast.Comm) -> int:
        return self.threads or parallel.default_threads(parallel.size(comm.comm_world_node))

    def _check_data(self, obs: toast.Observation, keys: list[str]) -> None:
        check_format(obs)
        if not obs.local_detectors:
            return
        require(obs, obs.detdata.keys(), "det_flags", self.det_flags)
        for key in keys:
            require(obs, obs.detdata.keys(), "det_data", key)
            signal = obs.detdata[key]
            if len(signal.detector_shape) != 1:
                raise ValueError(f"det_data '{key}' of {obs.name} has several values per sample")
            if not u.Unit(signal.units).is_equivalent(u.K):
                raise ValueError(
                    f"det_data '{key}' of observation {obs.name} is in '{signal.units}', which is "
                    "not a temperature. Calibrate it, or set its units."
                )

    def _read(self, obs: toast.Observation, keys: list[str], names: list[str]) -> list[Detector]:
        if not names:
            return []
        to_kelvin = {key: float(u.Unit(obs.detdata[key].units).to(u.K)) for key in keys}
        return [
            Detector(
                name,
                {key: obs.detdata[key][name] for key in keys},
                to_kelvin,
                None if self.det_flags is None else obs.detdata[self.det_flags][name],
            )
            for name in names
        ]

    def _keys_per_detector(self) -> list[str]:
        return [*split_keys(self.det_data), *filter(None, [self.det_flags])]

    def _for_each_unit(
        self,
        obs: toast.Observation,
        units: list[Unit],
        work: Callable[[Unit, list[Detector]], Result],
        read: Reader,
        costly_read: bool = False,
    ) -> tuple[dict[Unit, Result], list[Cut]]:
        """Run `work` on this rank's units. Those it finds unusable become cuts. Collective."""

        def attempt(item: tuple[Unit, list[Detector]]) -> Result | Cut:
            try:
                return work(*item)
            except UnusableStream as reason:
                return Cut(obs.name, item[0].detectors, str(reason))

        results, cuts = {}, []
        for batch in batches(obs, units, read, costly_read):
            with parallel.together(obs.comm.comm_group), single_threaded_blas():
                outcomes = parallel.thread_map(attempt, batch, self._thread_count(obs.comm))
                for (unit, _), outcome in zip(batch, outcomes, strict=True):
                    if isinstance(outcome, Cut):
                        cuts.append(outcome)
                    else:
                        results[unit] = outcome
        return results, cuts

    def _requires(self) -> dict[str, list[str]]:
        return {
            "meta": [],
            "shared": list(filter(None, [self.shared_flags])),
            "detdata": self._keys_per_detector(),
            "intervals": list(filter(None, [self.view])),
        }


@trait_docs
class SpectrumOperator(StreamOperator):
    """Base class of the operators that measure the spectra of one data key."""

    hwp_angle = Unicode(
        defaults.hwp_angle,
        allow_none=True,
        help="Observation shared key of the HWP angle, whose harmonics are left out. An "
        "observation may lack the default key, but no other",
    )

    def _read_scan(self, obs: toast.Observation) -> Scan:
        with parallel.together(obs.comm.comm_group):
            self._check_data(obs, [self.det_data])
        no_hwp = self.hwp_angle == defaults.hwp_angle and self.hwp_angle not in obs.shared
        flags = [(self.shared_flags, self.shared_flag_mask)]
        return read_scan(obs, flags, [self.view], [], None if no_hwp else self.hwp_angle)

    def _measure_units(
        self,
        obs: toast.Observation,
        units: list[Unit],
        work: Callable[[Unit, list[Detector]], Result],
    ) -> tuple[dict[Unit, Result], list[Cut]]:
        """Like `_for_each_unit`, but every rank of the group gets all results."""
        local = self._for_each_unit(obs, units, work, partial(self._read, obs, [self.det_data]))
        parts = parallel.allgather(obs.comm.comm_group, local)
        results = {unit: result for part, _ in parts for unit, result in part.items()}
        return results, sorted(cut for _, cuts in parts for cut in cuts)
