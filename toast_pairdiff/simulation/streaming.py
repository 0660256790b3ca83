"""Simulation of each observation's detector data only while it is being processed."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import toast
import toast.ops
import traitlets
from toast.observation import default_values as defaults
from toast.traits import Int, List, Unicode, trait_docs

from ..streaming import Streaming, operator_list, timed
from .base import StrictTraits
from .groups import GroupView


class SimulationLoader:
    """A loader for `Operator.load_apply` that simulates the data instead of reading them.

    `load` creates zeroed `det_data` (several keys are separated by ";") and `det_flags`, then
    applies the operators in order. `unload` frees all detector data made since. Metadata, such as
    noise models, stay. Begin with `DefaultNoiseModel` if a later operator changes the model in
    place, so that loading twice gives the same data.
    """

    def __init__(
        self,
        operators: Sequence[toast.ops.Operator],
        det_data: str = defaults.det_data,
        det_flags: str = defaults.det_flags,
    ) -> None:
        self.operators = list(operators)
        self.det_data = det_data
        self.det_flags = det_flags
        self._group_view = GroupView()
        self._resident: set[str] = set()

    def attach(self, data: toast.Data) -> None:
        """Become the loader of every observation."""
        for obs in data.obs:
            obs.loader = self

    def load(self, obs: toast.Observation) -> None:
        self._resident = set(obs.detdata.keys())
        for key in self.det_data.split(";"):
            if key in self._resident:
                raise ValueError(
                    f"observation {obs.name} already holds '{key}', so it cannot be streamed: "
                    "create the observations with det_data=None"
                )
            obs.detdata.create(key, dtype=np.float64, units=defaults.det_data_units)
        obs.detdata.ensure(self.det_flags, dtype=np.uint8)
        allocated = set(obs.detdata.keys())
        view = self._group_view(obs)
        for operator in self.operators:
            with timed(operator):
                operator.apply(view)
        # One detector's pointing is left over, which a mapmaker could mistake for a cache.
        for operator in self.operators:
            for key in _pointing_keys(operator) & set(obs.detdata.keys()) - allocated:
                del obs.detdata[key]

    def unload(self, obs: toast.Observation) -> None:
        for key in set(obs.detdata.keys()) - self._resident:
            del obs.detdata[key]


def _pointing_keys(operator: toast.ops.Operator) -> set[str]:
    """The detector data keys of the pointing operators that this one refers to."""
    keys = set()
    for trait in ("pixel_pointing", "stokes_weights", "detector_pointing"):
        pointing = getattr(operator, trait, None)
        if pointing is not None:
            keys |= set(pointing.provides()["detdata"]) | _pointing_keys(pointing)
    return keys


@trait_docs
class StreamObservations(StrictTraits, Streaming, toast.ops.Operator):
    """Simulates, processes and frees one observation at a time, then finalizes the processing.

    This is `load_apply` with a `SimulationLoader`, as an operator that a config can name.
    """

    API = Int(0, help="Internal interface version for this operator")
    simulate = List([], help="Operators that are applied in turn to fill an observation")
    det_data = Unicode(defaults.det_data, help="Detector data keys to create, separated by ';'")
    det_flags = Unicode(defaults.det_flags, help="Detector flag key to create")

    @traitlets.validate("simulate")
    def _check_simulate(self, proposal: dict[str, Any]) -> list[toast.ops.Operator]:
        return operator_list(proposal)

    def _exec(self, data: toast.Data, detectors: list[str] | None = None, **kwargs: Any) -> None:
        loader = SimulationLoader(self.simulate, self.det_data, self.det_flags)
        with self._guard(data):
            for index, obs in enumerate(data.obs):
                self._announce(data, index, len(data.obs), obs.name)
                loader.load(obs)
                self._process(data.select(obs_index=index), detectors)
                loader.unload(obs)
