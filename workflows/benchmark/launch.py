"""Starting a process on a given number of cores."""

import os
import shutil
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[2]
_THREAD_VARIABLES = ("OMP", "OPENBLAS", "MKL", "NUMBA", "DUCC0")


def start(
    command: Sequence[str], ranks: int, threads: int, log: Path, **variables: str
) -> subprocess.Popen[bytes]:
    """Start `command` pinned to one core for each rank and thread, as far as there are cores."""
    cores = sorted(os.sched_getaffinity(0))[: ranks * threads]
    prefix = [_program("taskset"), "--cpu-list", ",".join(map(str, cores))]
    if ranks > 1:
        prefix += [_program("mpiexec"), "-n", str(ranks)]
    environment = {
        **os.environ,
        **{f"{library}_NUM_THREADS": str(threads) for library in _THREAD_VARIABLES},
        **variables,
    }
    with log.open("w") as stream:
        return subprocess.Popen(
            [*prefix, *command], cwd=CHECKOUT, env=environment, stdout=stream, stderr=stream
        )


def finish(process: subprocess.Popen[bytes], log: Path) -> None:
    if process.wait() != 0:
        ending = "\n".join(log.read_text(errors="replace").splitlines()[-15:])
        raise RuntimeError(f"exit status {process.returncode}; {log} ends with\n{ending}")


def _program(name: str) -> str:
    # The mpiexec beside this Python comes first: it matches its mpi4py.
    path = shutil.which(name, path=Path(sys.executable).parent) or shutil.which(name)
    if path is None:
        raise ValueError(f"the benchmark needs the program {name}, which is not on the PATH")
    return path
