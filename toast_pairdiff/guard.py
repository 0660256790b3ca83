"""Ending a whole MPI job, at once and with a message, when any rank fails."""

import contextlib
import sys
import time
import traceback
from collections.abc import Iterator
from typing import Any

from traitlets import TraitError

# These mean bad input, and their message says what to change. Anything else may be a bug.
_INPUT_ERRORS = (ValueError, OSError, TraitError, MemoryError)


def describe(error: BaseException) -> str:
    """The message of an input error, or the traceback of any other."""
    if isinstance(error, _INPUT_ERRORS) and str(error):
        return str(error)
    return "".join(traceback.format_exception(error)).rstrip()


@contextlib.contextmanager
def abort_on_error(world: Any) -> Iterator[None]:
    """Abort all ranks of `world` if the body fails here. A single process just raises.

    TOAST's `exception_guard` does the same, but only after 30 s.
    """
    try:
        yield
    except Exception as error:
        if world is None or world.size == 1:
            raise
        if world.rank > 0:
            # If all ranks have this error, the first one's abort keeps the log to one copy.
            time.sleep(1.5)
        sys.stdout.flush()
        print(f"error on rank {world.rank}: {describe(error)}", file=sys.stderr, flush=True)
        time.sleep(0.5)  # Launchers drop output that is still in flight at an abort.
        world.Abort(1)
        raise
