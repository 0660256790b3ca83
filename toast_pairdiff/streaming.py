"""The part that streaming operators share: running others on one observation after another."""

import contextlib
from collections.abc import Iterator
from typing import Any

import toast
import toast.ops
import traitlets
from toast.traits import List
from toast.utils import Logger

from .guard import abort_on_error
from .ops import CalibratePairs


@contextlib.contextmanager
def timed(operator: toast.ops.Operator) -> Iterator[None]:
    """Count the enclosed time under the operator's name in TOAST's timing file."""
    timers = toast.timing.GlobalTimers.get()
    label = f"{operator.name} ({type(operator).__name__})"
    if operator.enabled:
        timers.start(label)
    try:
        yield
    finally:
        if operator.enabled:
            timers.stop(label)


def operator_list(proposal: dict[str, Any]) -> list[toast.ops.Operator]:
    """For trait validators: the proposed list, if it holds only operators."""
    for item in proposal["value"]:
        if not isinstance(item, toast.ops.Operator):
            raise traitlets.TraitError(
                f"trait '{proposal['trait'].name}' must list operators, "
                f"such as '@config:/operators/pd', but it has {item!r}"
            )
    return proposal["value"]


class Streaming(traitlets.HasTraits):
    """Mixin for operators that hand each observation to `operators`, and finalize them last."""

    name: str
    operators = List([], help="Operators that are executed on each observation, then finalized")

    @traitlets.validate("operators")
    def _check_operators(self, proposal: dict[str, Any]) -> list[toast.ops.Operator]:
        for operator in operator_list(proposal):
            pools = isinstance(operator, CalibratePairs) and not operator.per_observation
            if pools and operator.correct and operator.enabled:
                raise traitlets.TraitError(
                    f"{operator.name} cannot correct streamed observations with pooled gains, "
                    "which are known only at the end: set per_observation=True or correct=False"
                )
        return proposal["value"]

    def _guard(self, data: toast.Data) -> contextlib.AbstractContextManager[None]:
        """Other groups would learn of an error only after their last observation, or never."""
        return abort_on_error(data.comm.comm_world)

    def _announce(self, data: toast.Data, index: int, count: int, name: str) -> None:
        message = f"Group {data.comm.group} begins observation {index + 1} of {count}: {name}"
        Logger.get().info_rank(message, comm=data.comm.comm_group)

    def _process(self, view: toast.Data, detectors: list[str] | None) -> None:
        for operator in self.operators:
            with timed(operator):
                operator.exec(view, detectors=detectors)
            # The operators on pairs hold an error back until finalize, when all groups meet.
            if (error := getattr(operator, "_held_error", None)) is not None:
                raise error

    def _finalize(self, data: toast.Data, **kwargs: Any) -> None:
        for operator in self.operators:
            with timed(operator):
                operator.finalize(data)

    def _requires(self) -> dict[str, list[str]]:
        return {}

    def _provides(self) -> dict[str, list[str]]:
        return {}
