"""The files of a mapmaker's output folder, and which of them belong together."""

import json
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..textfiles import read_text
from .maps import SkyMap

MAP_SUFFIXES = (".fits", ".fits.gz", ".h5", ".hdf5")
_REPORT_FORMAT = "toast_pairdiff.report"
_REPORT_VERSION = 1


def stem(path: Path) -> str:
    """The file's name without its map suffix. Names of products may hold dots."""
    suffix = next((suffix for suffix in MAP_SUFFIXES if path.name.endswith(suffix)), path.suffix)
    return path.name.removesuffix(suffix)


def find_hits(map_path: Path) -> Path | None:
    """The hits beside a map: for `a_b_map.fits`, `a_b_hits.fits`, or else `a_hits.fits`."""
    return _companion(map_path, [f"_hits{suffix}" for suffix in MAP_SUFFIXES])


def read_report(path: Path) -> dict[str, Any]:
    """A mapmaker's report, after checking its format and version."""
    try:
        report = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise ValueError(f"{path} is not valid JSON: {error}") from error
    if not isinstance(report, dict) or report.get("format") != _REPORT_FORMAT:
        raise ValueError(f"{path} is not a report of toast_pairdiff")
    if report.get("version") != _REPORT_VERSION:
        raise ValueError(
            f"{path} is a report of version {report.get('version')}; "
            f"this release reads version {_REPORT_VERSION}"
        )
    return report


def is_unconverged(sky: SkyMap) -> bool:
    """Whether the map's header, or failing that the report beside it, says so."""
    if "CONVERGD" in sky.header:
        return str(sky.header["CONVERGD"]).upper() in ("FALSE", "F", "0")
    report = _companion(sky.path, ["_report.json"])
    return report is not None and not read_report(report).get("converged", True)


def check_writable(path: Path) -> None:
    """Make the folder of an output file, so that a bad path fails before the work is done."""
    if path.is_dir():
        raise ValueError(f"{path} is a folder, not a file")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ValueError(f"cannot make the folder {path.parent}: {error.strerror}") from error
    if not os.access(path.parent, os.W_OK):
        raise ValueError(f"cannot write in the folder {path.parent}")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary file that becomes `path` only if the block succeeds."""
    temporary = path.with_name(f".{os.getpid()}.{path.name}")
    try:
        yield temporary
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def _companion(path: Path, endings: Sequence[str]) -> Path | None:
    name = stem(path)
    while name:
        for ending in endings:
            if (candidate := path.with_name(name + ending)).is_file():
                return candidate
        name = name.rpartition("_")[0]
    return None
