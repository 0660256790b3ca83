"""What pair differencing costs when partners differ in 1/f noise."""

from collections.abc import Callable, Iterator

import numpy as np
from matplotlib.figure import Figure

from toast_pairdiff.analysis import sigma_r, white_noise_k2

from ..cases import SCATTERS, Case, Noise, both_ways
from ..plotting import ELL_LABEL, panels
from ..results import Estimate, Results, jackknife
from ..study import Number, Study, hwp_label, percent, power_ratio

_F_SKY = 0.15
# The paper's sigma(r) is for noise scaled down to this depth.
_DEPTH_UK_ARCMIN = 3.5


def _cases(hwp: bool) -> dict[str, Case]:
    return {f"z = {percent(z)}": Case("season", hwp, Noise(z), "pd") for z in SCATTERS}


def _forecaster(results: Results, case: Case) -> Callable[[np.ndarray], float]:
    """sigma(r) of a spectrum, scaled so that the survey's ideal HWP map has the paper's depth."""
    flat = Case(case.survey, True, case.noise, "ideal").anchor
    factor = white_noise_k2(_DEPTH_UK_ARCMIN) / results.band_power(flat, (0, np.inf)).mean()
    return lambda power: sigma_r(results.ell(case), factor * power, f_sky=_F_SKY)


def sigma_r_increase(results: Results, label: str, case: Case) -> Number:
    forecast = _forecaster(results, case)
    direct, from_residual = (
        jackknife(
            lambda ours, ideal: 100 * (forecast(ours) / forecast(ideal) - 1),
            results.power(case, from_residual=choice),
            results.power(case.ideal),
        )
        for choice in (False, True)
    )
    return Number(
        f"{hwp_label(case.hwp)}, {label}, increase of sigma(r) [%]", direct, from_residual
    )


def _sigma_r_numbers(results: Results) -> Iterator[Number]:
    ell = results.ell(next(iter(_cases(True).values())))
    white = sigma_r(ell, white_noise_k2(_DEPTH_UK_ARCMIN), f_sky=_F_SKY)
    yield Number("sigma(r) of white noise in these bins", Estimate(white))
    for hwp in (True, False):
        for label, case in _cases(hwp).items():
            forecast = _forecaster(results, case)
            for name, each in (("ideal", case.ideal), ("PD", case)):
                estimate = jackknife(forecast, results.power(each))
                yield Number(f"{hwp_label(hwp)}, {label}, {name} sigma(r)", estimate)
            yield sigma_r_increase(results, label, case)


def _added_percent(results: Results, case: Case, mode: str) -> np.ndarray:
    """The residual's power over the ideal map's white floor, (realizations, bins)."""
    added = results.power(case, mode, from_residual=True) - results.power(case.ideal, mode)
    return 100 * added / results.white_floor(case.ideal, mode)


def _increase_numbers(results: Results) -> Iterator[Number]:
    for hwp in (True, False):
        for label, case in _cases(hwp).items():
            for band in ((0, 100), (100, np.inf)):
                yield power_ratio(results, label, case, band=band)
            lowest = jackknife(float, _added_percent(results, case, "BB")[:, 0])
            name = f"{hwp_label(hwp)}, {label}, added in the lowest bin [% of the white floor]"
            yield Number(name, Estimate(np.nan), lowest)


def _draw_increase(results: Results) -> Figure:
    figure, axes = panels(2, 2, height=6, sharex="all", sharey="row")
    for row, hwp in zip(axes, (True, False), strict=True):
        for ax, mode in zip(row, ("EE", "BB"), strict=True):
            for label, case in _cases(hwp).items():
                share = _added_percent(results, case, mode)
                ell, mean, spread = results.ell(case), share.mean(axis=0), share.std(axis=0)
                ax.errorbar(ell, mean, spread, fmt=".-", lw=1, label=label)
            ax.set_title(f"{mode}, {hwp_label(hwp)}", size=10)
        row[0].set_ylabel("Added power [% of the white floor]")
    for ax in axes[1]:
        ax.set_xlabel(ELL_LABEL)
    axes[1, 1].legend(frameon=False, fontsize=9)
    return figure


NOISE_INCREASE = Study(
    "noise-increase",
    "figure 7",
    "Power that pair differencing adds: mean and standard deviation",
    both_ways(_cases),
    _increase_numbers,
    _draw_increase,
)
SIGMA_R = Study(
    "sigma-r", "table 1", "Fisher uncertainty on r", both_ways(_cases), _sigma_r_numbers, None
)
