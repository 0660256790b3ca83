"""Simulate a gain error between the partners of each pair."""

import toast
import traitlets
from toast.observation import default_values as defaults
from toast.traits import Bool, Float, Int, Unicode, trait_docs

from ..pairs import Pair
from ..parallel import together
from .base import PairOperator, check_range
from .draws import MAX_REALIZATION, truncated_normal
from .metadata import detector_flags, split_keys, store_record

# Keeps both gains positive.
_TRUNCATION = 1.8


@trait_docs
class GainMismatch(PairOperator):
    """Scale each pair's A by 1 + δ/2 and its B by 1 − δ/2, with δ drawn from N(0, dispersion²).

    δ depends only on the pair's name, the realization and, with `per_observation`, the session.
    Unpaired detectors and pairs cut by `pair_mask` are left alone.
    """

    det_data = Unicode(
        defaults.det_data,
        help="Observation detdata key to scale in place; separate several with ';'",
    )
    dispersion = Float(0.01, help="Standard deviation of δ, from 0 to 0.5 (0.01 is 1 percent)")
    realization = Int(0, help="Index of the random draw, from 0")
    per_observation = Bool(
        False,
        help="If True, draw δ afresh for each observing session; if False, a pair keeps its δ",
    )
    mismatch = Unicode("gain_mismatch", help="Observation key for the δ drawn: {pair name: δ}")

    @traitlets.validate("dispersion")
    def _check_dispersion(self, proposal: dict) -> float:
        return check_range(proposal, 0, 0.5)

    @traitlets.validate("realization")
    def _check_realization(self, proposal: dict) -> int:
        return check_range(proposal, 0, MAX_REALIZATION)

    def _exec_observation(
        self, data: toast.Data, obs: toast.Observation, detectors: set[str] | None
    ) -> None:
        flags = detector_flags(obs)
        keys = split_keys(self.det_data)
        with together(obs.comm.comm_group):
            for key in keys:
                self._check_data(obs, key)
            pairs = self._pairs_to_scale(obs, flags, detectors)
        deltas = self._draw(obs, pairs)
        gains = {pair.a: 1 + deltas[pair.name] / 2 for pair in pairs}
        gains |= {pair.b: 1 - deltas[pair.name] / 2 for pair in pairs}
        for key in keys:
            for name in obs.detdata[key].detectors:
                if name in gains and (detectors is None or name in detectors):
                    obs.detdata[key][name][:] *= gains[name]
        earlier = {} if detectors is None else obs.get(self.mismatch, {})
        store_record(obs, self.mismatch, earlier | deltas)

    @staticmethod
    def _check_data(obs: toast.Observation, key: str) -> None:
        if key not in obs.detdata:
            raise KeyError(f"Observation {obs.name} has no det_data '{key}'")
        if obs.detdata[key].dtype.kind != "f":
            raise ValueError(
                f"det_data '{key}' of observation {obs.name} is {obs.detdata[key].dtype}, which "
                "would round the gains away. Convert it to floating point first."
            )

    def _pairs_to_scale(
        self, obs: toast.Observation, flags: dict[str, int], selected: set[str] | None
    ) -> list[Pair]:
        pairs = self._pairing(obs).pairs
        if not pairs:
            raise ValueError(f"Observation {obs.name} has no pairs to give a gain mismatch")
        return [
            pair
            for pair in pairs
            if {pair.a, pair.b} <= flags.keys()
            and not (flags[pair.a] | flags[pair.b]) & self.pair_mask
            and (selected is None or pair.a in selected or pair.b in selected)
        ]

    def _draw(self, obs: toast.Observation, pairs: list[Pair]) -> dict[str, float]:
        names = [pair.name for pair in pairs]
        deltas = truncated_normal(
            names,
            1,
            self.dispersion,
            _TRUNCATION,
            purpose="GainMismatch",
            realization=self.realization,
            session_uid=obs.session.uid if self.per_observation else 0,
        )
        return dict(zip(names, deltas[:, 0].tolist(), strict=True))

    def _requires(self) -> dict[str, list[str]]:
        return {"detdata": split_keys(self.det_data)}

    def _provides(self) -> dict[str, list[str]]:
        return {"detdata": split_keys(self.det_data), "meta": [self.mismatch]}
