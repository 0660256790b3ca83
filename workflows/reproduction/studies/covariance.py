"""The studies of hits and white-noise covariances, which need no spectra."""

import itertools
from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from toast_pairdiff.analysis import (
    array_excess_variance,
    covariance_blocks,
    draw_map,
    excess_variance,
    expected_excess_variance,
    pair_excess_variance,
)

from ..cases import NOMINAL, SCATTERS, Case, Noise
from ..plotting import panels
from ..results import Estimate, Results, jackknife
from ..study import Number, Study, hwp_label, percent

_BLOCK_CASES = {
    f"{name}, {hwp_label(hwp)}": case
    for hwp in (True, False)
    for name, case in (
        ("DW", Case("day", hwp, NOMINAL, "dw_fitted")),
        ("PD", Case("day", hwp, NOMINAL, "pd")),
    )
}
_WHITE_CASES = {
    z: Case("coverage", True, Noise(z, white=True), "pd_instrumental") for z in SCATTERS
}
_HITS_CASE = _WHITE_CASES[SCATTERS[0]].anchor


def _blocks(results: Results, case: Case, realization: int = 0) -> dict[str, np.ndarray]:
    result = results.map(case, realization)
    return covariance_blocks(result.full_sky(result.cov), results.well_observed(case))


def _block_numbers(results: Results) -> Iterator[Number]:
    for label, case in _BLOCK_CASES.items():
        blocks = [_blocks(results, case, index) for index in results.realizations(case)]
        least = np.array([each["QQ"].min() for each in blocks])
        yield Number(f"{label}, least QQ", jackknife(float, least))
        for name in ("IQ", "IU", "QU"):
            if name in blocks[0]:
                scatter = np.array([each[name].std() for each in blocks])
                yield Number(f"{label}, scatter of {name}", jackknife(float, scatter))


def _draw_blocks(results: Results) -> Figure:
    figure, axes = panels(3, 3, height=6)
    blocks = {label: _blocks(results, case) for label, case in _BLOCK_CASES.items()}
    for (row, first), (column, second) in itertools.product(enumerate("IQU"), repeat=2):
        ax, name = axes[row, column], first + second
        if column < row:
            ax.set_axis_off()
            continue
        everything = np.concatenate([each[name] for each in blocks.values() if name in each])
        low, high = np.percentile(everything, [0 if row == column else 0.5, 99.5])
        edges = np.linspace(low, high, 52)
        for index, (label, each) in enumerate(blocks.items()):
            if name in each:
                style = {"color": f"C{index}", "ls": "--" if index % 2 else "-"}
                ax.hist(each[name], edges, histtype="step", log=True, label=label, **style)
        ax.locator_params(axis="x", nbins=5)
        ax.set(xlabel=f"{name} over the least II", ylabel="Pixels" if row == column else "")
    axes[2, 0].legend(*axes[1, 1].get_legend_handles_labels(), loc="center", frameon=False)
    return figure


def _hit_numbers(results: Results) -> Iterator[Number]:
    result = results.map(_HITS_CASE)
    yield Number("sky fraction, observed", Estimate(np.mean(result.full_sky(result.hits) > 0)))
    yield Number(
        "sky fraction, above 10% of the hits", Estimate(results.well_observed(_HITS_CASE).mean())
    )


def _draw_hits(results: Results) -> Figure:
    figure, [[ax]] = panels(1, 1, height=3)
    result = results.map(_HITS_CASE)
    draw_map(ax, result.full_sky(result.hits / result.hits.max()), label="Hits over their maximum")
    return figure


def _excess_per_pixel(results: Results, case: Case) -> dict[str, np.ndarray]:
    cov, ideal = (each.full_sky(each.cov) for each in map(results.map, (case, case.ideal)))
    maps = excess_variance(cov, ideal, results.well_observed(case))
    return {stokes: values[np.isfinite(values)] for stokes, values in maps.items()}


def _excess_of_draws(results: Results, case: Case) -> Estimate:
    excess = pair_excess_variance(*results.map(case).pair_nets)
    return Estimate(excess.mean(), excess.std(ddof=1) / np.sqrt(excess.size))


def _white_numbers(results: Results) -> Iterator[Number]:
    for scatter, case in _WHITE_CASES.items():
        label = f"z = {percent(scatter)}"
        draws = _excess_of_draws(results, case)
        pixels = np.concatenate(list(_excess_per_pixel(results, case).values()))
        yield Number(f"{label}, expectation", Estimate(expected_excess_variance(scatter)))
        yield Number(f"{label}, mean over pairs and scans", draws)
        weighted = array_excess_variance(*results.map(case).pair_nets)
        yield Number(f"{label}, weighted mean over pairs and scans", Estimate(weighted))
        # Pixels share their pairs, so their mean is at least as uncertain as the draws'.
        yield Number(f"{label}, mean over pixels", Estimate(pixels.mean(), draws.error))
        yield Number(f"{label}, 99th percentile of pixels", Estimate(np.percentile(pixels, 99)))


def _draw_white(results: Results) -> Figure:
    figure, [[ax]] = panels(1, 1)
    z = np.array(SCATTERS)
    grid = np.geomspace(0.7 * z[0], 1.2 * z[-1])
    ax.plot(100 * grid, [100 * expected_excess_variance(x) for x in grid], "k", label="expectation")
    draws = [100 * _excess_of_draws(results, case).value for case in _WHITE_CASES.values()]
    ax.plot(100 * z, draws, "C3x", label="mean over pairs and scans")
    excess = [_excess_per_pixel(results, case) for case in _WHITE_CASES.values()]
    for stokes, shift, colour in (("Q", 0.88, "C0"), ("U", 1.14, "C1")):
        low, high = np.transpose([np.percentile(100 * each[stokes], [1, 99]) for each in excess])
        means = [100 * each[stokes].mean() for each in excess]
        ax.vlines(100 * z * shift, low, high, color=colour)
        label = f"{stokes} pixels: mean, 1st to 99th percentile"
        ax.plot(100 * z * shift, means, "^", color=colour, ms=4, label=label)
    ax.set(xscale="log", yscale="log", xlabel="Scatter z of the noise levels [%]")
    ax.set_ylabel("Excess variance over ideal [%]")
    ax.legend(frameon=False, fontsize=9)
    return figure


BLOCKS = Study(
    "covariance-blocks",
    "figure 2",
    "White-noise covariance with fitted weights",
    list(_BLOCK_CASES.values()),
    _block_numbers,
    _draw_blocks,
)
HIT_MAP = Study("hit-map", "figure 5", "Ten days of hits", [_HITS_CASE], _hit_numbers, _draw_hits)
WHITE_EXCESS = Study(
    "white-excess",
    "figure 6",
    "Pair differencing in white noise",
    list(_WHITE_CASES.values()),
    _white_numbers,
    _draw_white,
)
