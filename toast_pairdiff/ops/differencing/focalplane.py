"""The focal plane of pseudo-detectors."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy import units as u
from astropy.table import QTable, Table
from toast.instrument import Focalplane
from toast.utils import name_UID

from ...pairs import Pair, columns, pair_frame
from ...pairs.geometry import rotate_about_z

# Below this efficiency the polarization angle is round-off.
_UNPOLARIZED = 1e-12


@dataclass(frozen=True)
class PseudoDetector:
    """The stream (A/cal_a + sign·B/cal_b)/2 of a pair."""

    pair: Pair
    sign: int
    cal_a: float = 1.0
    cal_b: float = 1.0

    @property
    def name(self) -> str:
        return self.pair.name if self.sign < 0 else f"{self.pair.a}+{self.pair.b}"

    @property
    def role(self) -> str:
        return "difference" if self.sign < 0 else "sum"


class _SaveableFocalplane(Focalplane):
    """Saved as a stock focal plane that TOAST can load again.

    TOAST 3.0.6 checks `pol_efficiency` against the inverse of what `pol_leakage` implies, so it
    cannot load a table that has both unless the leakage is zero. It recomputes a missing one.
    """

    def save_hdf5(self, handle: Any, comm: Any = None, **kwargs: Any) -> None:
        stock = copy.copy(self)
        stock.__class__ = Focalplane
        stock.detector_data = self.detector_data.copy(copy_data=False)
        stock.detector_data.remove_column("pol_efficiency")
        stock.save_hdf5(handle, comm=comm, **kwargs)


def pseudo_focalplane(
    focalplane: Focalplane, streams: list[PseudoDetector], has_hwp: bool
) -> Focalplane:
    """One row per stream: A's, with the properties that combining it with B changes."""
    source = focalplane.detector_data
    row_of = {name: row for row, name in enumerate(columns.detector_names(source).tolist())}
    table = QTable(source[[row_of[stream.pair.a] for stream in streams]])
    partners = QTable(source[[row_of[stream.pair.b] for stream in streams]])

    _set_polarization(table, partners, np.array([stream.sign for stream in streams]), has_hwp)
    _set_noise_parameters(table, partners, streams)
    for name in {"fwhm", "FWHM", "bandcenter", "bandwidth"} & set(table.colnames):
        table[name] = (table[name] + partners[name]) / 2
    table["name"] = [stream.name for stream in streams]
    table["uid"] = [name_UID(stream.name) for stream in streams]
    table["band"] = [stream.pair.band for stream in streams]
    table["pair_a"] = [stream.pair.a for stream in streams]
    table["pair_b"] = [stream.pair.b for stream in streams]
    table["pair_role"] = [stream.role for stream in streams]
    # Focalplane recomputes the first two; A's label would mislead.
    table.remove_columns({"pol_angle", "pol_efficiency", "pol"} & set(table.colnames))
    return _SaveableFocalplane(
        detector_data=table,
        field_of_view=focalplane.field_of_view,
        sample_rate=focalplane.sample_rate,
    )


def _set_polarization(table: Table, partners: Table, signs: np.ndarray, has_hwp: bool) -> None:
    """Choose the angles and efficiency that make TOAST's Q/U weights (w_A ± w_B)/2.

    As complex numbers those weights are η exp(2iα) without a HWP and η exp(4iγ − 2iα) times
    the plate's phase with one, so each case is a sum of two phasors relative to A's.
    """
    frame, delta = pair_frame(columns.quaternions(table), columns.quaternions(partners))
    half_a = columns.efficiencies(table) / 2
    half_b = signs * columns.efficiencies(partners) / 2
    response = half_a + half_b * np.exp(2j * delta)
    turn = _phase(response) / 2
    table["quat"] = rotate_about_z(frame, turn)
    for name in {"psi_pol", "pol_ang"} & set(table.colnames):
        table[name] = (columns.numbers(table, name, u.rad) + turn) * u.rad
    if "gamma" in table.colnames:
        gamma_a, gamma_b = (columns.numbers(t, "gamma", u.rad) for t in (table, partners))
        modulated = half_a + half_b * np.exp(4j * (gamma_b - gamma_a) - 2j * delta)
        table["gamma"] = (gamma_a + _phase(modulated) / 4 + turn / 2) * u.rad
        if has_hwp:  # The two moduli differ only if gamma does not turn with the antenna.
            response = modulated
    table["pol_leakage"] = (1 - np.abs(response)) / (1 + np.abs(response))


def _phase(response: np.ndarray) -> np.ndarray:
    return np.where(np.abs(response) > _UNPOLARIZED, np.angle(response), 0.0)


def _set_noise_parameters(table: Table, partners: Table, streams: list[PseudoDetector]) -> None:
    """Keep DefaultNoiseModel right: exactly so if the partners share their slope and fmin."""
    if "psd_net" not in table.colnames:
        return
    white_a = (table["psd_net"] / np.array([2 * stream.cal_a for stream in streams])) ** 2
    white_b = (partners["psd_net"] / np.array([2 * stream.cal_b for stream in streams])) ** 2
    table["psd_net"] = np.sqrt(white_a + white_b)
    if not {"psd_fknee", "psd_alpha"} <= set(table.colnames):
        return
    alpha = (columns.numbers(table, "psd_alpha") + columns.numbers(partners, "psd_alpha")) / 2
    knee_a, knee_b = (columns.numbers(t, "psd_fknee", u.Hz) for t in (table, partners))
    with np.errstate(divide="ignore", invalid="ignore"):
        share_a = np.asarray(white_a / (white_a + white_b))
        knee = (share_a * knee_a**alpha + (1 - share_a) * knee_b**alpha) ** (1 / alpha)
    table["psd_alpha"] = alpha
    table["psd_fknee"] = np.where((alpha > 0) & np.isfinite(knee), knee, knee_a) * u.Hz
