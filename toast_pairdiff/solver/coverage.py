"""Which pixels are observed, how well, and the cut of those that cannot be solved."""

from dataclasses import dataclass

import numpy as np

from .. import parallel
from .._jit import kernel
from ..parallel import Comm
from .blocks import Block
from .sharing import SharedPixels

_PAGE_BITS = 8  # Pixel tables exist only for the pages of 256 pixels that a rank sees.
_PAGE = 1 << _PAGE_BITS
_SINGULAR = 1e-12


@dataclass(frozen=True, eq=False)
class Coverage:
    """Per local pixel, with zeros in those that were cut. Matrices are upper triangles."""

    shared: SharedPixels
    hits: np.ndarray
    invcov: np.ndarray
    cov: np.ndarray
    rcond: np.ndarray
    n_pixels: int
    n_pixels_cut: int


def cover(
    blocks: list[Block], n_stokes: int, n_pix: int, threshold: float, comm: Comm, threads: int
) -> Coverage:
    """Renumber the pixels of `blocks` in place, and turn samples in cut pixels into gaps."""
    pages = np.zeros(-(-n_pix // _PAGE), np.int32)
    parallel.thread_map(lambda block: _mark_pages(block.pixel, pages), blocks, threads)
    page_numbers = np.flatnonzero(pages)
    pages[page_numbers] = np.arange(page_numbers.size)
    counts = np.zeros(page_numbers.size * _PAGE, np.int64)
    parallel.thread_sum(
        lambda block, out: _count(block.pixel, pages, len(block.streams), out),
        blocks,
        counts,
        threads,
    )
    slots = np.flatnonzero(counts)
    shared = SharedPixels(page_numbers[slots // _PAGE] * _PAGE + slots % _PAGE, comm)
    slots = pages[shared.pixels // _PAGE] * _PAGE + shared.pixels % _PAGE
    local_numbers = np.zeros(counts.size, np.int32)
    local_numbers[slots] = np.arange(slots.size)
    hits = counts[slots]

    def renumber_and_add(block: Block, triangles: np.ndarray) -> None:
        _renumber(block.pixel, pages, local_numbers)
        for weight, response in block.independent_responses(block.white_weights()):
            response.add_outer_products(weight, block.pixel, triangles)

    invcov = np.zeros((slots.size, n_stokes * (n_stokes + 1) // 2))
    parallel.thread_sum(renumber_and_add, blocks, invcov, threads)
    shared.sum(invcov)
    shared.sum(hits)
    cov, rcond = invert(invcov, threads)
    solvable = rcond >= max(threshold, _SINGULAR)
    if not solvable.all():
        for product in (hits, invcov, cov, rcond):
            product[~solvable] = 0
        _flag_cut_pixels(blocks, solvable, threads)
    kept = np.sum(solvable[: shared.n_owned])
    n_pixels, n_cut = parallel.total(comm, [kept, shared.n_owned - kept])
    return Coverage(shared, hits, invcov, cov, rcond, int(n_pixels), int(n_cut))


def invert(triangles: np.ndarray, threads: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """The inverses of symmetric matrices, zero if singular, and their eigenvalue ratios."""
    inverses, rcond = np.zeros_like(triangles), np.zeros(len(triangles))
    work = _invert_2x2 if triangles.shape[1] == 3 else _invert_3x3
    shares = [np.array_split(array, threads) for array in (triangles, inverses, rcond)]
    parallel.thread_map(lambda share: work(*share), list(zip(*shares, strict=True)), threads)
    return inverses, rcond


def _flag_cut_pixels(blocks: list[Block], solvable: np.ndarray, threads: int) -> None:
    def shorten(index: int) -> bool:
        block = blocks[index].keeping(_take(solvable, blocks[index].pixel))
        blocks[index] = block or blocks[index]
        return block is not None

    remain = parallel.thread_map(shorten, range(len(blocks)), threads)
    blocks[:] = [block for block, remains in zip(blocks, remain, strict=True) if remains]


@kernel
def _mark_pages(pixel: np.ndarray, pages: np.ndarray) -> None:
    for i in range(pixel.size):
        page = np.uint32(pixel[i] >> _PAGE_BITS)
        if not pages[page]:
            pages[page] = 1


@kernel
def _count(pixel: np.ndarray, pages: np.ndarray, step: int, counts: np.ndarray) -> None:
    for i in range(pixel.size):
        page = pages[np.uint32(pixel[i] >> _PAGE_BITS)]
        counts[np.uint32(page * _PAGE + (pixel[i] & (_PAGE - 1)))] += step


@kernel
def _renumber(pixel: np.ndarray, pages: np.ndarray, table: np.ndarray) -> None:
    for i in range(pixel.size):
        page = pages[np.uint32(pixel[i] >> _PAGE_BITS)]
        pixel[i] = table[np.uint32(page * _PAGE + (pixel[i] & (_PAGE - 1)))]


@kernel
def _take(values: np.ndarray, pixel: np.ndarray) -> np.ndarray:
    taken = np.empty(pixel.size, values.dtype)
    for i in range(pixel.size):
        taken[i] = values[np.uint32(pixel[i])]
    return taken


@kernel
def _invert_2x2(triangles: np.ndarray, inverses: np.ndarray, rcond: np.ndarray) -> None:
    for p in range(len(triangles)):
        a, b, c = triangles[p, 0], triangles[p, 1], triangles[p, 2]
        largest = (a + c) / 2 + np.sqrt(((a - c) / 2) ** 2 + b * b)
        determinant = a * c - b * b
        if determinant > 0:
            rcond[p] = determinant / largest**2
            inverses[p, 0] = c / determinant
            inverses[p, 1] = -b / determinant
            inverses[p, 2] = a / determinant


@kernel
def _invert_3x3(triangles: np.ndarray, inverses: np.ndarray, rcond: np.ndarray) -> None:
    """By Jacobi rotations, which keep small eigenvalues accurate."""
    matrix, vectors = np.empty((3, 3)), np.empty((3, 3))
    entries = ((0, 0), (0, 1), (0, 2), (1, 1), (1, 2), (2, 2))
    for p in range(len(triangles)):
        for k, (i, j) in enumerate(entries):
            matrix[i, j] = matrix[j, i] = triangles[p, k]
            vectors[i, j] = vectors[j, i] = 1.0 if i == j else 0.0
        for turn in range(18):
            i, j = turn % 3, (turn + 1) % 3
            if not matrix[i, j] ** 2 > 1e-32 * abs(matrix[i, i] * matrix[j, j]):
                continue
            ratio = (matrix[j, j] - matrix[i, i]) / (2 * matrix[i, j])
            tan = np.copysign(1.0, ratio) / (abs(ratio) + np.sqrt(ratio * ratio + 1))
            cos = 1 / np.sqrt(tan * tan + 1)
            sin, k = tan * cos, 3 - i - j
            matrix[i, i] -= tan * matrix[i, j]
            matrix[j, j] += tan * matrix[i, j]
            matrix[i, j] = matrix[j, i] = 0.0
            left, right = matrix[k, i], matrix[k, j]
            matrix[k, i] = matrix[i, k] = cos * left - sin * right
            matrix[k, j] = matrix[j, k] = sin * left + cos * right
            for row in range(3):
                left, right = vectors[row, i], vectors[row, j]
                vectors[row, i], vectors[row, j] = (
                    cos * left - sin * right,
                    sin * left + cos * right,
                )
        smallest = min(matrix[0, 0], matrix[1, 1], matrix[2, 2])
        if smallest > 0:
            rcond[p] = smallest / max(matrix[0, 0], matrix[1, 1], matrix[2, 2])
            for k, (i, j) in enumerate(entries):
                for mode in range(3):
                    inverses[p, k] += vectors[i, mode] * vectors[j, mode] / matrix[mode, mode]
