"""A preconditioner for the unknown values in a stream's gaps.

Within one gap the weights form a Toeplitz matrix, whose inverse is close to the noise covariance
pinned to zero at both ends. With the noise spectrum written as a sum of terms 1/(pole + L) and
their squares, where L is the second difference, that takes a few tridiagonal solves, for a gap
of any length.
"""

import numpy as np
import scipy.optimize

from .._jit import inline, kernel
from .blocks import Block

_N_POLES = 6
_STEEP = 100.0  # Spectra that rise less than this within a gap do without the squared terms.


class GapPreconditioner:
    def __init__(self, block: Block, stream: int, scale: float) -> None:
        self._lengths = block.runs.gap_lengths(block.weights.fft_length)
        lowest = 1 / (2 * self._lengths.max() + 2)
        cycles = np.geomspace(lowest, 0.5, 40)
        weights = scale * block.weights.at(cycles)[stream, stream]
        knee = cycles[np.argmax(weights >= 0.9 * weights.max())]
        self._poles = _second_difference(np.geomspace(lowest / 2, knee, _N_POLES))
        terms = 1 / (self._poles + _second_difference(cycles)[:, None])
        orders = [np.ones((cycles.size, 1)), terms]
        if weights.max() > _STEEP * weights[0]:
            orders.append(terms**2)
        design = np.hstack(orders) * weights[:, None]
        norms = design.max(axis=0)
        fitted = scipy.optimize.nnls(design / norms, np.ones(cycles.size), maxiter=1000)[0] / norms
        self._white = max(fitted[0], 0.1 / weights.max())
        self._factors = fitted[1:].reshape(-1, _N_POLES)

    def apply(self, residual: np.ndarray, out: np.ndarray) -> None:
        _apply(self._lengths, self._white, self._poles, self._factors, residual, out)


def _second_difference(cycles: np.ndarray) -> np.ndarray:
    return 4 * np.sin(np.pi * cycles) ** 2


@inline
def _solve(pivots: np.ndarray, work: np.ndarray, length: int) -> None:
    """Solve (pole + L) y = work[1 : length + 1] in place, for all poles side by side."""
    for i in range(1, length + 1):
        at = np.uint64(i)
        for k in range(_N_POLES):
            work[at, k] = (work[at, k] + work[at - np.uint64(1), k]) * pivots[at, k]
    for i in range(length - 1, 0, -1):
        at = np.uint64(i)
        for k in range(_N_POLES):
            work[at, k] += work[at + np.uint64(1), k] * pivots[at, k]


@kernel
def _apply(
    lengths: np.ndarray,
    white: float,
    poles: np.ndarray,
    factors: np.ndarray,
    residual: np.ndarray,
    out: np.ndarray,
) -> None:
    pivots, work = np.empty((lengths.max() + 1, _N_POLES)), np.empty((lengths.max() + 1, _N_POLES))
    pivots[0] = work[0] = 0.0
    for i in range(1, len(pivots)):
        for k in range(_N_POLES):
            pivots[i, k] = 1 / (2 + poles[k] - pivots[i - 1, k])
    done = 0
    for length in lengths:
        source, target = residual[done : done + length], out[done : done + length]
        rows = work[1:]
        for i in range(length):
            for k in range(_N_POLES):
                rows[i, k] = factors[-1, k] * source[i]
        _solve(pivots, work, length)
        if len(factors) == 2:
            for i in range(length):
                for k in range(_N_POLES):
                    rows[i, k] += factors[0, k] * source[i]
            _solve(pivots, work, length)
        for i in range(length):
            summed = white * source[i]
            for k in range(_N_POLES):
                summed += rows[i, k]
            target[i] = summed
        done += length
