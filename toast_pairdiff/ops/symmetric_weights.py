"""A noise model in which partners have the same spectrum."""

from typing import Any

import numpy as np
import toast
import traitlets
from astropy import units as u
from toast.observation import default_values as defaults
from toast.traits import Unicode, trait_docs

from ..noise.models import TabulatedPSD, UnusableStream
from ..pairs import Pairing
from ..parallel import allgather, together
from .base import check_choice
from .differencing.noise import Components, tabulated_noise
from .streams.fitting import FittingOperator
from .streams.models import components, is_fitted, noise_model, store_model
from .streams.units import is_differenced, lone_units, pair_units


@trait_docs
class SymmetricWeights(FittingOperator):
    """Write a noise model that weights partners alike, so that `DWMapMaker` differences them.

    With `source="mean"` both get the mean of their spectra in `noise_model`. With "difference"
    they get twice the 1/f fit to their half difference, which holds no atmosphere. Detectors
    without a partner keep their own spectrum, or their own fit.
    """

    noise_model = Unicode(
        defaults.noise_model,
        allow_none=True,
        help="Observation key of the model to average; not used with source 'difference'",
    )
    out_model = Unicode("noise_symmetric", help="Observation key for the symmetric noise model")
    source = Unicode(
        "mean", help="'mean' of the partners' spectra, or a fit to their 'difference' stream"
    )

    @traitlets.validate("source")
    def _check_source(self, proposal: Any) -> str:
        return check_choice(proposal, "mean", "difference")

    def _exec_observation(
        self, data: toast.Data, obs: toast.Observation, detectors: set[str] | None
    ) -> None:
        with together(obs.comm.comm_group):
            if is_differenced(obs):
                raise ValueError(f"{self.name} needs pairs, but {obs.name} is already differenced")
            pairing = self._pairing(obs)
            if self.source == "mean" and self.noise_model is None:
                raise ValueError(f"{self.name}: source 'mean' needs a noise_model")
        if self.source == "mean":
            self._average(obs, pairing)
        else:
            units = pair_units(pairing) + lone_units(obs, pairing.usable_singles)
            self._fit_and_store(obs, units, pairing, detectors)

    def _average(self, obs: toast.Observation, pairing: Pairing) -> None:
        partner = {p.a: p.b for p in pairing.pairs} | {p.b: p.a for p in pairing.pairs}
        with together(obs.comm.comm_group):
            model = noise_model(obs, self.noise_model)
            own = {name: components(model, name) for name in obs.local_detectors}
        away = {name: own[name] for name in own if partner.get(name, name) not in own}
        known = {k: v for part in allgather(obs.comm_col, away) for k, v in part.items()} | own
        freqs, psds = {}, {}
        for name in own:
            both = [known.get(member, {}) for member in sorted({name, partner.get(name, name)})]
            freq_hz, psd = _mean_spectrum(both, obs.telescope.focalplane.sample_rate.to_value(u.Hz))
            freqs[name], psds[name] = freq_hz * u.Hz, psd * u.K**2 * u.s
        symmetric = tabulated_noise(freqs, psds)
        store_model(obs, self.out_model, symmetric, is_fitted(obs, self.noise_model))

    def _requires(self) -> dict[str, list[str]]:
        return {"meta": [self.noise_model]} if self.source == "mean" else super()._requires()


def _mean_spectrum(detectors: list[Components], rate_hz: float) -> tuple[np.ndarray, np.ndarray]:
    """Zero, which cuts the pair from the maps, if a partner has no usable spectrum."""
    nothing = np.linspace(0, rate_hz / 2, 9)[1:], np.zeros(8)
    if not all(detectors):
        return nothing
    parts = [part for detector in detectors for part in detector.values()]
    freq_hz = np.unique(np.concatenate([part.freq_hz[part.freq_hz > 0] for part in parts]))
    try:
        psds = [p.weight**2 * TabulatedPSD(p.freq_hz, p.psd_k2_s)(freq_hz) for p in parts]
    except UnusableStream:
        return nothing
    return freq_hz, np.sum(psds, axis=0) / len(detectors)
