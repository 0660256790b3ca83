"""Turning a unit's samples into a solver block. Estimators differ only in their weights."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...noise.filters import WeightFilter
from ...noise.fit import fit_one_over_f
from ...noise.models import OneOverF, UnusableStream, aliased
from ...noise.welch import Spectrum, welch
from ...solver.blocks import Block, Stream
from ...solver.response import Response
from ...solver.templates import Templates
from ...timeline import GoodRuns
from ..streams.scan import Scan
from ..streams.series import LineRemover, Measured
from ..streams.transport import Detector
from ..streams.units import Unit

HALF_SUM, HALF_DIFFERENCE, ALONE = (0.5, 0.5), (0.5, -0.5), (1.0,)

HWP_LINES = (
    "have HWP harmonics above their noise. Unless that is the sky's polarization, add "
    "HWPTemplate to templates"
)
STRAY_OFFSET = (
    "have an offset that their noise model does not allow for, and it goes into the map. "
    "Set marginalize_offset=True"
)


@dataclass(eq=False)
class UnitStreams:
    """A unit's streams for one data key, on their way to a block.

    `series` holds the half sum and half difference, the half difference alone, or a lone stream.
    """

    unit: Unit
    detectors: list[Detector]
    scan: Scan
    runs: GoodRuns
    series: list[np.ndarray]
    lines: LineRemover
    templates: Templates | None
    keep_spectra: bool
    fits: list[dict[str, Any]] = field(default_factory=list)
    warnings: set[str] = field(default_factory=set)
    amplitudes: list[np.ndarray] = field(default_factory=list)

    def __post_init__(self) -> None:
        # Bright templates would spoil the noise fit and set the scale of the solver's tolerance.
        self.offsets = [float(values.mean()) for values in self.series]
        for values, offset in zip(self.series, self.offsets, strict=True):
            values -= offset
            if self.templates:
                self.amplitudes.append(self.templates.subtract_fit(values, self.runs))

    def measure(self, estimate: Callable[..., Measured], series: list[np.ndarray]) -> Measured:
        """Apply `welch`, or a function like it, where neither templates nor lines disturb."""
        floor_hz = self.templates.floor_hz if self.templates else 0.0
        result, has_lines = self.lines.measure(
            lambda values: estimate(
                values, self.runs, self.scan.rate_hz, self.scan.hwp_hz, floor_hz
            ),
            series,
            self.runs,
        )
        if has_lines:
            self.warnings.add(HWP_LINES)
        return result

    def fit(self, name: str, values: np.ndarray) -> OneOverF:
        spectrum = self.measure(welch, [values])
        model = fit_one_over_f(spectrum)
        self.record_fit(name, model, spectrum, 0)
        return model

    def record_fit(self, name: str, model: OneOverF, spectrum: Spectrum, index: int) -> None:
        record: dict[str, Any] = {"observation": self.scan.name, "stream": name}
        record |= {"net_k_rts": model.net, "fknee_hz": model.fknee_hz, "alpha": model.alpha}
        if self.keep_spectra:
            record["spectrum"] = {
                "freq_hz": spectrum.freq_hz.tolist(),
                "psd_k2_s": spectrum.power[index, index].tolist(),
            }
        self.fits.append(record)

    def remix(self, matrix: np.ndarray) -> None:
        """Replace the streams by linear combinations of them."""
        self.series = list(matrix @ np.array(self.series))
        self.offsets = list(matrix @ self.offsets)
        if self.amplitudes:
            self.amplitudes = list(matrix @ np.array(self.amplitudes))

    def block(
        self, pixel: np.ndarray, responses: list[Response], weights: WeightFilter, free_offset: bool
    ) -> Block:
        if not np.isfinite(weights.level) or not np.isfinite(weights.spectra).all():
            raise UnusableStream("its weights are not finite")
        absorbed = free_offset or bool(self.templates and self.templates.has_free_offset)
        if not absorbed and responses[-1].intensity == 0 and self._offset_is_stray(weights):
            self.warnings.add(STRAY_OFFSET)
        # A difference without its offset is little more than noise, and float32 holds it well.
        quiet = len(responses) == 1 and responses[0].intensity == 0
        streams = tuple(
            Stream(
                response,
                self.series[index].astype(np.float32 if quiet else np.float64),
                0.0 if absorbed else self.offsets[index],
                self.amplitudes[index] if self.amplitudes else None,
            )
            for index, response in enumerate(responses)
        )
        modulation = float(aliased(4 * self.scan.hwp_hz, self.scan.rate_hz)) / self.scan.rate_hz
        name = f"{self.scan.name}/{self.unit.name}"
        return Block(
            name, self.runs, pixel, streams, weights, modulation, free_offset, self.templates
        )

    def _offset_is_stray(self, weights: WeightFilter) -> bool:
        values, offset = self.series[-1], self.offsets[-1]
        chi_squared = offset**2 * values.size * weights.matrix(slice(1))[-1, -1, 0]
        return bool(chi_squared > 100 and offset**2 * values.size > 0.1 * (values @ values))
