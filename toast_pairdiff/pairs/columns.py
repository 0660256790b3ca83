"""Focal plane columns as plain arrays, whichever experiment wrote the table."""

import re

import numpy as np
from astropy import units as u
from astropy.table import Table

# What tables hold where a detector was not matched to a place on a wafer.
_PLACEHOLDERS = ["", "--", "nan", "None", "NC", "NO_MATCH"]

# sotodlib joins nested names with a separator of the user's choice, ":" by default.
_SEP = r"[^A-Za-z0-9]+"
_WAFER_INFO = f"det_info{_SEP}wafer{_SEP}"
BAND_COLUMNS = ("band", f"{_WAFER_INFO}bandpass")
_POL_COLUMNS = ("pol", f"{_WAFER_INFO}pol")
_WAFER_COLUMNS = ("wafer", "wafer_slot", f"det_info{_SEP}stream_id", f"det_info{_SEP}wafer_slot")


def find_column(table: Table, *patterns: str) -> str | None:
    """The first column that matches a pattern, in their order, and is not wholly blank."""
    for pattern in patterns:
        for name in table.colnames:
            if re.fullmatch(pattern, name) and (text(table, name) != "").any():
                return name
    return None


def _mask(column: object) -> np.ndarray:
    mask = np.asarray(getattr(column, "mask", False))
    return np.broadcast_to(mask, np.shape(column))  # type: ignore[call-overload]


def _strings(column: object) -> np.ndarray:
    values = np.asarray(column)
    if values.dtype.kind == "S":
        return np.char.decode(values, "utf-8", "replace")
    if values.dtype.kind == "O":
        decoded = [v.decode("utf-8", "replace") if isinstance(v, bytes) else v for v in values]
        return np.array([str(v) for v in decoded], dtype=str)
    return values.astype(str)


def text(table: Table, name: str) -> np.ndarray:
    """A column as strings, empty where it is masked or holds a placeholder."""
    if np.ndim(table[name]) != 1:
        raise ValueError(f"Focal plane column '{name}' must hold one value per detector")
    values = np.char.strip(_strings(table[name]))
    return np.where(_mask(table[name]) | np.isin(values, _PLACEHOLDERS), "", values)


def numbers(table: Table, name: str, unit: u.UnitBase | None = None) -> np.ndarray:
    """A column as floats, NaN where masked. A column without a unit is taken to be in `unit`."""
    column = table[name]
    values = np.where(_mask(column), np.nan, np.asarray(column, dtype=np.float64))
    own_unit = getattr(column, "unit", None)
    if unit is None or own_unit is None or own_unit == u.dimensionless_unscaled:
        return values
    if not own_unit.is_equivalent(unit):
        raise ValueError(f"Focal plane column '{name}' is in {own_unit}, not a unit like {unit}")
    return values * own_unit.to(unit)


def _require(table: Table, name: str) -> None:
    if name not in table.colnames:
        raise ValueError(f"The focal plane table has no '{name}' column")


def detector_names(table: Table) -> np.ndarray:
    """The names, which must all differ."""
    _require(table, "name")
    names = _strings(table["name"])
    unique, counts = np.unique(names, return_counts=True)
    if len(unique) < len(names):
        repeated = ", ".join(unique[counts > 1][:10])
        raise ValueError(f"The focal plane lists these detectors more than once: {repeated}")
    return names


def quaternions(table: Table) -> np.ndarray:
    """The detector quaternions, NaN for a detector whose pointing is unknown."""
    _require(table, "quat")
    quats = numbers(table, "quat")
    if quats.shape != (len(table), 4):
        raise ValueError("Focal plane column 'quat' must hold four numbers per detector")
    unknown = ~(np.abs(np.linalg.norm(quats, axis=1) - 1) < 1e-3) | _zeroed_pointing(table)
    if "gamma" in table.colnames:
        no_gamma = ~np.isfinite(numbers(table, "gamma"))
        unknown |= no_gamma & ~no_gamma.all()  # Without a HWP the whole column may be blank.
    return np.where(unknown[:, None], np.nan, quats)


def _zeroed_pointing(table: Table) -> np.ndarray:
    """Rows in which sotodlib's LoadContext replaced NaN offsets with zeros."""
    names = [find_column(table, f"focal_plane{_SEP}{axis}") for axis in ("xi", "eta", "gamma")]
    if None in names:
        return np.zeros(len(table), dtype=bool)
    xi, eta, gamma = (numbers(table, str(name)) for name in names)
    centred = (xi == 0) & (eta == 0)
    if (centred & (gamma != 0)).any():  # A pixel really is at the boresight.
        return np.zeros(len(table), dtype=bool)
    return centred


def efficiencies(table: Table) -> np.ndarray:
    """Polarization efficiencies. Like StokesWeights, this trusts `pol_leakage` first."""
    if "pol_leakage" in table.colnames:
        leakage = numbers(table, "pol_leakage")
        with np.errstate(divide="ignore", invalid="ignore"):
            return (1 - leakage) / (1 + leakage)
    if "pol_efficiency" in table.colnames:
        return numbers(table, "pol_efficiency")
    return np.ones(len(table))


def beam_widths(table: Table) -> np.ndarray:
    """Beam FWHM in radians; infinite where the table does not give it."""
    for name in ("fwhm", "FWHM"):
        if name in table.colnames and getattr(table[name], "unit", None) is not None:
            widths = numbers(table, name, u.rad)
            return np.where(widths > 0, widths, np.inf)
    return np.full(len(table), np.inf)


def _pol_labels(table: Table) -> np.ndarray:
    name = find_column(table, *_POL_COLUMNS)
    return np.full(len(table), "") if name is None else np.char.upper(text(table, name))


def blind_reasons(table: Table) -> np.ndarray:
    """Why each detector is not known to see the sky; empty for those that do."""
    reasons = np.full(len(table), "", dtype=object)
    pol = _pol_labels(table)
    if not (pol == "Y").any():  # Beside Y, X is an axis and not SO's "unknown".
        reasons[pol == "X"] = "not matched to a place on the wafer"
    reasons[pol == "D"] = "dark detector"
    type_column = find_column(table, f"{_WAFER_INFO}type")
    if type_column is not None:
        kinds = text(table, type_column)
        for kind in set(kinds.tolist()) - {"OPTC", ""}:
            reasons[kinds == kind] = f"not an optical detector (type {kind})"
        reasons[kinds == ""] = "not matched to a place on the wafer"
    return reasons


def a_first_rank(table: Table) -> np.ndarray:
    """A number that is lower for A than for B, or equal if the table does not tell them apart."""
    pol = _pol_labels(table)
    rank = np.where(np.isin(pol, ["A", "T", "X"]), 0.0, np.where(np.isin(pol, ["B", "Y"]), 4, 2))
    if "psi_pol" in table.colnames:
        rank += np.abs(np.sin(numbers(table, "psi_pol", u.rad))) > np.sqrt(0.5)
    return rank


def pixel_keys(table: Table) -> list[str]:
    """The columns that together name a focal plane pixel; none if there is no `pixel`."""
    if find_column(table, "pixel") is None:
        return []
    wafers = [find_column(table, pattern) for pattern in _WAFER_COLUMNS]
    return ["pixel", *(name for name in wafers if name is not None)]
