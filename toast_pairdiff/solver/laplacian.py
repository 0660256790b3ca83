"""The coarse sky under steep weights.

Such weights are blind to slow signals and see a smooth sky only through its steps from pixel to
pixel. The system then resembles a graph Laplacian whose edges are the borders that the scan
crosses, which is sparse and cheap to factorize.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from .. import parallel
from .._jit import kernel
from .blocks import Block
from .system import PROBE_CYCLES, System

_MAX_NEIGHBOURS = 24
_SLOWEST_HZ = 0.005
_RIDGE = 1e-7


def laplacian_solver(
    system: System, cell: np.ndarray, n_cells: int, stokes: slice
) -> Callable[[np.ndarray], np.ndarray]:
    matrix = _laplacian(system, cell, n_cells, stokes)
    if parallel.size(system.comm) > 1:
        matrix = system.comm.allreduce(matrix)
    diagonal = matrix.diagonal()
    active = diagonal > 0  # A cell that no crossing reaches is left to the first level.
    matrix += scipy.sparse.diags_array(np.where(active, _RIDGE * diagonal, 1.0))
    factors = scipy.sparse.linalg.splu(
        matrix.tocsc(),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        options={"SymmetricMode": True},
    )
    return lambda residual: factors.solve(residual * active)


def _laplacian(
    system: System, cell: np.ndarray, n_cells: int, stokes: slice
) -> scipy.sparse.csr_array:
    width = len(range(system.n_stokes)[stokes])
    neighbours = np.full((n_cells, _MAX_NEIGHBOURS), -1, np.int32)
    edges = np.zeros((n_cells, _MAX_NEIGHBOURS, width, width))
    own = np.zeros((n_cells, width, width))
    for block in system.blocks:
        if block.runs.n_good < 2:
            continue
        lengths = block.runs.stops - block.runs.starts
        crossings, skipped = _crossings(
            block.pixel, cell, lengths, block.runs.gap_lengths(block.weights.fft_length)
        )
        ends = cell[block.pixel[crossings]], cell[block.pixel[(crossings + 1) % block.pixel.size]]
        dwell = block.runs.n_good / max(1, crossings.size)
        for index, stream in enumerate(block.streams):
            vectors = stream.response.rows(block.runs.n_good, crossings)[-system.n_stokes :][stokes]
            if vectors.any():
                stiffness, mass = system.scale * _edge_weights(block, index, dwell)
                # A bridge spreads the step over its gap, like springs in series.
                springs = stiffness / (1 + skipped / dwell)
                _add_edges(*ends, vectors.T.copy(), springs, mass, neighbours, edges, own)
    linked = neighbours >= 0
    pointers = np.concatenate([[0], np.cumsum(linked.sum(axis=1))])
    shape = (n_cells * width, n_cells * width)
    links = scipy.sparse.bsr_array((edges[linked], neighbours[linked], pointers), shape).tocsr()
    cells = np.arange(n_cells + 1)
    matrix = scipy.sparse.bsr_array((own, cells[:-1], cells), shape).tocsr() - links - links.T
    matrix.eliminate_zeros()
    return matrix


def _edge_weights(block: Block, stream: int, dwell: float) -> np.ndarray:
    """The cost of a unit step between cells, and of a unit value held for `dwell` samples."""
    weights = block.weights.at(PROBE_CYCLES)[stream, stream]
    # A smooth sky is a staircase: a ramp, which costs next to nothing, plus a sawtooth.
    orders = np.arange(1, 400)
    sawtooth = (
        2 * dwell * np.interp(orders / dwell, PROBE_CYCLES, weights) / (2 * np.pi * orders) ** 2
    )
    floor = np.interp(_SLOWEST_HZ / block.weights.rate_hz, PROBE_CYCLES, weights)
    slow = PROBE_CYCLES[0.5 / dwell > PROBE_CYCLES]
    slope = np.max((weights[: slow.size] - floor) / (dwell * (2 * np.pi * slow) ** 2), initial=0.0)
    # Below the knee the ramp does cost; the share of that was tuned on simulated atmosphere.
    return np.array([sawtooth.sum() + 0.3 * slope, floor * dwell])


@kernel
def _crossings(
    pixel: np.ndarray, cell: np.ndarray, run_lengths: np.ndarray, gap_lengths: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The good samples whose successor lies in another cell, and the gap between the two."""
    found, skipped = np.empty(pixel.size, np.int64), np.zeros(pixel.size, np.int32)
    count = first = 0
    for run in range(run_lengths.size):
        last = first + run_lengths[run] - 1
        for i in range(first, last):
            found[count] = i
            count += cell[np.uint32(pixel[i])] != cell[np.uint32(pixel[i + 1])]
        if cell[pixel[last]] != cell[pixel[(last + 1) % pixel.size]]:
            found[count], skipped[count] = last, gap_lengths[run]
            count += 1
        first = last + 1
    return found[:count], skipped[:count]


@kernel
def _add_edges(
    left: np.ndarray,
    right: np.ndarray,
    vectors: np.ndarray,
    springs: np.ndarray,
    mass: float,
    neighbours: np.ndarray,
    edges: np.ndarray,
    own: np.ndarray,
) -> None:
    """An edge that finds no free slot stiffens its two cells only, which errs on the safe side."""
    for i in range(left.size):
        low, high = min(left[i], right[i]), max(left[i], right[i])
        slot = 0
        while slot < _MAX_NEIGHBOURS and neighbours[low, slot] not in (high, np.int32(-1)):
            slot += 1
        if slot < _MAX_NEIGHBOURS:
            neighbours[low, slot] = high
        for a in range(vectors.shape[1]):
            for b in range(vectors.shape[1]):
                product = vectors[i, a] * vectors[i, b]
                own[low, a, b] += product * (springs[i] + mass / 2)
                own[high, a, b] += product * (springs[i] + mass / 2)
                if slot < _MAX_NEIGHBOURS:
                    edges[low, slot, a, b] += product * springs[i]
