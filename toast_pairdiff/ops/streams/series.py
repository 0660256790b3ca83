"""A unit's good samples in kelvin, checked, and their spectra."""

from collections.abc import Callable
from functools import cache
from typing import TypeVar

import numpy as np

from ... import fft
from ..._jit import kernel
from ...noise.common_mode import CommonMode
from ...noise.models import UnusableStream
from ...noise.welch import HWP_HARMONICS, Spectrum
from ...solver.templates import Family, Templates, harmonics
from ...timeline import GoodRuns
from .scan import Scan, unflagged
from .transport import Detector

Measured = TypeVar("Measured", Spectrum, CommonMode)


def good_runs(scan: Scan, detectors: list[Detector], flag_mask: int) -> GoodRuns:
    """The samples that are good for all of `detectors`."""
    good = scan.good
    for detector in detectors:
        if detector.flags is not None:
            good = good & unflagged(detector.flags, flag_mask)
        if detector.pixels is not None:
            good = good & (detector.pixels >= 0)
    runs = GoodRuns.from_mask(good)
    if runs.n_good == 0:
        raise UnusableStream("all its samples are flagged")
    return runs


def read_series(
    detectors: list[Detector], key: str, runs: GoodRuns, signs: tuple[int, ...]
) -> tuple[list[np.ndarray], bool]:
    """(A + sign B)/2 in float64 for each sign, or a lone detector, and whether all is constant.

    The arrays belong to this thread and last until its next call.
    """
    signals = [detector.signals[key] for detector in detectors]
    constant = [_is_constant(signal, runs.starts, runs.stops) for signal in signals]
    scales = [detector.to_kelvin[key] / detector.cal / len(detectors) for detector in detectors]
    series: list[np.ndarray] = []
    for sign in signs if len(detectors) == 2 else (0,):
        out = fft.scratch(f"series {len(series)}", runs.n_good, np.float64)
        factors = scales[0], sign * scales[-1]
        if not np.isfinite(
            _combine(signals[0], signals[-1], *factors, runs.starts, runs.stops, out)
        ):
            names = [
                d.name for d in detectors if not np.isfinite(runs.compact(d.signals[key])).all()
            ]
            raise UnusableStream(f"unflagged NaN or infinity in {' and '.join(names) or 'its sum'}")
        series.append(out)
    if any(constant) and not all(constant):
        dead = detectors[constant.index(True)].name
        raise UnusableStream(f"{dead} is dead: its samples are constant")
    return series, all(constant) and runs.n_good > 1


class LineRemover:
    """Measures spectra, again without the HWP's harmonics if they stand out.

    Leaving their frequencies out is not enough: gaps spread a bright line over the spectrum.
    """

    def __init__(self, scan: Scan) -> None:
        @cache
        def templates() -> Templates:
            assert scan.hwp_angle is not None
            shapes = harmonics(scan.hwp_angle, scan.good, HWP_HARMONICS)
            family = Family(np.zeros(scan.good.size, np.int32), shapes)
            return Templates([family], GoodRuns.from_mask(scan.good))

        self._templates = templates

    def measure(
        self,
        measure: Callable[[list[np.ndarray]], Measured],
        series: list[np.ndarray],
        runs: GoodRuns,
    ) -> tuple[Measured, bool]:
        """What `measure` gives, and whether lines were found."""
        result = measure(series)
        if not result.has_hwp_lines:
            return result, False
        cleaned = [values - values.mean() for values in series]
        for values in cleaned:
            self._templates().subtract_fit(values, runs)
        return measure(cleaned), True


@kernel
def _is_constant(signal: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> bool:
    for run in range(starts.size):
        for t in range(starts[run], stops[run]):
            if signal[t] != signal[starts[0]]:
                return False
    return True


@kernel
def _combine(
    a: np.ndarray,
    b: np.ndarray,
    scale_a: float,
    scale_b: float,
    starts: np.ndarray,
    stops: np.ndarray,
    out: np.ndarray,
) -> float:
    ratio, summed, done = scale_b / scale_a, 0.0, 0
    for run in range(starts.size):
        left, right = a[starts[run] : stops[run]], b[starts[run] : stops[run]]
        part = out[done : done + left.size]
        for i in range(left.size):
            part[i] = np.float64(left[i]) + ratio * np.float64(right[i])
        # Scaling in a loop of its own leaves the difference of equal samples exactly zero.
        for i in range(left.size):
            part[i] *= scale_a
            summed += part[i]
        done += left.size
    return summed
