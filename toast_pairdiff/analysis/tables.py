"""Reading of tables that people write: ECSV, CSV, or columns separated by blanks."""

import csv
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy import units as u
from astropy.table.meta import YamlParseError, get_header_from_yaml

from ..textfiles import read_text
from .units import conversion

_VERSIONS = {"toast_pairdiff.spectra": 1, "toast_pairdiff.theory": 1}
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eEdD][+-]?[0-9]+)?")
_NAME_AND_UNIT = re.compile(r"(.*?)\s*[\[(](.*)[\])]")
_BLANK_SEPARATED = re.compile(r'"((?:[^"]|"")*)"|(\S+(?:\s+[\[(][^\])]*[\])])?)')
# A spreadsheet's "#N/A" or "#DIV/0!" is a bad value, not a comment that hides its row.
_COMMENT = re.compile(r'("[^"]*")|(?:^|(?<=[\s,;]))#(?!N/A|[A-Z/0]+[!?]).*')
_SUMMARY_LABELS = {"total", "totals", "sum", "mean", "average", "median"}
_ALIASES = {"l": "ell", "ℓ": "ell", "multipole": "ell"}


@dataclass(frozen=True)
class TextTable:
    """The cells of a table as text, by lower-case column name, and the line of each row."""

    path: str
    cells: dict[str, list[str]]
    lines: list[int]
    units: dict[str, str]
    meta: dict[str, Any]

    def __contains__(self, name: str) -> bool:
        return name.lower() in self.cells

    def numbers(self, name: str) -> np.ndarray:
        """One column as finite floats; an error names the line of any other value."""
        cells = [cell.replace("\N{MINUS SIGN}", "-") for cell in self.cells[name.lower()]]
        values = np.array([_number(cell) for cell in cells])
        for index in np.flatnonzero(~np.isfinite(values)):
            hint = "; write a decimal point, and no thousands separator" * ("," in cells[index])
            raise ValueError(
                f"{self.path}, line {self.lines[index]}: "
                f"{name} is {cells[index]!r}, not a finite number{hint}"
            )
        return values

    def power_k2(self, name: str, unit: str | None = None) -> np.ndarray:
        """One column of spectra in K^2. `unit` is for a file that states none."""
        what = f"{self.path}, column {name}"
        stated = self.units.get(name.lower())
        if not (stated or unit):
            raise ValueError(f"{what} has no unit: head it '{name} [uK2]', or give the unit")
        factors = {conversion(text, u.K**2, what) for text in (stated, unit) if text}
        if len(factors) > 1:
            raise ValueError(f"{what} is in {stated}, but the unit given is {unit}")
        return factors.pop() * self.numbers(name)


def read_table(path: str | os.PathLike[str], *layouts: Sequence[str]) -> TextTable:
    """Read a table whose header line holds all the column names of one of the `layouts`.

    Cells are separated by commas, semicolons, tabs or blanks. Blank lines, comments after "#" and
    a title above the header are skipped. The header may be a comment, as NumPy writes it. Names
    are of either case, and may be followed by a unit in brackets.
    """
    lines = [line.replace("\N{NO-BREAK SPACE}", " ") for line in read_text(path).split("\n")]
    header_line, delimiter, headings = _find_header(str(path), lines, layouts)
    units, meta = _ecsv_header(str(path), lines[: header_line - 1])
    units |= {name: unit for name, unit in headings if unit}
    names = [name for name, _ in headings]
    if repeated := sorted({name for name in names if name and names.count(name) > 1}):
        raise ValueError(f"{path}, line {header_line}: two columns are named {repeated[0]}")
    rows = dict(_rows(str(path), lines, header_line, delimiter, len(names)))
    if not rows:
        raise ValueError(f"{path} has no rows below its header")
    cells = {name: [row[index] for row in rows.values()] for index, name in enumerate(names)}
    return TextTable(str(path), cells, list(rows), units, meta)


def _find_header(
    path: str, lines: list[str], layouts: Sequence[Sequence[str]]
) -> tuple[int, str | None, list[tuple[str, str]]]:
    """The header's line number, the delimiter, and each column's name and unit."""
    found = None
    for number, line in enumerate(lines, 1):
        is_comment = line.lstrip().startswith("#")
        if found and not is_comment and _without_comment(line).strip(" \t,;"):
            # The rows begin here, unless this line is the header that a comment only described.
            return _as_header(number, line, layouts) or found
        header = _as_header(number, line.lstrip("# \t") if is_comment else line, layouts)
        if header and not is_comment:
            return header
        found = header or found
    if found:
        return found
    wanted = " or ".join(f"'{' '.join(layout)}'" for layout in layouts)
    raise ValueError(f"{path}: no header line names the columns {wanted}")


def _as_header(
    number: int, line: str, layouts: Sequence[Sequence[str]]
) -> tuple[int, str | None, list[tuple[str, str]]] | None:
    for delimiter in (";", ",", "\t", None):
        headings = [_heading(cell) for cell in _split(line, delimiter)]
        names = {name for name, _ in headings}
        if any(names >= {name.lower() for name in layout} for layout in layouts):
            return number, delimiter, headings
    return None


def _heading(cell: str) -> tuple[str, str]:
    match = _NAME_AND_UNIT.fullmatch(cell)
    name, unit = match.groups() if match else (cell, "")
    name = re.sub(r"[\s-]+", "_", name.lower())
    return _ALIASES.get(name, name), unit


def _rows(
    path: str, lines: list[str], header_line: int, delimiter: str | None, n_columns: int
) -> Iterator[tuple[int, list[str]]]:
    for number, line in enumerate(lines[header_line:], header_line + 1):
        cells = _split(line, delimiter)
        if delimiter in ("\t", None) and len(cells) != n_columns:
            # People mix tabs and blanks, which look alike.
            cells = _split(line, "\t" if delimiter is None and "\t" in line else None)
        if not any(cells):
            continue
        if len(cells) != n_columns:
            raise ValueError(
                f"{path}, line {number}: {len(cells)} values, but the header on line "
                f"{header_line} names {n_columns} columns"
            )
        if cells[0].lower().rstrip(":") in _SUMMARY_LABELS:
            raise ValueError(f"{path}, line {number}: remove the summary row {cells[0]!r}")
        yield number, cells


def _split(line: str, delimiter: str | None) -> list[str]:
    line = _without_comment(line)
    if delimiter is None:
        return [
            quoted.replace('""', '"') or bare for quoted, bare in _BLANK_SEPARATED.findall(line)
        ]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]


def _without_comment(line: str) -> str:
    return _COMMENT.sub(lambda match: match[1] or "", line)


def _number(cell: str) -> float:
    # Fortran writes exponents with a D.
    return float(re.sub("[dD]", "e", cell)) if _NUMBER.fullmatch(cell) else np.nan


def _ecsv_header(path: str, lines: list[str]) -> tuple[dict[str, str], dict[str, Any]]:
    """The units and metadata in an ECSV header; empty for any other table."""
    comments = [line.strip()[1:].expandtabs(1) for line in lines if re.match(r"\s*#(?!#)", line)]
    start = next((i for i, line in enumerate(comments) if line.strip().startswith("%ECSV")), None)
    if start is None:
        return {}, {}
    end = next((i for i, line in enumerate(comments) if line.startswith(" schema:")), None)
    try:
        header = get_header_from_yaml(comments[start + 1 : end])
        units = {column["name"].lower(): column.get("unit", "") for column in header["datatype"]}
        meta = dict(header.get("meta", {}))
    except (YamlParseError, KeyError, TypeError, AttributeError, ValueError) as error:
        raise ValueError(
            f"{path}: the ECSV header is damaged (comments within it must start with ##)"
        ) from error
    known = _VERSIONS.get(str(meta.get("format")))
    if known is not None and meta.get("version") != known:
        raise ValueError(
            f"{path} is in version {meta.get('version')} of its format; this release reads {known}"
        )
    return units, meta
