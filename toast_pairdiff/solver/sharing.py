"""Which ranks see which pixels, and sums over the pixels that they share."""

import numpy as np

from .. import parallel
from .._jit import kernel
from ..parallel import Comm


class SharedPixels:
    """A rank's observed pixels: first those that it owns, then those owned by others.

    Every observed pixel has one owner among the ranks that see it. A sum sends each rank's
    share to the owner and the result back; pixels that one rank alone sees never travel.
    """

    def __init__(self, seen: np.ndarray, comm: Comm, patch: int = 256) -> None:
        """`seen` holds the global numbers of this rank's pixels, in increasing order.

        Runs of `patch` pixels get the same owner, if the same ranks see them.
        """
        self.comm, self.is_distributed = comm, parallel.size(comm) > 1
        self.pixels, self.n_owned = seen, seen.size
        self._send_counts = self._receive_counts = np.zeros(1, np.int64)
        if not self.is_distributed:
            return
        owner = _choose_owners(seen, comm, patch)
        foreign = owner != comm.rank
        by_owner = np.argsort(owner[foreign], kind="stable")
        self.pixels = np.concatenate([seen[~foreign], seen[foreign][by_owner]])
        self.n_owned = int(np.sum(~foreign))
        self._send_counts = np.bincount(owner[foreign], minlength=comm.size)
        self._receive_counts = _counts_from_others(self._send_counts, comm)
        wanted = _exchange(
            self.pixels[self.n_owned :], self._send_counts, self._receive_counts, comm
        )
        self._wanted = np.searchsorted(self.pixels[: self.n_owned], wanted)

    def sum(self, values: np.ndarray) -> None:
        """Replace `values[pixel, ...]` by its sum over ranks."""
        if not self.is_distributed:
            return
        foreign = values[self.n_owned :]
        shares = _exchange(foreign, self._send_counts, self._receive_counts, self.comm)
        _add_rows(_as_rows(shares), self._wanted, _as_rows(values))
        sums = np.take(values, self._wanted, axis=0)
        foreign[:] = _exchange(sums, self._receive_counts, self._send_counts, self.comm)

    def traffic(self, bytes_per_pixel: int) -> tuple[int, int]:
        """The bytes and the non-empty messages that this rank sends in one `sum`."""
        counts = np.concatenate([self._send_counts, self._receive_counts])
        return int(counts.sum()) * bytes_per_pixel, int(np.count_nonzero(counts))


def _counts_from_others(send_counts: np.ndarray, comm: Comm) -> np.ndarray:
    receive_counts = np.empty_like(send_counts)
    comm.Alltoall(send_counts, receive_counts)
    return receive_counts


def _exchange(
    rows: np.ndarray, send_counts: np.ndarray, receive_counts: np.ndarray, comm: Comm
) -> np.ndarray:
    width = int(np.prod(rows.shape[1:]))
    received = np.empty((receive_counts.sum(), *rows.shape[1:]), rows.dtype)
    comm.Alltoallv(
        [np.ascontiguousarray(rows), send_counts * width], [received, receive_counts * width]
    )
    return received


def _choose_owners(seen: np.ndarray, comm: Comm, patch: int) -> np.ndarray:
    """Ask each pixel's directory rank, so that no rank needs a table of the whole sky."""
    directory = seen // patch % comm.size
    by_directory = np.argsort(directory, kind="stable")
    asked_counts = np.bincount(directory, minlength=comm.size)
    question_counts = _counts_from_others(asked_counts, comm)
    questions = _exchange(seen[by_directory], asked_counts, question_counts, comm)

    askers = np.repeat(np.arange(comm.size), question_counts)
    by_pixel = np.argsort(questions, kind="stable")
    pixels, first, counts = np.unique(questions[by_pixel], return_index=True, return_counts=True)
    # Owners take turns by patch, which spreads the load and keeps neighbours together in memory.
    chosen = askers[by_pixel][first + pixels // patch % counts]
    answers = np.empty_like(askers)
    answers[by_pixel] = np.repeat(chosen, counts)

    owner = np.empty_like(seen)
    owner[by_directory] = _exchange(answers, question_counts, asked_counts, comm)
    return owner


def _as_rows(values: np.ndarray) -> np.ndarray:
    return values.reshape(len(values), int(np.prod(values.shape[1:])))


@kernel
def _add_rows(rows: np.ndarray, targets: np.ndarray, values: np.ndarray) -> None:
    for i in range(targets.size):
        for k in range(rows.shape[1]):
            values[targets[i], k] += rows[i, k]
