"""The size of the data sets, which is fixed for each benchmark folder."""

from dataclasses import asdict, dataclass, replace
from pathlib import Path

from .records import read_record, write_record


@dataclass(frozen=True)
class Size:
    pairs: int = 60
    minutes: float = 60.0
    nside: int = 512

    def __post_init__(self) -> None:
        if not 2 <= self.pairs <= 428:
            raise ValueError(f"--pairs must be from 2 to a wafer's 428, not {self.pairs}")
        if not 2 <= self.minutes <= 600:
            raise ValueError(f"--minutes must be from 2 to 600, not {self.minutes}")
        if self.nside < 64 or self.nside & (self.nside - 1):
            raise ValueError(f"--nside must be a power of 2 from 64, not {self.nside}")


def folder_size(root: Path, **requested: float | None) -> Size:
    """The size of the data in `root`. A new folder takes the requested one."""
    path = root / "size.json"
    saved = Size(**read_record(path)) if path.exists() else None
    given = {name: value for name, value in requested.items() if value is not None}
    size = replace(saved or Size(), **given)  # type: ignore[arg-type]
    if saved is None:
        write_record(path, asdict(size))
    elif size != saved:
        raise ValueError(f"{root} holds data of {saved}: give another --out for {size}")
    return size
