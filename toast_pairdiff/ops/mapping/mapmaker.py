"""The second half of a mapmaker: `finalize` solves and writes each set of products."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import toast
from astropy import units as u
from toast.traits import trait_docs
from toast.utils import Logger

from ... import parallel
from ...pairs import merge_band_labels
from ...parallel import Comm
from ...solver.checkpoint import Checkpoint
from ...solver.solve import NoSolvablePixel, Settings, solve
from ..streams.operator import single_threaded_blas
from ..streams.units import Cut
from . import files, report
from .grid import Grid
from .packer import Packer
from .products import KINDS, distribute
from .progress import Watch
from .selection import Packed, splits, union


@dataclass
class _Job:
    """One set of products to make, from this rank's `packed`. `cuts` are on rank 0 alone."""

    name: str
    packed: list[Packed]
    cuts: list[Cut]
    unit: u.UnitBase


@trait_docs
class MapMaker(Packer):
    """Base class of the mapmakers."""

    _estimator = ""

    def _finish(self, data: toast.Data) -> None:
        comm, gathered = data.comm.comm_world, self._gathered
        grid = next(filter(None, parallel.allgather(comm, gathered.grid)), None)
        common = {
            "pointing_path": union(comm, gathered.pointing_paths),
            "warnings": union(comm, gathered.warnings),
            "pack": max(parallel.allgather(comm, gathered.seconds)),
        }
        jobs = [job for key in self._keys() for job in self._jobs(key, comm)]
        gathered.packed = []
        assert grid is not None
        self._check_output([job.name for job in jobs], comm)
        checkpoints = self.output_dir is not None and self.checkpoint_interval is not None
        watch = Watch(comm, self.checkpoint_interval.to_value(u.s) if checkpoints else None)
        with watch.catching_sigterm(), single_threaded_blas():
            for job in jobs:
                whole = replace(job, packed=list(job.packed)) if self.split_by else job
                self._map(data, whole, grid, common, watch)
                for part in self._split(job, comm):
                    try:
                        self._map(data, part, grid, common, watch)
                    except NoSolvablePixel as error:
                        Logger.get().warning_rank(f"{part.name} is not made. {error}", comm=comm)
                job.packed.clear()

    def _jobs(self, key: str, comm: Comm) -> list[_Job]:
        """The maps of one data key: one for each band."""
        packed = [item for item in self._gathered.packed if item.key == key]
        cuts = self._gathered.cuts.get(key, [])
        # Data that are constant throughout are a test signal; among live ones they are dead.
        if parallel.on_any(comm, not all(item.constant for item in packed)):
            dead = "it is dead: its samples are constant"
            cuts += [
                Cut(item.observation, item.detectors, dead) for item in packed if item.constant
            ]
            packed = [item for item in packed if not item.constant]
        cuts = sorted({cut for part in parallel.gather(comm, cuts) for cut in part})
        bands = merge_band_labels(union(comm, {item.band for item in packed}))
        with parallel.together(comm):
            if not bands and parallel.rank(comm) == 0:
                why = report.summarize_cuts(cuts) or "it was given no observation with detectors"
                raise ValueError(f"{self.name} has no usable pair to map in '{key}'. {why}")
        units = set().union(*parallel.allgather(comm, self._gathered.units.get(key, set())))
        unit = units.pop() if len(units) == 1 else u.K
        name = self.name if len(self._keys()) == 1 else f"{self.name}_{key}"
        labels = sorted(set(bands.values()))
        if self.combine_bands or len(labels) == 1:
            return [_Job(name, packed, cuts, unit)]
        Logger.get().warning_rank(
            f"{self.name}: the data hold the bands {', '.join(labels)}, so each has its own "
            f"products, such as {name}_{labels[-1]}_map. combine_bands=True would sum them.",
            comm=comm,
        )
        return [
            _Job(
                f"{name}_{label or 'unknown_band'}",
                [item for item in packed if bands[item.band] == label],
                cuts,
                unit,
            )
            for label in labels
        ]

    def _split(self, job: _Job, comm: Comm) -> Iterator[_Job]:
        labels: set[str] = set()
        for kind in dict.fromkeys(self.split_by):
            for label, choose in splits(job.packed, kind, comm):
                with parallel.together(comm):
                    if label in labels:
                        raise ValueError(f"Two splits of {job.name} are both called '{label}'")
                labels.add(label)
                name = f"{job.name}_{label}"
                self._check_output([name], comm)
                chosen = [replace(item, block=b) for item in job.packed if (b := choose(item))]
                yield replace(job, name=name, packed=chosen)

    def _check_output(self, names: list[str], comm: Comm) -> None:
        with parallel.together(comm):
            if self.output_dir is not None and parallel.rank(comm) == 0:
                files.check_folder(Path(self.output_dir))
                for name in names:
                    files.check_name(Path(self.output_dir), name)

    def _map(
        self, data: toast.Data, job: _Job, grid: Grid, common: dict[str, Any], watch: Watch
    ) -> None:
        comm = data.comm.comm_world
        inputs = report.describe_input(job.packed, comm)
        blocks = [item.block for item in job.packed]
        if self.split_by or len(self._keys()) > 1:  # Other maps need the same pixels.
            blocks = [replace(block, pixel=block.pixel.copy()) for block in blocks]
        job.packed.clear()
        settings = Settings(
            n_stokes=len(self._stokes),
            n_pix=grid.n_pix,
            marginalize=self.gaps == "marginalize",
            rcond_threshold=self.rcond_threshold,
            plain_jacobi=self.preconditioner == "jacobi",
            tolerance=self.tolerance,
            iter_max=self.iter_max,
        )
        folder = None if self.output_dir is None else Path(self.output_dir)
        checkpoint = None
        if folder is not None and self.checkpoint_interval is not None:
            checkpoint = Checkpoint(folder / f"{files.file_stem(job.name)}_checkpoint", comm)
        threads = self._thread_count(data.comm)
        with watch.solving(job.name) as monitor:
            solution = solve(blocks, settings, grid.coarsen, comm, threads, checkpoint, monitor)

        started = time.perf_counter()
        record = report.describe_solution(job.name, self._estimator, solution, settings)
        warnings = common["warnings"] + inputs.pop("warnings")
        if job.cuts:
            warnings.append(f"{len(job.cuts)} cuts, such as {report.summarize_cuts(job.cuts)}")
        if not solution.converged:
            warnings.append(report.not_converged(record))
        record |= {
            "warnings": parallel.broadcast(comm, warnings),
            "units": str(job.unit),
            "noise_model": self.noise_model,
            "templates": [type(template).__name__ for template in self._enabled_templates()],
            "pointing_path": common["pointing_path"],
            "cuts": report.describe_cuts(job.cuts),
            **inputs,
        }
        products = distribute(solution, grid, job.unit)
        del solution
        for kind, product in products.maps.items():
            data[f"{job.name}_{kind}"] = product
        if parallel.rank(comm) == 0:
            report.log_outcome(record)
        drafts = {}
        if folder is not None:
            cards = files.header_cards(record, grid, getattr(self.stokes_weights, "IAU", False))
            suffix = ".fits" if self.output_format == "fits" else ".h5"
            drafts = files.write_products(folder, products, grid, cards, suffix, job.name, comm)
        record["seconds"] |= {"pack": common["pack"], "write": time.perf_counter() - started}
        data[f"{job.name}_report"] = parallel.broadcast(comm, record)
        if drafts:
            files.publish(drafts, record, comm)
        if checkpoint:
            checkpoint.remove()

    def _provides(self) -> dict[str, list[str]]:
        return {"global": [f"{self.name}_{kind}" for kind in (*KINDS, "report")]}
