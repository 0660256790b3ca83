"""Match partners by the table's columns or by geometry, and check them against the limits."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
from astropy.table import Table
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from . import columns, geometry
from .bands import band_array

# Keeps a pair that sits exactly on a limit, whatever the round-off.
_ROUND_OFF = 1e-9
_GROUPS_LISTED = 5
_DETECTORS_LISTED = 12


@dataclass(frozen=True)
class Pair:
    """Two partners. The difference is (a − b)/2, and `name` is "<a>-<b>"."""

    name: str
    a: str
    b: str
    band: str


@dataclass(frozen=True)
class PairLimits:
    """How unlike two partners may be before their pair is cut.

    Attributes:
        max_separation_rad: Between the lines of sight. The intensity gradient across it leaks
            into the difference; 2 arcmin is under a tenth of a small telescope's beam.
        max_angle_error_rad: From orthogonal. The weights allow for any angle, so 20 degrees only
            rejects mislabelled detectors, which are 45 or 90 degrees off.
        max_efficiency_mismatch: Between the polarization efficiencies. The weights allow for
            this too; a difference over 0.3 marks a faulty detector.
    """

    max_separation_rad: float = math.radians(2 / 60)
    max_angle_error_rad: float = math.radians(20)
    max_efficiency_mismatch: float = 0.3

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if not value >= 0:
                raise ValueError(f"{field.name} must be zero or more, not {value}")
        if self.max_angle_error_rad >= math.pi / 2:
            raise ValueError("max_angle_error must be under 90 degrees: parallel partners cancel")


@dataclass(frozen=True)
class Pairing:
    """What became of every row of a focal plane table.

    Attributes:
        pairs: Sorted by name.
        unpaired: The reason, for every detector that is in no pair.
        usable_singles: The unpaired detectors that see the sky and have valid pointing.
    """

    pairs: list[Pair]
    unpaired: dict[str, str]
    usable_singles: list[str]


@dataclass(frozen=True)
class _Detectors:
    """The columns that pairing needs, in row order."""

    names: np.ndarray
    bands: np.ndarray
    quats: np.ndarray
    efficiencies: np.ndarray
    beam_widths: np.ndarray


def find_pairs(
    table: Table,
    pair_keys: Sequence[str] = (),
    limits: PairLimits = PairLimits(),  # noqa: B008 (frozen)
) -> Pairing:
    """Find the partners in a focal plane table. The order of its rows does not matter.

    Args:
        table: A TOAST focal plane's `detector_data`.
        pair_keys: Columns that together identify a pair. If empty, the pixel, wafer and band
            are used where the table has them, and geometry where it does not.
        limits: Pairs beyond these are left unpaired, with the reason.

    Raises:
        ValueError: If a detector has several possible partners, or a column is missing.
    """
    if len(table) == 0:
        return Pairing([], {}, [])
    names = columns.detector_names(table)
    if "pair_role" in table.colnames:
        return Pairing([], dict.fromkeys(sorted(names.tolist()), "already differenced"), [])
    detectors = _Detectors(
        names,
        band_array(table, names),
        columns.quaternions(table),
        columns.efficiencies(table),
        columns.beam_widths(table),
    )
    reasons = _unusable_reasons(table, detectors)
    usable = reasons == ""
    keys = [pair_keys] if isinstance(pair_keys, str) else list(pair_keys)
    if keys:
        couples = _match_by_keys(table, detectors, keys, reasons)
    else:
        couples = _match_automatically(table, detectors, limits, reasons)

    couples = _a_first(couples, columns.a_first_rank(table), names)
    faults = _faults(detectors, couples, limits)
    reasons[couples[:, 0]] = reasons[couples[:, 1]] = faults
    couples = couples[faults == ""]
    bands = detectors.bands[couples[:, 0]].tolist()
    pairs = [
        Pair(f"{a}-{b}", a, b, band)
        for (a, b), band in zip(names[couples].tolist(), bands, strict=True)
    ]
    single = reasons != ""
    return Pairing(
        sorted(pairs, key=lambda pair: pair.name),
        dict(sorted(zip(names[single].tolist(), reasons[single], strict=True))),
        sorted(names[single & usable].tolist()),
    )


def _unusable_reasons(table: Table, detectors: _Detectors) -> np.ndarray:
    """Why each detector cannot be mapped at all, or "". The most basic cause is given."""
    reasons = np.full(len(table), "", dtype=object)
    if (detectors.bands != "").any():
        reasons[detectors.bands == ""] = "band unknown"
    reasons[~np.isfinite(detectors.efficiencies)] = "polarization efficiency unknown"
    reasons[np.isnan(detectors.quats[:, 0])] = "no valid pointing"
    blind = columns.blind_reasons(table)
    return np.where(blind != "", blind, reasons)


def _match_by_keys(
    table: Table, detectors: _Detectors, keys: list[str], reasons: np.ndarray
) -> np.ndarray:
    """Couples of rows that share the user's keys. Updates `reasons` for the other rows."""
    for key in keys:
        if key not in table.colnames:
            raise ValueError(
                f"pair_keys names '{key}', which is not a focal plane column. "
                f"The columns are: {', '.join(table.colnames)}"
            )
    values = [columns.text(table, key) for key in keys]
    _mark_blanks(keys, values, reasons)
    rows = np.flatnonzero(reasons == "")
    groups = _group_numbers(values)[rows]
    _refuse_crowds(table, detectors.names[rows], groups, f"share their {', '.join(keys)}")
    reasons[rows] = f"no usable partner with the same {', '.join(keys)}"
    return _couples(rows, groups)


def _match_automatically(
    table: Table, detectors: _Detectors, limits: PairLimits, reasons: np.ndarray
) -> np.ndarray:
    """Couples of rows in one pixel and band. Geometry decides where the columns do not."""
    keys = columns.pixel_keys(table)
    values = [columns.text(table, key) for key in keys]
    if keys and _group_numbers(values).max() + 1 == len(table):
        keys, values = [], []  # No two rows share a pixel: the column may number detectors.
    _mark_blanks(keys, values, reasons)
    rows = np.flatnonzero(reasons == "")
    groups = _group_numbers([detectors.bands, *values])[rows]
    settled = np.bincount(groups)[groups] <= (2 if keys else 0)
    reasons[rows[settled]] = "no usable partner in its pixel and band"
    by_columns = _couples(rows[settled], groups[settled])

    rows, groups = rows[~settled], groups[~settled]
    reasons[rows] = "no co-pointed, orthogonal partner in its band"
    groups = _geometric_groups(detectors, rows, groups, limits)
    _refuse_crowds(table, detectors.names[rows], groups, "could be each other's partners")
    return np.concatenate([by_columns, _couples(rows, groups)])


def _mark_blanks(keys: list[str], values: list[np.ndarray], reasons: np.ndarray) -> None:
    for key, column in zip(keys, values, strict=True):
        reasons[(column == "") & (reasons == "")] = f"no value in column '{key}'"


def _group_numbers(values: list[np.ndarray]) -> np.ndarray:
    """Number the rows from 0 so that those equal in every column share a number."""
    groups = np.zeros(len(values[0]), dtype=np.int64)
    for column in values:
        codes = np.unique(column, return_inverse=True)[1]
        groups = np.unique(groups * len(column) + codes, return_inverse=True)[1]
    return groups


def _couples(rows: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """The groups of exactly two rows, as an (n, 2) array."""
    in_couple = np.bincount(groups)[groups] == 2
    return rows[in_couple][np.argsort(groups[in_couple])].reshape(-1, 2)


def _geometric_groups(
    detectors: _Detectors, rows: np.ndarray, groups: np.ndarray, limits: PairLimits
) -> np.ndarray:
    """Split groups into the sets that co-pointed, orthogonal detectors link together."""
    if len(rows) == 0:
        return groups
    quats = detectors.quats[rows]
    # Beyond half a beam lie the neighbouring pixels of a large telescope.
    radius = min(limits.max_separation_rad, 0.5 * np.median(detectors.beam_widths[rows]), 2.0)
    # A fourth coordinate puts different groups out of each other's reach.
    points = np.column_stack([geometry.line_of_sight(quats), 4.0 * groups])
    links = KDTree(points).query_pairs(radius + _ROUND_OFF, output_type="ndarray")
    errors = geometry.angle_error(quats[links[:, 0]], quats[links[:, 1]])
    links = links[errors <= limits.max_angle_error_rad + _ROUND_OFF]
    graph = coo_array((np.ones(len(links)), tuple(links.T)), shape=(len(rows), len(rows)))
    return connected_components(graph, directed=False)[1]


def _refuse_crowds(table: Table, names: np.ndarray, groups: np.ndarray, relation: str) -> None:
    """Raise if a group has more than two detectors: a guess could pair the wrong ones."""
    crowded = np.bincount(groups)[groups] > 2
    if not crowded.any():
        return
    crowds: dict[int, list[str]] = {}
    for name, group in sorted(zip(names[crowded].tolist(), groups[crowded].tolist(), strict=True)):
        crowds.setdefault(group, []).append(name)
    listed = "; ".join(
        ", ".join(crowd[:_DETECTORS_LISTED]) + (", ..." if len(crowd) > _DETECTORS_LISTED else "")
        for crowd in list(crowds.values())[:_GROUPS_LISTED]
    )
    more = f"; and {len(crowds) - _GROUPS_LISTED} more sets" if len(crowds) > _GROUPS_LISTED else ""
    raise ValueError(
        f"Pairing is ambiguous: more than two detectors {relation} ({listed}{more}). "
        "Set pair_keys to the focal plane columns that together identify a pair. "
        f"The columns are: {', '.join(table.colnames)}"
    )


def _a_first(couples: np.ndarray, rank: np.ndarray, names: np.ndarray) -> np.ndarray:
    """Order each couple by the table's labels, or else by name."""
    first, second = couples.T
    tied = rank[first] == rank[second]
    swap = np.where(tied, names[first] > names[second], rank[first] > rank[second])
    return np.where(swap[:, None], couples[:, ::-1], couples)


def _faults(detectors: _Detectors, couples: np.ndarray, limits: PairLimits) -> np.ndarray:
    """Why each couple is not a pair, or "". Later checks are the more basic and take over."""
    a, b = couples.T
    faults = np.full(len(couples), "", dtype=object)
    efficiency_a, efficiency_b = detectors.efficiencies[a], detectors.efficiencies[b]
    checks = [
        (
            np.abs(efficiency_a - efficiency_b),
            limits.max_efficiency_mismatch,
            1.0,
            "partners' efficiencies differ by {:.3g} (max_efficiency_mismatch is {:.3g})",
        ),
        (
            geometry.angle_error(detectors.quats[a], detectors.quats[b]),
            limits.max_angle_error_rad,
            math.degrees(1),
            "partners are {:.3g} deg from orthogonal (max_angle_error is {:.3g} deg)",
        ),
        (
            geometry.separation(detectors.quats[a], detectors.quats[b]),
            limits.max_separation_rad,
            60 * math.degrees(1),
            "partners point {:.4g} arcmin apart (max_separation is {:.4g} arcmin)",
        ),
    ]
    for values, limit, scale, message in checks:
        for index in np.flatnonzero(values > limit + _ROUND_OFF):
            faults[index] = message.format(scale * values[index], scale * limit)
    faults[np.maximum(efficiency_a, efficiency_b) <= 0] = "partners are not polarized"
    faults[detectors.bands[a] != detectors.bands[b]] = "partners are in different bands"
    return faults
