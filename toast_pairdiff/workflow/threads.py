"""Keeping the ranks of a node from starting more threads than it has cores."""

import contextlib
import socket
from collections.abc import Iterator
from typing import Any

from threadpoolctl import threadpool_limits

from ..parallel import default_threads


@contextlib.contextmanager
def share_cores(world: Any) -> Iterator[None]:
    """Limit OpenMP and BLAS to OMP_NUM_THREADS or, if that is unset, to this rank's share.

    By default each rank takes every core, and TOAST's threads then spin on each other for minutes.
    """
    ranks_on_node = 1
    if world is not None:
        hosts = world.allgather(socket.gethostname())
        ranks_on_node = hosts.count(hosts[world.rank])
    with threadpool_limits(default_threads(ranks_on_node)):
        yield
