"""Between TOAST's noise models and plain spectra."""

import numpy as np
import toast
from astropy import units as u
from toast.noise import Noise
from toast.noise_sim import AnalyticNoise

from ...noise.models import PSD, OneOverF, TabulatedPSD, UnusableStream
from ..differencing.noise import Component, Components
from ..metadata import store_record
from .scan import require
from .transport import Detector

_FITTED_KEY = "pairdiff_fitted_models"
_PSD_UNIT = u.K**2 * u.s


def noise_model(obs: toast.Observation, key: str) -> Noise:
    require(obs, obs.keys(), "noise_model", key)
    if not isinstance(obs[key], Noise):
        raise TypeError(f"'{key}' of observation {obs.name} is not a TOAST noise model")
    return obs[key]


def components(model: Noise, detector: str) -> Components:
    """The independent noise streams in a detector; none if the model does not know it."""
    return {
        key: Component(
            float(weight), model.freq(key).to_value(u.Hz), model.psd(key).to_value(_PSD_UNIT)
        )
        for key, weight in model.mixing_matrix.get(detector, {}).items()
        if weight != 0
    }


def cross_psd(
    detectors: list[Detector], left: tuple[float, ...], right: tuple[float, ...], rate_hz: float
) -> PSD:
    """The modelled cross spectrum of two combinations of calibrated detectors."""
    parts: Components = {}
    for detector in detectors:
        if not detector.noise:
            raise UnusableStream(f"{detector.name} is not in the noise model")
        parts |= detector.noise
    terms = []
    for key, part in parts.items():
        if part.freq_hz.max() < rate_hz / 4:
            raise ValueError(
                f"The noise model of {key} ends at {part.freq_hz.max():g} Hz, "
                f"but the data are sampled at {rate_hz:g} Hz"
            )
        seen = [d.noise[key].weight / d.cal if key in (d.noise or {}) else 0.0 for d in detectors]  # type: ignore[index]
        weight = float(np.dot(left, seen) * np.dot(right, seen))
        terms.append((weight, TabulatedPSD(part.freq_hz, part.psd_k2_s)))
    if left == right and not any(weight for weight, _ in terms):
        raise UnusableStream("its noise model is zero")
    return lambda freq_hz: sum(weight * psd(freq_hz) for weight, psd in terms)  # type: ignore[return-value]


def stream_psd(detectors: list[Detector], mix: tuple[float, ...], rate_hz: float) -> PSD:
    """One combination's spectrum, summed and then interpolated, as from PairDifference's model."""
    psd = cross_psd(detectors, mix, mix, rate_hz)
    grids = [part.freq_hz for detector in detectors for part in (detector.noise or {}).values()]
    freq_hz = np.unique(np.concatenate(grids))
    return TabulatedPSD(freq_hz[freq_hz > 0], psd(freq_hz[freq_hz > 0]))


def analytic_model(fits: dict[str, OneOverF], rate_hz: float) -> AnalyticNoise:
    return AnalyticNoise(
        detectors=list(fits),
        rate=dict.fromkeys(fits, rate_hz * u.Hz),
        fmin={name: min(1e-5, fit.fknee_hz / 100 or 1) * u.Hz for name, fit in fits.items()},
        fknee={name: fit.fknee_hz * u.Hz for name, fit in fits.items()},
        alpha={name: fit.alpha for name, fit in fits.items()},
        NET={name: fit.net * u.K * u.s**0.5 for name, fit in fits.items()},
    )


def store_model(obs: toast.Observation, key: str, model: Noise, fitted: bool) -> None:
    """A fit says nothing of a stream's offset, so the mapmakers must know which models are fits."""
    obs[key] = model
    store_record(obs, _FITTED_KEY, {**obs.get(_FITTED_KEY, {}), key: int(fitted)})


def is_fitted(obs: toast.Observation, key: str) -> bool:
    return bool(obs.get(_FITTED_KEY, {}).get(key, False))
