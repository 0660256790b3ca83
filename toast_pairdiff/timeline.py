"""Good samples and gaps.

Streams are stored compact: good samples only, end to end. For an FFT they are laid out on a
circle that starts at the first good sample, so that each run of good samples is followed by one
gap, and the last gap, the padding, leads back to the start.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ._jit import inline, kernel

# A short gap needs no long average, and this keeps the cost of many short gaps bounded.
WINDOW_PER_GAP_SAMPLE = 64


class Bridge(NamedTuple):
    """How to fill gaps: a line that joins the means of `window` good samples on either side.

    A window of 0 fills with zeros. A `curved` line is a cubic that matches the slopes too.
    """

    window: int = 0
    curved: bool = False


@dataclass(frozen=True, eq=False)
class GoodRuns:
    """The half-open sample ranges that hold good data, in a scan of `n_samples`."""

    starts: np.ndarray
    stops: np.ndarray
    n_samples: int
    n_good: int

    @classmethod
    def from_mask(cls, good: np.ndarray) -> "GoodRuns":
        edges = np.flatnonzero(np.diff(good, prepend=False, append=False))
        starts, stops = edges[0::2].copy(), edges[1::2].copy()
        return cls(starts, stops, good.size, int((stops - starts).sum()))

    @property
    def span(self) -> int:
        """The number of samples from the first good one to the last."""
        return int(self.stops[-1] - self.starts[0])

    def mask(self) -> np.ndarray:
        return _scatter(self.starts, self.stops, np.ones(self.n_good, bool), self.n_samples)

    def compact(self, values: np.ndarray) -> np.ndarray:
        """The good samples of a whole-scan array."""
        return _gather(self.starts, self.stops, values, self.n_good)

    def keeping(self, keep: np.ndarray) -> "GoodRuns":
        """The runs that remain of the compact samples marked in `keep`."""
        return GoodRuns.from_mask(_scatter(self.starts, self.stops, keep, self.n_samples))

    def lay_out(self, compact: np.ndarray, bridge: Bridge, circle: np.ndarray) -> None:
        """Write `compact` to `circle`, and bridge its gaps."""
        _lay_out(self.starts, self.stops, compact, *bridge, circle)

    def collect(self, circle: np.ndarray, bridge: Bridge, compact: np.ndarray) -> None:
        """The transpose of `lay_out`."""
        _collect(self.starts, self.stops, circle, *bridge, compact)

    def add_to_gaps(self, values: np.ndarray, circle: np.ndarray) -> None:
        _move_gaps(self.starts, self.stops, values, circle, True)

    def read_gaps(self, circle: np.ndarray, values: np.ndarray) -> None:
        _move_gaps(self.starts, self.stops, values, circle, False)

    def gap_lengths(self, circle_length: int) -> np.ndarray:
        return np.append(self.starts[1:], self.starts[0] + circle_length) - self.stops


@inline
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for i in range(target.size):  # Much faster in numba than slice assignment.
        target[i] = source[i]


@kernel
def _gather(starts: np.ndarray, stops: np.ndarray, values: np.ndarray, n_good: int) -> np.ndarray:
    compact = np.empty(n_good, values.dtype)
    done = 0
    for run in range(starts.size):
        length = stops[run] - starts[run]
        _copy(values[starts[run] : stops[run]], compact[done : done + length])
        done += length
    return compact


@kernel
def _scatter(starts: np.ndarray, stops: np.ndarray, compact: np.ndarray, n: int) -> np.ndarray:
    values = np.zeros(n, compact.dtype)
    done = 0
    for run in range(starts.size):
        length = stops[run] - starts[run]
        _copy(compact[done : done + length], values[starts[run] : stops[run]])
        done += length
    return values


@inline
def _gap_after(run: int, starts: np.ndarray, stops: np.ndarray, circle: np.ndarray) -> np.ndarray:
    end = starts[run + 1] - starts[0] if run + 1 < starts.size else circle.size
    return circle[stops[run] - starts[0] : end]


@inline
def _windows(
    run: int,
    starts: np.ndarray,
    stops: np.ndarray,
    done: int,
    n_good: int,
    width: int,
    curved: bool,
) -> tuple[int, int, int, int]:
    """Where the windows around a gap begin: far and near before it, then near and far after it.

    A far window, which gives the slope, is -1 unless the run has room for it.
    """
    following = (run + 1) % starts.size
    # Near the ends of a stream the windows shift rather than shrink, to stay as quiet.
    before, after = max(0, done - width), min(done % n_good, n_good - width)
    far_before = before - width if curved and stops[run] - starts[run] >= 2 * width else -1
    far_after = (
        after + width if curved and stops[following] - starts[following] >= 2 * width else -1
    )
    return far_before, before, after, far_after


@inline
def _mean(values: np.ndarray, first: int, width: int) -> float:
    summed = 0.0
    for i in range(width):
        summed += values[np.uint64(first + i)]
    return summed / width


@inline
def _add(amount: float, values: np.ndarray, first: int, width: int) -> None:
    for i in range(width):
        values[np.uint64(first + i)] += amount / width


@kernel
def _lay_out(
    starts: np.ndarray,
    stops: np.ndarray,
    compact: np.ndarray,
    window: int,
    curved: bool,
    circle: np.ndarray,
) -> None:
    done = 0
    for run in range(starts.size):
        length = stops[run] - starts[run]
        _copy(compact[done : done + length], circle[starts[run] - starts[0] :][:length])
        done += length
        gap = _gap_after(run, starts, stops, circle)
        width = min(window, WINDOW_PER_GAP_SAMPLE * gap.size, compact.size)
        if width == 0:
            gap[:] = 0
            continue
        far_before, before, after, far_after = _windows(
            run, starts, stops, done, compact.size, width, curved
        )
        left, right = _mean(compact, before, width), _mean(compact, after, width)
        rise, reach = right - left, gap.size + width
        bend_left = bend_right = 0.0
        if far_before >= 0:
            bend_left = (left - _mean(compact, far_before, width)) * reach / width - rise
        if far_after >= 0:
            bend_right = (_mean(compact, far_after, width) - right) * reach / width - rise
        for i in range(gap.size):
            x = (i + (width + 1) / 2) * (1 / reach)
            gap[i] = left + x * (rise + (1 - x) * ((1 - x) * bend_left - x * bend_right))


@kernel
def _collect(
    starts: np.ndarray,
    stops: np.ndarray,
    circle: np.ndarray,
    window: int,
    curved: bool,
    compact: np.ndarray,
) -> None:
    done = 0
    for run in range(starts.size):
        length = stops[run] - starts[run]
        _copy(circle[starts[run] - starts[0] :], compact[done : done + length])
        done += length
    done = 0
    for run in range(starts.size):
        done += stops[run] - starts[run]
        gap = _gap_after(run, starts, stops, circle)
        width = min(window, WINDOW_PER_GAP_SAMPLE * gap.size, compact.size)
        if width == 0:
            continue
        far_before, before, after, far_after = _windows(
            run, starts, stops, done, compact.size, width, curved
        )
        reach = gap.size + width
        left = right = rise = bend_left = bend_right = 0.0
        for i in range(gap.size):
            x = (i + (width + 1) / 2) * (1 / reach)
            left += gap[i]
            rise += gap[i] * x
            bend_left += gap[i] * x * (1 - x) ** 2
            bend_right -= gap[i] * x * x * (1 - x)
        if far_before >= 0:
            _add(-bend_left * reach / width, compact, far_before, width)
            left, rise = left + bend_left * reach / width, rise - bend_left
        if far_after >= 0:
            _add(bend_right * reach / width, compact, far_after, width)
            right, rise = right - bend_right * reach / width, rise - bend_right
        _add(left - rise, compact, before, width)
        _add(right + rise, compact, after, width)


@kernel
def _move_gaps(
    starts: np.ndarray, stops: np.ndarray, values: np.ndarray, circle: np.ndarray, add: bool
) -> None:
    done = 0
    for run in range(starts.size):
        gap = _gap_after(run, starts, stops, circle)
        part = values[done : done + gap.size]
        if add:
            for i in range(gap.size):
                gap[i] += part[i]
        else:
            _copy(gap, part)
        done += gap.size
