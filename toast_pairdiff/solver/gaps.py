"""A preconditioner for the unknown values in a stream's gaps.

The inverse of the weights within a gap is the covariance of the noise there, given the good
samples around it. Its red part is close to that of noise pinned to zero one averaging window
beyond each end. With the spectrum written as a sum of terms 1/(pole + L), where L is the second
difference, that takes a few tridiagonal solves, for a gap of any length. Steep spectra need the
squares of those terms too, and a second pin at each end, since the good samples also fix a slope.
"""

import numpy as np
import scipy.optimize

from .._jit import inline, kernel
from .blocks import Block

_MILD_POLES, _STEEP_POLES = 4, 8
_STEEP = 100.0  # how much a spectrum must rise, within the longest gap, to count as steep


class GapPreconditioner:
    def __init__(self, block: Block, stream: int, window: int, scale: float) -> None:
        self._lengths = block.runs.gap_lengths(block.weights.fft_length)
        self._window = int(np.clip(window, 1, self._lengths.max()))
        lowest = 1 / (2 * self._lengths.max() + 4 * self._window)
        cycles = np.geomspace(lowest, 0.5, 40)
        weights = scale * block.weights.at(cycles)[stream, stream]
        steep = weights.max() > _STEEP * weights[0]
        knee = cycles[np.argmax(weights >= 0.8 * weights.max())]
        n_poles = _STEEP_POLES if steep else _MILD_POLES
        self._poles = _second_difference(np.geomspace(lowest / 2, knee, n_poles))
        terms = 1 / (self._poles + _second_difference(cycles)[:, None])
        design = np.hstack([np.ones((cycles.size, 1)), terms, terms**2][: 2 + steep])
        design *= weights[:, None]
        norms = design.max(axis=0)
        fitted = scipy.optimize.nnls(design / norms, np.ones(cycles.size), maxiter=1000)[0] / norms
        self._white = max(fitted[0], 0.1 / weights.max())
        self._factors = fitted[1:].reshape(-1, n_poles)
        if np.count_nonzero(self._factors.any(axis=0)) <= 4:  # The fit leaves many poles out.
            used = np.argsort(~self._factors.any(axis=0), kind="stable")[:4]
            self._poles, self._factors = self._poles[used], self._factors[:, used].copy()
        self._by_length = np.argsort(self._lengths) if steep else None

    def apply(self, residual: np.ndarray, out: np.ndarray) -> None:
        model = self._window, self._white, self._poles, self._factors
        if self._by_length is None:
            _apply_mild(self._lengths, *model, residual, out)
        else:
            _apply_steep(self._lengths, self._by_length, *model, residual, out)


def _second_difference(cycles: np.ndarray) -> np.ndarray:
    return 4 * np.sin(np.pi * cycles) ** 2


@inline
def _pivots(poles: np.ndarray, length: int) -> np.ndarray:
    """For each four poles, the inverse pivots of each elimination step, the same for any length."""
    pivots = np.empty((poles.size // 4, length + 1, 4))
    for group in range(len(pivots)):
        rows = pivots[group]
        pa, pb, pc, pd = 2 + poles[4 * group : 4 * group + 4]
        a = b = c = d = 0.0
        for i in range(length + 1):
            rows[i, 0], rows[i, 1], rows[i, 2], rows[i, 3] = a, b, c, d
            a, b, c, d = 1 / (pa - a), 1 / (pb - b), 1 / (pc - c), 1 / (pd - d)
    return pivots


@kernel
def _apply_mild(
    lengths: np.ndarray,
    window: int,
    white: float,
    poles: np.ndarray,
    factors: np.ndarray,
    residual: np.ndarray,
    out: np.ndarray,
) -> None:
    """The four poles are written out to stay in registers. The margins cost only two pivots."""
    pivots, work = _pivots(poles, lengths.max() + window)[0], np.empty((lengths.max(), 4))
    fa, fb, fc, fd = factors[0, 0], factors[0, 1], factors[0, 2], factors[0, 3]
    done = 0
    for length in lengths:
        source, target = residual[done : done + length], out[done : done + length]
        done += length
        rows, last = pivots[window + 1 :], length - 1
        a = b = c = d = 0.0
        for i in range(length):
            a, b = (a + source[i]) * rows[i, 0], (b + source[i]) * rows[i, 1]
            c, d = (c + source[i]) * rows[i, 2], (d + source[i]) * rows[i, 3]
            work[i, 0], work[i, 1], work[i, 2], work[i, 3] = a, b, c, d
        for k in range(_MILD_POLES):
            work[last, k] /= 1 - rows[last, k] * pivots[window, k]
        a = b = c = d = 0.0
        for step in range(length):
            i = np.uint64(last - step)  # type: ignore[assignment]
            a, b = work[i, 0] + a * rows[i, 0], work[i, 1] + b * rows[i, 1]
            c, d = work[i, 2] + c * rows[i, 2], work[i, 3] + d * rows[i, 3]
            target[i] = white * source[i] + fa * a + fb * b + fc * c + fd * d


@kernel
def _red_covariance(
    pivots: np.ndarray, factors: np.ndarray, values: np.ndarray, work: np.ndarray, out: np.ndarray
) -> None:
    """Multiply `values` by the red covariance pinned just beyond their ends, four poles a time."""
    n = values.size
    out[:n] = 0.0
    for group in range(len(pivots)):
        rows = pivots[group, 1:]
        fa, fb, fc, fd = factors[1, 4 * group : 4 * group + 4]
        a = b = c = d = 0.0
        for i in range(n):
            a, b = (a + values[i]) * rows[i, 0], (b + values[i]) * rows[i, 1]
            c, d = (c + values[i]) * rows[i, 2], (d + values[i]) * rows[i, 3]
            work[i, 0], work[i, 1], work[i, 2], work[i, 3] = a, b, c, d
        ga, gb, gc, gd = factors[0, 4 * group : 4 * group + 4]
        a = b = c = d = 0.0
        for step in range(n):
            i = np.uint64(n - 1 - step)  # type: ignore[assignment]
            a, b = work[i, 0] + a * rows[i, 0], work[i, 1] + b * rows[i, 1]
            c, d = work[i, 2] + c * rows[i, 2], work[i, 3] + d * rows[i, 3]
            work[i, 0], work[i, 1] = fa * a + ga * values[i], fb * b + gb * values[i]
            work[i, 2], work[i, 3] = fc * c + gc * values[i], fd * d + gd * values[i]
        a = b = c = d = 0.0
        for i in range(n):
            a, b = (a + work[i, 0]) * rows[i, 0], (b + work[i, 1]) * rows[i, 1]
            c, d = (c + work[i, 2]) * rows[i, 2], (d + work[i, 3]) * rows[i, 3]
            work[i, 0], work[i, 1], work[i, 2], work[i, 3] = a, b, c, d
        a = b = c = d = 0.0
        for step in range(n):
            i = np.uint64(n - 1 - step)  # type: ignore[assignment]
            a, b = work[i, 0] + a * rows[i, 0], work[i, 1] + b * rows[i, 1]
            c, d = work[i, 2] + c * rows[i, 2], work[i, 3] + d * rows[i, 3]
            out[i] += a + b + c + d


@kernel
def _apply_steep(
    lengths: np.ndarray,
    by_length: np.ndarray,
    window: int,
    white: float,
    poles: np.ndarray,
    factors: np.ndarray,
    residual: np.ndarray,
    out: np.ndarray,
) -> None:
    """The red noise is pinned two windows away, and its mean over the nearer one is observed."""
    longest = lengths.max() + 4 * window
    pivots, work = _pivots(poles, longest), np.empty((longest, 4))
    red, pull, given = np.empty(longest), np.empty(longest), np.empty(longest)
    ends = np.cumsum(lengths)
    known_length, own, cross = -1, 0.0, 0.0
    for gap in by_length:
        length = lengths[gap]
        width = min(window, length)
        n = length + 4 * width
        if length != known_length:  # The covariance with the left window; the right mirrors it.
            given[:n] = 0.0
            given[width : 2 * width] = 1 / width
            _red_covariance(pivots, factors, given[:n], work, pull)
            own = pull[width : 2 * width].mean() + white / width
            cross, known_length = pull[n - 2 * width : n - width].mean(), length
        source, target = residual[ends[gap] - length : ends[gap]], out[ends[gap] - length :]
        given[:n] = 0.0
        padded, inside, left_pull = given[2 * width :], red[2 * width :], pull[2 * width :]
        for i in range(length):
            padded[i] = source[i]
        _red_covariance(pivots, factors, given[:n], work, red)
        left, right = red[width : 2 * width].mean(), red[n - 2 * width : n - width].mean()
        even, odd = (left + right) / (2 * (own + cross)), (left - right) / (2 * (own - cross))
        for i in range(length):
            explained = (even + odd) * left_pull[i] + (even - odd) * left_pull[length - 1 - i]
            target[i] = white * source[i] + inside[i] - explained
