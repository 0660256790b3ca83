"""Fit the 1/f noise model to each detector."""

import toast
from toast.traits import Unicode, trait_docs

from ..parallel import together
from .streams.fitting import FittingOperator
from .streams.units import is_differenced, lone_units


@trait_docs
class FitNoise(FittingOperator):
    """Fit NET² (1 + (f_knee/f)^α) to each detector or pseudo-detector, as an `AnalyticNoise`.

    The fit is by maximum likelihood, on Welch spectra of the unflagged samples without the HWP's
    harmonics. A dead stream or a failed fit flags both partners with `bad_fit_mask`, and the
    reason reaches the mapmakers' reports. Detectors that were not fitted get a NET of zero.
    """

    out_model = Unicode("noise_fit", help="Observation key for the fitted noise model")

    def _exec_observation(
        self, data: toast.Data, obs: toast.Observation, detectors: set[str] | None
    ) -> None:
        with together(obs.comm.comm_group):
            pairing = self._pairing(obs)
            names = [name for pair in pairing.pairs for name in (pair.a, pair.b)]
            names = obs.all_detectors if is_differenced(obs) else names + pairing.usable_singles
            units = lone_units(obs, names)
        self._fit_and_store(obs, units, pairing, detectors)
