"""Inverse-noise weight filters: symmetric, positive definite and of finite length.

A filter is the square of a causal whitening filter, cut at `lagmax` samples. So it is positive
whatever the spectrum and the cut, and the FFT, padded by `lagmax`, cannot wrap a scan.
"""

from dataclasses import dataclass

import numpy as np
import scipy.integrate
import scipy.signal

from .. import fft
from .._jit import kernel
from .models import PSD, PairPSD

_SHORTEST_DEFAULT_S = 100.0
_LONGEST_DEFAULT_S = 800.0
_KNEE_PERIODS = 4
# Short scans get a long filter and padding, which cost little, to keep their two ends apart.
_SHORTEST_DEFAULT_SAMPLES, _MOST_SCAN_LENGTHS = 4096, 4
# Frequencies, in cycles per scan, that make up the variance of a scan's mean.
_MEAN_CYCLES = np.concatenate([np.geomspace(1e-9, 0.5, 400), np.linspace(0.5, 16, 311)[1:]])
_LEAST_OFFSET_WEIGHT = 1e-6  # of the largest; the solver would not resolve the map's mean below it


@dataclass(frozen=True, eq=False)
class WeightFilter:
    """Weights of one stream, or of a pair's half sum and half difference, on an FFT's modes.

    One stream x costs level * spectra[0] |x|^2. A sum s and a difference d cost
    level * (spectra[0] |s|^2 + spectra[1] |d - spectra[2] s|^2), which cannot be negative.
    """

    level: float
    spectra: np.ndarray
    rate_hz: float
    lagmax: int

    @property
    def n_streams(self) -> int:
        return 1 if len(self.spectra) == 1 else 2

    @property
    def fft_length(self) -> int:
        return 2 * (self.spectra.shape[1] - 1)

    def matrix(self, modes: np.ndarray | slice) -> np.ndarray:
        """The weight matrix, `[stream, stream, mode]`, in inverse variance per sample."""
        spectra = self.spectra[:, modes].astype(np.float64)
        if self.n_streams == 1:
            return self.level * spectra[None]
        own, rest, slope = spectra
        return self.level * np.array(
            [[own + rest * slope**2, -rest * slope], [-rest * slope, rest]]
        )

    def at(self, cycles_per_sample: np.ndarray | float) -> np.ndarray:
        """`matrix` at the nearest modes above zero frequency."""
        modes = np.rint(np.atleast_1d(cycles_per_sample) * self.fft_length).astype(int)
        return self.matrix(np.clip(modes, 1, self.fft_length // 2))

    def at_zero_lag(self) -> np.ndarray:
        weights = (
            self.spectra[None] if self.n_streams == 1 else self.matrix(slice(None)) / self.level
        )
        summed = 2 * weights.sum(axis=-1, dtype=np.float64) - weights[..., 0] - weights[..., -1]
        return self.level * summed / self.fft_length

    def apply(self, transforms: list[fft.RealFFT], scale: float, drop_offset: bool) -> None:
        """Replace the `samples` of each stream's transform by `scale` times the weighted ones."""
        for transform in transforms:
            transform.forward()
            if drop_offset:
                transform.modes[0] = 0
        factor = transforms[0].samples.dtype.type(scale * self.level / self.fft_length)
        if self.n_streams == 1:
            _weigh(transforms[0].modes.view(factor.dtype), self.spectra[0], factor)
        else:
            _weigh_pair(transforms[0].modes, transforms[1].modes, self.spectra, factor)
        for transform in transforms:
            transform.backward()


def default_lagmax(psds: list[PSD], rate_hz: float, n_samples: int, modulated: bool) -> int:
    """A few periods of the lowest knee, as a power of two; 1 for white noise.

    A signal that no HWP modulates reaches down to the length of the scan, so its filter spans at
    least an eighth of that: a thirtieth can cost 2% in variance.
    """
    freq = np.geomspace(rate_hz / (8 * n_samples), rate_hz / 2, 64)
    seconds = 0.0
    for psd in psds:
        excess = psd(freq) / psd(freq).min()
        if excess.max() > 1 + 1e-6:
            knee = freq[excess >= min(2.0, excess.max())].max()
            seconds = max(seconds, _SHORTEST_DEFAULT_S, _KNEE_PERIODS / knee)
    if seconds == 0:
        return 1
    samples = max(_SHORTEST_DEFAULT_SAMPLES, min(seconds, _LONGEST_DEFAULT_S) * rate_hz)
    return max(1 << int(np.ceil(np.log2(samples))), 0 if modulated else n_samples // 8)


def stream_filter(
    psd: PSD,
    rate_hz: float,
    n_samples: int,
    lagmax: int | None = None,
    modulated: bool = True,
    match_offset: bool = False,
) -> WeightFilter:
    """The weights of one stream.

    A filter of finite length misjudges the variance of the scan's mean. `match_offset` corrects
    that in the weight at zero frequency, which is exact only if the padding is marginalized.
    """
    lagmax = _length(lagmax, [psd], rate_hz, n_samples, modulated)
    weights = _inverse_spectrum(psd, rate_hz, lagmax, fft.fast_length(n_samples + lagmax))
    if match_offset and lagmax > 1:
        weights[0] = _offset_weight(weights, psd, rate_hz, n_samples)
    level = float(weights.max())
    return WeightFilter(level, (weights / level).astype(np.float32)[None], rate_hz, lagmax)


def partner_filter(
    psd_a: PSD,
    psd_b: PSD,
    rate_hz: float,
    n_samples: int,
    lagmax: int | None = None,
    modulated: bool = True,
    match_offset: bool = False,
) -> WeightFilter:
    """One filter per detector, written for their half sum and half difference.

    In this form equal filters keep the common mode out of the difference to the last bit.
    """
    lagmax = _length(lagmax, [psd_a, psd_b], rate_hz, n_samples, modulated)
    length = fft.fast_length(n_samples + lagmax)
    a, b = (_inverse_spectrum(psd, rate_hz, lagmax, length) for psd in (psd_a, psd_b))
    if match_offset and lagmax > 1:
        a[0] = _offset_weight(a, psd_a, rate_hz, n_samples)
        b[0] = _offset_weight(b, psd_b, rate_hz, n_samples)
    return _pair_filter(4 * a * (b / (a + b)), a + b, (b - a) / (a + b), rate_hz, lagmax)


def joint_filter(
    psd: PairPSD,
    rate_hz: float,
    n_samples: int,
    lagmax: int | None = None,
    modulated: bool = True,
    match_offset: bool = False,
) -> WeightFilter:
    """The inverse of a pair's spectral matrix."""

    def slope(freq: np.ndarray) -> np.ndarray:
        return psd.cross(freq) / psd.sum(freq)

    def unexplained(freq: np.ndarray) -> np.ndarray:
        power = psd.difference(freq)
        return np.maximum(power - psd.cross(freq) * slope(freq), 1e-12 * power)

    # The slope enters squared, so it shares the length with the whitening filters.
    single = _length(lagmax, [psd.sum, psd.difference], rate_hz, n_samples, modulated)
    lagmax = single if lagmax else 2 * single
    whitening_lags, slope_lags = (lagmax + 1) // 2, lagmax // 4
    length = fft.fast_length(n_samples + lagmax)
    own, rest = (
        _inverse_spectrum(part, rate_hz, whitening_lags, length) for part in (psd.sum, unexplained)
    )
    if match_offset and whitening_lags > 1:
        own[0] = _offset_weight(own, psd.sum, rate_hz, n_samples)
        rest[0] = _offset_weight(rest, unexplained, rate_hz, n_samples)
    lags = np.fft.irfft(slope(_design_frequencies(rate_hz, lagmax)))[: slope_lags + 1]
    lags *= scipy.signal.windows.parzen(2 * slope_lags + 1)[slope_lags:]
    smooth_slope = 2 * _modes(lags, length).real - lags[0]
    return _pair_filter(own, rest, smooth_slope, rate_hz, lagmax)


def _length(
    lagmax: int | None, psds: list[PSD], rate_hz: float, n_samples: int, modulated: bool
) -> int:
    return min(
        lagmax or default_lagmax(psds, rate_hz, n_samples, modulated),
        _MOST_SCAN_LENGTHS * n_samples,
    )


def _pair_filter(
    own: np.ndarray, rest: np.ndarray, slope: np.ndarray, rate_hz: float, lagmax: int
) -> WeightFilter:
    level = float(rest.max())
    return WeightFilter(level, np.array([own / level, rest / level, slope]), rate_hz, lagmax)


def _design_frequencies(rate_hz: float, lagmax: int) -> np.ndarray:
    freq = np.fft.rfftfreq(fft.fast_length(max(4 * lagmax, 1024)), 1 / rate_hz)
    # With this value a sum over the grid integrates the logarithm of a power law exactly.
    freq[0] = freq[1] / (2 * np.pi)
    return freq


def _modes(lags: np.ndarray, length: int) -> np.ndarray:
    transform = fft.plan(length)
    transform.samples[: lags.size] = lags
    transform.samples[lags.size :] = 0
    transform.forward()
    return transform.modes


def _inverse_spectrum(psd: PSD, rate_hz: float, lagmax: int, length: int) -> np.ndarray:
    """1 / (psd * rate) on the modes of an FFT of `length`, with lags below `lagmax` only."""
    weights = 1 / (psd(_design_frequencies(rate_hz, lagmax)) * rate_hz)
    if lagmax == 1:
        return np.full(length // 2 + 1, weights.mean())
    # The minimum-phase square root, from the cepstrum, has the shortest tail of any.
    design = fft.plan(2 * (weights.size - 1))
    n = design.samples.size
    design.modes[:] = np.log(weights) / n
    design.backward()
    design.samples[0] /= 2
    design.samples[n // 2] /= 2
    design.samples[n // 2 + 1 :] = 0
    design.forward()
    np.exp(design.modes, out=design.modes)
    design.backward()
    # The floor keeps an accidental zero of the cut filter from making the weights singular.
    return _power(_modes(design.samples[:lagmax] / n, length), 1e-6 * weights.min())


def _offset_weight(weights: np.ndarray, psd: PSD, rate_hz: float, n_samples: int) -> float:
    """The weight at zero frequency that gives a scan's mean the variance that `psd` gives it."""

    def share_in_mean(cycles_per_sample: np.ndarray) -> np.ndarray:
        return (np.sinc(n_samples * cycles_per_sample) / np.sinc(cycles_per_sample)) ** 2

    length = 2 * (weights.size - 1)
    cycles = _MEAN_CYCLES[n_samples / 2 >= _MEAN_CYCLES] / n_samples
    integrand = rate_hz * psd(cycles * rate_hz) * share_in_mean(cycles)
    variance = 2 * scipy.integrate.trapezoid(integrand, cycles)
    modes = np.arange(1, np.ceil(cycles[-1] * length), dtype=int)
    missing = length * variance - 2 * np.sum(share_in_mean(modes / length) / weights[modes])
    least = min(weights[0], _LEAST_OFFSET_WEIGHT * weights.max())
    return 1 / float(np.clip(missing, 1 / weights.max(), 1 / least))


@kernel
def _power(modes: np.ndarray, floor: float) -> np.ndarray:
    power = np.empty(modes.size)
    for k in range(modes.size):
        power[k] = modes[k].real ** 2 + modes[k].imag ** 2 + floor
    return power


@kernel
def _weigh(real_and_imaginary: np.ndarray, weights: np.ndarray, factor: float) -> None:
    for k in range(weights.size):
        weight = weights[k] * factor
        real_and_imaginary[2 * k] *= weight
        real_and_imaginary[2 * k + 1] *= weight


@kernel
def _weigh_pair(
    half_sum: np.ndarray, difference: np.ndarray, spectra: np.ndarray, factor: float
) -> None:
    own, rest, slope = spectra[0], spectra[1], spectra[2]
    for k in range(own.size):
        weighted = (difference[k] - half_sum[k] * slope[k]) * (rest[k] * factor)
        half_sum[k] = half_sum[k] * (own[k] * factor) - weighted * slope[k]
        difference[k] = weighted
