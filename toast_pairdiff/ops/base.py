"""What all operators on pairs share: traits, the loop over observations, and errors under MPI."""

from typing import Any

import numpy as np
import toast
import traitlets
from astropy import units as u
from toast.observation import default_values as defaults
from toast.traits import Float, Int, List, Quantity, trait_docs
from toast.utils import Logger

from .. import parallel
from ..pairs import Pairing, PairLimits, find_pairs
from .strict_config import StrictConfig, check_trait_names

CUTS_KEY = "pairdiff_cuts"
# An observation's attribute: the operator that has yet to change its samples, in finalize.
UNFINISHED = "_pairdiff_unfinished"


def record_cuts(obs: toast.Observation, reasons: dict[str, str]) -> None:
    """Keep why detectors were cut, for the report. The first reason given stands."""
    if reasons:
        obs[CUTS_KEY] = {**reasons, **obs.get(CUTS_KEY, {})}


def check_range(proposal: Any, low: float, high: float = np.inf, unit: Any = None) -> Any:
    """For trait validators: the proposed value, if it is None or within `low` and `high`."""
    value, name = proposal["value"], f"{type(proposal['owner']).__name__}.{proposal['trait'].name}"
    if value is None:
        return None
    if unit is not None and not u.Quantity(value).unit.is_equivalent(unit):
        raise traitlets.TraitError(f"{name} must be convertible to {unit}, not {value}")
    if not low <= (value if unit is None else value.to_value(unit)) <= high:
        span = f"at least {low:g}" if high == np.inf else f"between {low:g} and {high:g}"
        raise traitlets.TraitError(
            f"{name} must be {span}{f' {unit}' if unit else ''}, not {value}"
        )
    return value


def check_choice(proposal: Any, *choices: str) -> str:
    """For trait validators: the proposed value, if it is one of `choices`."""
    if proposal["value"] not in choices:
        raise traitlets.TraitError(
            f"{type(proposal['owner']).__name__}.{proposal['trait'].name} must be one of "
            f"{', '.join(map(repr, choices))}, not {proposal['value']!r}"
        )
    return proposal["value"]


@trait_docs
class PairOperator(StrictConfig, toast.ops.Operator):
    """Base class of the operators that handle detector pairs.

    Subclasses implement `_exec_observation`, which all ranks of a group call together, and
    may implement `_finish`, which all ranks of the job call together.
    """

    API = Int(0, help="Internal interface version for this operator")

    pair_keys = List(
        [], help="Focal plane columns that together identify a pair. Empty means work it out"
    )
    pair_mask = Int(defaults.det_mask_nonscience, help="Per-detector flag bits that cut a pair")
    max_separation = Quantity(
        None,
        allow_none=True,
        help="Cut pairs whose partners point further apart. None takes the PairLimits default",
    )
    max_angle_error = Quantity(
        None,
        allow_none=True,
        help="Cut pairs further from orthogonal. None takes the PairLimits default",
    )
    max_efficiency_mismatch = Float(
        None,
        allow_none=True,
        help="Cut pairs whose polarization efficiencies differ more. None takes the default",
    )

    @traitlets.validate("pair_mask", "max_efficiency_mismatch")
    def _check_pair_limit(self, proposal: Any) -> Any:
        return check_range(proposal, 0)

    @traitlets.validate("max_separation", "max_angle_error")
    def _check_pair_angle(self, proposal: Any) -> Any:
        return check_range(proposal, 0, 90, u.deg)

    def __init__(self, **kwargs: Any) -> None:
        check_trait_names(type(self), kwargs, type(self).__name__)
        super().__init__(**kwargs)
        self._held_error: Exception | None = None

    def _exec_observation(
        self, data: toast.Data, obs: toast.Observation, detectors: set[str] | None
    ) -> None:
        raise NotImplementedError

    def _start(self, data: toast.Data, detectors: set[str] | None) -> None:
        """Checks before each pass over observations, called by all ranks of a group."""

    def _finish(self, data: toast.Data) -> None:
        """Work that needs all groups."""

    def _discard(self) -> None:
        """Forget what `exec` gathered: `finalize` is over, or an error ended the run."""

    def _pairing(self, obs: toast.Observation) -> Pairing:
        limits = {
            "max_separation_rad": _radians(self.max_separation),
            "max_angle_error_rad": _radians(self.max_angle_error),
            "max_efficiency_mismatch": self.max_efficiency_mismatch,
        }
        return find_pairs(
            obs.telescope.focalplane.detector_data,
            tuple(self.pair_keys),
            PairLimits(**{name: limit for name, limit in limits.items() if limit is not None}),
        )

    def _exec(self, data: toast.Data, detectors: list[str] | None = None, **kwargs: Any) -> None:
        if self._held_error is not None:
            return
        world = data.comm.comm_world
        try:
            with parallel.abort_if_alone(world if data.comm.group_size > 1 else None):
                selected = self._selection(data, detectors)
                self._start(data, selected)
                for obs in list(data.obs):
                    self._refuse_unfinished(obs)
                    self._exec_observation(data, obs, selected)
        except Exception as error:
            self._discard()
            if data.comm.ngroups == 1:
                raise
            # Groups call exec unequally often, so the others can only be told in finalize.
            Logger.get().error(f"{self.name}: {error}")
            self._held_error = error

    def _refuse_unfinished(self, obs: toast.Observation) -> None:
        owner = getattr(obs, UNFINISHED, None)
        if owner is not None and owner is not self:
            with parallel.together(obs.comm.comm_group):
                raise ValueError(
                    f"{self.name} would read {obs.name} before {owner.name} applies its pooled "
                    "correction, which happens in finalize. Apply them one after the other, "
                    "not in one Pipeline."
                )

    def _finalize(self, data: toast.Data, **kwargs: Any) -> None:
        error, self._held_error = self._held_error, None
        try:
            parallel.share_error(data.comm.comm_world, error)
            with parallel.abort_if_alone(data.comm.comm_world):
                self._finish(data)
        finally:
            self._discard()

    def _selection(self, data: toast.Data, detectors: list[str] | None) -> set[str] | None:
        lists = parallel.allgather(data.comm.comm_group, detectors)
        if any(chosen is None for chosen in lists):
            return None
        with parallel.together(data.comm.comm_group):
            if max(len(chosen or ()) for chosen in lists) == 1:
                raise ValueError(
                    f"{self.name} needs both partners of a pair at once, but was given one "
                    "detector. Take it out of any Pipeline with detector_sets=['SINGLE']."
                )
        return {detector for chosen in lists for detector in chosen or ()}

    def _requires(self) -> dict[str, list[str]]:
        return {}

    def _provides(self) -> dict[str, list[str]]:
        return {}


def _radians(angle: u.Quantity | None) -> float | None:
    return None if angle is None else angle.to_value(u.rad)
