"""Spectra of the stored maps, and ratios between them with their errors.

A map is the ideal map of the same noise plus a residual. No unbiased estimator can beat the ideal
one, so the two are uncorrelated, and their powers add on average. Each ratio can thus be measured
directly, or from the residual, which leaves out the cross term and with it most of the scatter.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from toast_pairdiff.analysis import SpectrumEstimator, mask_from_hits, well_observed

from .cases import Case
from .patch_spectra import PatchSpectra
from .store import NoiseMap, Store

Band = tuple[float, float]
ALL_SCALES: Band = (0, np.inf)
_MAX_EMPTY_WEIGHT = 1e-3


@dataclass(frozen=True)
class Estimate:
    """A number or an array, with a standard error that is NaN if it is not known."""

    value: Any
    error: Any = np.nan


def jackknife(statistic: Callable[..., Any], *samples: np.ndarray) -> Estimate:
    """`statistic` of the samples' means over their first axis, which counts realizations."""
    value = statistic(*(sample.mean(axis=0) for sample in samples))
    count = len(samples[0])
    if count == 1:
        return Estimate(value, np.nan * value)
    without_one = [
        statistic(*(np.delete(sample, index, axis=0).mean(axis=0) for sample in samples))
        for index in range(count)
    ]
    return Estimate(value, np.sqrt(count - 1) * np.std(without_one, axis=0))


class Results:
    """What the studies read. `warnings` collects the reasons to distrust a map that was read."""

    def __init__(self, store: Store) -> None:
        self.scale = store.scale
        self.warnings: set[str] = set()
        self._store = store
        self._estimators: dict[Case, SpectrumEstimator | PatchSpectra] = {}
        self._spectra: dict[tuple[Case, bool], dict[str, np.ndarray]] = {}

    def realizations(self, case: Case) -> range:
        return range(self.scale.survey(case.survey).realizations)

    def map(self, case: Case, realization: int = 0) -> NoiseMap:
        result = self._store.load(case, realization)
        if not result.run["converged"]:
            self.warnings.add(f"{case.name}, realization {realization}, did not converge")
        if result.run["cuts"]:
            self.warnings.add(f"{case.name}, realization {realization}, lost detectors to cuts")
        return result

    def well_observed(self, case: Case) -> np.ndarray:
        anchor = self.map(case.anchor)
        return well_observed(anchor.full_sky(anchor.hits))

    def ell(self, case: Case) -> np.ndarray:
        return self._estimator(case).ell

    def power(self, case: Case, mode: str = "BB", *, from_residual: bool = False) -> np.ndarray:
        """C_ell in K^2, (realizations, bins)."""
        if not from_residual or case == case.ideal:
            return self._cached_spectra(case, residual=False)[mode]
        return self.power(case.ideal, mode) + self._cached_spectra(case, residual=True)[mode]

    def band_power(self, case: Case, band: Band, *, from_residual: bool = False) -> np.ndarray:
        """The mean BB over the modes of the bins whose centres are in `band`, per realization."""
        ell = self.ell(case)
        modes = (2 * ell + 1) * ((band[0] <= ell) & (ell < band[1]))
        return np.average(self.power(case, from_residual=from_residual), axis=1, weights=modes)

    def ratio(
        self, case: Case, reference: Case, band: Band | None, *, from_residual: bool = False
    ) -> Estimate:
        """BB of one case over that of another, in a band or, with None, in each bin."""
        powers = [
            self.power(each, from_residual=from_residual)
            if band is None
            else self.band_power(each, band, from_residual=from_residual)
            for each in (case, reference)
        ]
        return jackknife(np.divide, *powers)

    def white_floor(self, case: Case, mode: str = "BB") -> float:
        """The mean C_ell of the highest tenth of the bins."""
        power = self.power(case, mode)
        return float(power[:, -int(np.ceil(power.shape[1] / 10)) :].mean())

    def _estimator(self, case: Case) -> SpectrumEstimator | PatchSpectra:
        if case.anchor not in self._estimators:
            anchor = self.map(case.anchor)
            hits = anchor.full_sky(anchor.hits)
            kind = PatchSpectra if self.scale.small_patch else SpectrumEstimator
            self._estimators[case.anchor] = kind(
                mask_from_hits(hits, apodization_deg=self.scale.apodization_deg),
                bin_width=self.scale.bin_width,
                ell_max=self.scale.ell_max,
            )
        return self._estimators[case.anchor]

    def _cached_spectra(self, case: Case, residual: bool) -> dict[str, np.ndarray]:
        if (case, residual) not in self._spectra:
            tables = []
            for realization in self.realizations(case):
                qu = self._sky(case, realization)
                if residual:
                    ideal = self._sky(case.ideal, realization)
                    qu = np.where(qu.any(axis=0) & ideal.any(axis=0), qu - ideal, 0)
                tables.append(self._estimator(case)(qu))
            self._spectra[case, residual] = {
                mode: np.array([table[mode] for table in tables]) for mode in ("EE", "BB")
            }
        return self._spectra[case, residual]

    def _sky(self, case: Case, realization: int) -> np.ndarray:
        result = self.map(case, realization)
        qu = result.full_sky(result.qu)
        empty = np.average(~qu.any(axis=0), weights=self._estimator(case).mask ** 2)
        if empty > _MAX_EMPTY_WEIGHT:
            self.warnings.add(
                f"{case.name}, realization {realization}, lacks {empty:.1%} of the mask"
            )
        return qu
