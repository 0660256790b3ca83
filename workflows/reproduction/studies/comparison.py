"""Pair differencing and downweighting against the ideal estimator, under an atmosphere."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from toast_pairdiff.analysis import white_noise_k2

from ..cases import NOMINAL, PERTURBED, PERTURBED_PAIRS, Case, both_ways
from ..plotting import ELL_LABEL, panels, ratio_figure
from ..results import Results, jackknife
from ..study import Number, Study, hwp_label, power_ratio

_NOISES = {"nominal": NOMINAL, "perturbed": PERTURBED, "perturbed pairs": PERTURBED_PAIRS}
_LARGE, _SMALL = (0, 150), (150, np.inf)
# Not in the paper: weights that differ between partners and do not suppress the atmosphere.
_LEAKY = Case("day", False, PERTURBED, "dw_instrumental")


def _ideal_cases(hwp: bool) -> dict[str, Case]:
    return {label: Case("day", hwp, noise, "ideal") for label, noise in _NOISES.items()}


def _pd_cases(hwp: bool) -> dict[str, Case]:
    return {label: Case("day", hwp, noise, "pd") for label, noise in _NOISES.items()}


def _dw_cases(hwp: bool) -> dict[str, Case]:
    return {
        "nominal, fitted": Case("day", hwp, NOMINAL, "dw_fitted"),
        "perturbed, fitted": Case("day", hwp, PERTURBED, "dw_fitted"),
        "nominal, symmetric": Case("day", hwp, NOMINAL, "dw_symmetric"),
        "perturbed, symmetric": Case("day", hwp, PERTURBED, "dw_symmetric"),
        "nominal, instrumental": Case("day", hwp, NOMINAL, "dw_instrumental"),
    }


def _reference_numbers(results: Results) -> Iterator[Number]:
    for hwp in (True, False):
        case = _ideal_cases(hwp)["nominal"]
        large, small = (results.band_power(case, band) for band in ((0, 100), (100, np.inf)))
        depth = jackknife(lambda power: np.sqrt(power / white_noise_k2(1)), small)
        yield Number(f"{hwp_label(hwp)}, depth at ell > 100 [uK arcmin]", depth)
        yield Number(
            f"{hwp_label(hwp)}, ell < 100 over ell > 100", jackknife(np.divide, large, small)
        )


def _draw_reference(results: Results) -> Figure:
    figure, [[ax]] = panels(1, 1)
    for hwp, style in ((True, "-"), (False, "--")):
        for index, (label, case) in enumerate(_ideal_cases(hwp).items()):
            power = jackknife(lambda power_k2: 1e12 * power_k2, results.power(case))
            name = f"{hwp_label(hwp)}, {label}"
            ax.errorbar(
                results.ell(case) + index,
                power.value,
                power.error,
                fmt=f"C{index}{style}",
                label=name,
            )
    ax.set(xlabel=ELL_LABEL, ylabel=r"$N_\ell^{BB}$ [µK$^2$]", ylim=(0, None))
    ax.legend(ncols=2, frameon=False, fontsize=9)
    return figure


def _pd_numbers(results: Results) -> Iterator[Number]:
    for hwp in (True, False):
        for label, case in _pd_cases(hwp).items():
            yield power_ratio(results, label, case)
        for band in (_LARGE, _SMALL):
            yield power_ratio(results, "perturbed", _pd_cases(hwp)["perturbed"], band=band)


def _dw_numbers(results: Results) -> Iterator[Number]:
    for hwp in (True, False):
        cases = _dw_cases(hwp)
        for label, case in cases.items():
            yield power_ratio(results, label, case)
        fitted, symmetric = cases["perturbed, fitted"], cases["perturbed, symmetric"]
        yield power_ratio(results, "perturbed, fitted over symmetric", fitted, symmetric)
    yield power_ratio(results, "perturbed, instrumental", _LEAKY)


REFERENCE_SPECTRA = Study(
    "reference-spectra",
    "figure 1",
    "Noise of the ideal estimator",
    both_ways(_ideal_cases),
    _reference_numbers,
    _draw_reference,
)
PD_SPECTRA = Study(
    "pd-spectra",
    "figure 3",
    "Pair differencing over ideal",
    both_ways(_pd_cases),
    _pd_numbers,
    lambda results: ratio_figure(results, _pd_cases),
)
DW_SPECTRA = Study(
    "dw-spectra",
    "figure 4",
    "Downweighting over ideal",
    [*both_ways(_dw_cases), _LEAKY],
    _dw_numbers,
    lambda results: ratio_figure(results, _dw_cases),
)
