"""The atmosphere that a gain mismatch leaks into pair differences."""

from collections.abc import Iterator

from matplotlib.figure import Figure

from ..cases import NOMINAL, PERTURBED, Case, both_ways
from ..plotting import ratio_figure
from ..results import ALL_SCALES, Results
from ..study import Number, Study, percent, power_ratio

LARGE_SCALES = (0, 100)
# Not in the paper: the same leak under weights that know nothing of it.
_UNADAPTED = [Case("day", False, NOMINAL, "pd_instrumental", error) for error in (0.001, 0.01)]


def _cases(hwp: bool) -> dict[str, Case]:
    return {
        "perturbed": Case("day", hwp, PERTURBED, "pd"),
        "gain 0.1%": Case("day", hwp, NOMINAL, "pd", gain_error=0.001),
        "gain 1%": Case("day", hwp, NOMINAL, "pd", gain_error=0.01),
    }


def _numbers(results: Results) -> Iterator[Number]:
    for hwp in (True, False):
        for label, case in _cases(hwp).items():
            for band in (LARGE_SCALES, ALL_SCALES):
                yield power_ratio(results, label, case, case.anchor, band)
    for case in _UNADAPTED:
        label = f"gain {percent(case.gain_error)}, instrumental weights"
        yield power_ratio(results, label, case, band=LARGE_SCALES)


def _draw(results: Results) -> Figure:
    return ratio_figure(results, _cases, lambda case: case.anchor, "BB over ideal, nominal noise")


GAIN_MISMATCH = Study(
    "gain-mismatch",
    "figure 8",
    "Pair differencing under gain mismatch",
    [*both_ways(_cases), *_UNADAPTED],
    _numbers,
    _draw,
)
