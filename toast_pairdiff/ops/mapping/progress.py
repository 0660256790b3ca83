"""Watching a solve: progress, checkpoints at intervals, and Slurm's SIGTERM."""

import contextlib
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator

from toast.utils import Logger
from tqdm import tqdm

from ... import parallel
from ...parallel import Comm
from ...solver.pcg import State
from ...solver.solve import Monitor

_LOG_EVERY_S = 10.0


class Watch:
    """`interval_s` is the time between checkpoints; None makes none and leaves SIGTERM alone."""

    def __init__(self, comm: Comm, interval_s: float | None) -> None:
        self._comm, self._interval_s = comm, interval_s
        self._terminated = False

    @contextlib.contextmanager
    def catching_sigterm(self) -> Iterator[None]:
        if self._interval_s is None or threading.current_thread() is not threading.main_thread():
            yield
            return
        previous = signal.signal(signal.SIGTERM, lambda *_: setattr(self, "_terminated", True))
        try:
            yield
        finally:
            signal.signal(signal.SIGTERM, signal.SIG_DFL if previous is None else previous)
        if parallel.on_any(self._comm, self._terminated):
            raise SystemExit(128 + signal.SIGTERM)

    @contextlib.contextmanager
    def solving(self, name: str) -> Iterator[Monitor]:
        speaks = parallel.rank(self._comm) == 0
        shown = speaks and sys.stderr.isatty()
        bar = tqdm(desc=name, unit=" iterations", leave=False) if shown else None
        saved_at, logged_at = time.monotonic(), -float("inf")

        def monitor(state: State, save: Callable[[], None]) -> None:
            nonlocal saved_at, logged_at
            now, status = time.monotonic(), f"residual {state.history[-1]:.2e}"
            if bar is not None:
                bar.set_postfix_str(status, refresh=False)
                bar.update(len(state.history) - bar.n)
            elif speaks and now - logged_at > _LOG_EVERY_S:
                Logger.get().info(f"{name}: iteration {len(state.history)}, {status}")
                logged_at = now
            if self._interval_s is None:
                return
            votes = [self._terminated, now - saved_at >= self._interval_s]
            stop, due = parallel.total(self._comm, votes) > 0
            if stop or due:
                save()
                saved_at = time.monotonic()
            if stop:
                if speaks:
                    Logger.get().warning(
                        f"{name}: stopped by SIGTERM at iteration {len(state.history)}. "
                        "Run the job again to resume from the checkpoint."
                    )
                raise SystemExit(128 + signal.SIGTERM)

        try:
            yield monitor
        finally:
            if bar is not None:
                bar.close()
