"""Good samples and gaps.

Streams are stored compact: good samples only, end to end. For an FFT they are laid out on a
circle that starts at the first good sample, so that each run of good samples is followed by one
gap, and the last gap, the padding, leads back to the start.
"""

from dataclasses import dataclass

import numpy as np

from ._jit import inline, kernel

# A short gap needs no long average, and this keeps the cost of many short gaps bounded.
WINDOW_PER_GAP_SAMPLE = 64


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

    def lay_out(self, compact: np.ndarray, window: int, circle: np.ndarray) -> None:
        """Write `compact` to `circle`, and bridge each gap with a straight line.

        The line joins the means of `window` good samples on either side; 0 fills with zeros.
        """
        _lay_out(self.starts, self.stops, compact, window, circle)

    def collect(self, circle: np.ndarray, window: int, compact: np.ndarray) -> None:
        """The transpose of `lay_out`."""
        _collect(self.starts, self.stops, circle, window, compact)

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
    compact: np.ndarray, done: int, window: int, gap_length: int
) -> tuple[np.ndarray, np.ndarray]:
    width = min(window, WINDOW_PER_GAP_SAMPLE * gap_length)
    resume = done if done < compact.size else 0
    return compact[max(0, done - width) : done], compact[resume : resume + width]


@inline
def _mean(values: np.ndarray) -> float:
    summed = 0.0
    for i in range(values.size):
        summed += values[i]
    return summed / values.size


@kernel
def _lay_out(
    starts: np.ndarray, stops: np.ndarray, compact: np.ndarray, window: int, circle: np.ndarray
) -> None:
    done = 0
    for run in range(starts.size):
        length = stops[run] - starts[run]
        _copy(compact[done : done + length], circle[starts[run] - starts[0] :][:length])
        done += length
        gap = _gap_after(run, starts, stops, circle)
        first = slope = 0.0
        if window > 0 and gap.size > 0:
            before, after = _windows(compact, done, window, gap.size)
            level = _mean(before)
            slope = (_mean(after) - level) / (gap.size + (before.size + after.size) / 2)
            first = level + slope * (before.size + 1) / 2
        for i in range(gap.size):
            gap[i] = first + slope * i


@kernel
def _collect(
    starts: np.ndarray, stops: np.ndarray, circle: np.ndarray, window: int, compact: np.ndarray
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
        if window == 0 or gap.size == 0:
            continue
        before, after = _windows(compact, done, window, gap.size)
        summed = moment = 0.0
        for i in range(gap.size):
            summed += gap[i]
            moment += gap[i] * np.float64(i)
        moment += summed * (before.size + 1) / 2
        moment /= gap.size + (before.size + after.size) / 2
        share_before, share_after = (summed - moment) / before.size, moment / after.size
        for i in range(before.size):
            before[i] += share_before
        for i in range(after.size):
            after[i] += share_after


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
