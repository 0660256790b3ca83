"""The preconditioner: pixel blocks, gaps, templates and a coarse level."""

from dataclasses import replace

import numpy as np

from .. import fft, parallel
from .._jit import kernel
from ..timeline import Bridge
from .blocks import Block
from .coarse import CoarseLevel, Coarsen
from .coverage import Coverage, invert
from .gaps import GapPreconditioner
from .response import Response
from .system import System

_LARGE_SCALE_HZ = 0.01
_MILD, _STEEP = 1.05, 50.0  # the steepness from which each kind of coarse level serves
_EVEN_CYCLES = (np.arange(512) + 0.5) / 1024


def steepness(block: Block, stream: int) -> float:
    """How much less weight large scales have than small ones."""
    slow, fast = block.weights.at(np.array([_LARGE_SCALE_HZ / block.weights.rate_hz, 0.25]))[
        stream, stream
    ]
    return float(fast / slow)


class Preconditioner:
    """With `plain`, block-Jacobi alone: the white-noise covariance, and a constant in the gaps."""

    def __init__(self, system: System, coverage: Coverage, coarsen: Coarsen, plain: bool) -> None:
        self._system = system
        weak = [] if plain else _weak_scales(system)
        self.coarse = [CoarseLevel(system, coverage, coarsen, *kind) for kind in weak]
        if not any(steep for _, steep in weak):
            self._pixel_blocks, self._pixel_scale = coverage.cov, 1 / system.scale
        else:
            self._pixel_blocks, self._pixel_scale = _inverse_pixel_diagonal(system), 1.0
        self._streams = parallel.thread_map(
            lambda index: [
                _StreamPreconditioner(system, index, stream, plain)
                for stream in range(len(system.blocks[index].streams))
            ],
            range(len(system.blocks)),
            system.threads,
        )

    def apply(self, residual: np.ndarray, out: np.ndarray) -> None:
        system = self._system

        def apply_share(thread: int) -> None:
            for streams in self._streams[thread :: system.threads]:
                for stream in streams:
                    stream.apply(residual, out)
            blocks, source, target = (
                np.array_split(array, system.threads)[thread]
                for array in (self._pixel_blocks, system.sky(residual), system.sky(out))
            )
            _multiply_blocks(blocks, self._pixel_scale, source, target)

        parallel.thread_map(apply_share, range(system.threads), system.threads)
        for level in self.coarse:
            level.add(system.sky(residual), system.sky(out))


class _StreamPreconditioner:
    def __init__(self, system: System, index: int, stream: int, plain: bool) -> None:
        block, self._own = system.blocks[index], system.unknowns[index][stream]
        self._gaps: GapPreconditioner | float = 0.0
        if system.marginalize and plain:
            self._gaps = float(1 / (system.scale * block.weights.at_zero_lag()[stream, stream]))
        elif system.marginalize:
            self._gaps = GapPreconditioner(
                block, stream, self._own.data_bridge.window, system.scale
            )
        self._templates = _template_inverse(system, block, stream, self._own.bridge)

    def apply(self, residual: np.ndarray, out: np.ndarray) -> None:
        gaps, amplitudes = self._own.gaps, self._own.amplitudes
        if isinstance(self._gaps, GapPreconditioner):
            self._gaps.apply(residual[gaps], out[gaps])
        else:
            np.multiply(residual[gaps], self._gaps, out=out[gaps])
        if self._templates:
            inverse, level = self._templates
            out[amplitudes] = inverse @ residual[amplitudes] / level


def _template_inverse(
    system: System, block: Block, stream: int, bridge: Bridge
) -> tuple[np.ndarray, float] | None:
    """A matrix shared by the streams of a scan whose weights are alike, and this stream's level."""
    templates = block.templates
    if templates is None:
        return None
    level = system.scale * float(block.weights.at(0.25)[stream, stream, 0])
    whole_scan = replace(block, runs=templates.runs)

    def weigh(samples: np.ndarray) -> None:
        length = block.weights.fft_length
        transforms = [fft.plan(length, slot=slot) for slot in range(len(block.streams))]
        for transform in transforms:
            transform.samples[:] = 0
        system.lay_out(whole_scan, samples, bridge, transforms[stream].samples)
        system.weigh(block, transforms)
        system.collect(whole_scan, transforms[stream].samples, bridge, samples)
        samples /= level

    shape = round(np.log(steepness(block, stream)) / np.log(10))
    key = (stream, shape, block.free_offset, system.marginalize)
    return templates.inverse_normal_matrix(key, weigh, system.scale / level), level


def _weak_scales(system: System) -> list[tuple[slice, bool]]:
    """Which of I and Q/U need a coarse level, by most streams' vote, and whether a steep one.

    A HWP moves polarization away from the low frequencies, but not intensity.
    """
    votes = np.zeros((2, 3))
    for block in system.blocks:
        for index, stream in enumerate(block.streams):
            sees = [stream.response.intensity != 0, abs(stream.response.polarization) > 0.3]
            ratio = steepness(block, index)
            # Masked gaps tie each sweep to zero, which leaves no weak scale under mild weights.
            mild = system.marginalize and (block.free_offset or ratio > _MILD)
            votes[:, 0] += sees
            votes[:, 1:] += np.outer(
                [sees[0], sees[1] and not block.modulation], [mild, ratio > _STEEP]
            )
    first_q = system.n_stokes - 2
    groups = slice(0, first_q), slice(first_q, system.n_stokes)
    return [
        (stokes, bool(steep > voters / 2))
        for stokes, (voters, mild, steep) in zip(
            groups, parallel.total(system.comm, votes), strict=True
        )
        if max(mild, steep) > voters / 2
    ]


def _inverse_pixel_diagonal(system: System) -> np.ndarray:
    """Like the white-noise covariance, but for the weight of a whole stay in a pixel."""

    def add_block(block: Block, triangles: np.ndarray) -> None:
        stay = block.pixel.size / (1 + np.count_nonzero(block.pixel[1:] != block.pixel[:-1]))
        window = (np.sin(np.pi * _EVEN_CYCLES * stay) / np.sin(np.pi * _EVEN_CYCLES)) ** 2
        terms = block.independent_responses(block.weights.at(_EVEN_CYCLES) @ window / window.sum())
        if block.modulation:
            intensity = sum(weight * response.intensity**2 for weight, response in terms)
            terms = [(intensity, Response(1.0))] + [
                (weight, replace(response, intensity=0.0))
                for weight, response in block.independent_responses(block.white_weights())
                if response.angle.size
            ]
        for weight, response in terms:
            response.add_outer_products(system.scale * weight, block.pixel, triangles)

    triangles = np.zeros((system.shared.pixels.size, 3 * (system.n_stokes - 1)))
    parallel.thread_sum(add_block, system.blocks, triangles, system.threads)
    system.shared.sum(triangles)
    return invert(triangles, system.threads)[0]


@kernel
def _multiply_blocks(
    triangles: np.ndarray, scale: float, vectors: np.ndarray, out: np.ndarray
) -> None:
    t, v = triangles, vectors
    if v.shape[1] == 2:
        for p in range(len(v)):
            out[p, 0] = scale * (t[p, 0] * v[p, 0] + t[p, 1] * v[p, 1])
            out[p, 1] = scale * (t[p, 1] * v[p, 0] + t[p, 2] * v[p, 1])
    else:
        for p in range(len(v)):
            out[p, 0] = scale * (t[p, 0] * v[p, 0] + t[p, 1] * v[p, 1] + t[p, 2] * v[p, 2])
            out[p, 1] = scale * (t[p, 1] * v[p, 0] + t[p, 3] * v[p, 1] + t[p, 4] * v[p, 2])
            out[p, 2] = scale * (t[p, 2] * v[p, 0] + t[p, 4] * v[p, 1] + t[p, 5] * v[p, 2])
