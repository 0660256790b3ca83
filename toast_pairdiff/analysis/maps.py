"""Reading of HEALPix and WCS (CAR) maps, from FITS and from TOAST's HDF5 files."""

import os
import re
import warnings
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import h5py
import healpy as hp
import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning
from astropy.wcs import WCS

_MAP_VERSION = 1
_FRAMES = {
    "C": "equatorial",
    "Q": "equatorial",
    "CELESTIAL": "equatorial",
    "EQUATORIAL": "equatorial",
    "ICRS": "equatorial",
    "RA": "equatorial",
    "G": "galactic",
    "GALACTIC": "galactic",
    "GLON": "galactic",
    "E": "ecliptic",
    "ECLIPTIC": "ecliptic",
    "ELON": "ecliptic",
}
_STOKES_COLUMN = re.compile(r"(?:STOKES_?)?([IQU])(?:[_-]?STOKES|[_-]POL\w*)?")
_STOKES_BY_COUNT = {1: "I", 2: "QU", 3: "IQU"}
_COVARIANCE_COLUMNS = {"II", "IQ", "IU", "QQ", "QU", "UU"}


@dataclass(frozen=True, eq=False)
class SkyMap:
    """The columns of a map file, with zeros where the file has UNSEEN or NaN.

    Attributes:
        values: (columns, pixels) in RING order, or (columns, y, x) if there is a `wcs`.
        columns: Upper-case column names; empty if the file has none.
        unit: As the file spells it; empty if it does not say.
        frame: "equatorial", "galactic", "ecliptic", or empty if the file does not say.
    """

    path: Path
    values: np.ndarray
    columns: tuple[str, ...] = ()
    unit: str = ""
    frame: str = ""
    header: dict[str, Any] = field(default_factory=dict)
    wcs: WCS | None = None

    @property
    def observed(self) -> np.ndarray:
        """True for each pixel in which any column is not zero."""
        return np.any(self.values != 0, axis=0)

    def stokes(self) -> dict[str, np.ndarray]:
        """The Stokes parameters by letter, signed as in the file.

        Columns are found by name; failing that, one column is I, two are Q, U and three I, Q, U.
        """
        matches = (_STOKES_COLUMN.fullmatch(name) for name in self.columns)
        named = {match[1]: self.values[index] for index, match in enumerate(matches) if match}
        if {"Q", "U"} <= named.keys():
            if "TEMPERATURE" in self.columns:
                named["I"] = self.values[self.columns.index("TEMPERATURE")]
            return {letter: named[letter] for letter in "IQU" if letter in named}
        if _COVARIANCE_COLUMNS & set(self.columns):
            raise ValueError(f"{self.path} is a covariance, not a map of Stokes parameters")
        if named.keys() - {"I"} or len(self.values) not in _STOKES_BY_COUNT:
            found = ", ".join(self.columns) or f"{len(self.values)} without names"
            raise ValueError(f"{self.path}: cannot tell which columns are Q and U among {found}")
        return dict(zip(_STOKES_BY_COUNT[len(self.values)], self.values, strict=True))


def read_map(path: str | os.PathLike[str]) -> SkyMap:
    """Read every column of a HEALPix or WCS map from a FITS or HDF5 file."""
    path = Path(path)
    if not path.is_file():
        raise ValueError(f"{path}: {'not a file' if path.exists() else 'no such file'}")
    try:
        with warnings.catch_warnings():
            # A damaged file ends in the exception below; astropy's warnings only bury it.
            warnings.simplefilter("ignore", AstropyWarning)
            sky = _read_hdf5(path) if h5py.is_hdf5(path) else _read_fits(path)
    except (OSError, ValueError, TypeError, KeyError, IndexError, EOFError) as error:
        raise ValueError(f"{path} is not a readable FITS or HDF5 map: {error}") from error
    if (version := sky.header.get("PDFORMAT", _MAP_VERSION)) != _MAP_VERSION:
        raise ValueError(
            f"{path} is in version {version} of our map format; this release reads {_MAP_VERSION}"
        )
    if np.isinf(sky.values).any():
        raise ValueError(f"{path} holds infinite values")
    sky.values[np.isnan(sky.values) | hp.mask_bad(sky.values)] = 0
    return sky


def read_healpix(path: str | os.PathLike[str]) -> SkyMap:
    """Like `read_map`, but refuse any pixelization other than HEALPix."""
    sky = read_map(path)
    if sky.wcs is not None:
        raise ValueError(
            f"{path} is a WCS map ({sky.wcs.wcs.ctype[0][-3:]}), and spectra need HEALPix: "
            "map with PixelsHealpix, or reproject it (pixell.reproject.map2healpix)"
        )
    return sky


def read_polarization(path: str | os.PathLike[str]) -> SkyMap:
    """Read Q and U of a HEALPix map, in the COSMO convention.

    U changes sign if the header says IAU. A file that does not say is COSMO, as in HEALPix.
    """
    sky = read_healpix(path)
    if re.search(r"_(inv)?cov\.(fits|h5|hdf5)", sky.path.name):
        # TOAST labels the three columns of a Q/U covariance as I, Q and U.
        raise ValueError(f"{path} is named as a covariance, not as a map of Stokes parameters")
    stokes = sky.stokes()
    if "Q" not in stokes:
        raise ValueError(f"{path} has one column, and so no Q and U")
    convention = _text(sky.header.get("POLCCONV") or sky.header.get("POLCONV") or "COSMO").upper()
    if convention not in ("COSMO", "IAU"):
        raise ValueError(f"{path}: POLCCONV is {convention!r}, neither COSMO nor IAU")
    values = np.array([stokes["Q"], -stokes["U"] if convention == "IAU" else stokes["U"]])
    header = {**sky.header, "POLCCONV": "COSMO"}
    return replace(sky, values=values, columns=("Q", "U"), header=header)


def _read_fits(path: Path) -> SkyMap:
    with fits.open(path) as hdus:
        hdu = next((hdu for hdu in hdus if hdu.header.get("NAXIS", 0) > 0), None)
        if hdu is None:
            raise ValueError("it holds no data")
        header = dict(hdu.header)
        if hdu.is_image:
            return _wcs_map(path, hdu.data, header, _text(header.get("BUNIT", "")))
        nested = _is_nested(header)
        names = tuple(name.upper() for name in hdu.columns.names)
        units = [column.unit or "" for column in hdu.columns]
        values = np.array([np.ravel(hdu.data.field(i)) for i in range(len(names))], dtype=float)
    if header.get("INDXSCHM") == "EXPLICIT" or header.get("OBJECT") == "PARTIAL":
        full = np.zeros((len(names) - 1, hp.nside2npix(header["NSIDE"])))
        full[:, values[0].astype(np.int64)] = values[1:]
        values, names, units = full, names[1:], units[1:]
    return _healpix_map(path, values, nested, header, names, _common_unit(names, units))


def _common_unit(names: tuple[str, ...], units: list[str]) -> str:
    """The unit of Q and U, or of the first column if there are none."""
    matches = (_STOKES_COLUMN.fullmatch(name) for name in names)
    polarized = {
        unit for match, unit in zip(matches, units, strict=True) if match and match[1] != "I"
    }
    # TOAST numbers TUNIT from 0, which leaves its last column without a unit.
    polarized.discard("")
    if len(polarized) > 1:
        raise ValueError(f"Q and U differ in unit ({', '.join(sorted(polarized))})")
    return polarized.pop() if polarized else units[0]


def _read_hdf5(path: Path) -> SkyMap:
    with h5py.File(path, "r") as file:
        if "wcs" in file and "data" in file:
            header = {key: _scalar(value[()]) for key, value in file["wcs"].items()}
            unit = _text(file["bunit"][()]) if "bunit" in file else ""
            return _wcs_map(path, file["data"][()], header, unit)
        if "map" not in file:
            raise ValueError("it has no dataset 'map', nor 'data' with 'wcs'")
        header = {key.upper(): _scalar(value) for key, value in file["map"].attrs.items()}
        values = np.atleast_2d(file["map"][()]).astype(float, copy=False)
    unit = _text(header.get("UNITS", ""))
    # TOAST takes a unit of two characters for a value and its comment, and keeps the first.
    unit = {"u": "uK", "m": "mK", "K": "K2" if path.stem.endswith("_cov") else "K"}.get(unit, unit)
    return _healpix_map(path, values, _is_nested(header), header, _names(header, values), unit)


def _healpix_map(
    path: Path,
    values: np.ndarray,
    nested: bool,
    header: dict[str, Any],
    names: tuple[str, ...],
    unit: str,
) -> SkyMap:
    n_pixels = values.shape[1]
    if values.ndim != 2 or n_pixels == 0 or not hp.isnpixok(n_pixels):
        raise ValueError(f"no HEALPix map has {n_pixels} pixels")
    if nested:
        values = values[:, hp.ring2nest(hp.npix2nside(n_pixels), np.arange(n_pixels))]
    frame = _FRAMES.get(_text(header.get("COORDSYS", "")).upper(), "")
    return SkyMap(path, values, names, unit, frame, header)


def _wcs_map(path: Path, image: np.ndarray, header: dict[str, Any], unit: str) -> SkyMap:
    wcs = WCS(header, naxis=2)
    if not wcs.has_celestial:
        raise ValueError("it is an image without sky coordinates")
    values = np.array(image, dtype=float).reshape(-1, *image.shape[-2:])
    frame = _FRAMES.get(wcs.wcs.ctype[0].split("-")[0], "")
    return SkyMap(path, values, _names(header, values), unit, frame, header, wcs)


def _names(header: dict[str, Any], values: np.ndarray) -> tuple[str, ...]:
    keys = [f"TTYPE{number}" for number in range(1, len(values) + 1)]
    return tuple(_text(header[key]).upper() for key in keys) if header.keys() >= set(keys) else ()


def _is_nested(header: dict[str, Any]) -> bool:
    ordering = _text(header.get("ORDERING", "")).upper()
    if ordering not in ("RING", "NESTED", "NEST"):
        raise ValueError("its header does not give ORDERING as RING or NESTED")
    return ordering != "RING"


def _scalar(value: Any) -> Any:
    """An HDF5 attribute as a Python value. TOAST stores some as (value, comment)."""
    if isinstance(value, np.ndarray):
        value = value.flat[0] if value.size else ""
    if isinstance(value, np.generic):
        value = value.item()
    return value.decode() if isinstance(value, bytes) else value


def _text(value: Any) -> str:
    return str(_scalar(value)).strip()
