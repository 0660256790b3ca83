"""Saving the solver's state, so that a killed job goes on where it stopped.

A checkpoint is a folder: one file per rank and a manifest. The manifest is replaced last and
names the files that belong together, so a job killed while saving leaves the previous one whole.
"""

import hashlib
import json
import os
import shutil
import zlib
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path

import numpy as np

from .. import parallel
from ..parallel import Comm
from .blocks import Block
from .pcg import State

FORMAT, VERSION = "toast_pairdiff.checkpoint", 1


def digest(arrays: Sequence[np.ndarray]) -> int:
    checksum = 0
    for array in arrays:
        checksum = zlib.crc32(np.ascontiguousarray(array).data, checksum)
    return checksum


def fingerprint(blocks: list[Block], data_sums: list[float], settings: object) -> str:
    """Identifies this rank's problem: data, flags, pointing, weights and settings."""
    parts: list[object] = [settings, data_sums]
    for block in blocks:
        arrays = [block.runs.starts, block.runs.stops, block.pixel, block.weights.spectra]
        for stream in block.streams:
            arrays += [stream.response.angle, stream.response.amplitude]
            parts += [stream.offset, stream.response.intensity, stream.response.polarization]
        if block.templates:
            arrays += [block.templates.prior_weights]
            arrays += [family.group for family in block.templates.families]
        parts += [block.name, block.weights.level, block.free_offset, digest(arrays)]
    return hashlib.sha256(repr(parts).encode()).hexdigest()


class Checkpoint:
    """All methods are collective."""

    def __init__(self, folder: Path, comm: Comm) -> None:
        self.folder, self._comm = folder, comm
        self._manifest = folder / "manifest.json"

    def save(self, state: State, identity: str) -> None:
        generation = len(state.history)
        with parallel.together(self._comm):
            self.folder.mkdir(parents=True, exist_ok=True)
            values = {field.name: getattr(state, field.name) for field in fields(state)}
            with open(self._rank_file(generation), "wb") as handle:
                np.savez(handle, identity=identity, **values)
                handle.flush()
                os.fsync(handle.fileno())
        with parallel.together(self._comm):
            if parallel.rank(self._comm) == 0:
                manifest = {"format": FORMAT, "version": VERSION, "iteration": generation}
                draft = self._manifest.with_suffix(".partial")
                draft.write_text(json.dumps({**manifest, "ranks": parallel.size(self._comm)}))
                draft.replace(self._manifest)
                for path in self.folder.glob("*.npz"):
                    if not path.name.startswith(f"{generation}_"):
                        path.unlink()

    def exists(self) -> bool:
        return parallel.broadcast(self._comm, self._manifest.exists())

    def load(self, identity: str) -> State:
        with parallel.together(self._comm):
            try:
                state = self._read(identity)
            except Exception as error:
                raise ValueError(
                    f"Cannot resume from the checkpoint {self.folder}: {error}. "
                    "Delete that folder to start afresh."
                ) from error
        return state

    def remove(self) -> None:
        if parallel.rank(self._comm) == 0 and self.folder.is_dir():
            self._manifest.unlink(missing_ok=True)
            shutil.rmtree(self.folder, ignore_errors=True)

    def _rank_file(self, generation: int) -> Path:
        return self.folder / f"{generation}_rank{parallel.rank(self._comm)}.npz"

    def _read(self, identity: str) -> State:
        manifest = json.loads(self._manifest.read_text())
        if (manifest.get("format"), manifest.get("version")) != (FORMAT, VERSION):
            raise ValueError(f"its format is not version {VERSION} of {FORMAT}")
        if manifest["ranks"] != parallel.size(self._comm):
            raise ValueError(
                f"it was written by {manifest['ranks']} ranks, not {parallel.size(self._comm)}"
            )
        with np.load(self._rank_file(manifest["iteration"])) as saved:
            if saved["identity"] != identity:
                raise ValueError("it was made from other data or settings")
            values = {field.name: saved[field.name] for field in fields(State)}
        vectors = ("solution", "residual", "direction")
        return State(**{k: v if k in vectors else v.tolist() for k, v in values.items()})
