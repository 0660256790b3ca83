"""Theory spectra: the table that ships with the package, or a user's."""

import os
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from .tables import read_table

_SHIPPED = Path(__file__).with_name("theory_spectra.ecsv")
_REQUIRED = ("BB_lensing", "BB_tensor")
_OPTIONAL = ("TT", "EE", "TE")
# No cosmology moves the tensor template this far; D_ell, another unit or another r does.
_PLAUSIBLE_FACTOR = 5.0
_TENSOR_PEAK_ELL = 80.0


@dataclass(frozen=True, eq=False)
class Theory:
    """C_ell in K^2 at the multipoles `ell`.

    `spectra_k2` holds BB_lensing, BB_tensor (for r = 1), and maybe the lensed TT, EE and TE.
    """

    ell: np.ndarray
    spectra_k2: dict[str, np.ndarray]

    def at(self, name: str, ell: np.ndarray) -> np.ndarray:
        """One spectrum, interpolated linearly to `ell`."""
        if name not in self.spectra_k2:
            raise ValueError(f"the theory table has no column {name}")
        if np.min(ell) < self.ell[0] or np.max(ell) > self.ell[-1]:
            raise ValueError(
                f"the theory table covers ell = {self.ell[0]:g} to {self.ell[-1]:g}, "
                f"but {np.min(ell):g} to {np.max(ell):g} is needed"
            )
        return np.interp(ell, self.ell, self.spectra_k2[name])

    def for_synfast(self, ell_max: int, r: float = 0.0) -> np.ndarray:
        """TT, EE, BB and TE from ell = 0, for `healpy.synfast(..., new=True)`; `r` adds to BB."""
        ell = np.arange(2, ell_max + 1)
        bb = self.at("BB_lensing", ell) + r * self.at("BB_tensor", ell)
        spectra = [self.at("TT", ell), self.at("EE", ell), bb, self.at("TE", ell)]
        return np.pad(spectra, ((0, 0), (2, 0)))


def read_theory(path: str | os.PathLike[str] | None = None, unit: str | None = None) -> Theory:
    """The shipped spectra, or those of a table with the columns ell, BB_lensing and BB_tensor.

    Args:
        unit: Such as "uK2", for a table that states none.
    """
    if path is None:
        return _shipped()
    theory = _read(path, unit)
    ell = np.clip([_TENSOR_PEAK_ELL], theory.ell[0], theory.ell[-1])
    ratio = (theory.at("BB_tensor", ell) / _shipped().at("BB_tensor", ell)).item()
    if not 1 / _PLAUSIBLE_FACTOR < ratio < _PLAUSIBLE_FACTOR:
        raise ValueError(
            f"{path}: BB_tensor at ell = {ell.item():g} is {ratio:.3g} times the standard value. "
            "It must be C_ell, not D_ell, for r = 1; check its unit too"
        )
    return theory


@cache
def _shipped() -> Theory:
    return _read(_SHIPPED, None)


def _read(path: str | os.PathLike[str], unit: str | None) -> Theory:
    table = read_table(path, ("ell", *_REQUIRED))
    ell, order = np.unique(table.numbers("ell"), return_index=True)
    if len(ell) < len(table.lines):
        raise ValueError(f"{path}: a multipole appears twice")
    names = [name for name in _REQUIRED + _OPTIONAL if name in table]
    spectra = {name: table.power_k2(name, unit)[order] for name in names}
    for name in _REQUIRED:
        if np.any(spectra[name] < 0):
            raise ValueError(f"{path}: {name} has negative values")
    return Theory(ell, spectra)
