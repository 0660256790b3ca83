"""Times one job in this process: `python -m workflows.benchmark.worker JOB_JSON DATA OUT`."""

import json
import os
import sys
import time
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import Any

import toast
import toast.ops

from .jobs import Job
from .mapmakers import Facts, MapMaking
from .memory import memory_bytes, reset_peak
from .records import read_record, write_record

_DISTRIBUTIONS = {
    "pairdiff": "toast_pairdiff",
    "toast_stock": "toast",
    "sotodlib_ml": "sotodlib",
    "furax_ml": "furax",
}


def load(folder: Path, det_data: str) -> toast.Data:
    """The observations of a data set, with its description as keys of the container."""
    data = toast.Data(toast.Comm(toast.mpi.get_world()[0]))
    toast.ops.LoadHDF5(
        files=sorted(str(path) for path in folder.glob("observations/*.h5")),
        detdata=[*det_data.split(";"), "flags"],
        process_rows=data.comm.group_size,
    ).apply(data)
    data.update(read_record(folder / "description.json"))
    return data


def _stolen_seconds() -> float:
    """The time, summed over cores, for which a virtual machine's host has kept them waiting."""
    ticks = Path("/proc/stat").read_text().split()[8]
    return int(ticks) / os.sysconf("SC_CLK_TCK")


def measure(make_map: MapMaking, world: Any) -> Facts:
    """The job's facts, its wall time, and its peak memory above the start, summed over ranks."""
    reset_peak()
    resident = memory_bytes("VmRSS")
    stolen = _stolen_seconds()
    world.barrier()
    start, cpu_start = time.perf_counter(), time.process_time()
    facts = make_map()
    world.barrier()
    seconds = time.perf_counter() - start
    extra_bytes = world.allreduce(memory_bytes("VmHWM") - resident)
    # Less CPU time than wall time shows that the cores were busy with something else.
    cpu_s = time.process_time() - cpu_start
    return {
        **facts,
        "seconds": seconds,
        "cpu_s": cpu_s,
        "stolen_s": _stolen_seconds() - stolen,
        "extra_bytes": extra_bytes,
    }


class _Alone:
    """Stands in for the communicator in furax's environment, which has no MPI."""

    rank = 0

    def barrier(self) -> None:
        return None

    def allreduce(self, value: int) -> int:
        return value


def main(job_json: str, data_folder: str, out_folder: str) -> None:
    job, out = Job(**json.loads(job_json)), Path(out_folder)
    package = import_module(f"{__package__}.mapmakers.{job.package}")
    data = load(Path(data_folder), job.det_data)
    world = data.comm.comm_world or _Alone()
    first, *later = (measure(package.setup(data, job, out), world) for _ in range(job.calls))
    if world.rank == 0:
        release = version(_DISTRIBUTIONS[job.package])
        write_record(out / "timing.json", {**first, "later_calls": later, "release": release})


if __name__ == "__main__":
    with toast.mpi.exception_guard(comm=toast.mpi.get_world()[0]):
        main(*sys.argv[1:])
