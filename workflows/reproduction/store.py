"""Noise maps on disk, one file per case and realization, so that a run can resume."""

import dataclasses
import hashlib
import json
import os
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

import healpy as hp
import numpy as np

from toast_pairdiff.textfiles import read_text

from .cases import Case
from .scales import CONFIGS, Scale

FORMAT = "toast_pairdiff.reproduction.map"
VERSION = 1
_ARRAYS = ("pixels", "qu", "hits", "cov", "pair_nets")


@dataclasses.dataclass(frozen=True)
class NoiseMap:
    """A mapmaker's products on the pixels that it solved.

    Attributes:
        pixels: HEALPix indices, RING order. They are the last axis of `qu`, `hits` and `cov`.
        cov: The white-noise covariance; it has no rows if no study needs it.
        pair_nets: The simulated noise levels of A and B, (2, pairs x scans).
        run: "converged", "iterations", "cuts" (a count), "n_samples" and "cpu_seconds".
    """

    nside: int
    pixels: np.ndarray
    qu: np.ndarray
    hits: np.ndarray
    cov: np.ndarray
    pair_nets: np.ndarray
    run: dict[str, Any]

    def full_sky(self, values: np.ndarray) -> np.ndarray:
        sky = np.zeros((*values.shape[:-1], hp.nside2npix(self.nside)))
        sky[..., self.pixels] = values
        return sky


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """A temporary path that replaces `path` once it is complete."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".partial-{uuid.uuid4().hex}{path.suffix}")
    try:
        yield partial
        with partial.open("rb") as written:
            os.fsync(written.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


class Store:
    """The maps of one scale under `folder`. Maps made with other settings are refused."""

    def __init__(self, folder: Path, scale: Scale) -> None:
        self.folder = folder
        self.scale = scale

    def path(self, case: Case, realization: int) -> Path:
        return self.folder / "maps" / case.name / f"{realization:03d}.npz"

    def has(self, case: Case, realization: int) -> bool:
        if not self.path(case, realization).exists():
            return False
        with self._open(case, realization):
            return True

    def save(self, case: Case, realization: int, result: NoiseMap) -> None:
        settings = self._settings(case, realization)
        header = {"format": FORMAT, "version": VERSION, "settings": settings, "run": result.run}
        arrays = {name: getattr(result, name) for name in _ARRAYS}
        with atomic(self.path(case, realization)) as partial:
            np.savez(partial, header=json.dumps(header), **arrays)

    def load(self, case: Case, realization: int) -> NoiseMap:
        with self._open(case, realization) as (header, file):
            arrays = {name: file[name] for name in _ARRAYS}
        return NoiseMap(nside=header["settings"]["nside"], run=header["run"], **arrays)

    def _settings(self, case: Case, realization: int) -> dict[str, Any]:
        survey = self.scale.survey(case.survey)
        settings = dataclasses.asdict(survey) | {"case": case.name, "realization": realization}
        # More realizations can be added to a finished run.
        del settings["realizations"]
        schedule = read_text(CONFIGS / survey.schedule)
        settings["schedule"] = hashlib.sha256(schedule.encode()).hexdigest()[:12]
        settings["toast_pairdiff"] = version("toast_pairdiff")
        return json.loads(json.dumps(settings))

    @contextmanager
    def _open(self, case: Case, realization: int) -> Iterator[tuple[dict[str, Any], Any]]:
        path = self.path(case, realization)
        try:
            with path.open("rb") as stream, np.load(stream) as file:
                header = json.loads(str(file["header"]))
                problem = _mismatch(header, self._settings(case, realization))
                if problem is None:
                    yield header, file
                    return
        except (zipfile.BadZipFile, EOFError, KeyError, ValueError) as error:
            problem = f"cannot be read ({error})"
        raise ValueError(f"{path} {problem}: delete it, or choose another output folder")


def _mismatch(header: dict[str, Any], wanted: dict[str, Any]) -> str | None:
    if (header["format"], header["version"]) != (FORMAT, VERSION):
        return f"is {header['format']} version {header['version']}, not {FORMAT} version {VERSION}"
    found = header["settings"]
    changes = [
        f"{key} {found.get(key)}, not {wanted.get(key)}"
        for key in sorted(wanted | found)
        if found.get(key) != wanted.get(key)
    ]
    return f"was made with other settings ({'; '.join(changes)})" if changes else None
