"""Which frequency band each detector belongs to."""

import re
from collections.abc import Iterable

import numpy as np
from astropy import units as u
from astropy.table import Table

from . import columns

# Band centres scatter by a few percent; neighbouring bands are further apart than this.
_BAND_GAP = 0.1

# TOAST's fake focal planes ("D0A-150") and LiteBIRD ("..._QA_040_T") name the nominal frequency.
_TOAST_NAME = re.compile(r".*[AB]-(\d+)")
_LITEBIRD_NAME = re.compile(r"\d+_\d+_\d+_[A-Z]+_(\d{3})[a-z]?_[TB]")
_FREQUENCY_LABEL = re.compile(r"(\d+(?:\.\d+)?)GHz")


def band_labels(table: Table) -> dict[str, str]:
    """Each detector's band: the `band` column, or a frequency such as "150GHz".

    The label is empty where the table does not say.
    """
    if len(table) == 0:
        return {}
    names = columns.detector_names(table)
    return dict(zip(names.tolist(), band_array(table, names).tolist(), strict=True))


def band_array(table: Table, names: np.ndarray) -> np.ndarray:
    """The labels of `band_labels`, in row order."""
    column = columns.find_column(table, *columns.BAND_COLUMNS)
    if column is not None:
        return columns.text(table, column)
    centres = _centres_ghz(table)
    nominal = _named_frequencies(names, _LITEBIRD_NAME)
    if nominal is None:
        nominal = _cluster_centres(centres)
        named = _named_frequencies(names, _TOAST_NAME)
        if named is not None and (_describes(named, centres) or _parts_partners(nominal, names)):
            nominal = named
    values, index = np.unique(np.nan_to_num(nominal), return_inverse=True)
    return np.array([f"{value:g}GHz" if value > 0 else "" for value in values])[index]


def merge_band_labels(labels: Iterable[str]) -> dict[str, str]:
    """Map labels from several focal planes to one label per band.

    Scattered band centres can round to "149GHz" in one observation and "150GHz" in the next.
    """
    merged = {label: label for label in labels}
    matches = [match for label in merged if (match := _FREQUENCY_LABEL.fullmatch(label))]
    first_ghz, first_label = 0.0, ""
    for ghz, label in sorted((float(match[1]), match[0]) for match in matches):
        if ghz > first_ghz * (1 + _BAND_GAP / 2):
            first_ghz, first_label = ghz, label
        merged[label] = first_label
    return merged


def _centres_ghz(table: Table) -> np.ndarray:
    for name in ("bandcenter", "bandcenter_ghz"):
        if name in table.colnames:
            centres = columns.numbers(table, name, u.GHz)
            return np.where(np.isfinite(centres) & (centres > 0), centres, np.nan)
    return np.full(len(table), np.nan)


def _named_frequencies(names: np.ndarray, pattern: re.Pattern[str]) -> np.ndarray | None:
    frequencies = []
    for name in names.tolist():
        match = pattern.fullmatch(name)
        if match is None:
            return None
        frequencies.append(float(match[1]))
    return np.array(frequencies)


def _describes(nominal: np.ndarray, centres: np.ndarray) -> bool:
    """Whether the numbers in the names are these detectors' frequencies."""
    offsets = np.abs(nominal / centres - 1)
    return bool(np.all(offsets < 3 * _BAND_GAP) and np.median(offsets) < _BAND_GAP)


def _parts_partners(nominal: np.ndarray, names: np.ndarray) -> bool:
    """Whether a fake focal plane's partners land in different bands, or in none.

    TOAST takes `bandcenter_sigma` in GHz for a fraction, so 1 GHz scatters the centres by 100%.
    """
    of_name = dict(zip(names.tolist(), nominal.tolist(), strict=True))
    return any(
        of_name.get("B-".join(name.rsplit("A-", 1)), ghz) != ghz for name, ghz in of_name.items()
    )


def _cluster_centres(centres: np.ndarray) -> np.ndarray:
    """Replace each centre by the rounded median of its band; bands end at gaps."""
    nominal = np.full(len(centres), np.nan)
    rows = np.argsort(centres)[: np.isfinite(centres).sum()]
    gaps = np.flatnonzero(np.diff(np.log(centres[rows])) > np.log1p(_BAND_GAP))
    for band in np.split(rows, gaps + 1):
        if len(band):
            median = float(np.median(centres[band]))
            nominal[band] = round(median, 0 if median >= 20 else 2)
    return nominal
