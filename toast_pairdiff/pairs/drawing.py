"""A picture of a focal plane's pairs and of the detectors left out."""

import re

import numpy as np
from astropy.table import Table
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy.spatial import KDTree

from . import columns, geometry
from .bands import band_array
from .matching import Pairing

_COLOUR_A, _COLOUR_B = "#0072b2", "#56b4e9"
_REASON_COLOURS = ["#d55e00", "#009e73", "#cc79a7", "#e69f00", "#000000", "#8c564b", "#7f7f7f"]
_MAX_COLUMNS = 3


def kind_of_reason(reason: str) -> str:
    """The reason without its numbers, so that detectors with the same fault count together."""
    reason = re.sub(r"\S+ (deg|arcmin) (?=from|apart)", "too far ", reason)
    return re.sub(r"differ by \S+", "differ too much", reason)


def pairing_figure(table: Table, pairing: Pairing, title: str) -> Figure:
    """One panel per band, with a bar along each detector's polarization axis."""
    names = columns.detector_names(table)
    quats = columns.quaternions(table)
    bands = band_array(table, names)
    drawn = ~np.isnan(quats[:, 0])
    label_of = {pair.a: "A" for pair in pairing.pairs} | {pair.b: "B" for pair in pairing.pairs}
    label_of |= {name: kind_of_reason(reason) for name, reason in pairing.unpaired.items()}
    labels = np.array([label_of[name] for name in names.tolist()])
    reasons = sorted(set(labels[drawn].tolist()) - {"A", "B"})
    colours = {"A": _COLOUR_A, "B": _COLOUR_B}
    colours |= {why: _REASON_COLOURS[i % len(_REASON_COLOURS)] for i, why in enumerate(reasons)}

    panels = sorted(set(bands[drawn].tolist())) or [""]
    n_columns = min(len(panels), _MAX_COLUMNS)
    n_rows = -(-len(panels) // n_columns)
    figure = Figure(
        figsize=(max(6.5 * n_columns, 7.5), 6.5 * n_rows + 0.25 * len(colours)),
        layout="constrained",
    )
    for index, band in enumerate(panels):
        axes = figure.add_subplot(n_rows, n_columns, index + 1)
        rows = drawn & (bands == band)
        _draw_band(axes, quats[rows], labels[rows], colours)
        n_pairs = int(np.sum(labels[rows] == "A"))
        counts = f"{n_pairs} pairs, {rows.sum() - 2 * n_pairs} unpaired"
        axes.set_title(f"{band or 'No band given'}: {counts}", parse_math=False)
    hidden = f"\nNot drawn, for lack of pointing: {np.sum(~drawn)}" * (not drawn.all())
    figure.suptitle(title + hidden, parse_math=False)
    handles = [
        Line2D([], [], color=colour, label=label, marker="o" * (label in reasons), mfc="none")
        for label, colour in colours.items()
    ]
    for text in figure.legend(handles=handles, loc="outside lower center").get_texts():
        text.set_parse_math(False)
    return figure


def _draw_band(axes: Axes, quats: np.ndarray, labels: np.ndarray, colours: dict[str, str]) -> None:
    axes.set(xlabel="ξ [deg]", ylabel="η [deg]")
    axes.set_aspect("equal", adjustable="datalim")
    if len(quats) == 0:
        return
    # TOAST's ξ and η run along the boresight frame's −y and −x.
    centres = -np.degrees(geometry.line_of_sight(quats)[:, 1::-1])
    directions = -geometry.polarization_axis(quats)[:, 1::-1]
    half_length = 0.35 * _pitch(centres[labels != "B"])
    bars = centres[:, None] + half_length * directions[:, None] * np.array([[-1], [1]])
    width = float(np.clip(40 / np.sqrt(len(quats)), 0.6, 2.5))
    bar_colours = [colours[label] for label in labels]
    axes.add_collection(LineCollection(list(bars), colors=bar_colours, linewidths=width))
    single = ~np.isin(labels, ["A", "B"])
    axes.scatter(
        centres[single, 0],
        centres[single, 1],
        s=60 * width**2,
        facecolors="none",
        edgecolors=[colours[label] for label in labels[single]],
        linewidths=0.6 * width,
    )
    axes.autoscale_view()


def _pitch(centres_deg: np.ndarray) -> float:
    """The typical distance between neighbouring pixels."""
    distinct = np.unique(centres_deg.round(4), axis=0)
    if len(distinct) < 2:
        return 1.0
    return float(np.median(KDTree(distinct).query(distinct, k=2)[0][:, 1]))
