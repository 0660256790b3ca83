"""Writing the products: all of a set, or none."""

import json
import os
import tempfile
import uuid
from pathlib import Path
from typing import Any
from urllib.parse import quote

import h5py
import numpy as np
from astropy.io import fits
from toast.pixels import PixelData

from ... import __version__, parallel
from ...parallel import Comm
from .grid import Grid
from .products import Products

MAP_FORMAT_VERSION = 1
_FITS_BLOCK = 2880

Cards = dict[str, tuple[Any, str]]


def file_stem(name: str) -> str:
    """`name` with the characters that a path or a shell would act on written as %XX."""
    return "".join(c if c.isalnum() or c in "_-+.,=@" else quote(c, safe="") for c in name)


def check_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as probe:
            probe.write(b"probe")
    except OSError as error:
        raise OSError(f"Cannot write to output_dir '{folder}': {error.strerror}") from error


def check_name(folder: Path, name: str) -> None:
    if len(os.fsencode(f"{file_stem(name)}_report.json")) > os.pathconf(folder, "PC_NAME_MAX"):
        raise ValueError(f"The name '{name}' is too long for a file in '{folder}'")


def header_cards(report: dict[str, Any], grid: Grid, iau: bool) -> Cards:
    cards: Cards = {
        "POLAR": (True, "Polarization included"),
        "POLCCONV": ("IAU" if iau else "COSMO", "Sign convention of U"),
        "ESTIMATR": (report["estimator"], "Mapmaker"),
        "CONVERGD": (report["converged"], "Whether the solver reached its tolerance"),
        "NITER": (report["iterations"], "Solver iterations"),
        "RESIDUAL": (report["residual"], "Final relative residual"),
        "TOLERANC": (report["tolerance"], "Requested relative residual"),
        "CREATOR": (f"toast_pairdiff {__version__}", ""),
        "PDFORMAT": (MAP_FORMAT_VERSION, "Version of the toast_pairdiff map format"),
    }
    if grid.coordinates:
        cards["COORDSYS"] = (grid.coordinates, "C: equatorial, G: galactic, E: ecliptic")
    if not report["converged"]:
        cards["WARNING"] = ("THE SOLVER DID NOT CONVERGE: THIS MAP MAY BE WRONG", "")
    return cards


def write_products(
    folder: Path, products: Products, grid: Grid, cards: Cards, suffix: str, name: str, comm: Comm
) -> dict[Path, Path]:
    """Write hidden drafts, and return them by final path for `publish`. Collective."""
    token = parallel.broadcast(comm, uuid.uuid4().hex)
    drafts: dict[Path, Path] = {}
    try:
        for kind, product in products.maps.items():
            draft = folder / f".{token}_{kind}.partial{suffix}"
            drafts[folder / f"{file_stem(name)}_{kind}{suffix}"] = draft
            if grid.wcs is None and suffix == ".fits":
                _write_healpix(draft, product, products.owned, products.columns(kind), grid, cards)
            else:
                _write_through_toast(draft, product, products.columns(kind), grid, cards)
    except BaseException:
        _discard(drafts)
        raise
    return drafts


def publish(drafts: dict[Path, Path], report: dict[str, Any], comm: Comm) -> None:
    """Give the drafts their names. The report comes last, so it marks a complete set."""
    with parallel.together(comm):
        if parallel.rank(comm) != 0:
            return
        some_draft = next(iter(drafts.values()))
        path = some_draft.with_name(f"{file_stem(report['name'])}_report.json")
        drafts = {**drafts, path: some_draft.with_suffix(".json")}
        try:
            drafts[path].write_text(json.dumps(report, indent=1, allow_nan=False))
            path.unlink(missing_ok=True)
            for final, draft in drafts.items():
                draft.replace(final)
        finally:
            _discard(drafts)


def _discard(drafts: dict[Path, Path]) -> None:
    for draft in drafts.values():
        draft.unlink(missing_ok=True)


def _write_healpix(
    path: Path, product: PixelData, owned: np.ndarray, columns: list[str], grid: Grid, cards: Cards
) -> None:
    """Only observed submaps are written; the rest of the full-sky table is a hole of zeros."""
    dist = product.distribution
    own = dist.local_submaps[owned], product.data[owned] if parallel.rank(dist.comm) else None
    parts = parallel.gather(dist.comm, own)
    with parallel.together(dist.comm):
        if not parts:
            return
        row_bytes = product.n_value * product.dtype.itemsize
        with open(path, "wb") as handle:
            for header in _healpix_headers(product, columns, grid, cards):
                handle.write(header.tostring().encode("ascii"))
            start = handle.tell()
            for submaps, values in parts:
                for index, submap in enumerate(submaps):
                    rows = product.data[owned[index]] if values is None else values[index]
                    handle.seek(start + int(submap) * dist.n_pix_submap * row_bytes)
                    handle.write(rows.astype(product.dtype.newbyteorder(">")).data)
            handle.truncate(start + -(-grid.n_pix * row_bytes // _FITS_BLOCK) * _FITS_BLOCK)


def _healpix_headers(
    product: PixelData, columns: list[str], grid: Grid, cards: Cards
) -> list[fits.Header]:
    code = "K" if product.dtype.kind == "i" else "D"
    unit = product.units.to_string("fits") or None
    table = fits.BinTableHDU.from_columns([fits.Column(name, code, unit) for name in columns])
    header = table.header
    header["NAXIS2"] = grid.n_pix
    header.update(
        PIXTYPE="HEALPIX",
        ORDERING="NESTED" if grid.nest else "RING",
        NSIDE=grid.nside,
        FIRSTPIX=0,
        LASTPIX=grid.n_pix - 1,
        INDXSCHM="IMPLICIT",
        OBJECT="FULLSKY",
    )
    header.update(cards)
    return [fits.PrimaryHDU().header, header]


def _write_through_toast(
    path: Path, product: PixelData, columns: list[str], grid: Grid, cards: Cards
) -> None:
    cards = cards | {f"TTYPE{i}": (name, "") for i, name in enumerate(columns, start=1)}
    in_attributes = grid.wcs is None
    product.write(str(path), extra_header={} if in_attributes else cards)
    comm = product.distribution.comm
    with parallel.together(comm):
        if in_attributes and parallel.rank(comm) == 0:
            with h5py.File(path, "r+") as handle:
                # TOAST takes a unit of two letters for a value and a comment.
                handle["map"].attrs["UNITS"] = str(product.units)
                handle["map"].attrs.update({key: value for key, (value, _) in cards.items()})
