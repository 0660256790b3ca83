"""What is simulated for one map, and which estimator makes it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

Estimator = Literal[
    "ideal",
    "pd",
    "pd_calibrated",
    "pd_instrumental",
    "dw_fitted",
    "dw_symmetric",
    "dw_instrumental",
    "joint",
]


@dataclass(frozen=True, order=True)
class Noise:
    """The detectors' noise: `PerturbNoise` with these traits, on the nominal model."""

    scatter: float = 0.0
    per_pair: bool = False
    white: bool = False

    @property
    def name(self) -> str:
        words = [f"z{100 * self.scatter:g}", "pairs" * self.per_pair, "white" * self.white]
        return "_".join(filter(None, words))


NOMINAL = Noise()
PERTURBED = Noise(0.1)
PERTURBED_PAIRS = Noise(0.1, per_pair=True)
SCATTERS = (0.001, 0.01, 0.1, 0.2)


@dataclass(frozen=True, order=True)
class Case:
    """One kind of noise map. All cases with the same first three fields share their noise.

    Attributes:
        survey: "day", which has an atmosphere, "season" or "coverage": see `Scale`.
        gain_error: The dispersion of the gain mismatch, which scales the atmosphere alone.
    """

    survey: str
    hwp: bool
    noise: Noise
    estimator: Estimator
    gain_error: float = 0.0

    @property
    def ideal(self) -> "Case":
        """The best possible map of the same detector noise."""
        return replace(self, estimator="ideal", gain_error=0.0)

    @property
    def anchor(self) -> "Case":
        """The map whose hits give the mask, whichever studies are chosen."""
        noise = Noise(SCATTERS[0], white=self.noise.white)
        return replace(self.ideal, noise=NOMINAL if self.survey == "day" else noise)

    @property
    def has_atmosphere(self) -> bool:
        return self.survey == "day" and self.estimator != "ideal"

    @property
    def name(self) -> str:
        words = [self.survey, "hwp" if self.hwp else "nohwp", self.noise.name, self.estimator]
        if self.gain_error:
            words.append(f"gain{100 * self.gain_error:g}")
        return "-".join(words)


def both_ways(cases: Callable[[bool], Mapping[Any, Case]]) -> list[Case]:
    """The cases with a HWP and those without."""
    return [*cases(True).values(), *cases(False).values()]
