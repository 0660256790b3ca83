"""Working on several ranks and threads. A communicator of None means a single process."""

import contextlib
import functools
import os
import pickle
import sys
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

import numpy as np

Comm = Any
Item = TypeVar("Item")
Result = TypeVar("Result")

_SHARED_MARK = "_pairdiff_on_every_rank"


def size(comm: Comm) -> int:
    return 1 if comm is None else comm.size


def rank(comm: Comm) -> int:
    return 0 if comm is None else comm.rank


def allgather(comm: Comm, item: Item) -> list[Item]:
    return [item] if size(comm) == 1 else comm.allgather(item)


def gather(comm: Comm, item: Item) -> list[Item]:
    """Every rank's item on rank 0, and an empty list elsewhere."""
    return [item] if size(comm) == 1 else comm.gather(item) or []


def broadcast(comm: Comm, item: Item) -> Item:
    return item if size(comm) == 1 else comm.bcast(item)


def total(comm: Comm, values: Any) -> np.ndarray:
    """The sum of `values` over ranks, in float64."""
    local = np.array(values, dtype=np.float64, ndmin=1)
    if size(comm) == 1:
        return local
    summed = np.empty_like(local)
    comm.Allreduce(local, summed)
    return summed


def on_any(comm: Comm, condition: bool) -> bool:
    return bool(total(comm, condition)[0] > 0)


def share_error(comm: Comm, error: Exception | None) -> None:
    """Raise, on every rank, the error of the first rank that has one."""
    if not on_any(comm, error is not None):
        return
    first = next(sent for sent in allgather(comm, _portable(error)) if sent is not None)
    raised = first if error is None else error
    setattr(raised, _SHARED_MARK, True)
    raise raised


def is_shared(error: BaseException) -> bool:
    """Whether `error` was raised on all ranks of a communicator at once."""
    return getattr(error, _SHARED_MARK, False)


def _portable(error: Exception | None) -> Exception | None:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


@contextlib.contextmanager
def together(comm: Comm) -> Iterator[None]:
    """Enclose work without communication: if it fails on one rank, it fails on all."""
    error = None
    try:
        yield
    except Exception as caught:
        error = caught
    share_error(comm, error)


@contextlib.contextmanager
def abort_if_alone(comm: Comm) -> Iterator[None]:
    """End the job on an error that the other ranks, waiting in a collective, cannot learn of."""
    try:
        yield
    except Exception as error:
        if size(comm) > 1 and not is_shared(error):
            print(f"Rank {comm.rank}: {traceback.format_exc()}", file=sys.stderr, flush=True)
            time.sleep(0.5)  # Launchers drop output that is still in flight at an abort.
            comm.Abort(1)
        raise


def default_threads(ranks_on_node: int) -> int:
    """OMP_NUM_THREADS, or else this rank's share of the cores."""
    requested = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    if requested.isdigit() and int(requested) > 0:
        return int(requested)
    cores = os.cpu_count() or 1
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else cores
    return max(1, min(allowed, cores // ranks_on_node))


@functools.cache
def _pool(threads: int) -> ThreadPoolExecutor:
    # Kept for the life of the process, because each thread owns its FFT plans.
    return ThreadPoolExecutor(threads, thread_name_prefix="pairdiff")


def thread_map(
    function: Callable[[Item], Result], items: Sequence[Item], threads: int
) -> list[Result]:
    if threads == 1 or len(items) < 2:
        return [function(item) for item in items]
    futures = [_pool(threads).submit(function, item) for item in items]
    wait(futures)
    return [future.result() for future in futures]


def thread_sum(
    add: Callable[[Item, np.ndarray], None], items: Sequence[Item], out: np.ndarray, threads: int
) -> None:
    """Call `add(item, array)` for all items and add the arrays to `out`, in a fixed order."""

    def add_share(thread: int) -> np.ndarray:
        partial = out if thread == 0 else np.zeros_like(out)
        for item in items[thread::threads]:
            add(item, partial)
        return partial

    for partial in thread_map(add_share, range(min(threads, len(items))), threads)[1:]:
        out += partial
