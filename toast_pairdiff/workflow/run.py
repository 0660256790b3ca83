"""Running a configured job: the output folder, the config log, the timers and the exit status."""

import argparse
import os
import sys
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import toast
import toast.config
from toast.utils import Logger

from ..guard import abort_on_error, describe
from ..parallel import together
from .threads import share_cores

CONFIG_LOG = "config_log.yaml"


def run_main(main: Callable[[Any], None]) -> int:
    """Call `main(world)` and return the exit status. An error on any rank ends all of them."""
    world, _, _ = toast.get_world()
    try:
        with abort_on_error(world), share_cores(world):
            _check_launch(world)
            main(world)
    except Exception as error:
        print(f"error: {describe(error)}", file=sys.stderr)
        return 1
    return 0


def _check_launch(world: Any) -> None:
    """With the wrong MPI plugin, srun starts copies that each do the whole job in one folder."""
    tasks = int(os.environ.get("SLURM_STEP_NUM_TASKS", "1"))
    if tasks > 1 and (world is None or world.size == 1):
        raise ValueError(
            f"srun started {tasks} tasks, but MPI did not connect them: give srun the --mpi "
            "option that suits your MPI library (--mpi=pmi2 for MPICH; see srun --mpi=list)"
        )


def run_job(
    job: SimpleNamespace, args: argparse.Namespace, runargs: SimpleNamespace, world: Any
) -> None:
    """Log the config in `args.out_dir`, apply the operator `main`, and write the timers there."""
    comm = _communicator(world, runargs.group_size)
    out_dir = Path(args.out_dir)
    with together(world):
        if comm.world_rank == 0:
            _log_config(job, out_dir)
    log = Logger.get()
    log.info_rank(f"The config is logged in {out_dir / CONFIG_LOG}", comm=world)
    if args.dry_run:
        return
    # Set after the log is written, so that the log can be run again into another folder.
    for operator in vars(job.operators).values():
        if operator.has_trait("output_dir") and operator.output_dir == ".":
            operator.output_dir = str(out_dir)

    timers = toast.timing.GlobalTimers.get()
    timers.start("workflow (total)")
    data = toast.Data(comm=comm)
    job.operators.main.apply(data)
    timers.stop_all()
    seconds = timers.seconds("workflow (total)")
    statistics = toast.timing.gather_timers(comm=world)
    if comm.world_rank == 0:
        toast.timing.dump(statistics, str(out_dir / "timing"))
    log.info_rank(f"Finished in {seconds:.1f} s; the results are in {out_dir}", comm=world)
    data.clear()


def _communicator(world: Any, group_size: int | None) -> toast.Comm:
    ranks = 1 if world is None else world.size
    if group_size is not None and (group_size < 1 or ranks % group_size):
        raise ValueError(f"--job_group_size {group_size} must divide the number of ranks, {ranks}")
    return toast.Comm(world=world, groupsize=group_size or ranks)


def _log_config(job: SimpleNamespace, out_dir: Path) -> None:
    out_dir.mkdir(parents=True, exist_ok=True)
    objects = [*vars(job.templates).values(), *vars(job.operators).values()]
    partial = out_dir / f".{os.getpid()}.{CONFIG_LOG}"
    config = toast.config.build_config(objects)
    for entry in [entry for section in config.values() for entry in section.values()]:
        for trait in entry.keys() - {"class"}:
            # TOAST writes the help as comments, in the locale's encoding.
            entry[trait]["help"] = entry[trait]["help"].encode("ascii", "namereplace").decode()
    toast.config.dump_config(str(partial), config)
    partial.replace(out_dir / CONFIG_LOG)
