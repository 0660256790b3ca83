"""`toast-pairdiff spectra`: EE, EB and BB of one or more maps under one mask."""

import argparse
import warnings
from pathlib import Path

import healpy as hp
import numpy as np
from astropy.table import Table, vstack
from tqdm import tqdm

from ..analysis.folders import check_writable, find_hits, is_unconverged, replacing, stem
from ..analysis.maps import SkyMap, read_healpix, read_polarization
from ..analysis.masks import APODIZATION_DEG, HITS_THRESHOLD, apodize_c1, well_observed
from ..analysis.spectra import BACKENDS, NarrowBinsWarning, SpectrumEstimator
from ..analysis.units import conversion, parse_unit
from . import warn

# The share of the mask's weight on empty pixels, and so the bias, that is worth a warning.
_MAX_UNOBSERVED_WEIGHT = 1e-3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("maps", nargs="+", type=Path, metavar="MAP", help="HEALPix Q/U or I/Q/U, FITS or HDF5")
    add("--cross", type=Path, metavar="MAP", help="give cross-spectra of each MAP with this one")
    add(
        "--out",
        type=Path,
        metavar="FILE.ecsv",
        help="one table for all maps (default: NAME_spectra.ecsv beside each NAME_map.fits)",
    )
    source = parser.add_mutually_exclusive_group().add_argument
    source("--mask", type=Path, metavar="FILE", help="your own mask, used as it is")
    source("--hits", type=Path, metavar="FILE", help="hits for the mask (default: beside MAP)")
    add(
        "--threshold",
        type=float,
        help=f"keep pixels above this fraction of the most hits (default: {HITS_THRESHOLD})",
    )
    add(
        "--apodization",
        type=float,
        metavar="DEG",
        help=f"C1 apodization radius (default: {APODIZATION_DEG:g}; 0 with --mask)",
    )
    add("--bin-width", type=int, default=10, help="multipoles in a bin (default: %(default)s)")
    add("--ell-min", type=float, default=30, help="lowest bin centre (default: %(default)s)")
    add("--ell-max", type=float, help="highest bin centre (default: 3 N_side - 1)")
    add("--backend", choices=BACKENDS, help="default: ducc; namaster with --purify-b")
    add("--purify-b", action="store_true", help="purify B modes, with NaMaster")


def run(args: argparse.Namespace) -> int:
    first = read_polarization(args.maps[0])
    other = _matching(read_polarization(args.cross), first) if args.cross else None
    outputs = _outputs(args)
    estimator = _estimator(args, _own_mask(args, first) if args.mask else _hits_mask(args, first))
    unconverged_other = _check(other, estimator) if other else []
    tables = {}
    # disable=None shows progress only on a terminal.
    for path in tqdm(args.maps, unit="map", leave=False, disable=None):
        sky = first if path == first.path else _matching(read_polarization(path), first)
        unconverged = _check(sky, estimator) + unconverged_other
        tables[path] = _spectra(estimator, sky, other)
        tables[path].meta |= {"maps": [str(path)], "unconverged": unconverged}
    for out, paths in outputs.items():
        with replacing(out) as temporary, temporary.open("w", encoding="utf-8") as file:
            _stacked([tables[path] for path in paths]).write(file, format="ascii.ecsv")
        print(out)
    return 0


def _outputs(args: argparse.Namespace) -> dict[Path, list[Path]]:
    """Each file to write, with the maps whose spectra go into it."""
    if len({path.resolve() for path in args.maps}) < len(args.maps):
        raise ValueError("the same map is given twice")
    if args.out and args.out.suffix != ".ecsv":
        raise ValueError(f"--out must name a file that ends in .ecsv, not {args.out}")
    outputs: dict[Path, list[Path]] = {}
    for path in args.maps:
        names = [stem(each).removesuffix("_map") for each in (path, args.cross) if each]
        out = args.out or path.with_name(f"{'_x_'.join(names)}_spectra.ecsv")
        check_writable(out)
        outputs.setdefault(out, []).append(path)
    return outputs


def _estimator(args: argparse.Namespace, mask: np.ndarray) -> SpectrumEstimator:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", NarrowBinsWarning)
        estimator = SpectrumEstimator(
            mask,
            bin_width=args.bin_width,
            ell_min=args.ell_min,
            ell_max=args.ell_max,
            backend=args.backend or ("namaster" if args.purify_b else "ducc"),
            purify_b=args.purify_b,
        )
    for warning in caught:
        warn(str(warning.message))
    return estimator


def _own_mask(args: argparse.Namespace, first: SkyMap) -> np.ndarray:
    if args.threshold is not None:
        raise ValueError("--threshold applies to hits, not to --mask")
    return _apodized(_one_column(args.mask, first), args.apodization or 0.0)


def _hits_mask(args: argparse.Namespace, first: SkyMap) -> np.ndarray:
    """The pixels that are well observed in every map, apodized."""
    maps = [*args.maps, args.cross] if args.cross else args.maps
    threshold = HITS_THRESHOLD if args.threshold is None else args.threshold
    kept = np.ones(first.values.shape[1], dtype=bool)
    for path in {args.hits or _hits_beside(path) for path in maps}:
        kept &= well_observed(_one_column(path, first), threshold)
    # TOAST's mapmakers leave hits in the pixels that they cut from the map.
    for path in maps:
        sky = first if path == first.path else _matching(read_polarization(path), first)
        kept &= sky.observed
    if not kept.any():
        raise ValueError("no pixel is above the hits threshold and observed in every map")
    return _apodized(kept, APODIZATION_DEG if args.apodization is None else args.apodization)


def _hits_beside(path: Path) -> Path:
    if not path.is_file():
        raise ValueError(f"{path}: no such file")
    if (hits := find_hits(path)) is None:
        raise ValueError(f"there is no hits file beside {path}: give --hits or --mask")
    return hits


def _apodized(mask: np.ndarray, radius_deg: float) -> np.ndarray:
    tapered = apodize_c1(mask, radius_deg)
    if (kept := tapered.sum() / mask.sum()) < 0.1:
        warn(
            f"apodization over {radius_deg:g} degrees leaves {kept:.1%} of the mask, as the patch "
            "is narrow or has holes: try a smaller --apodization"
        )
    return tapered


def _one_column(path: Path, first: SkyMap) -> np.ndarray:
    sky = _matching(read_healpix(path), first)
    if len(sky.values) != 1:
        raise ValueError(f"{path} has {len(sky.values)} columns, but a mask or hits map has one")
    return sky.values[0]


def _matching(sky: SkyMap, first: SkyMap) -> SkyMap:
    ours, theirs = (hp.npix2nside(each.values.shape[1]) for each in (sky, first))
    if ours != theirs:
        raise ValueError(f"{sky.path} has N_side {ours}, but {first.path} has N_side {theirs}")
    if sky.frame and first.frame and sky.frame != first.frame:
        raise ValueError(
            f"{sky.path} is in {sky.frame} coordinates, but {first.path} in {first.frame}"
        )
    return sky


def _check(sky: SkyMap, estimator: SpectrumEstimator) -> list[str]:
    """Warn of what would make the spectra wrong. Returns the map's path if it is unconverged."""
    weight = estimator.unobserved_weight(sky.values)
    if weight == 1:
        raise ValueError(f"{sky.path} has no observed pixel inside the mask")
    if weight > _MAX_UNOBSERVED_WEIGHT:
        warn(
            f"{weight:.1%} of the mask's weight is on pixels that {sky.path} does not observe, "
            "so its spectra are biased: use a smaller mask"
        )
    if not is_unconverged(sky):
        return []
    warn(f"{sky.path} did NOT CONVERGE, so its spectra may be wrong")
    return [str(sky.path)]


def _spectra(estimator: SpectrumEstimator, sky: SkyMap, other: SkyMap | None) -> Table:
    unit = parse_unit(sky.unit)
    if other is None:
        table = estimator(sky.values)
    else:
        table = estimator(sky.values, other.values * _scale(other, sky))
        table.meta["cross"] = str(other.path)
    if unit is not None:
        for name in table.colnames[1:]:
            table[name].unit = unit**2
    return table


def _scale(sky: SkyMap, reference: SkyMap) -> float:
    """The factor that brings `sky` to the unit of `reference`."""
    if sky.unit == reference.unit:
        return 1.0
    unit = parse_unit(reference.unit)
    if unit is None or not sky.unit:
        raise ValueError(
            f"{sky.path} has the unit {sky.unit!r}, but {reference.path} {reference.unit!r}"
        )
    return conversion(sky.unit, unit, str(sky.path))


def _stacked(tables: list[Table]) -> Table:
    """One table; that of several maps has a column that names each row's."""
    if len(tables) == 1:
        return tables[0]
    if len({table["BB"].unit for table in tables}) > 1:
        raise ValueError("the maps differ in unit, so they cannot share a table: leave out --out")
    for table in tables:
        table["map"] = table.meta["maps"][0]
    stacked = vstack(tables)
    stacked.meta["unconverged"] = sorted(set(stacked.meta["unconverged"]))
    return stacked
