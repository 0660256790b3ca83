"""One module for each package that is timed.

Each has `setup(data, job, folder)`, which is not timed and returns the function that is. That one
goes from the data in memory to the maps in `folder`, and returns what it knows about the solve.
"""

import time
from collections.abc import Callable, Sequence
from typing import Any

Facts = dict[str, Any]
MapMaking = Callable[[], Facts]


def record_calls(owner: type, method: str) -> list[float]:
    """A list that gains the time of each call to a method, for solvers that report no timings."""
    times: list[float] = []
    original = getattr(owner, method)

    def recording(*args: Any, **kwargs: Any) -> Any:
        times.append(time.perf_counter())
        return original(*args, **kwargs)

    setattr(owner, method, recording)
    return times


def iteration_facts(times: Sequence[float]) -> Facts:
    """The count and the mean length of the iterations, from one time stamp in each."""
    if len(times) < 2:
        return {"iterations": len(times)}
    return {"iterations": len(times), "iteration_s": (times[-1] - times[0]) / (len(times) - 1)}
