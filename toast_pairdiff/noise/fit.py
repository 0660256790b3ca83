"""The maximum-likelihood (Whittle) fit of the 1/f model to a binned spectrum."""

import numpy as np

from .._jit import inline, kernel
from .models import OneOverF, UnusableStream
from .welch import Spectrum

MIN_ALPHA, MAX_ALPHA = 0.3, 5.0
# Twice the gain in log-likelihood that a knee must bring; white noise does it once in 400 fits.
_KNEE_EVIDENCE = 12.0


def fit_one_over_f(spectrum: Spectrum, power: np.ndarray | None = None) -> OneOverF:
    """Fit `power`, by default the first stream's, on the bins of `spectrum`."""
    power = spectrum.power[0, 0] if power is None else power
    if not (power > 0).all():
        raise UnusableStream("the noise fit failed: its spectrum has no power at some frequencies")
    unit = float(np.average(power, weights=spectrum.modes))
    log_freq = np.log(spectrum.freq_hz)
    bounds = np.array([[log_freq[0] - np.log(100), np.log(5 * spectrum.rate_hz)],
                       [MIN_ALPHA, MAX_ALPHA]])  # fmt: skip
    cost, white, log_knee, alpha = _minimize(log_freq, power / unit, spectrum.modes, bounds)
    if not np.isfinite([cost, white, log_knee, alpha]).all():
        raise UnusableStream("the noise fit failed: its likelihood is not finite")
    if -2 * cost < _KNEE_EVIDENCE:
        return OneOverF(float(np.sqrt(unit)), 0.0, 1.0)
    return OneOverF(float(np.sqrt(white * unit)), float(np.exp(log_knee)), float(alpha))


@inline
def _profile(red: np.ndarray, power: np.ndarray, modes: np.ndarray) -> tuple[float, float]:
    """Minus the log-likelihood, relative to white noise of power 1, at the best white level."""
    whitened = log_shape = count = 0.0
    for i in range(red.size):
        whitened += modes[i] * power[i] / (1 + red[i])
        log_shape += modes[i] * np.log(1 + red[i])
        count += modes[i]
    return count * np.log(whitened / count) + log_shape, whitened / count


@inline
def _red(log_freq: np.ndarray, log_knee: float, alpha: float) -> np.ndarray:
    red = np.empty(log_freq.size)
    for i in range(red.size):
        red[i] = np.exp(alpha * (log_knee - log_freq[i]))
    return red


@kernel
def _scoring_step(
    log_freq: np.ndarray,
    power: np.ndarray,
    modes: np.ndarray,
    point: np.ndarray,
    bounds: np.ndarray,
) -> np.ndarray:
    """Fisher's scoring step in (log knee, alpha), along the bounds where it would leave them."""
    red = _red(log_freq, point[0], point[1])
    white = _profile(red, power, modes)[1]
    score, mean, fisher, slope = np.zeros(2), np.zeros(2), np.zeros((2, 2)), np.zeros(2)
    for i in range(red.size):
        share = red[i] / (1 + red[i])
        slope[0], slope[1] = share * point[1], share * (point[0] - log_freq[i])
        for a in range(2):
            score[a] += modes[i] * slope[a] * (power[i] / (white * (1 + red[i])) - 1)
            mean[a] += modes[i] * slope[a]
            for b in range(2):
                fisher[a, b] += modes[i] * slope[a] * slope[b]
    for a in range(2):
        for b in range(2):
            fisher[a, b] -= mean[a] * mean[b] / modes.sum()
        fisher[a, a] = fisher[a, a] * (1 + 1e-9) + 1e-9
    for a in range(2):
        if point[a] == bounds[a, 1 if score[a] > 0 else 0]:
            score[a] = fisher[0, 1] = 0.0
    determinant = fisher[0, 0] * fisher[1, 1] - fisher[0, 1] ** 2
    step = np.empty(2)
    for a in range(2):
        step[a] = (fisher[1 - a, 1 - a] * score[a] - fisher[0, 1] * score[1 - a]) / determinant
    return step


@kernel
def _minimize(
    log_freq: np.ndarray, power: np.ndarray, modes: np.ndarray, bounds: np.ndarray
) -> tuple[float, float, float, float]:
    cost, white = np.inf, 1.0
    point, trial = np.zeros(2), np.zeros(2)
    for alpha in (1.0, 2.0, 3.5):
        for k in range(16):
            log_knee = log_freq[0] + (log_freq[-1] - log_freq[0]) * k / 15
            trial_cost, trial_white = _profile(_red(log_freq, log_knee, alpha), power, modes)
            if trial_cost < cost:
                cost, white, point[0], point[1] = trial_cost, trial_white, log_knee, alpha
    for _ in range(200):
        step = _scoring_step(log_freq, power, modes, point, bounds)
        size = max(abs(step[0]), abs(step[1]))
        fraction = min(1.0, 1 / size)
        while fraction * size > 1e-9:
            for a in range(2):
                trial[a] = min(max(point[a] + fraction * step[a], bounds[a, 0]), bounds[a, 1])
            trial_cost, trial_white = _profile(_red(log_freq, trial[0], trial[1]), power, modes)
            if trial_cost < cost:
                cost, white, point[0], point[1] = trial_cost, trial_white, trial[0], trial[1]
                break
            fraction /= 4
        if not fraction * size > 1e-9:
            break
    return cost, white, point[0], point[1]
