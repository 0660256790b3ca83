"""The noise model of pseudo-detectors."""

from typing import Any, NamedTuple

import numpy as np
from astropy import units as u
from toast.noise import Noise

from .focalplane import PseudoDetector

_PSD_UNIT = u.K**2 * u.s


class Component(NamedTuple):
    """One independent noise stream of a TOAST model, as a detector sees it."""

    weight: float
    freq_hz: np.ndarray
    psd_k2_s: np.ndarray


Components = dict[str, Component]


def fetch_components(
    model: Noise, local_detectors: list[str], wanted_by: dict[str, int], comm: Any
) -> dict[str, Components]:
    """Send each detector's components to the rank that wants them. Collective over `comm`."""
    outgoing: list[dict[str, Components]] = [{} for _ in range(1 if comm is None else comm.size)]
    for name in wanted_by.keys() & local_detectors & set(model.detectors):
        outgoing[wanted_by[name]][name] = {
            key: Component(
                float(weight), model.freq(key).to_value(u.Hz), model.psd(key).to_value(_PSD_UNIT)
            )
            for key, weight in model.mixing_matrix[name].items()
        }
    incoming = outgoing if comm is None else comm.alltoall(outgoing)
    return {name: components for part in incoming for name, components in part.items()}


def pseudo_noise(streams: list[PseudoDetector], components: dict[str, Components]) -> Noise:
    """One PSD per stream, (S_A + S_B ± 2 S_AB)/4.

    A mixing matrix would say the same, but TOAST would give the difference a weight of zero.
    """
    freqs, psds = {}, {}
    for stream in streams:
        freq_hz, psd = _spectrum(stream, components[stream.pair.a], components[stream.pair.b])
        freqs[stream.name], psds[stream.name] = freq_hz * u.Hz, psd * _PSD_UNIT
    return tabulated_noise(freqs, psds)


def tabulated_noise(freqs: dict[str, u.Quantity], psds: dict[str, u.Quantity]) -> Noise:
    """A model with one independent PSD per detector, whose weights are ready for TOAST's binning.

    In TOAST 3.0.6 the first call of `detector_weight` answers for the wrong detector.
    """
    model = Noise(detectors=list(psds), freqs=freqs, psds=psds)
    if psds:
        model.detector_weight(model.detectors[0])
    return model


def silent_noise(streams: list[PseudoDetector], sample_rate: u.Quantity) -> Noise:
    """Zero PSDs, which is how TOAST's models mark detectors that are cut."""
    names = [stream.name for stream in streams]
    freq = np.linspace(0, 0.5, 9)[1:] * sample_rate
    return Noise(
        detectors=names,
        freqs=dict.fromkeys(names, freq),
        psds=dict.fromkeys(names, np.zeros(len(freq)) * _PSD_UNIT),
    )


def _spectrum(stream: PseudoDetector, a: Components, b: Components) -> tuple[np.ndarray, ...]:
    weights = {key: part.weight / (2 * stream.cal_a) for key, part in a.items()}
    for key, part in b.items():
        weights[key] = weights.get(key, 0.0) + stream.sign * part.weight / (2 * stream.cal_b)
    parts = a | b
    freq_hz = np.unique(np.concatenate([part.freq_hz for part in parts.values()]))
    psd = np.zeros(len(freq_hz))
    for key, weight in weights.items():
        psd += weight**2 * _interpolate(parts[key], freq_hz)
    return freq_hz, psd


def _interpolate(part: Component, freq_hz: np.ndarray) -> np.ndarray:
    """Log-log, which is exact for power laws."""
    if np.array_equal(part.freq_hz, freq_hz):
        return part.psd_k2_s
    new_freq, old_freq, psd = (
        np.log(np.maximum(values, np.finfo(float).tiny, dtype=np.float64))
        for values in (freq_hz, part.freq_hz, part.psd_k2_s)
    )
    return np.exp(np.interp(new_freq, old_freq, psd))
