"""`toast-pairdiff plot`: a figure for each product in an output folder."""

import argparse
from collections.abc import Iterator
from pathlib import Path

from matplotlib.figure import Figure

from ..analysis import figures
from ..analysis.folders import (
    MAP_SUFFIXES,
    check_writable,
    is_unconverged,
    read_report,
    replacing,
    stem,
)
from ..analysis.maps import read_map
from ..analysis.spectra import FORMAT as SPECTRA_FORMAT
from ..analysis.tables import read_table
from ..textfiles import read_text
from . import warn

_PRODUCTS = ("_map", "_binmap", "_hits", "_cov")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, help="a mapmaker's output folder")
    parser.add_argument("--out", type=Path, help="folder for the figures (default: FOLDER/plots)")
    parser.add_argument("--format", choices=("png", "pdf", "svg"), default="png")


def run(args: argparse.Namespace) -> int:
    if not args.folder.is_dir():
        raise ValueError(f"{args.folder} is not a folder")
    products = [path for path in sorted(args.folder.iterdir()) if _is_product(path)]
    out = args.out or args.folder / "plots"
    written: set[str] = set()
    n_failed = 0
    for path in products:
        # One damaged file should not cost the user the other figures.
        try:
            for name, figure in _figures(path):
                name = path.name if name in written else name
                _save(figure, out / f"{name}.{args.format}")
                written.add(name)
        except ValueError as error:
            warn(f"{path.name} is not drawn: {error}")
            n_failed += 1
    if n_failed:
        raise ValueError(f"{n_failed} of the files in {args.folder} could not be drawn")
    if not written:
        raise ValueError(
            f"{args.folder} holds no maps (*_map.fits or .h5), reports (*_report.json) "
            "or spectra (*.ecsv)"
        )
    return 0


def _is_product(path: Path) -> bool:
    if path.name.startswith(".") or not path.is_file():
        return False
    if path.name.endswith(MAP_SUFFIXES):
        return stem(path).endswith(_PRODUCTS)
    return path.name.endswith(("_report.json", ".ecsv"))


def _figures(path: Path) -> Iterator[tuple[str, Figure]]:
    """The figures of one file, each with the name to save it under."""
    name = stem(path)
    if path.suffix == ".json":
        yield from _report_figures(path)
    elif path.suffix == ".ecsv":
        if SPECTRA_FORMAT in read_text(path):
            table = read_table(path, ("ell", "EE", "EB", "BB"))
            if table.meta.get("unconverged"):
                warn(f"{path} comes from a map that did NOT CONVERGE")
            yield name, figures.spectra_figure(table, path.name)
    elif name.endswith("_hits"):
        yield name, figures.hits_figure(read_map(path))
    elif name.endswith("_cov"):
        covariance = read_map(path)
        # That of an intensity-only map has no blocks, and that of an empty split no pixels.
        if len(covariance.values) > 1 and covariance.observed.any():
            yield name, figures.covariance_figure(covariance)
    else:
        sky = read_map(path)
        if unconverged := is_unconverged(sky):
            warn(f"{path} did NOT CONVERGE")
        yield name, figures.map_figure(sky, unconverged)


def _report_figures(path: Path) -> Iterator[tuple[str, Figure]]:
    report = read_report(path)
    name = path.name.removesuffix("_report.json")
    try:
        if not report["converged"]:
            warn(f"the solve in {path} did NOT CONVERGE")
        yield f"{name}_convergence", figures.convergence_figure(report)
        if report.get("noise_fits"):
            yield f"{name}_noise", figures.noise_figure(report)
    except KeyError as error:
        raise ValueError(f"{path} lacks the entry {error}") from error


def _save(figure: Figure, path: Path) -> None:
    check_writable(path)
    with replacing(path) as temporary:
        figure.savefig(temporary, dpi=130, bbox_inches="tight")
    print(path)
