"""The coarse sky under mild 1/f weights.

Only slow drifts then hide large scales. With the noise taken as white plus a broken line through
a few hundred random nodes per stream, the coarse system is the white one less a low-rank term for
each stream, by Woodbury's identity. Gaps need no special care, and the result is positive.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from .. import parallel
from .._jit import kernel
from .blocks import Block
from .system import System

_MAX_NODES = 256
_MIN_NODE_SPACING_S = 4.0
_RIDGE = 1e-5


def drift_solver(
    system: System, cell: np.ndarray, white: np.ndarray, stokes: slice
) -> Callable[[np.ndarray], np.ndarray]:
    """What the drifts add to the covariance of the cells; `white` holds their white weights."""
    width = stokes.stop - stokes.start
    matrix = np.zeros((len(white) * width,) * 2)

    def add_block(block: Block, out: np.ndarray) -> None:
        for stream in range(len(block.streams)):
            _add_stream(system, block, stream, cell, stokes, out)

    parallel.thread_sum(add_block, system.blocks, matrix, system.threads)
    matrix = parallel.total(system.comm, matrix)
    blocks = np.zeros((len(white), system.n_stokes, system.n_stokes))
    rows, columns = np.triu_indices(system.n_stokes)
    blocks[:, rows, columns] = blocks[:, columns, rows] = white
    blocks = blocks[:, stokes, stokes]
    # The ridge also stands in for cells that were cut, whose residual is zero.
    scale = np.trace(blocks, axis1=1, axis2=2)
    matrix[np.diag_indices_from(matrix)] += np.repeat(np.where(scale > 0, _RIDGE * scale, 1), width)
    factor = scipy.linalg.cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)
    white_covariance = np.linalg.pinv(blocks, hermitian=True)

    def solve(residual: np.ndarray) -> np.ndarray:
        half = scipy.linalg.blas.dtrsv(factor, residual, lower=True)
        whole = scipy.linalg.blas.dtrsv(factor, half, lower=True, trans=1)
        return (
            whole - np.einsum("cab,cb->ca", white_covariance, residual.reshape(-1, width)).ravel()
        )

    return solve


def _add_stream(
    system: System, block: Block, stream: int, cell: np.ndarray, stokes: slice, out: np.ndarray
) -> None:
    """Add to the upper triangle of `out`."""
    response, weights = block.streams[stream].response, block.weights
    wanted = range(3 - system.n_stokes, 3)[stokes]
    active = [k for k in wanted if (response.angle.size if k else response.intensity)]
    if not active:
        return
    most = weights.fft_length / weights.rate_hz / _MIN_NODE_SPACING_S
    n_nodes = 2 * int(np.clip(most, 2, _MAX_NODES) // 2)
    spacing = weights.fft_length / n_nodes
    level = float(weights.at_zero_lag()[stream, stream])
    spectrum = weights.matrix(slice(n_nodes // 2 + 1))[stream, stream] / level
    precision = spacing * spectrum / np.maximum(1 - spectrum, 1e-3)
    precision[0] *= not block.free_offset
    nodes = scipy.linalg.circulant(np.fft.irfft(precision))

    cells = cell[block.pixel]
    visited = np.flatnonzero(np.bincount(cells))
    compact = np.zeros(visited[-1] + 1, np.int32)
    compact[visited] = np.arange(visited.size)
    overlaps, own = np.zeros((n_nodes, visited.size, 3)), np.zeros((visited.size, 3, 3))
    runs = block.runs
    rows = response.rows(runs.n_good)
    _integrate(runs.starts, runs.stops, spacing, cells, compact, rows, nodes, overlaps, own)
    nodes[np.diag_indices(n_nodes)] *= 1 + 1e-10
    factor = scipy.linalg.cholesky(nodes, lower=True, check_finite=False)
    columns = overlaps[:, :, active].reshape(n_nodes, -1)
    low_rank = scipy.linalg.solve_triangular(factor, columns, lower=True, check_finite=False)
    unknowns = (len(wanted) * visited[:, None] + np.array(active) - wanted[0]).ravel()
    own = np.ascontiguousarray(own[:, active][:, :, active])
    _scatter(own, low_rank.T @ low_rank, unknowns, system.scale * level, out)


@kernel
def _integrate(
    starts: np.ndarray,
    stops: np.ndarray,
    spacing: float,
    cells: np.ndarray,
    compact: np.ndarray,
    rows: np.ndarray,
    nodes: np.ndarray,
    overlaps: np.ndarray,
    own: np.ndarray,
) -> None:
    """Sum the products of the nodes' hat functions and the cells' I, Q and U weights."""
    done = 0
    for run in range(starts.size):
        time = starts[run] - starts[0]
        while time < stops[run] - starts[0]:  # one stretch within a cell and between two nodes
            left = int(time / spacing)
            right = (left + 1) % len(nodes)
            most = max(1, min(stops[run] - starts[0], int(np.ceil((left + 1) * spacing))) - time)
            count = 1
            while count < most and cells[done + count] == cells[done]:
                count += 1
            c, start = compact[cells[done]], time / spacing - left
            for a in range(3):
                values = rows[a, done : done + count]
                summed = moment = 0.0
                for i in range(count):
                    summed += values[i]
                    moment += values[i] * (start + i * (1 / spacing))
                overlaps[left, c, a] += summed - moment
                overlaps[right, c, a] += moment
                for b in range(a + 1):
                    others, summed = rows[b, done : done + count], 0.0
                    for i in range(count):
                        summed += values[i] * others[i]
                    own[c, b, a] += summed
            mean = start + (count - 1) / (2 * spacing)
            square = mean**2 + (count**2 - 1) / (12 * spacing**2)
            nodes[left, left] += count * (1 - 2 * mean + square)
            nodes[right, right] += count * square
            nodes[left, right] += count * (mean - square)
            nodes[right, left] += count * (mean - square)
            time, done = time + count, done + count


@kernel
def _scatter(
    own: np.ndarray, low_rank: np.ndarray, unknowns: np.ndarray, weight: float, out: np.ndarray
) -> None:
    width = own.shape[1]
    for i in range(unknowns.size):
        row, source = out[unknowns[i]], low_rank[i]
        for j in range(i, unknowns.size):
            row[np.uint64(unknowns[j])] -= weight * source[j]
        for b in range(i % width, width):
            row[unknowns[i - i % width + b]] += weight * own[i // width, i % width, b]
