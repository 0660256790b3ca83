"""Refusing a job that cannot fit in memory, before it starts."""

import contextlib
import resource
from pathlib import Path

import psutil

_GB = 1e9


def bytes_per_sample(n_streams: int, n_keys: int) -> tuple[float, float]:
    """Per sample of a pair: what packing keeps, and what the solve adds, with 15% in gaps."""
    data_and_weights = 6.0 if n_streams == 1 else 27.0
    return 7.0 + n_keys * data_and_weights, 5.0 if n_streams == 1 else 16.0


def available_bytes(ranks_on_node: int) -> float:
    """This rank's share of what the machine, a batch job's limit and `ulimit -v` leave."""
    used = psutil.Process().memory_info()
    room = [psutil.virtual_memory().available / ranks_on_node]
    room += [limit / ranks_on_node - used.rss for limit in _cgroup_limits()]
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    if address_space != resource.RLIM_INFINITY:
        room.append(address_space - used.vms)
    return max(0.0, min(room))


def check_fits(name: str, needed: float, room: float, source: str) -> None:
    if needed > room:
        raise MemoryError(
            f"{name} needs an estimated {needed / _GB:.3g} GB of memory on this rank, but "
            f"{source} {room / _GB:.3g} GB. Use more nodes or fewer data, stream the "
            "observations with load_apply, or set memory_limit."
        )


def _cgroup_limits() -> list[int]:
    """Slurm and containers limit memory through this process's control group or a parent."""
    limits = []
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers not in ("", "memory"):
                continue
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            relative = Path(group.lstrip("/"))
            for folder in (relative, *relative.parents):
                with contextlib.suppress(OSError, ValueError):
                    limits.append(
                        int(Path("/sys/fs/cgroup", controllers, folder, name).read_text())
                    )
    return limits
