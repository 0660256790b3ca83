"""Streaming of observations that TOAST saved as HDF5."""

import os
from collections import Counter
from typing import Any

import toast
import toast.io
import toast.ops
from toast.dist import distribute_discrete
from toast.traits import trait_docs

from ..parallel import together
from ..simulation.base import StrictTraits
from ..streaming import Streaming


@trait_docs
class StreamHDF5(StrictTraits, Streaming, toast.ops.LoadHDF5):
    """TOAST's `LoadHDF5`, but each observation is processed and emptied before the next is read.

    The observations stay in the data with their metadata, without detector or shared data.
    """

    def _exec(self, data: toast.Data, detectors: list[str] | None = None, **kwargs: Any) -> None:
        paths = self._group_paths(data.comm)
        with self._guard(data):
            for index, path in enumerate(paths):
                self._announce(data, index, len(paths), path)
                obs = self._load(path, data.comm)
                data.obs.append(obs)
                self._process(data.select(obs_index=len(data.obs) - 1), detectors)
                obs.detdata.clear()
                obs.shared.clear()

    def _group_paths(self, comm: toast.Comm) -> list[str]:
        """The files of this group, which gets its share by size, as in `LoadHDF5`."""
        found: list[tuple[int, str]] = []
        with together(comm.comm_world):
            if comm.world_rank == 0:
                found = self._find_files()
        if comm.comm_world is not None:
            found = comm.comm_world.bcast(found)
        sizes, paths = zip(*found, strict=True)
        share = distribute_discrete(list(sizes), comm.ngroups)[comm.group]
        return list(paths[share.offset : share.offset + share.n_elem])

    def _find_files(self) -> list[tuple[int, str]]:
        if self.volume is None and not self.files:
            raise ValueError(f"{self.name}: set the trait 'volume' (a folder) or 'files'")
        try:
            found = self._get_obs_props(None)
        except RuntimeError as error:
            raise ValueError(f"{self.name}: {error}") from error
        if not found:
            raise ValueError(f"{self.name}: no observation in {self.volume} matches")
        paths = [os.path.realpath(path) for _, path in found]
        if repeated := [path for path, count in Counter(paths).items() if count > 1]:
            raise ValueError(f"{self.name}: {repeated[0]} is listed twice")
        return found

    def _get_obs_samples(self, path: str) -> int:
        try:
            return super()._get_obs_samples(path)
        except (OSError, KeyError) as error:
            raise ValueError(f"cannot read {path} as a TOAST observation: {error}") from error

    def _load(self, path: str, comm: toast.Comm) -> toast.Observation:
        return toast.io.load_hdf5(
            path,
            comm,
            process_rows=self.process_rows,
            meta=self.meta or None,
            attrs=self.attrs or None,
            detdata=self.detdata,
            shared=self.shared or None,
            intervals=self.intervals or None,
            force_serial=self.force_serial,
            det_select=self.det_select,
        )
