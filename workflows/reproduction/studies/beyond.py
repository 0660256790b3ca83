"""This project's own results: what joint weights and gain calibration win back."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from ..cases import NOMINAL, Case, Noise, both_ways
from ..plotting import draw_ratios, panels, ratio_figure, ratio_legend
from ..results import ALL_SCALES, Estimate, Results
from ..study import Number, Study, hwp_label, power_ratio
from .gain import LARGE_SCALES
from .sensitivity import sigma_r_increase

_ORIGIN = "this project's result"
_UNEQUAL = Noise(0.2)
_MISMATCHED = {
    "PD": Case("day", False, NOMINAL, "pd", gain_error=0.01),
    "calibrated PD": Case("day", False, NOMINAL, "pd_calibrated", gain_error=0.01),
    "joint": Case("day", False, NOMINAL, "joint", gain_error=0.01),
}
_ALIKE_PD = Case("day", False, NOMINAL, "pd")
_ALIKE_JOINT = Case("day", False, NOMINAL, "joint")


def _unequal_cases(hwp: bool) -> dict[str, Case]:
    return {"PD": Case("day", hwp, _UNEQUAL, "pd"), "joint": Case("day", hwp, _UNEQUAL, "joint")}


def _time_ratio(results: Results, case: Case, reference: Case) -> Estimate:
    """The median, since the first map of a run may include compiling."""
    ours, theirs = np.array(
        [
            [results.map(each, index).run["cpu_seconds"] for index in results.realizations(case)]
            for each in (case, reference)
        ]
    )
    return Estimate(np.median(ours / theirs))


def _joint_numbers(results: Results) -> Iterator[Number]:
    for hwp in (True, False):
        cases = _unequal_cases(hwp)
        for label, case in cases.items():
            yield power_ratio(results, f"z = 20%, {label} over ideal", case)
            yield sigma_r_increase(results, f"z = 20%, {label}", case)
        ratio = _time_ratio(results, cases["joint"], cases["PD"])
        yield Number(f"{hwp_label(hwp)}, z = 20%, CPU time of joint over PD", ratio)
    unequal = _unequal_cases(False)
    for label, joint, pd in (
        ("nominal", _ALIKE_JOINT, _ALIKE_PD),
        ("z = 20%", unequal["joint"], unequal["PD"]),
    ):
        for band in (LARGE_SCALES, ALL_SCALES):
            yield power_ratio(results, f"{label}, joint over PD", joint, pd, band)


def _without_mismatch(case: Case) -> Case:
    estimator = "pd" if case.estimator == "pd_calibrated" else case.estimator
    return replace(case, estimator=estimator, gain_error=0.0)


def _calibration_numbers(results: Results) -> Iterator[Number]:
    for label, case in _MISMATCHED.items():
        for band in (LARGE_SCALES, ALL_SCALES):
            yield power_ratio(
                results, f"gain 1% over none, {label}", case, _without_mismatch(case), band
            )


def _draw_calibration(results: Results) -> Figure:
    figure, [[whole, detail]] = panels(1, 2, height=4.4)
    draw_ratios(whole, results, _MISMATCHED, _without_mismatch)
    draw_ratios(detail, results, _MISMATCHED, _without_mismatch)
    whole.set(ylabel="BB with a 1% mismatch over BB without")
    detail.set(yscale="linear", ylim=(0.9, 1.3))
    detail.axhline(1.2, color="grey", lw=0.6, ls=":")
    detail.set_title("the same, enlarged", size=10)
    whole.set_title(hwp_label(False), size=10)
    ratio_legend(figure, whole)
    return figure


JOINT_WEIGHTS = Study(
    "joint-weights",
    _ORIGIN,
    "Joint weights at z = 20%",
    [*both_ways(_unequal_cases), _ALIKE_PD, _ALIKE_JOINT],
    _joint_numbers,
    lambda results: ratio_figure(results, _unequal_cases),
)
GAIN_CALIBRATION = Study(
    "gain-calibration",
    _ORIGIN,
    "Undoing a gain mismatch",
    [*_MISMATCHED.values(), _ALIKE_PD, _ALIKE_JOINT],
    _calibration_numbers,
    _draw_calibration,
)
