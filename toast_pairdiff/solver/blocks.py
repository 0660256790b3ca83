"""The solver's input: one block per pair, or lone detector, and scan."""

from dataclasses import dataclass, replace

import numpy as np

from ..noise.filters import WeightFilter
from ..timeline import GoodRuns
from .response import Response
from .templates import Templates


@dataclass(frozen=True, eq=False)
class Stream:
    """The good samples, in kelvin, are `offset + data` plus the templates times `amplitudes`."""

    response: Response
    data: np.ndarray
    offset: float = 0.0
    amplitudes: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Block:
    """One stream, or a half sum and a half difference, with their pointing and weights.

    `modulation` is the frequency of the polarization signal in cycles per sample, 0 without a HWP.
    """

    name: str
    runs: GoodRuns
    pixel: np.ndarray
    streams: tuple[Stream, ...]
    weights: WeightFilter
    modulation: float = 0.0
    free_offset: bool = False
    templates: Templates | None = None

    def keeping(self, keep: np.ndarray) -> "Block | None":
        """This block with gaps in place of the good samples not marked in `keep`."""
        kept = GoodRuns.from_mask(keep)
        if kept.n_good in (0, keep.size):
            return self if kept.n_good else None
        done: dict[int, np.ndarray] = {}

        def subset(values: np.ndarray) -> np.ndarray:
            if id(values) not in done:  # Streams that share their angles go on sharing them.
                done[id(values)] = kept.compact(values) if values.size else values
            return done[id(values)]

        def shorten(stream: Stream) -> Stream:
            old = stream.response
            response = replace(old, angle=subset(old.angle), amplitude=subset(old.amplitude))
            return replace(stream, response=response, data=subset(stream.data))

        streams = tuple(shorten(stream) for stream in self.streams)
        return replace(
            self, runs=self.runs.keeping(keep), pixel=subset(self.pixel), streams=streams
        )

    def white_weights(self) -> np.ndarray:
        """The streams' weight matrix at the frequency of the polarization signal."""
        if self.modulation:
            return self.weights.at(self.modulation)[..., 0]
        return self.weights.at_zero_lag()

    def independent_responses(self, weights: np.ndarray) -> list[tuple[float, Response]]:
        """Combinations of the streams, and their weights, that make `weights` diagonal."""
        last = self.streams[-1].response
        if len(self.streams) == 1:
            return [(float(weights[0, 0]), last)]
        first, slope = self.streams[0].response, float(weights[0, 1] / weights[1, 1])
        return [
            (float(weights[0, 0] - slope * weights[0, 1]), first),
            (float(weights[1, 1]), last.plus(slope, first)),
        ]
