"""The resources of a run, which do not change its maps."""

from dataclasses import dataclass
from pathlib import Path

from toast_pairdiff import parallel


@dataclass(frozen=True)
class Job:
    world: parallel.Comm
    atmosphere_cache: Path
    least_group_size: int = 1


def group_size(ranks: int, n_scans: int, least: int) -> int:
    """The smallest that divides the ranks and leaves no group without a scan."""
    sizes = range(min(least, ranks), ranks + 1)
    return next(size for size in sizes if ranks % size == 0 and ranks // size <= n_scans)
