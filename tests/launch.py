"""Running Python under a real mpiexec."""

import os
import shutil
import subprocess
import sys
from pathlib import Path


def environment(**extra):
    """The tests' environment, without what a process that has started MPI passes on."""
    env = {k: v for k, v in os.environ.items() if not k.startswith(("PMI_", "PMIX_", "HYDI_"))}
    env["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), env.get("PATH", "")])
    env["PYTHONPATH"] = os.pathsep.join([str(Path(__file__).parent), env.get("PYTHONPATH", "")])
    return {**env, "OMP_NUM_THREADS": "1", **extra}


def mpi_command(ranks, *arguments):
    launcher = shutil.which("mpiexec", path=environment()["PATH"])
    assert launcher, "mpiexec is missing: install the mpich extra"
    return [launcher, "-n", str(ranks), sys.executable, *map(str, arguments)]


def mpiexec(ranks, *arguments, timeout=300, check=True, cwd=None, **env):
    """Run `python arguments...` on `ranks` ranks. The result's stdout holds stderr too."""
    result = subprocess.run(
        mpi_command(ranks, *arguments),
        env=environment(**env),
        cwd=cwd,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=timeout,
    )
    assert not check or result.returncode == 0, result.stdout[-6000:]
    return result
