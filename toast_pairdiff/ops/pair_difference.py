"""Replace each pair of detectors by its half difference."""

import copy
from functools import partial

import numpy as np
import toast
import traitlets
from toast.noise import Noise
from toast.observation import default_values as defaults
from toast.observation_dist import DistDetSamp
from toast.traits import Bool, Int, Unicode, trait_docs
from toast.utils import Logger

from ..pairs import Pair, Pairing
from ..parallel import together
from .base import PairOperator, check_range, record_cuts
from .differencing.focalplane import PseudoDetector, pseudo_focalplane
from .differencing.layout import DifferencingLoader, Layout
from .differencing.noise import fetch_components, pseudo_noise, silent_noise
from .differencing.samples import PairReader, grid_rows, merge_dicts
from .metadata import FORMAT_KEY, FORMAT_VERSION, check_format, detector_flags, split_keys


@trait_docs
class PairDifference(PairOperator):
    """Replace the detectors of each observation, in place, by (A − B)/2 pseudo-detectors.

    A pseudo-detector is named "<A>-<B>". It has float64 data, the flags of both partners, their
    combined noise model, and the angle and efficiency for which stock StokesWeights gives
    (w_A − w_B)/2 in Q and U. It sees no intensity, so map it in mode "QU". The focal plane gains
    the columns `pair_a`, `pair_b` and `pair_role`.

    Unpaired detectors and cut pairs are removed, with the reasons in `obs["pairdiff_cuts"]`; if
    every pair is cut, they stay, flagged invalid. Detector data that the traits do not name, and
    shared data with one entry per detector, are removed too.
    """

    det_data = Unicode(
        defaults.det_data,
        help="Observation detdata key to difference; separate several with ';'. A pair is cut if "
        "exactly one partner is constant in the first, or if any has an unflagged NaN",
    )
    det_flags = Unicode(
        defaults.det_flags,
        allow_none=True,
        help="Observation detdata key of the sample flags to merge; None if there are none",
    )
    det_flag_mask = Int(
        defaults.det_mask_nonscience,
        help="Bits of det_flags that exempt a sample from the search for dead partners and NaNs",
    )
    shared_flags = Unicode(
        defaults.shared_flags,
        allow_none=True,
        help="Observation shared key of the telescope flags; None if there are none",
    )
    shared_flag_mask = Int(
        defaults.shared_mask_nonscience,
        help="Bits of shared_flags that exempt a sample from the search for dead partners and NaNs",
    )
    view = Unicode(
        None,
        allow_none=True,
        help="Intervals in which to look for dead partners and NaNs; all samples are differenced",
    )
    hwp_angle = Unicode(
        defaults.hwp_angle,
        allow_none=True,
        help="Observation shared key of the HWP angle, or None. If an observation has it, the "
        "efficiency is the one behind a HWP, which differs only if gamma disagrees with quat",
    )
    noise_model = Unicode(
        None,
        allow_none=True,
        help="Observation keys of the noise models to convert, separated by ';', while others are "
        "removed; None converts every model",
    )
    cal = Unicode(
        None,
        allow_none=True,
        help="Observation key of a {detector: calibration} dictionary, as in StokesWeights. Each "
        "partner is divided by its own, and the pseudo-detectors get 1",
    )
    keep_sum = Bool(False, help="If True, also keep (A + B)/2, as a pseudo-detector '<A>+<B>'")

    @traitlets.validate("det_flag_mask", "shared_flag_mask")
    def _check_flag_mask(self, proposal: dict) -> int:
        return check_range(proposal, 0, 255)

    def _exec_observation(
        self, data: toast.Data, obs: toast.Observation, detectors: set[str] | None
    ) -> None:
        comm = obs.comm.comm_group
        reader = PairReader(split_keys(self.det_data), self.det_flags)
        with together(comm):
            self._check_inputs(obs, reader)
            pairing = self._pairing(obs)
            pairs = self._present_pairs(obs, pairing)
            usable = self._usable_samples(obs)
            local_cal = self._local_calibration(obs)
        flags = detector_flags(obs)
        cal = merge_dicts(comm, local_cal)
        cut = self._cut_beforehand(pairs, detectors, flags, cal, reader.absent(obs))
        cut |= reader.faults(obs, [p for p in pairs if p not in cut], usable, self.det_flag_mask)

        live = self._streams([pair for pair in pairs if pair not in cut], cal)
        # TOAST cannot hold an observation without detectors.
        streams = live or self._streams(pairs, {})
        with together(comm):
            telescope = self._telescope(obs, streams)
            dist = _distribute(obs, streams)
        models = {key: _convert(obs, key, streams, dist, bool(live)) for key in self._models(obs)}
        difference = partial(reader.combine, streams=live, dist=dist)
        local = set(dist.dets[obs.comm.group_rank])
        invalid = 0 if live else defaults.det_mask_invalid
        merged_flags = {
            s.name: flags[s.pair.a] | flags[s.pair.b] | invalid for s in streams if s.name in local
        }
        layout = Layout(telescope, dist, difference(obs), merged_flags)

        # Nothing has changed up to here, so an error leaves the observation as it was.
        self._replace_metadata(obs, models, streams)
        record_cuts(obs, _reasons(obs, pairing, cut))
        self._remove_stale(obs, layout)
        original = layout.swap_into(obs)
        if hasattr(obs, "loader"):
            obs.loader = DifferencingLoader(obs.loader, original, difference)
        else:
            original.detdata.clear()

    def _check_inputs(self, obs: toast.Observation, reader: PairReader) -> None:
        check_format(obs)
        if "pair_role" in obs.telescope.focalplane.detector_data.colnames:
            raise ValueError(f"Observation {obs.name} is already pair-differenced")
        needed = [
            ("shared_flags", self.shared_flags, obs.shared),
            ("view", self.view and self.view.removeprefix("~"), obs.intervals),
            ("cal", self.cal, obs),
            *(("noise_model", key, obs) for key in self._models(obs)),
        ]
        if self.hwp_angle != defaults.hwp_angle:
            needed.append(("hwp_angle", self.hwp_angle, obs.shared))
        if obs.local_detectors:
            needed += [("det_data", key, obs.detdata) for key in reader.keys]
            needed.append(("det_flags", self.det_flags, obs.detdata))
        for trait, key, store in needed:
            if key is not None and key not in store:
                raise KeyError(f"Observation {obs.name} has no {trait} '{key}'")
        for key in self._models(obs):
            if not isinstance(obs[key], Noise):
                raise ValueError(f"'{key}' of observation {obs.name} is not a TOAST noise model")
        for key in reader.keys:
            if key in obs.detdata and len(obs.detdata[key].detector_shape) != 1:
                raise ValueError(f"det_data '{key}' has several values per sample")
        if self.det_flags in obs.detdata and obs.detdata[self.det_flags].dtype.kind not in "iu":
            raise ValueError(f"det_flags '{self.det_flags}' does not hold integers")

    def _models(self, obs: toast.Observation) -> list[str]:
        if self.noise_model is not None:
            return split_keys(self.noise_model)
        return sorted(key for key, value in obs.items() if isinstance(value, Noise))

    @staticmethod
    def _present_pairs(obs: toast.Observation, pairing: Pairing) -> list[Pair]:
        """The pairs among the observation's detectors, in their order, so that few change rank."""
        position = {name: index for index, name in enumerate(obs.all_detectors)}
        pairs = [pair for pair in pairing.pairs if pair.a in position and pair.b in position]
        if not pairs:
            reasons = list(_reasons(obs, pairing, {}).items())[:3]
            examples = "; ".join(f"{name}: {reason}" for name, reason in reasons)
            raise ValueError(f"Observation {obs.name} has no pairs to difference ({examples})")
        return sorted(pairs, key=lambda pair: position[pair.a])

    def _usable_samples(self, obs: toast.Observation) -> np.ndarray:
        # Not obs.view[None]: Observation.duplicate leaves that view empty.
        usable = np.full(obs.n_local_samples, self.view is None)
        for samples in obs.view[self.view] if self.view else ():
            usable[samples] = True
        if self.shared_flags is not None:
            usable &= obs.shared[self.shared_flags].data & self.shared_flag_mask == 0
        return usable

    def _local_calibration(self, obs: toast.Observation) -> dict[str, float]:
        if self.cal is None:
            return dict.fromkeys(obs.local_detectors, 1.0)
        cal = obs[self.cal]
        return {name: float(cal[name]) for name in obs.local_detectors if name in cal}

    def _cut_beforehand(
        self,
        pairs: list[Pair],
        selected: set[str] | None,
        flags: dict[str, int],
        cal: dict[str, float],
        absent: dict[str, str],
    ) -> dict[Pair, str]:
        """The pairs that are cut without a look at their samples."""

        def reason(name: str) -> str:
            if selected is not None and name not in selected:
                return f"{name} is not among the selected detectors"
            if flags[name] & self.pair_mask:
                return f"{name} is flagged (detector flag {flags[name]})"
            if name in absent:
                return f"{name} has no data in '{absent[name]}'"
            if not np.isfinite(cal.get(name, np.nan)) or cal[name] == 0:
                return f"{name} has no usable calibration in '{self.cal}'"
            return ""

        return {pair: why for pair in pairs if (why := reason(pair.a) or reason(pair.b))}

    def _streams(self, pairs: list[Pair], cal: dict[str, float]) -> list[PseudoDetector]:
        return [
            PseudoDetector(pair, sign, cal.get(pair.a, 1.0), cal.get(pair.b, 1.0))
            for pair in pairs
            for sign in ((-1, 1) if self.keep_sum else (-1,))
        ]

    def _telescope(self, obs: toast.Observation, streams: list[PseudoDetector]) -> toast.Telescope:
        telescope = copy.copy(obs.telescope)  # Other observations may share the original.
        has_hwp = self.hwp_angle in obs.shared
        telescope.focalplane = pseudo_focalplane(telescope.focalplane, streams, has_hwp)
        return telescope

    def _replace_metadata(
        self, obs: toast.Observation, models: dict[str, Noise], streams: list[PseudoDetector]
    ) -> None:
        for key in [key for key, value in obs.items() if isinstance(value, Noise)]:
            del obs[key]
        obs.update(models)
        if self.cal is not None:
            obs[self.cal] = {stream.name: 1.0 for stream in streams}
        obs[FORMAT_KEY] = FORMAT_VERSION

    def _remove_stale(self, obs: toast.Observation, layout: Layout) -> None:
        per_detector = [key for key in obs.shared if obs.shared.comm_type(key) == "row"]
        for key in per_detector:
            del obs.shared[key]
        removed = [key for key in obs.detdata if key not in layout.detdata] + per_detector
        if removed and obs.comm.group_rank == 0:
            Logger.get().info(
                f"{self.name}: removed {', '.join(removed)} from {obs.name}, as they describe "
                "the original detectors"
            )

    def _requires(self) -> dict[str, list[str]]:
        return {
            "detdata": [key for key in [*split_keys(self.det_data), self.det_flags] if key],
            "shared": [self.shared_flags] if self.shared_flags else [],
            "meta": [key for key in [self.cal, *split_keys(self.noise_model or "")] if key],
            "intervals": [self.view] if self.view else [],
        }

    def _provides(self) -> dict[str, list[str]]:
        return {"detdata": self._requires()["detdata"], "meta": self._requires()["meta"]}


def _distribute(obs: toast.Observation, streams: list[PseudoDetector]) -> DistDetSamp:
    """The same process grid and samples; a pair's streams join the detector set of its A."""
    set_of = {name: index for index, names in enumerate(obs.all_detector_sets) for name in names}
    sets: dict[int, list[str]] = {}
    for stream in streams:
        sets.setdefault(set_of[stream.pair.a], []).append(stream.name)
    return DistDetSamp(
        obs.n_all_samples,
        [stream.name for stream in streams],
        obs.all_sample_sets,
        list(sets.values()),
        obs.comm,
        obs.dist.process_rows,
    )


def _convert(
    obs: toast.Observation, key: str, streams: list[PseudoDetector], dist: DistDetSamp, live: bool
) -> Noise:
    """The model under `key` for this rank's streams. Collective."""
    rows = grid_rows(dist)
    local = [stream for stream in streams if rows[stream.name] == obs.comm_col_rank]
    if not live:
        return silent_noise(local, obs.telescope.focalplane.sample_rate)
    wanted_by = {name: rows[s.name] for s in streams for name in (s.pair.a, s.pair.b)}
    components = fetch_components(obs[key], obs.local_detectors, wanted_by, obs.comm_col)
    with together(obs.comm.comm_group):
        missing = [name for s in local for name in (s.pair.a, s.pair.b) if not components.get(name)]
        if missing:
            raise ValueError(
                f"Noise model '{key}' of observation {obs.name} does not cover {missing[0]}. Flag "
                "that detector, or set noise_model to the models that should be converted."
            )
        return pseudo_noise(local, components)


def _reasons(obs: toast.Observation, pairing: Pairing, cut: dict[Pair, str]) -> dict[str, str]:
    """Why each of the observation's detectors that is left out is left out."""
    present = set(obs.all_detectors)
    reasons = dict(pairing.unpaired)
    for pair in pairing.pairs:
        if pair in cut:
            reasons[pair.a] = reasons[pair.b] = cut[pair]
        elif not {pair.a, pair.b} <= present:
            reasons[pair.a] = reasons[pair.b] = "its partner is not in the observation"
    return {name: reason for name, reason in reasons.items() if name in present}
