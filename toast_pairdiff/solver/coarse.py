"""The second level of the sky's preconditioner, for the large scales under steep weights.

Such weights are blind to slow signals and see a smooth sky only through its steps from pixel to
pixel. The system then resembles a graph Laplacian whose edges are the pixel borders that the scan
crosses. That Laplacian is built on a coarse grid of bounded size, and factorized on every rank.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from .. import parallel
from .._jit import kernel
from .blocks import Block
from .coverage import Coverage
from .system import PROBE_CYCLES, System

# The cell of each pixel on a grid `2**level` times coarser.
Coarsen = Callable[[np.ndarray, int], np.ndarray]

_MIN_CELLS, _MAX_CELLS = 4_000, 60_000
_SAMPLES_PER_CELL = 100  # On one rank, so that the coarse solve costs less than the streams do.
_MAX_NEIGHBOURS = 10
_SLOWEST_HZ = 0.005
_RIDGE = 1e-7


class CoarseLevel:
    """Corrects the Stokes parameters `stokes`, a slice of the sky's columns."""

    def __init__(self, system: System, coverage: Coverage, coarsen: Coarsen, stokes: slice) -> None:
        self._comm, self._stokes = system.comm, stokes
        cell, self.n_cells = _choose_cells(system, coverage, coarsen)
        solved = np.flatnonzero(coverage.hits)
        self._to_pixels = scipy.sparse.csr_array(
            (np.ones(solved.size), (solved, cell[solved])), shape=(cell.size, self.n_cells)
        )
        self._n_owned = system.shared.n_owned
        self._to_cells = self._to_pixels[: self._n_owned].T
        matrix = _laplacian(system, cell, self.n_cells, stokes)
        if parallel.size(self._comm) > 1:
            matrix = self._comm.allreduce(matrix)
        diagonal = matrix.diagonal()
        # A cell that no crossing reaches is left to the first level.
        self._active = diagonal > 0
        matrix += scipy.sparse.diags_array(np.where(self._active, _RIDGE * diagonal, 1.0))
        self._factors = scipy.sparse.linalg.splu(
            matrix.tocsc(),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True},
        )
        self.bytes_per_call = 8 * diagonal.size

    def add(self, residual: np.ndarray, out: np.ndarray) -> None:
        coarse = parallel.total(
            self._comm, self._to_cells @ residual[: self._n_owned, self._stokes]
        )
        correction = self._factors.solve(coarse.ravel() * self._active)
        out[:, self._stokes] += self._to_pixels @ correction.reshape(coarse.shape)


def _choose_cells(system: System, coverage: Coverage, coarsen: Coarsen) -> tuple[np.ndarray, int]:
    n_samples = parallel.total(system.comm, sum(block.runs.n_good for block in system.blocks))[0]
    affordable = n_samples / parallel.size(system.comm) / _SAMPLES_PER_CELL
    level = 0
    while coverage.n_pixels / 4**level > np.clip(affordable, _MIN_CELLS, _MAX_CELLS):
        level += 1
    labels = coarsen(system.shared.pixels, level)
    owned = np.unique(labels[: system.shared.n_owned])
    known = np.unique(np.concatenate(parallel.allgather(system.comm, owned)))
    return np.searchsorted(known, labels).astype(np.int32), known.size


def _laplacian(
    system: System, cell: np.ndarray, n_cells: int, stokes: slice
) -> scipy.sparse.csr_array:
    width = len(range(system.n_stokes)[stokes])
    neighbours = np.full((n_cells, _MAX_NEIGHBOURS), -1, np.int32)
    edges = np.zeros((n_cells, _MAX_NEIGHBOURS, width, width))
    own = np.zeros((n_cells, width, width))
    for block in system.blocks:
        n_pixel_steps = np.count_nonzero(block.pixel[1:] != block.pixel[:-1])
        crossings = _crossings(block.pixel, cell, block.runs.stops - block.runs.starts)
        for index, stream in enumerate(block.streams):
            vectors = stream.response.at(crossings)[:, 3 - system.n_stokes :][:, stokes]
            if vectors.any():
                stiffness, mass = _edge_weights(block, index, crossings.size, n_pixel_steps)
                ends = cell[block.pixel[crossings]], cell[block.pixel[crossings + 1]]
                vectors = np.ascontiguousarray(vectors) * np.sqrt(system.scale * stiffness)
                _add_edges(*ends, vectors, mass / stiffness, neighbours, edges, own)
    linked = neighbours >= 0
    pointers = np.concatenate([[0], np.cumsum(linked.sum(axis=1))])
    shape = (n_cells * width, n_cells * width)
    links = scipy.sparse.bsr_array((edges[linked], neighbours[linked], pointers), shape).tocsr()
    cells = np.arange(n_cells + 1)
    matrix = scipy.sparse.bsr_array((own, cells[:-1], cells), shape).tocsr() - links - links.T
    matrix.eliminate_zeros()
    return matrix


def _edge_weights(
    block: Block, stream: int, n_crossings: int, n_pixel_steps: int
) -> tuple[float, float]:
    """The cost of a unit step between cells, and of a unit value held while in a cell."""
    weights = block.weights.at(PROBE_CYCLES)[stream, stream]
    dwell, pixel_dwell = (block.runs.n_good / n for n in (n_crossings, n_pixel_steps))
    floor = float(np.interp(_SLOWEST_HZ / block.weights.rate_hz, PROBE_CYCLES, weights))

    def staircase(period: float) -> float:
        """The cost of one unit step of an even staircase, without that of its slope."""
        orders = np.arange(1, 400)
        at_harmonics = np.interp(orders / period, PROBE_CYCLES, weights)
        return float(np.sum(2 * period * at_harmonics / (2 * np.pi * orders) ** 2))

    slow = PROBE_CYCLES[0.5 / dwell > PROBE_CYCLES]
    slope = np.max((weights[: slow.size] - floor) / (dwell * (2 * np.pi * slow) ** 2), initial=0.0)
    fine = staircase(pixel_dwell) * pixel_dwell / dwell
    import os

    A, B = map(float, os.environ.get("TUNE", "0.5,0").split(","))
    return staircase(dwell) ** A * fine ** (1 - A) + B * slope, floor * dwell


@kernel
def _crossings(pixel: np.ndarray, cell: np.ndarray, run_lengths: np.ndarray) -> np.ndarray:
    """The good samples whose successor is good too and lies in another cell."""
    found = np.empty(pixel.size, np.int64)
    count = first = 0
    for length in run_lengths:
        for i in range(first, first + length - 1):
            found[count] = i
            count += cell[np.uint32(pixel[i])] != cell[np.uint32(pixel[i + 1])]
        first += length
    return found[:count]


@kernel
def _add_edges(
    left: np.ndarray,
    right: np.ndarray,
    vectors: np.ndarray,
    mass: float,
    neighbours: np.ndarray,
    edges: np.ndarray,
    own: np.ndarray,
) -> None:
    for i in range(left.size):
        low, high = min(left[i], right[i]), max(left[i], right[i])
        slot = 0
        while slot < _MAX_NEIGHBOURS and neighbours[low, slot] not in (high, np.int32(-1)):
            slot += 1
        if slot == _MAX_NEIGHBOURS:
            continue
        neighbours[low, slot] = high
        for a in range(vectors.shape[1]):
            for b in range(vectors.shape[1]):
                product = vectors[i, a] * vectors[i, b]
                edges[low, slot, a, b] += product
                own[low, a, b] += product * (1 + mass / 2)
                own[high, a, b] += product * (1 + mass / 2)
