"""Welch spectra of streams with gaps, in logarithmic bins."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .. import fft
from .._jit import kernel
from ..timeline import WINDOW_PER_GAP_SAMPLE, Bridge, GoodRuns
from .models import UnusableStream, aliased

HWP_HARMONICS = 8
MIN_GOOD_SAMPLES = 128
_LINE_HALF_WIDTH = 0.05  # of the HWP's rotation frequency
_LINE_CONTRAST = 30.0  # Noise alone exceeds its mean by this much in one mode of 10^13.
_BIN_RATIO = 1.07
_FIRST_MODE = 2  # Detrending and the window spoil the two below.


@dataclass(frozen=True)
class Spectrum:
    """Auto and cross spectra, `power[i, j, bin]`, and the independent modes in each bin."""

    freq_hz: np.ndarray
    power: np.ndarray
    modes: np.ndarray
    rate_hz: float
    has_hwp_lines: bool


@dataclass(frozen=True)
class _Binning:
    bin_of_mode: np.ndarray  # HWP harmonic h goes to n_bins + h, unused modes to n_bins
    freq_hz: np.ndarray
    counts: np.ndarray
    line_freq_hz: np.ndarray


def welch(
    streams: Sequence[np.ndarray],
    runs: GoodRuns,
    rate_hz: float,
    hwp_hz: float = 0.0,
    floor_hz: float = 0.0,
) -> Spectrum:
    """Spectra of compact streams that share their gaps, without the harmonics of `hwp_hz`.

    Gaps are bridged, so that red noise does not leak to high frequencies, and the power that
    the bridges lack is restored. Frequencies below `floor_hz` are left out.
    """
    if runs.n_good < MIN_GOOD_SAMPLES:
        raise UnusableStream(
            f"the noise fit needs {MIN_GOOD_SAMPLES} good samples and has {runs.n_good}"
        )
    length = _segment_length(runs.span)
    n_segments = int(np.ceil(2 * (runs.span - length) / length - 0.25)) + 1
    firsts = np.linspace(0, runs.span - length, n_segments).astype(np.int64)
    binning = _binning(length, rate_hz, round(abs(hwp_hz), 4), min(floor_hz, rate_hz / 20))
    n_bins, taper = binning.counts.size, _hann(length)

    windows = [_bridge_window(stream) for stream in streams]
    filled = [fft.scratch(f"stream {i}", runs.span, np.float64) for i in range(len(streams))]
    for stream, window, line in zip(streams, windows, filled, strict=True):
        runs.lay_out(stream, Bridge(window), line)
    transforms = [fft.plan(length, slot=i) for i in range(len(streams))]
    sums = np.zeros((len(streams), len(streams), n_bins + 1 + HWP_HARMONICS))
    peaks = np.zeros_like(sums)
    for first in firsts:
        for i, transform in enumerate(transforms):
            _detrend_and_taper(filled[i][first : first + length], taper, transform.samples)
            transform.forward()
            for j in range(i + 1):
                _bin_products(
                    transform.modes,
                    transforms[j].modes,
                    binning.bin_of_mode,
                    sums[i, j],
                    peaks[i, j],
                )
                sums[j, i] = sums[i, j]

    gap_weights, independent_samples = _coverage(runs.starts, runs.stops, firsts, taper)
    if gap_weights.sum() > 0.99:
        raise UnusableStream("the noise fit failed: more than 99% of its span is flagged")
    kept = [
        np.sqrt(_kept_fraction(runs, gap_weights, window, binning.freq_hz / rate_hz))
        for window in windows
    ]
    norm = rate_hz * 0.375 * length
    power = sums[..., :n_bins] / (norm * n_segments * binning.counts)
    power /= np.einsum("ib,jb->ijb", kept, kept)
    if not np.isfinite(power).all():
        raise UnusableStream("the noise fit failed: its spectrum is not finite")
    has_lines = any(
        np.any(
            peaks[i, i, n_bins + 1 :] / norm
            > _LINE_CONTRAST * np.interp(binning.line_freq_hz, binning.freq_hz, power[i, i])
        )
        for i in range(len(streams))
    )
    modes = binning.counts * independent_samples / length
    return Spectrum(binning.freq_hz, power, modes, rate_hz, has_lines)


def _segment_length(span: int) -> int:
    """Nearly half the span: three segments reach low knees and still use most of the data."""
    octave = 1 << ((span // 2).bit_length() - 1)
    return 3 * octave // 2 if 3 * octave <= span else octave


@functools.lru_cache(maxsize=4)
def _hann(length: int) -> np.ndarray:
    return np.sin(np.pi * (np.arange(length) + 0.5) / length) ** 2


@functools.lru_cache(maxsize=4)
def _binning(length: int, rate_hz: float, hwp_hz: float, floor_hz: float) -> _Binning:
    freq = np.fft.rfftfreq(length, 1 / rate_hz)
    usable = freq >= floor_hz
    usable[:_FIRST_MODE] = usable[-1] = False
    line_freq = aliased(hwp_hz * np.arange(1, HWP_HARMONICS + 1), rate_hz)
    half_width = max(_LINE_HALF_WIDTH * hwp_hz, 2 * freq[1])
    harmonic = np.zeros(freq.size, np.int32)
    for order, center in enumerate(line_freq, start=1):
        # A line that aliases to near zero cannot be told from the 1/f noise that we are after.
        if center > 4 * half_width:
            harmonic[np.abs(freq - center) <= half_width] = order
    if np.sum(usable & (harmonic == 0)) < 8:
        raise UnusableStream("it is too short to fit the noise between the HWP harmonics")
    usable &= harmonic == 0
    log_freq = np.log(freq[usable])
    steps = np.floor((log_freq - log_freq[0]) / np.log(_BIN_RATIO))
    _, index, counts = np.unique(steps, return_inverse=True, return_counts=True)
    bin_of_mode = counts.size + harmonic
    bin_of_mode[usable] = index
    return _Binning(bin_of_mode, np.bincount(index, freq[usable]) / counts, counts, line_freq)


def _kept_fraction(
    runs: GoodRuns, gap_weights: np.ndarray, window: int, cycles_per_sample: np.ndarray
) -> np.ndarray:
    """The share of power left at each frequency: a bridge follows only slow changes."""
    lengths, index = np.unique(runs.starts[1:] - runs.stops[:-1], return_inverse=True)
    reach = lengths + np.minimum(window, WINDOW_PER_GAP_SAMPLE * lengths)
    cycles = (3 * np.outer(cycles_per_sample, reach)) ** 2
    return 1 - (cycles / (1 + cycles)) @ np.bincount(index, gap_weights, lengths.size)


@kernel
def _bridge_window(stream: np.ndarray) -> int:
    """The length of the mean that best predicts the stream: where red noise overtakes white."""
    window, white = 1, np.inf
    while 32 * window <= stream.size:
        n_steps = min(400, stream.size // (2 * window))
        stride = stream.size // n_steps
        steps = np.empty(n_steps)
        for i in range(n_steps):
            early, late = stream[i * stride :], stream[i * stride + window :]
            step = 0.0
            for j in range(window):
                step += late[j] - early[j]
            steps[i] = step * step / window
        level = np.median(steps)  # Blind to the few steps that cross a gap.
        if level > 2.5 * white:
            return max(1, window // 3)
        white = min(white, level)
        window *= 2
    return window


@kernel
def _detrend_and_taper(segment: np.ndarray, taper: np.ndarray, out: np.ndarray) -> None:
    n = segment.size
    middle = (n - 1) / 2
    summed = moment = 0.0
    for i in range(n):
        summed += segment[i]
        moment += segment[i] * (i - middle)
    mean, slope = summed / n, 12 * moment / (n * (n * float(n) - 1))
    for i in range(n):
        out[i] = taper[i] * (segment[i] - mean - slope * (i - middle))


@kernel
def _bin_products(
    left: np.ndarray, right: np.ndarray, bins: np.ndarray, sums: np.ndarray, peaks: np.ndarray
) -> None:
    current, summed, peak = bins[0], 0.0, 0.0
    for k in range(bins.size + 1):
        if k == bins.size or bins[k] != current:
            sums[current] += summed
            peaks[current] = max(peaks[current], peak)
            if k == bins.size:
                break
            current, summed, peak = bins[k], 0.0, 0.0
        product = left[k].real * right[k].real + left[k].imag * right[k].imag
        summed += product
        peak = max(peak, product)


@kernel
def _coverage(
    starts: np.ndarray, stops: np.ndarray, firsts: np.ndarray, taper: np.ndarray
) -> tuple[np.ndarray, float]:
    """Each gap's share of the tapers' power, and the effective number of good samples."""
    weight = np.zeros(stops[-1] - starts[0], np.float32)
    for first in firsts:
        part = weight[first:]
        for i in range(taper.size):
            part[i] += taper[i] ** 2
    in_gaps = np.zeros(starts.size - 1)
    summed = squared = 0.0
    for run in range(starts.size):
        part = weight[starts[run] - starts[0] : stops[run] - starts[0]]
        for i in range(part.size):
            summed += part[i]
            squared += part[i] ** 2
        if run > 0:
            in_gaps[run - 1] = weight[stops[run - 1] - starts[0] : starts[run] - starts[0]].sum()
    return in_gaps / (summed + in_gaps.sum()), summed**2 / squared
