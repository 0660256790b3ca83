"""The panels that several studies share."""

from collections.abc import Callable, Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .cases import Case
from .results import Results
from .study import hwp_label

ELL_LABEL = r"Multipole $\ell$"
_LOG_ABOVE = 4


def panels(rows: int, columns: int, height: float = 3.9, **share: str) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(10 if columns > 1 else 6.8, height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **share)  # type: ignore[call-overload]


def ratio_figure(
    results: Results,
    curves: Callable[[bool], Mapping[str, Case]],
    reference: Callable[[Case], Case] = lambda case: case.ideal,
    ylabel: str = "BB noise power over ideal",
) -> Figure:
    """Ratios of spectra, with a HWP on the left and without on the right."""
    figure, axes = panels(1, 2, height=4.4)
    for ax, hwp in zip(axes[0], (True, False), strict=True):
        draw_ratios(ax, results, curves(hwp), reference)
        ax.set_title(hwp_label(hwp), size=10)
    axes[0, 0].set_ylabel(ylabel)
    ratio_legend(figure, axes[0, 0])
    return figure


def draw_ratios(
    ax: Axes, results: Results, curves: Mapping[str, Case], reference: Callable[[Case], Case]
) -> None:
    largest = 1.0
    for index, (label, case) in enumerate(curves.items()):
        ell, colour = results.ell(case), f"C{index}"
        direct = results.ratio(case, reference(case), None)
        smooth = results.ratio(case, reference(case), None, from_residual=True)
        shifted = ell + (index - len(curves) / 2) * results.scale.bin_width / 12
        ax.errorbar(shifted, direct.value, direct.error, fmt=".", color=colour, alpha=0.45, lw=0.8)
        ax.plot(ell, smooth.value, color=colour, label=label, lw=2.4 - 0.3 * index)
        largest = max(largest, smooth.value.max())
    ax.axhline(1, color="black", lw=0.6, ls="--")
    ax.set_xlabel(ELL_LABEL)
    if largest > _LOG_ABOVE:
        ax.set_yscale("log", nonpositive="mask")
        ax.set_ylim(bottom=0.5)


def ratio_legend(figure: Figure, ax: Axes) -> None:
    handles = ax.get_legend_handles_labels()[0] + [
        Line2D([], [], color="grey", label="from the residual"),
        Line2D([], [], color="grey", ls="", marker=".", label="direct"),
    ]
    figure.legend(handles=handles, loc="outside lower center", ncols=4, frameon=False, fontsize=9)
