"""`toast-pairdiff pairs`: list and draw the pairs of a telescope file or a saved observation."""

import argparse
import json
import math
import os
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import h5py
from astropy.io.misc.hdf5 import read_table_hdf5
from astropy.table import Table
from matplotlib.figure import Figure

from ..pairs import Pair, Pairing, PairLimits, columns, find_pairs
from ..pairs.drawing import kind_of_reason, pairing_figure

# TOAST's det_mask_nonscience. Importing TOAST for it would take seconds and start MPI.
_NONSCIENCE = 7


@dataclass(frozen=True)
class _Source:
    """What a file says about its detectors. Only a saved observation has flags and cuts."""

    table: Table
    flags: dict[str, int] | None
    cuts: dict[str, str]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    limits = PairLimits()
    parser.add_argument(
        "file",
        help="a TOAST telescope file, focal plane file or observation saved by SaveHDF5; "
        "FILE:/group picks one of several focal planes",
    )
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw to this .png, .pdf or .svg")
    parser.add_argument("--summary", action="store_true", help="print only the counts")
    parser.add_argument(
        "--pair-keys",
        nargs="+",
        default=[],
        metavar="COLUMN",
        help="focal plane columns that together identify a pair (default: work it out)",
    )
    parser.add_argument(
        "--pair-mask",
        type=int,
        default=_NONSCIENCE,
        metavar="BITS",
        help="detector flag bits that cut a pair in a saved observation (default: %(default)s)",
    )
    parser.add_argument(
        "--max-separation",
        type=float,
        default=60 * math.degrees(limits.max_separation_rad),
        metavar="ARCMIN",
        help="how far apart partners may point (default: %(default)g)",
    )
    parser.add_argument(
        "--max-angle-error",
        type=float,
        default=math.degrees(limits.max_angle_error_rad),
        metavar="DEG",
        help="how far from orthogonal partners may be (default: %(default)g)",
    )
    parser.add_argument(
        "--max-efficiency-mismatch",
        type=float,
        default=limits.max_efficiency_mismatch,
        metavar="DIFFERENCE",
        help="how much partners' polarization efficiencies may differ (default: %(default)g)",
    )


def run(args: argparse.Namespace) -> int:
    limits = PairLimits(
        math.radians(args.max_separation / 60),
        math.radians(args.max_angle_error),
        args.max_efficiency_mismatch,
    )
    source = _read(args.file)
    if "pair_role" in source.table.colnames:
        if args.plot:
            raise ValueError(f"{args.file} is already differenced; draw the original data")
        pairing = _recorded_pairing(source)
    else:
        pairing = find_pairs(source.table, args.pair_keys, limits)
        pairing = _apply_flags(pairing, source.flags, args.pair_mask)
    if args.plot:
        _save(pairing_figure(source.table, pairing, Path(args.file).name), args.plot)
    if not args.summary:
        _print_rows(("band", "A", "B"), [(p.band or "-", p.a, p.b) for p in pairing.pairs])
        _print_rows(("unpaired", "reason"), list(pairing.unpaired.items()))
    _print_summary(pairing)
    return 0


def _read(location: str) -> _Source:
    path, group = location, ""
    if not os.path.exists(location) and ":" in location:
        path, group = location.rsplit(":", 1)
    with open(path, "rb"):  # For the system's own words if it is missing or unreadable.
        if not h5py.is_hdf5(path):
            raise ValueError(f"{path} is not an HDF5 file")
    with h5py.File(path, "r") as file:
        found = file[_focalplane_path(file, group)]
        flags = found.parent.parent.attrs.get("observation_detector_flags")
        cuts = found.parent.parent.get("metadata/other/pairdiff_cuts")
        return _Source(
            read_table_hdf5(file, path=found.name),
            None if flags is None else json.loads(flags),
            {}
            if cuts is None
            else {k: v for k, v in cuts.attrs.items() if k != "python_data_type"},
        )


def _focalplane_path(file: h5py.File, group: str) -> str:
    paths: list[str] = []
    file.visit(lambda name: paths.append(f"/{name}"))
    prefix = f"/{group.strip('/')}/".replace("//", "/")
    found = [
        path
        for path in paths
        if path.startswith(prefix)
        and path.endswith("/focalplane")
        and isinstance(file[path], h5py.Dataset)
    ]
    if not found:
        raise ValueError(f"{file.filename} holds no TOAST focal plane under {prefix}")
    if len(found) > 1:
        groups = ", ".join(path.removesuffix("focalplane") for path in found)
        raise ValueError(f"{file.filename} holds several focal planes; use FILE:/group ({groups})")
    return found[0]


def _recorded_pairing(source: _Source) -> Pairing:
    """The pairs and cuts that PairDifference left in its output."""
    fields = ("pair_role", "name", "pair_a", "pair_b", "band")
    rows = zip(*(columns.text(source.table, name).tolist() for name in fields), strict=True)
    pairs = [Pair(*row[1:]) for row in sorted(rows) if row[0] == "difference"]
    pairs = [pair for pair in pairs if pair.a not in source.cuts]
    return Pairing(pairs, dict(sorted(source.cuts.items())), [])


def _apply_flags(pairing: Pairing, flags: dict[str, int] | None, mask: int) -> Pairing:
    if flags is None:
        return pairing
    pairs, unpaired = [], dict(pairing.unpaired)
    for pair in pairing.pairs:
        if pair.a not in flags or pair.b not in flags:
            unpaired[pair.a] = unpaired[pair.b] = "a partner is not in the observation"
        elif (flags[pair.a] | flags[pair.b]) & mask:
            for name in (pair.a, pair.b):
                unpaired[name] = "flagged" if flags[name] & mask else "its partner is flagged"
        else:
            pairs.append(pair)
    return Pairing(pairs, dict(sorted(unpaired.items())), [])


def _print_rows(header: tuple[str, ...], rows: list) -> None:
    if not rows:
        return
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    for row in (header, *rows):
        print("  ".join(map(str.ljust, row, widths)).rstrip())
    print()


def _print_summary(pairing: Pairing) -> None:
    print(f"{len(pairing.pairs)} pairs")
    for band, count in sorted(Counter(pair.band for pair in pairing.pairs).items()):
        if band:
            print(f"{count:8d}  {band}")
    print(f"{len(pairing.unpaired)} unpaired detectors")
    for reason, count in Counter(map(kind_of_reason, pairing.unpaired.values())).most_common():
        print(f"{count:8d}  {reason}")


def _save(figure: Figure, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        figure.savefig(temporary, format=path.suffix[1:] or "png", dpi=150)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
