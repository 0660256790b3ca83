"""Numba compilation, with a disk cache that survives read-only installs and crowds of ranks."""

import contextlib
import fcntl
import os
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numba
from numba.core.compiler_lock import global_compiler_lock

# Reordering lets sums vectorize. NaN and infinity keep their meaning, as input checks need.
_FAST_MATH = {"reassoc", "contract", "nsz"}
_lock_depth = 0


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` on first use, without the GIL, and cache the result."""
    dispatcher: Any = numba.njit(nogil=True, fastmath=_FAST_MATH, error_model="numpy")(function)
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return dispatcher
    try:
        dispatcher.enable_caching()
    except RuntimeError:
        warnings.warn(
            "No writable folder for compiled kernels, so each process compiles its own. "
            "Set NUMBA_CACHE_DIR to a writable folder.",
            stacklevel=1,
        )
        return dispatcher
    compile_signature = dispatcher.compile

    def compile_in_turn(signature: Any) -> Any:
        with global_compiler_lock, _cache_lock(dispatcher.stats.cache_path):
            return compile_signature(signature)

    dispatcher.compile = compile_in_turn
    return dispatcher


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """A helper of kernels. Keep it in their file: numba's cache notices no other change."""
    return numba.njit(forceinline=True, fastmath=_FAST_MATH, error_model="numpy")(function)


@contextlib.contextmanager
def _cache_lock(folder: str) -> Iterator[None]:
    """Let one process compile while the others wait, then load its result.

    Without it, two processes can file different signatures under the same name in numba's index.
    """
    global _lock_depth
    with contextlib.ExitStack() as stack:
        if _lock_depth == 0:
            # Some cluster file systems have no locks; numba's own atomic renames then remain.
            with contextlib.suppress(OSError):
                handle = stack.enter_context(open(os.path.join(folder, "compile.lock"), "a"))
                fcntl.flock(handle, fcntl.LOCK_EX)
        _lock_depth += 1
        try:
            yield
        finally:
            _lock_depth -= 1
