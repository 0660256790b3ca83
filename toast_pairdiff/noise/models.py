"""Noise spectra as functions of frequency.

They follow TOAST's convention: a white spectrum S gives a variance of S times the sample rate.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

PSD = Callable[[np.ndarray], np.ndarray]


class UnusableStream(ValueError):
    """A stream cannot be weighted or mapped. The message is the reason given in the report."""


@dataclass(frozen=True)
class OneOverF:
    """net^2 (1 + (fknee / f)^alpha). White noise has a knee of zero."""

    net: float
    fknee_hz: float
    alpha: float

    def __call__(self, freq_hz: np.ndarray) -> np.ndarray:
        return self.net**2 + self.red(freq_hz)

    def red(self, freq_hz: np.ndarray) -> np.ndarray:
        return self.net**2 * (self.fknee_hz / freq_hz) ** self.alpha


class TabulatedPSD:
    """A table, interpolated in log-log as TOAST's simulations do, and flat beyond its ends."""

    def __init__(self, freq_hz: np.ndarray, psd: np.ndarray) -> None:
        # Spectra estimated through the autocovariance can dip below zero in a few bins.
        valid = (freq_hz > 0) & (psd > 0) & np.isfinite(psd)
        if 2 * valid.sum() < np.sum(freq_hz > 0) or not valid.any():
            raise UnusableStream("its noise model is zero, negative or not finite")
        self._log_freq = np.log(freq_hz[valid].astype(np.float64))
        self._log_psd = np.log(psd[valid].astype(np.float64))

    def __call__(self, freq_hz: np.ndarray) -> np.ndarray:
        return np.exp(np.interp(np.log(freq_hz), self._log_freq, self._log_psd))


@dataclass(frozen=True)
class PairPSD:
    """The 2x2 spectral matrix of a pair's half sum and half difference."""

    sum: PSD
    difference: PSD
    cross: PSD


def aliased(freq_hz: np.ndarray | float, rate_hz: float) -> np.ndarray:
    """Where a frequency appears after sampling."""
    return np.abs((np.asarray(freq_hz) + rate_hz / 2) % rate_hz - rate_hz / 2)
