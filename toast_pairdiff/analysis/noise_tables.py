"""Noise spectra and detector noise levels from users' tables."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .tables import TextTable, read_table
from .units import parse_unit


@dataclass(frozen=True, eq=False)
class NoiseSpectra:
    """BB spectra of shape (realizations, bins), and the metadata of each file."""

    ell: np.ndarray
    bb_k2: np.ndarray
    metadata: list[dict[str, Any]]

    def stated(self, key: str) -> float | None:
        """A number in the metadata, if every file states it alike."""
        values = [meta.get(key) for meta in self.metadata]
        if not all(isinstance(value, int | float) for value in values):
            return None
        numbers = np.array(values, dtype=float)
        return float(numbers.mean()) if np.allclose(numbers, numbers[0], rtol=0.01) else None


def read_noise_spectra(
    paths: Sequence[str | os.PathLike[str]], unit: str | None = None
) -> NoiseSpectra:
    """Read tables with the columns ell and BB.

    Each file is one realization, or one for each value in its column `map`.
    """
    tables = [read_table(path, ("ell", "BB")) for path in paths]
    found = [(table, *spectrum) for table in tables for spectrum in _realizations(table, unit)]
    first, first_ell, _ = found[0]
    for table, ell, _ in found:
        if not np.array_equal(ell, first_ell):
            raise ValueError(f"the bins in {table.path} differ from the first in {first.path}")
    bb = np.array([bb for _, _, bb in found])
    return NoiseSpectra(first_ell, bb, [table.meta for table in tables])


def read_noise_levels(path: str | os.PathLike[str]) -> tuple[np.ndarray, np.ndarray]:
    """The white noise levels of each pair's two detectors.

    The table has a row per pair with the columns net_a and net_b, or a row per detector with the
    columns pair and net.
    """
    table = read_table(path, ("net_a", "net_b"), ("pair", "net"))
    if "net_a" in table and "net_b" in table:
        a, b = (table.units.get(name, "") for name in ("net_a", "net_b"))
        if a != b and (parse_unit(a) is None or parse_unit(a) != parse_unit(b)):
            raise ValueError(f"{path}: net_a and net_b must have one unit, not {a!r} and {b!r}")
        return _levels(table, "net_a"), _levels(table, "net_b")
    rows: dict[str, list[int]] = {}
    for index, pair in enumerate(table.cells["pair"]):
        rows.setdefault(pair, []).append(index)
    for pair, members in rows.items():
        if len(members) != 2 or not pair:
            raise ValueError(
                f"{path}, line {table.lines[members[0]]}: a pair needs a name and two rows, "
                f"but {pair!r} has {len(members)}"
            )
    net_a, net_b = _levels(table, "net")[list(rows.values())].T
    return net_a, net_b


def _realizations(table: TextTable, unit: str | None) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    ell, bb = table.numbers("ell"), table.power_k2("BB", unit)
    maps = np.array(table.cells.get("map", [""] * len(ell)))
    for name in dict.fromkeys(maps):
        centres, order = np.unique(ell[maps == name], return_index=True)
        if len(centres) < np.sum(maps == name):
            raise ValueError(
                f"{table.path}: a multipole appears twice; tell realizations apart by a column "
                "'map', or give each its own file"
            )
        yield centres, bb[maps == name][order]


def _levels(table: TextTable, name: str) -> np.ndarray:
    levels = table.numbers(name)
    for index in np.flatnonzero(levels <= 0):
        raise ValueError(
            f"{table.path}, line {table.lines[index]}: {name} is {levels[index]:g}, "
            "but a noise level is positive"
        )
    return levels
