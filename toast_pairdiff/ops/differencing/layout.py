"""Change which detectors an observation has, keeping the object that the user holds.

Replacing the entry of `data.obs` would be lost on a selection of the data, such as the ones that
`load_exec` makes. TOAST has no public way to do this, so this module sets two private attributes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import toast
from toast.observation_data import DetDataManager
from toast.observation_dist import DistDetSamp


@dataclass
class Layout:
    """All of an observation that depends on its detectors. The process grid never changes."""

    telescope: toast.Telescope
    dist: DistDetSamp
    detdata: DetDataManager
    detector_flags: dict[str, int]

    def swap_into(self, obs: toast.Observation) -> "Layout":
        """Give the observation this layout and return the one it had."""
        previous = Layout(obs.telescope, obs.dist, obs.detdata, obs.local_detector_flags)
        obs._telescope, obs._detflags = self.telescope, self.detector_flags
        obs.dist, obs.detdata = self.dist, self.detdata
        obs.shared.dist, obs.shared.n_detectors = self.dist, len(obs.local_detectors)
        return previous


class DifferencingLoader:
    """Lets a loader that knows only the original detectors serve a differenced observation."""

    def __init__(
        self,
        loader: Any,
        original: Layout,
        difference: Callable[[toast.Observation], DetDataManager],
    ) -> None:
        self._loader = loader
        self._original = original
        self._difference = difference

    def load(self, obs: toast.Observation) -> None:
        differenced = self._original.swap_into(obs)
        try:
            self._loader.load(obs)
            differenced.detdata = self._difference(obs)
        finally:
            self._original = differenced.swap_into(obs)

    def unload(self, obs: toast.Observation) -> None:
        obs.detdata.clear()
        obs.detdata = DetDataManager(obs.dist)
        differenced = self._original.swap_into(obs)
        try:
            self._loader.unload(obs)
        finally:
            self._original = differenced.swap_into(obs)
