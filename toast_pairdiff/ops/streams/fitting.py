"""The base class of the operators that fit the 1/f model and store it as a TOAST noise model."""

from typing import Any

import toast
import traitlets
from toast.observation import default_values as defaults
from toast.traits import Int, trait_docs
from toast.utils import Logger

from ...noise.fit import fit_one_over_f
from ...noise.models import OneOverF, UnusableStream
from ...noise.welch import welch
from ...pairs import Pairing
from ..base import check_range, record_cuts
from .models import analytic_model, store_model
from .operator import SpectrumOperator
from .series import LineRemover, good_runs, read_series
from .transport import Detector
from .units import Cut, Screening, Unit

NO_WEIGHT = OneOverF(0.0, 0.0, 1.0)  # how TOAST's models mark a detector that is cut


@trait_docs
class FittingOperator(SpectrumOperator):
    """Base class that fits units, cuts the pairs whose fit fails, and stores `out_model`."""

    bad_fit_mask = Int(
        defaults.det_mask_processing, help="Per-detector flag bits raised on a pair whose fit fails"
    )

    @traitlets.validate("bad_fit_mask")
    def _check_bad_fit_mask(self, proposal: Any) -> int:
        return check_range(proposal, 1)

    def _fit_and_store(
        self, obs: toast.Observation, units: list[Unit], pairing: Pairing, selected: set[str] | None
    ) -> None:
        """A pair unit is fitted through its difference, and both partners get that spectrum."""
        scan = self._read_scan(obs)
        lines = LineRemover(scan)
        screening = Screening(obs, self._keys_per_detector(), self.pair_mask, selected)

        def fit(unit: Unit, detectors: list[Detector]) -> OneOverF:
            runs = good_runs(scan, detectors, self.det_flag_mask)
            series, constant = read_series(detectors, self.det_data, runs, (-1,))
            if constant:
                raise UnusableStream(f"{unit.name} is dead: its samples are constant")
            spectrum, _ = lines.measure(
                lambda values: welch(values, runs, scan.rate_hz, scan.hwp_hz), series, runs
            )
            # The half difference has half the noise power of a detector.
            return fit_one_over_f(spectrum, len(detectors) * spectrum.power[0, 0])

        fits, cuts = self._measure_units(obs, screening.split(units)[0], fit)
        self._cut_pairs(obs, cuts, pairing)
        models = {name: model for unit, model in fits.items() for name in unit.detectors}
        if selected is not None:
            models |= self._earlier_fits(obs, selected)
        local = {name: models.get(name, NO_WEIGHT) for name in obs.local_detectors}
        store_model(obs, self.out_model, analytic_model(local, scan.rate_hz), fitted=True)

    def _earlier_fits(self, obs: toast.Observation, selected: set[str]) -> dict[str, OneOverF]:
        """A Pipeline may pass the detectors in several sets."""
        model = obs.get(self.out_model)
        if not isinstance(model, toast.AnalyticNoise):
            return {}
        return {
            name: OneOverF(model.NET(name).value, model.fknee(name).value, model.alpha(name))
            for name in set(model.detectors) - selected
        }

    def _cut_pairs(self, obs: toast.Observation, cuts: list[Cut], pairing: Pairing) -> None:
        reasons = {name: cut.reason for cut in cuts for name in cut.detectors}
        for pair in pairing.pairs:
            if reason := reasons.get(pair.a) or reasons.get(pair.b):
                reasons = {pair.a: reason, pair.b: reason} | reasons
        record_cuts(obs, reasons)
        obs.update_local_detector_flags(
            {name: self.bad_fit_mask for name in obs.local_detectors if name in reasons}
        )
        if cuts and obs.comm.group_rank == 0:
            Logger.get().warning(
                f"{self.name} cut {len(reasons)} detectors of {obs.name}. "
                f"{cuts[0].detectors[0]}: {cuts[0].reason}"
            )

    def _provides(self) -> dict[str, list[str]]:
        return {"meta": [self.out_model]}
