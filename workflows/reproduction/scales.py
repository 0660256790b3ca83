"""How much data the studies simulate, and how the maps are analysed."""

from dataclasses import dataclass, replace
from pathlib import Path

CONFIGS = Path(__file__).resolve().parents[2] / "configs"


@dataclass(frozen=True)
class Survey:
    """A focal plane on a schedule, and the settings of its maps.

    Attributes:
        schedule: A file in configs/.
        scans: Indices in the schedule; empty means all.
        wafers: SAT1's wafer slots; None means all seven.
        thin: One focal plane pixel in this many is kept.
        atmosphere: A key of `simulation.ATMOSPHERES`.
        lagmax: The length of the weight filter in samples; None leaves it to the mapmaker.
    """

    schedule: str
    realizations: int
    scans: tuple[int, ...] = ()
    scan_minutes: float | None = None
    wafers: str | None = None
    thin: int = 4
    rate_hz: float = 37.0
    rate_without_hwp_hz: float = 37.0
    hwp_rpm: float = 120.0
    atmosphere: str = "two_layers"
    nside: int = 512
    lagmax: int | None = 4096
    tolerance: float = 1e-8


@dataclass(frozen=True)
class Scale:
    """The paper's three data sets at one size.

    Attributes:
        day: With atmosphere, for comparing estimators and for gain mismatch.
        season: Without atmosphere, for sensitivity.
        coverage: Pointing and white noise levels only, for the hit map and the excess variance.
        small_patch: Use `PatchSpectra` in place of mode decoupling.
    """

    name: str
    day: Survey
    season: Survey
    coverage: Survey
    apodization_deg: float = 10.0
    bin_width: int = 10
    ell_max: int = 500
    small_patch: bool = False

    def survey(self, name: str) -> Survey:
        return {"day": self.day, "season": self.season, "coverage": self.coverage}[name]


PAPER = Scale(
    "paper",
    day=Survey("schedule_1day.txt", realizations=25),
    season=Survey("schedule_10days.txt", realizations=25),
    coverage=Survey("schedule_10days.txt", realizations=1),
)

# Without a HWP, a pixel needs many pairs from two directions. So the few pairs sit on one wafer,
# and watch one tile rise and set. The rates still hold the signal: 8 +- 1 Hz, or 0 to 1 Hz.
_ONE_TILE = Survey(
    "schedule_1day.txt",
    realizations=8,
    scans=(0, 1, 8, 9),
    wafers="w25",
    thin=21,
    rate_hz=20.0,
    rate_without_hwp_hz=10.0,
    atmosphere="coarse_one_wafer",
    nside=128,
    lagmax=None,
    tolerance=1e-6,
)

# White noise has no time scale, so the samples can be sparse and the HWP slow.
_SPARSE = Survey(
    "schedule_10days.txt",
    realizations=1,
    thin=108,
    rate_hz=1.0,
    hwp_rpm=3.3,
    nside=32,
    lagmax=None,
    tolerance=1e-6,
)

LAPTOP = Scale(
    "laptop",
    day=_ONE_TILE,
    season=replace(_ONE_TILE, scans=(4, 5, 13, 14), realizations=16),
    coverage=_SPARSE,
    apodization_deg=6.0,
    bin_width=20,
    ell_max=260,
    small_patch=True,
)

_TWO_SCANS = replace(
    _ONE_TILE,
    realizations=1,
    scans=(0, 8),
    scan_minutes=12.0,
    thin=37,
    rate_hz=8.0,
    rate_without_hwp_hz=8.0,
    hwp_rpm=45.0,
    nside=64,
)

TINY = Scale(
    "tiny",
    day=_TWO_SCANS,
    season=replace(_TWO_SCANS, realizations=2),
    coverage=replace(_SPARSE, scans=tuple(range(0, 160, 40)), nside=16),
    apodization_deg=4.0,
    bin_width=34,
    ell_max=190,
    small_patch=True,
)

SCALES = {scale.name: scale for scale in (TINY, LAPTOP, PAPER)}
