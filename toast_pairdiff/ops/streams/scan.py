"""The telescope data of one observation, whole on every rank."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import toast
from astropy import units as u
from toast.observation import default_values as defaults

from ... import parallel
from ..strict_config import suggestion

_SLOWEST_HWP_HZ = 0.01  # Anything slower is a stepped plate.


def require(obs: toast.Observation, store: Iterable[str], trait: str, key: str | None) -> None:
    """Raise unless `key`, the value of `trait`, is None or among the keys of `store`."""
    known = sorted(name for name in store if name is not None)
    if key is not None and key not in known:
        raise KeyError(
            f"Observation {obs.name} has no {trait} '{key}', only {known}.{suggestion(key, known)}"
        )


@dataclass(frozen=True, eq=False)
class Scan:
    """`good` marks the samples that shared flags and views let through."""

    name: str
    rate_hz: float
    good: np.ndarray
    shared: dict[str, np.ndarray]
    hwp_key: str | None

    @property
    def hwp_angle(self) -> np.ndarray | None:
        return None if self.hwp_key is None else self.shared[self.hwp_key]

    @cached_property
    def hwp_hz(self) -> float:
        """The plate's rotation frequency, either way round; 0 if it does not spin."""
        samples = np.flatnonzero(self.good)
        if self.hwp_angle is None or samples.size < 2:
            return 0.0
        strides = np.diff(samples)
        stride = strides.min()  # More than 1 only in a view of single samples.
        turns = np.diff(self.hwp_angle[samples])[strides == stride] / (2 * np.pi)
        steps = np.abs(turns - np.rint(turns)) / stride
        spinning = np.median(steps) * self.rate_hz > _SLOWEST_HWP_HZ
        return float(steps.mean() * self.rate_hz) if spinning else 0.0

    def moving_right(self, azimuth_key: str) -> np.ndarray:
        """Whether the azimuth increases, judged over half a second to ride out encoder noise."""
        samples = np.flatnonzero(self.good)
        right = np.zeros(self.good.size, bool)
        if samples.size:
            azimuth = np.unwrap(self.shared[azimuth_key][samples])
            later, earlier = (
                np.interp(samples + side * max(1.0, self.rate_hz / 4), samples, azimuth)
                for side in (1, -1)
            )
            right[samples] = later > earlier
        return right


def read_scan(
    obs: toast.Observation,
    flags: Sequence[tuple[str | None, int]],
    views: Sequence[str | None],
    shared: Sequence[tuple[str, str]],
    hwp_key: str | None,
) -> Scan:
    """Collective. `flags` holds (key, mask) items and `shared` holds (trait, key) items."""
    keys = [*shared, *([("hwp_angle", hwp_key)] if hwp_key is not None else [])]
    with parallel.together(obs.comm.comm_group):
        good = _local_good(obs, flags, views)
        for trait, key in keys:
            require(obs, obs.shared.keys(), trait, key)
            if not np.isfinite(obs.shared[key].data[good]).all():
                raise ValueError(f"{trait} '{key}' of observation {obs.name} has unflagged NaNs")
        rate_hz = _sample_rate(obs, good)

    def whole(local: np.ndarray) -> np.ndarray:
        pieces = parallel.allgather(obs.comm_row, local)
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)

    arrays = {key: whole(obs.shared[key].data) for _, key in keys}
    return Scan(obs.name, rate_hz, whole(good), arrays, hwp_key)


def _local_good(
    obs: toast.Observation, flags: Sequence[tuple[str | None, int]], views: Sequence[str | None]
) -> np.ndarray:
    good = np.ones(obs.n_local_samples, bool)
    for key, mask in flags:
        require(obs, obs.shared.keys(), "shared_flags", key)
        if key is not None:
            good &= unflagged(obs.shared[key].data, mask)
    for view in views:
        if view is not None:
            require(obs, obs.intervals.keys(), "view", view.removeprefix("~"))
            inside = np.zeros_like(good)
            for interval in obs.intervals[view.removeprefix("~")]:
                inside[interval.first : interval.last] = True
            good &= ~inside if view.startswith("~") else inside
    return good


def unflagged(flags: np.ndarray, mask: int) -> np.ndarray:
    return flags & np.array(mask).astype(flags.dtype) == 0


def _sample_rate(obs: toast.Observation, good: np.ndarray) -> float:
    rate_hz = float(obs.telescope.focalplane.sample_rate.to_value(u.Hz))
    joined = np.flatnonzero(good[1:] & good[:-1])[:1000]
    if defaults.times in obs.shared and joined.size:
        times = obs.shared[defaults.times].data
        step = np.median(times[joined + 1] - times[joined])
        if not abs(step * rate_hz - 1) < 0.05:
            raise ValueError(
                f"The focal plane of observation {obs.name} has a sample rate of {rate_hz:g} Hz, "
                f"but its time stamps are {step:g} s apart"
            )
    return rate_hz
