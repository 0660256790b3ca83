"""The normal equations, R' W R x = R' W d.

The unknowns x are the values in the gaps, the template amplitudes, and the sky. R observes the
sky and adds the templates, bridges the gaps, and adds the gap values to the bridges. Bridges do
not change the solution, since gap values are free. They let a smooth sky pass through a gap
without a step, which would tie it to the gap values and slow the solver.
"""

from dataclasses import dataclass, replace

import numpy as np

from .. import fft, parallel
from .._jit import kernel
from ..timeline import Bridge
from .blocks import Block
from .sharing import SharedPixels

PROBE_CYCLES = np.geomspace(1e-6, 0.5, 115)  # Frequencies at which filters are summarized.


@dataclass(frozen=True)
class StreamUnknowns:
    """Where a stream's own unknowns lie in a vector, and how the data and the model cross gaps."""

    gaps: slice
    amplitudes: slice
    data_bridge: Bridge
    bridge: Bridge


class System:
    """A vector holds this rank's gap values and amplitudes, then its pixels, owned ones first.

    Weights are divided by the largest, `1 / scale`, so that float32 serves in any units.
    """

    def __init__(
        self,
        blocks: list[Block],
        shared: SharedPixels,
        n_stokes: int,
        marginalize: bool,
        bridge: bool,
        threads: int,
    ) -> None:
        self.blocks, self.shared, self.comm = blocks, shared, shared.comm
        self.n_stokes, self.marginalize, self.threads = n_stokes, marginalize, threads
        level = max((block.weights.level for block in blocks), default=0.0)
        self.scale = 1 / max(parallel.allgather(self.comm, level))
        self.unknowns: list[list[StreamUnknowns]] = []
        used = 0
        for block in blocks:
            n_gap = block.weights.fft_length - block.runs.n_good if marginalize else 0
            n_own = n_gap + (block.templates.size if block.templates else 0)
            self.unknowns.append([])
            for index in range(len(block.streams)):
                gaps, amplitudes = slice(used, used + n_gap), slice(used + n_gap, used + n_own)
                bridges = _bridges(block, index) if marginalize and bridge else (Bridge(),) * 2
                self.unknowns[-1].append(StreamUnknowns(gaps, amplitudes, *bridges))
                used += n_own
        self._first_pixel = used
        self._n_counted = used + n_stokes * shared.n_owned
        self.size = used + n_stokes * shared.pixels.size

    def sky(self, vector: np.ndarray) -> np.ndarray:
        return vector[self._first_pixel :].reshape(-1, self.n_stokes)

    def dot(self, left: np.ndarray, right: np.ndarray) -> float:
        counted = slice(self._n_counted)
        return float(parallel.total(self.comm, _dot(left[counted], right[counted]))[0])

    def norms(self, vector: np.ndarray) -> np.ndarray:
        """The norm of the whole vector and, if I is solved for, that of Q and U alone."""
        whole = np.sqrt(self.dot(vector, vector))
        return np.array([whole, self.polarization_norm(vector)] if self.n_stokes == 3 else [whole])

    def polarization_norm(self, vector: np.ndarray) -> float:
        owned = self.sky(vector)[: self.shared.n_owned, -2:]
        square = np.einsum("ps,ps->", owned, owned, dtype=np.float64)
        return float(np.sqrt(parallel.total(self.comm, square)[0]))

    def apply(self, vector: np.ndarray, out: np.ndarray) -> None:
        """out = R' W R vector, in the precision of `vector`."""
        sky = self.sky(vector)

        def add_block(index: int, out_sky: np.ndarray) -> None:
            block = self.blocks[index]
            samples = fft.scratch("stream 0", block.runs.n_good, vector.dtype)
            transforms = _transforms(block, vector.dtype)
            for stream, own, transform in zip(
                block.streams, self.unknowns[index], transforms, strict=True
            ):
                stream.response.sky_to_samples(sky, block.pixel, samples)
                if block.templates:
                    block.templates.add_to_samples(vector[own.amplitudes], block.runs, samples)
                self.lay_out(block, samples, own.bridge, transform.samples)
                if self.marginalize:
                    block.runs.add_to_gaps(vector[own.gaps], transform.samples)
            self._weigh_and_project(index, transforms, samples, out, out_sky)
            if block.templates:
                for own in self.unknowns[index]:
                    prior = self.scale * block.templates.prior_weights
                    out[own.amplitudes] += prior * vector[own.amplitudes]

        parallel.thread_sum(add_block, range(len(self.blocks)), self._cleared(out), self.threads)
        self.shared.sum(self.sky(out))

    def right_hand_side(self, monopole: float) -> np.ndarray:
        """R' W d in float64, for data less a uniform intensity. The blocks give up their data."""
        out = np.empty(self.size)

        def add_block(index: int, out_sky: np.ndarray) -> None:
            block = self.blocks[index]
            samples = fft.scratch("stream 0", block.runs.n_good, np.float64)
            transforms = _transforms(block, np.dtype(np.float64))
            for stream, own, transform in zip(
                block.streams, self.unknowns[index], transforms, strict=True
            ):
                samples[:] = stream.data
                if not block.free_offset:
                    samples += stream.offset - monopole * stream.response.intensity
                self.lay_out(block, samples, own.data_bridge, transform.samples)
            self._weigh_and_project(index, transforms, samples, out, out_sky)
            if block.templates:
                # The unknowns are corrections to the amplitudes that were already subtracted.
                for stream, own in zip(block.streams, self.unknowns[index], strict=True):
                    prior = self.scale * block.templates.prior_weights
                    out[own.amplitudes] -= prior * stream.amplitudes
            emptied = tuple(replace(stream, data=np.empty(0)) for stream in block.streams)
            self.blocks[index] = replace(block, streams=emptied)

        parallel.thread_sum(add_block, range(len(self.blocks)), self._cleared(out), self.threads)
        self.shared.sum(self.sky(out))
        return out

    def lay_out(
        self, block: Block, samples: np.ndarray, bridge: Bridge, circle: np.ndarray
    ) -> None:
        self._remove_masked_offset(block, samples)
        block.runs.lay_out(samples, bridge, circle)

    def collect(
        self, block: Block, circle: np.ndarray, bridge: Bridge, samples: np.ndarray
    ) -> None:
        block.runs.collect(circle, bridge, samples)
        self._remove_masked_offset(block, samples)

    def weigh(self, block: Block, transforms: list[fft.RealFFT]) -> None:
        # With free gaps, no weight at zero frequency is exactly a free offset.
        block.weights.apply(transforms, self.scale, block.free_offset and self.marginalize)

    def _remove_masked_offset(self, block: Block, samples: np.ndarray) -> None:
        if block.free_offset and not self.marginalize:
            samples -= samples.mean(dtype=np.float64)

    def _cleared(self, vector: np.ndarray) -> np.ndarray:
        sky = self.sky(vector)
        sky[:] = 0
        return sky

    def _weigh_and_project(
        self,
        index: int,
        transforms: list[fft.RealFFT],
        samples: np.ndarray,
        out: np.ndarray,
        out_sky: np.ndarray,
    ) -> None:
        block = self.blocks[index]
        self.weigh(block, transforms)
        for stream, own, transform in zip(
            block.streams, self.unknowns[index], transforms, strict=True
        ):
            if self.marginalize:
                block.runs.read_gaps(transform.samples, out[own.gaps])
            self.collect(block, transform.samples, own.bridge, samples)
            if block.templates:
                out[own.amplitudes] = block.templates.project(samples, block.runs)
            stream.response.add_to_sky(samples, block.pixel, out_sky)


def _transforms(block: Block, dtype: np.dtype) -> list[fft.RealFFT]:
    return [fft.plan(block.weights.fft_length, dtype, slot) for slot in range(len(block.streams))]


def _bridges(block: Block, stream: int) -> tuple[Bridge, Bridge]:
    """The window is as long as the noise averages down, before its 1/f part takes over."""
    weights = block.weights.at(PROBE_CYCLES)[stream, stream]
    knee = PROBE_CYCLES[np.argmax(weights >= 0.5 * weights[-12])]
    if knee == PROBE_CYCLES[0]:
        bridge = Bridge(block.runs.n_good if block.free_offset else 0)
    else:
        # Beyond a slope of 3 the noise is smooth, and a kink costs more than a bend.
        slow, fast = np.interp([knee / 40, knee / 4], PROBE_CYCLES, weights)
        bridge = Bridge(max(1, round(1 / (2 * np.pi * knee))), bool(fast > 1e3 * slow))
    if block.modulation and block.streams[stream].response.intensity == 0 and not block.templates:
        return bridge, Bridge()  # No smooth signal reaches this stream.
    return bridge, bridge


@kernel
def _dot(left: np.ndarray, right: np.ndarray) -> float:
    summed = 0.0
    for i in range(left.size):
        summed += np.float64(left[i]) * right[i]
    return summed
