"""Numba compilation, with a disk cache that survives read-only installs and crowds of ranks."""

import fcntl
import os
import warnings
from collections.abc import Callable
from typing import IO, Any

import numba
from numba.core.compiler_lock import global_compiler_lock

# Reordering lets sums vectorize. NaN and infinity keep their meaning, as input checks need.
_FAST_MATH = {"reassoc", "contract", "nsz"}
_held_locks: list[IO[str]] = []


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
    _compile_in_turn(dispatcher)
    return dispatcher


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """A helper of kernels. Keep it in their file: numba's cache notices no other change."""
    return numba.njit(forceinline=True, fastmath=_FAST_MATH, error_model="numpy")(function)


def _compile_in_turn(dispatcher: Any) -> None:
    """Let one process compile a missing kernel while the others wait, then load its result.

    Otherwise two processes can file different signatures under the same name in numba's index.
    Loading takes no lock, so that thousands of ranks do not queue for it.
    """
    cache = dispatcher._cache
    load, compile_signature = cache.load_overload, dispatcher.compile

    def load_or_claim(signature: Any, context: Any) -> Any:
        while (loaded := load(signature, context)) is None:
            if _claim(cache.cache_path):
                return load(signature, context)  # Another process may just have finished.
        return loaded

    def compile_and_release(signature: Any) -> Any:
        with global_compiler_lock:
            outermost = not _held_locks
            try:
                return compile_signature(signature)
            finally:
                if outermost and _held_locks:
                    _held_locks.pop().close()

    cache.load_overload, dispatcher.compile = load_or_claim, compile_and_release


def _claim(folder: str) -> bool:
    """Take the right to compile, or else wait for whoever has it and return False."""
    if _held_locks:
        return True
    try:
        handle = open(os.path.join(folder, "compile.lock"), "a+")  # noqa: SIM115
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            with handle:
                fcntl.flock(handle, fcntl.LOCK_SH)
            return False
        _held_locks.append(handle)
    except OSError:
        pass  # Some cluster file systems have no locks; numba's atomic renames then remain.
    return True
