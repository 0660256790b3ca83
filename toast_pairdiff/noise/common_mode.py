"""What a pair's half sum and half difference have in common: gain mismatch and unequal noise.

With gains 1 + delta/2 and 1 - delta/2, a common signal of spectrum C, and detector noise S_A and
S_B, their cross spectrum is C delta/2 + (S_A - S_B)/4. The terms differ in shape, so one linear
fit separates them.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..timeline import GoodRuns
from .fit import fit_one_over_f
from .models import OneOverF, PairPSD
from .welch import Spectrum, welch

# A gain is measured only if the common signal is this far above the noise, in this many modes.
_MIN_CONTRAST, _MIN_MODES = 100.0, 5.0
# Priors on (S_A - S_B)/(S_A + S_B), and on how much it changes in the 1/f part, which
# the atmosphere hides.
_IMBALANCE_PRIOR, _RED_IMBALANCE_PRIOR = 1.0, 0.3
_MAX_IMBALANCE = 0.98


@dataclass(frozen=True)
class CommonMode:
    """`delta_error` is infinite, and `delta` zero, with too little common signal."""

    delta: float
    delta_error: float
    spectrum: Spectrum  # of the half sum, and of the half difference less delta/2 times the sum

    @property
    def has_hwp_lines(self) -> bool:
        return self.spectrum.has_hwp_lines


def measure_common_mode(
    streams: list[np.ndarray],
    runs: GoodRuns,
    rate_hz: float,
    hwp_hz: float = 0.0,
    floor_hz: float = 0.0,
) -> CommonMode:
    """The arguments are those of `welch`, for the half sum and the half difference."""
    half_sum, half_difference = streams
    # A first regression takes out most of the leak, so that gaps are bridged to suit the noise.
    varying = half_sum - half_sum.mean()
    leak = float(varying @ half_difference / max(varying @ varying, np.finfo(float).tiny))
    spectrum = welch([half_sum, half_difference - leak * half_sum], runs, rate_hz, hwp_hz, floor_hz)
    for _ in range(2):
        noise = fit_one_over_f(spectrum, spectrum.power[1, 1])
        dominant = spectrum.power[0, 0] > _MIN_CONTRAST * noise(spectrum.freq_hz)
        if spectrum.modes[dominant].sum() < _MIN_MODES:
            return CommonMode(0.0, np.inf, _subtract(spectrum, -leak))
        values, errors = _fit_cross_spectrum(spectrum, noise, with_leak=True)
        leak += float(values[2])
        spectrum = _subtract(spectrum, values[2])
    return CommonMode(2 * leak, 2 * float(errors[2]), spectrum)


def fit_pair_psd(spectrum: Spectrum) -> tuple[PairPSD, list[OneOverF]]:
    """A model of a pair without gain mismatch, and the 1/f fits to its sum and difference."""
    fits = [fit_one_over_f(spectrum, spectrum.power[i, i]) for i in range(2)]
    half_sum, noise = fits
    imbalance, red_imbalance = _fit_cross_spectrum(spectrum, noise, with_leak=False)[0]

    def at_least_the_noise(freq_hz: np.ndarray) -> np.ndarray:
        return np.maximum(half_sum(freq_hz), noise(freq_hz))

    def cross(freq_hz: np.ndarray) -> np.ndarray:
        own = noise(freq_hz)
        ratio = imbalance + red_imbalance * noise.red(freq_hz) / own
        return own * np.clip(ratio, -_MAX_IMBALANCE, _MAX_IMBALANCE)

    return PairPSD(at_least_the_noise, noise, cross), fits


def _subtract(spectrum: Spectrum, leak: float) -> Spectrum:
    mixing = np.array([[1.0, 0.0], [-leak, 1.0]])
    return replace(spectrum, power=np.einsum("ai,ijf,bj->abf", mixing, spectrum.power, mixing))


def _fit_cross_spectrum(
    spectrum: Spectrum, noise: OneOverF, with_leak: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The imbalance, its change in the 1/f part, and optionally delta/2, with their errors."""
    own = noise(spectrum.freq_hz)
    half_sum = spectrum.power[0, 0]
    sigma = np.sqrt(np.maximum(half_sum, own) / (2 * spectrum.modes)) * np.sqrt(own)
    n_terms = 3 if with_leak else 2
    shapes = np.array([own, noise.red(spectrum.freq_hz), half_sum - own])[:n_terms] / sigma
    precision = np.array([_IMBALANCE_PRIOR**-2, _RED_IMBALANCE_PRIOR**-2, 0.0])[:n_terms]
    covariance = np.linalg.inv(shapes @ shapes.T + np.diag(precision))
    return covariance @ shapes @ (spectrum.power[0, 1] / sigma), np.sqrt(np.diag(covariance))
