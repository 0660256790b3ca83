"""The second level of the sky's preconditioner: large scales, which 1/f weights barely constrain.

They are solved for directly, on a coarse grid of bounded size that every rank holds.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse

from .. import parallel
from .coverage import Coverage
from .drifts import drift_solver
from .laplacian import laplacian_solver
from .system import System

# The cell of each pixel on a grid `2**level` times coarser.
Coarsen = Callable[[np.ndarray, int], np.ndarray]

# Cells are limited by the samples on a rank, so that the coarse solve never costs much beside them.
_SPARSE_UNKNOWNS, _SAMPLES_PER_SPARSE_UNKNOWN = (60_000, 250_000), 100
_DENSE_UNKNOWNS = (800, 2_400)


class CoarseLevel:
    """Corrects the Stokes parameters `stokes`, a slice of the sky's columns."""

    def __init__(
        self, system: System, coverage: Coverage, coarsen: Coarsen, stokes: slice, steep: bool
    ) -> None:
        self._comm, self._stokes, self._n_owned = system.comm, stokes, system.shared.n_owned
        width = stokes.stop - stokes.start
        samples = parallel.total(self._comm, sum(block.runs.n_good for block in system.blocks))[0]
        samples /= parallel.size(self._comm)
        if steep:
            most = np.clip(samples / _SAMPLES_PER_SPARSE_UNKNOWN, *_SPARSE_UNKNOWNS) / width
        else:
            most = np.clip(np.sqrt(samples), *_DENSE_UNKNOWNS) / width
        cell, n_cells = _choose_cells(system, coverage, coarsen, most)
        solved = np.flatnonzero(coverage.hits)
        self._to_pixels = scipy.sparse.csr_array(
            (np.ones(solved.size), (solved, cell[solved])), shape=(cell.size, n_cells)
        )
        self._to_cells = self._to_pixels[: self._n_owned].T
        if steep:
            self._solve = laplacian_solver(system, cell, n_cells, stokes)
        else:
            white = parallel.total(self._comm, self._to_cells @ coverage.invcov[: self._n_owned])
            self._solve = drift_solver(system, cell, system.scale * white, stokes)
        self.bytes_per_call = 8 * n_cells * width

    def add(self, residual: np.ndarray, out: np.ndarray) -> None:
        local = self._to_cells @ residual[: self._n_owned, self._stokes]
        correction = self._solve(parallel.total(self._comm, local).ravel())
        out[:, self._stokes] += self._to_pixels @ correction.reshape(local.shape)


def _choose_cells(
    system: System, coverage: Coverage, coarsen: Coarsen, most: float
) -> tuple[np.ndarray, int]:
    """Each local pixel's cell, on the finest grid with at most `most` cells."""
    level = max(0, int(np.log(coverage.n_pixels / most) / np.log(4)))
    while True:
        labels = coarsen(system.shared.pixels, level)
        owned = np.unique(labels[: system.shared.n_owned])
        known = np.unique(np.concatenate(parallel.allgather(system.comm, owned)))
        if known.size <= most:
            return np.searchsorted(known, labels).astype(np.int32), known.size
        level += 1
