"""Resident memory, as Linux accounts for it."""

import ctypes
import re
from pathlib import Path


def memory_bytes(field: str, pid: int | str = "self") -> int:
    """A process's resident memory: now for "VmRSS", at its peak for "VmHWM"."""
    match = re.search(rf"{field}:\s+(\d+) kB", Path(f"/proc/{pid}/status").read_text())
    if match is None:
        raise LookupError(f"process {pid} has no {field}")
    return 1024 * int(match[1])


def reset_peak() -> None:
    # Memory freed after loading must go back to the system, or the job would reuse it unseen.
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
