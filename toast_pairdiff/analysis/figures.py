"""One figure for each kind of product. None of them needs a display."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy import units as u
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .maps import SkyMap
from .skyplot import draw_map, find_patch
from .tables import TextTable
from .units import parse_unit
from .variance import covariance_blocks

_MAX_NOISE_SPECTRA = 6
_NOISE_PARAMETERS = {
    "net_k_rts": (1e6, "White level [µK √s]"),
    "fknee_hz": (1e3, "Knee frequency [mHz]"),
    "alpha": (1.0, "Slope α"),
}


def map_figure(sky: SkyMap, unconverged: bool = False) -> Figure:
    """A panel for each Stokes parameter."""
    scale, unit = _display_unit(sky.unit, u.uK, "µK")
    panels = {f"{name} [{unit}]": scale * values for name, values in sky.stokes().items()}
    return _sky_figure(sky, panels, unconverged)


def hits_figure(sky: SkyMap) -> Figure:
    """The number of samples in each pixel."""
    return _sky_figure(sky, {"Hits [samples per pixel]": sky.values[0]}, False)


def covariance_figure(sky: SkyMap) -> Figure:
    """Histograms over pixels of each element of the white-noise covariance."""
    blocks = covariance_blocks(sky.values)
    letters = "IQU" if "II" in blocks else "QU"
    figure = _figure(sky.path.name, 3.6 * len(letters), 2.7 * len(letters))
    grid = figure.add_gridspec(len(letters), len(letters))
    for name, values in blocks.items():
        ax = figure.add_subplot(grid[letters.index(name[0]), letters.index(name[1])])
        # Pixels at the patch's edge are orders of magnitude noisier than the rest.
        if name[0] == name[1]:
            _histogram(ax, values, np.percentile(values, [0, 95]))
        else:
            _histogram(ax, values, np.percentile(np.abs(values), 95) * np.array([-1, 1]))
        ax.set(xlabel=f"{name} / best pixel's variance in I", ylabel="Pixels")
    figure.supxlabel("Each panel leaves out its 5% most extreme pixels", fontsize="small")
    return figure


def convergence_figure(report: Mapping[str, Any]) -> Figure:
    """The solver's residual at each iteration."""
    title = f"{report['name']}: {report['iterations']} iterations"
    figure = _figure(title, 6.4, 4.4, unconverged=not report["converged"])
    ax = figure.subplots()
    residuals = np.array(report["residuals"], dtype=float)
    ax.plot(1 + np.arange(len(residuals)), residuals, ".-", label="residual")
    ax.axhline(report["tolerance"], color="0.4", linestyle="--", label="tolerance")
    ax.set(xlabel="Iteration", ylabel="Residual norm / right-hand side norm", yscale="log")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.legend()
    return figure


def noise_figure(report: Mapping[str, Any]) -> Figure:
    """Fits over the measured spectra that the report holds, and the parameters of all fits."""
    fits = report["noise_fits"]
    shown = [fit for fit in fits if fit.get("spectrum")][:_MAX_NOISE_SPECTRA]
    n_rows = -(-len(shown) // 3) + 1
    figure = _figure(f"{report['name']}: {len(fits)} noise fits", 12.5, 3.2 * n_rows + 0.3)
    for index, fit in enumerate(shown):
        _draw_noise_fit(figure.add_subplot(n_rows, 3, index + 1), fit)
    for index, (key, (scale, label)) in enumerate(_NOISE_PARAMETERS.items()):
        ax = figure.add_subplot(n_rows, 3, 3 * (n_rows - 1) + index + 1)
        values = scale * np.array([fit[key] for fit in fits], dtype=float)
        low, high = np.nanmin(values), np.nanmax(values)
        if 0 < 30 * low < high:  # Such as the knees of sum and difference streams.
            ax.hist(values, bins=np.geomspace(low, high, 41).tolist(), histtype="stepfilled")
            ax.set_xscale("log")
        else:
            _histogram(ax, values, np.array([low, high]), bins=30)
        ax.set(xlabel=label, ylabel="Fits")
    return figure


def spectra_figure(table: TextTable, title: str) -> Figure:
    """EE, BB and EB of each map in a table that `toast-pairdiff spectra` wrote."""
    figure = _figure(title, 13, 4.2, unconverged=bool(table.meta.get("unconverged")))
    ell = table.numbers("ell")
    maps = np.array(table.cells.get("map", [""] * len(ell)))
    names = list(dict.fromkeys(maps))
    for ax, spectrum in zip(figure.subplots(1, 3), ("EE", "BB", "EB"), strict=True):
        scale, unit = _display_unit(table.units.get(spectrum.lower(), ""), u.uK**2, "µK²")
        power = scale * table.numbers(spectrum)
        for name in names:
            ax.plot(ell[maps == name], power[maps == name], ".-", linewidth=0.8, label=name)
        if spectrum != "EB" and np.all(power > 0):
            ax.set_yscale("log")
        else:
            ax.axhline(0, color="0.6", linewidth=0.8, zorder=0)
        ax.set(xlabel=r"Multipole $\ell$", ylabel=rf"$C_\ell^{{{spectrum}}}$ [{_literal(unit)}]")
    if 1 < len(names) <= 10:
        lines = figure.axes[0].get_lines()[: len(names)]
        labels = [_literal(name) for name in names]
        figure.legend(lines, labels, loc="outside lower center", ncols=3, fontsize="small")
    return figure


def _figure(title: str, width: float, height: float, unconverged: bool = False) -> Figure:
    figure = Figure(figsize=(width, height), layout="constrained")
    if unconverged:
        banner = {"facecolor": "firebrick", "edgecolor": "none"}
        figure.suptitle(_literal(f"NOT CONVERGED: {title}"), color="w", weight="bold", bbox=banner)
    else:
        figure.suptitle(_literal(title))
    return figure


def _literal(text: str) -> str:
    """Keep Matplotlib from reading a user's name as mathematics."""
    return text.replace("$", r"\$")


def _sky_figure(sky: SkyMap, panels: Mapping[str, np.ndarray], unconverged: bool) -> Figure:
    if not sky.observed.any():
        figure = _figure(sky.path.name, 6, 2, unconverged)
        figure.text(0.5, 0.45, "Every pixel is zero or unobserved", ha="center")
        return figure
    patch = find_patch(sky.observed, wcs=sky.wcs)
    shape = float(np.clip(patch.height_over_width, 0.15, 2))
    rows, columns, width = (len(panels), 1, 8.0) if shape < 0.6 else (1, len(panels), 4.0)
    size = (columns * (width + 1.7), rows * (width * shape + 0.7) + 0.4)
    figure = _figure(sky.path.name, *size, unconverged)
    axes = figure.subplots(rows, columns, squeeze=False).flat
    for ax, (label, values) in zip(axes, panels.items(), strict=True):
        draw_map(ax, values, wcs=sky.wcs, patch=patch, label=label, frame=sky.frame)
    return figure


def _display_unit(stated: str, preferred: u.UnitBase, label: str) -> tuple[float, str]:
    unit = parse_unit(stated)
    if unit is not None and unit.is_equivalent(preferred):
        return float(unit.to(preferred)), label
    return 1.0, stated or "unit not stated"


def _histogram(ax: Axes, values: np.ndarray, bounds: np.ndarray, bins: int = 50) -> None:
    low, high = bounds
    # Values equal to round-off cannot be split into bins.
    pad = (0.01 * abs(high) or 0.01) if np.isclose(low, high, rtol=1e-6, atol=0) else 0
    ax.hist(values, bins=bins, range=(low - pad, high + pad), histtype="stepfilled")
    ax.xaxis.set_major_locator(MaxNLocator(5))
    ax.yaxis.set_major_locator(MaxNLocator(5, integer=True))


def _draw_noise_fit(ax: Axes, fit: Mapping[str, Any]) -> None:
    freq, psd = np.array([fit["spectrum"]["freq_hz"], fit["spectrum"]["psd_k2_s"]], dtype=float)
    freq, psd = freq[freq > 0], psd[freq > 0]
    model = fit["net_k_rts"] ** 2 * (1 + (fit["fknee_hz"] / freq) ** fit["alpha"])
    ax.loglog(freq, 1e12 * psd, ".", color="0.5", markersize=4, label="measured")
    ax.loglog(freq, 1e12 * model, color="C3", label="fit")
    ax.set(xlabel="Frequency [Hz]", ylabel="PSD [µK² s]")
    ax.set_title(_literal(f"{fit['stream']}\n{fit['observation']}"), fontsize="small")
    ax.legend(fontsize="small")
