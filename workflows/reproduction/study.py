"""What a study is, and how its figure and numbers are written."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.table import Table
from matplotlib.figure import Figure

from .cases import Case
from .results import ALL_SCALES, Band, Estimate, Results
from .store import atomic

FORMAT = "toast_pairdiff.reproduction.numbers"
VERSION = 1


@dataclass(frozen=True)
class Number:
    """A row of a study's table: measured directly and, for ratios of power, from the residual."""

    quantity: str
    direct: Estimate
    from_residual: Estimate = Estimate(np.nan)


@dataclass(frozen=True)
class Study:
    """`origin` is the paper's figure or table, or says that the study is this project's own."""

    name: str
    origin: str
    title: str
    cases: Iterable[Case]
    numbers: Callable[[Results], Iterable[Number]]
    draw: Callable[[Results], Figure] | None

    @property
    def needed_cases(self) -> set[Case]:
        return {needed for case in self.cases for needed in (case, case.ideal, case.anchor)}


def hwp_label(hwp: bool) -> str:
    return "HWP" if hwp else "no HWP"


def percent(fraction: float) -> str:
    return f"{100 * fraction:g}%"


def power_ratio(
    results: Results, label: str, case: Case, reference: Case | None = None, band: Band = ALL_SCALES
) -> Number:
    """BB of a case over that of `reference`, by default its ideal map."""
    words = [hwp_label(case.hwp), label]
    if band != ALL_SCALES:
        words.append(f"ell < {band[1]:g}" if band[0] == 0 else f"ell > {band[0]:g}")
    direct, from_residual = (
        results.ratio(case, reference or case.ideal, band, from_residual=choice)
        for choice in (False, True)
    )
    return Number(", ".join(words), direct, from_residual)


def write_study(study: Study, results: Results, folder: Path) -> Table:
    """Write NAME.ecsv and, if the study has a figure, NAME.png."""
    rows = [
        (n.quantity, n.direct.value, n.direct.error, n.from_residual.value, n.from_residual.error)
        for n in study.numbers(results)
    ]
    table = Table(
        rows=rows,
        names=("quantity", "value", "error", "from_residual", "from_residual_error"),
        dtype=(str, float, float, float, float),
    )
    if study.draw is not None:
        figure = study.draw(results)
        figure.suptitle(f"{study.title} ({study.origin}, {results.scale.name} scale)", size=11)
        with atomic(folder / f"{study.name}.png") as partial:
            figure.savefig(partial, dpi=90)
    names = tuple(f"{case.name}," for case in study.needed_cases)
    table.meta = {
        "format": FORMAT,
        "version": VERSION,
        "study": study.name,
        "origin": study.origin,
        "scale": results.scale.name,
        "realizations": max(len(results.realizations(case)) for case in study.cases),
        "warnings": sorted(text for text in results.warnings if text.startswith(names)),
    }
    with atomic(folder / f"{study.name}.ecsv") as partial:
        table.write(partial, format="ascii.ecsv")
    return table


def format_table(table: Table) -> str:
    width = max(len(quantity) for quantity in table["quantity"])
    lines = [f"  {'':{width}}  {'direct':22}  from the residual"]
    for quantity, value, error, residual, residual_error in table.iterrows():
        cells = f"{_with_error(value, error):22}  {_with_error(residual, residual_error)}"
        lines.append(f"  {quantity:{width}}  {cells}".rstrip())
    return "\n".join(lines if np.isfinite(table["from_residual"]).any() else lines[1:])


def _with_error(value: float, error: float) -> str:
    if np.isnan(value):
        return ""
    return f"{value:.6g}" + ("" if np.isnan(error) else f" +- {error:.2g}")
