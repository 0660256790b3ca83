"""Templates that the mapmakers marginalize, with amplitudes for each stream and observation.

They describe signals for our solver and live in the `templates` section of a config. They cannot
go into TOAST's `TemplateMatrix`, whose templates work on the observations' detector data: that
is gone by the time a streamed solve begins.
"""

from typing import Any

import numpy as np
import traitlets
from astropy import units as u
from toast.observation import default_values as defaults
from toast.traits import Bool, Int, Quantity, TraitConfig, Unicode, trait_docs

from ..solver.templates import Family, azimuth_bins, harmonics, legendre
from .base import check_range
from .streams.scan import Scan
from .strict_config import StrictConfig, check_trait_names


@trait_docs
class StreamTemplate(StrictConfig, TraitConfig):
    """Base class of the templates."""

    prior = Quantity(
        None,
        allow_none=True,
        help="Standard deviation of a Gaussian prior on each amplitude. None leaves them free",
    )

    @traitlets.validate("prior")
    def _check_prior(self, proposal: Any) -> u.Quantity | None:
        return check_range(proposal, 1e-15, unit=u.K)

    def __init__(self, **kwargs: Any) -> None:
        check_trait_names(type(self), kwargs, type(self).__name__)
        super().__init__(**kwargs)

    def shared_keys(self) -> list[tuple[str, str]]:
        """The shared data that `family` needs, as (trait, key)."""
        raise NotImplementedError

    def family(self, scan: Scan) -> Family:
        raise NotImplementedError

    def _prior_k(self) -> float | None:
        return None if self.prior is None else float(self.prior.to_value(u.K))

    @classmethod
    def get_class_config_path(cls) -> str:
        return f"/templates/{cls.__qualname__}"

    def get_config_path(self) -> str:
        return f"/templates/{self.name}"

    @classmethod
    def get_class_config(cls, input: dict | None = None) -> dict:
        return super().get_class_config(section="templates", input=input)

    def get_config(self, input: dict | None = None) -> dict:
        return super().get_config(section="templates", input=input)


@trait_docs
class GroundTemplate(StreamTemplate):
    """Ground pickup: one amplitude in each of `bins` equal steps of azimuth."""

    bins = Int(50, help="Number of bins across the azimuth range of each observation")
    per_direction = Bool(False, help="If True, leftward and rightward sweeps have their own bins")
    azimuth = Unicode(defaults.azimuth, help="Observation shared key for the azimuth")

    @traitlets.validate("bins")
    def _check_bins(self, proposal: Any) -> int:
        return check_range(proposal, 1, 2000)

    def shared_keys(self) -> list[tuple[str, str]]:
        return [("azimuth", self.azimuth)]

    def family(self, scan: Scan) -> Family:
        group = azimuth_bins(scan.shared[self.azimuth], scan.good, self.bins)
        if self.per_direction:
            group[scan.moving_right(self.azimuth)] += self.bins
        return Family(group, np.ones((1, group.size)), self._prior_k())


@trait_docs
class HWPTemplate(StreamTemplate):
    """The HWP-synchronous signal: cosines and sines of multiples of the plate's angle."""

    harmonics = Int(8, help="The highest multiple of the HWP angle")
    hwp_angle = Unicode(defaults.hwp_angle, help="Observation shared key for the HWP angle")

    @traitlets.validate("harmonics")
    def _check_harmonics(self, proposal: Any) -> int:
        return check_range(proposal, 1, 100)

    def shared_keys(self) -> list[tuple[str, str]]:
        return [("hwp_angle", self.hwp_angle)]

    def family(self, scan: Scan) -> Family:
        shapes = harmonics(scan.shared[self.hwp_angle], scan.good, self.harmonics)
        return Family(np.zeros(scan.good.size, np.int32), shapes, self._prior_k())


@trait_docs
class PolynomialTemplate(StreamTemplate):
    """Legendre polynomials of time in each sweep, from one reversal in azimuth to the next."""

    order = Int(1, help="The highest polynomial order; 0 is an offset per sweep")
    azimuth = Unicode(defaults.azimuth, help="Observation shared key for the azimuth")

    @traitlets.validate("order")
    def _check_order(self, proposal: Any) -> int:
        return check_range(proposal, 0, 20)

    def shared_keys(self) -> list[tuple[str, str]]:
        return [("azimuth", self.azimuth)]

    def family(self, scan: Scan) -> Family:
        right = scan.moving_right(self.azimuth)[scan.good]
        sweep = np.zeros(scan.good.size, np.int32)
        sweep[scan.good] = np.cumsum(np.diff(right, prepend=right[0]))
        sweep_s = right.size / (sweep.max() + 1) / scan.rate_hz
        if sweep_s < 1 and sweep.max() > 0:
            raise ValueError(
                f"{self.name}: the azimuth of observation {scan.name} reverses every "
                f"{sweep_s:.2g} s, so it has no sweeps"
            )
        shapes = legendre(sweep, scan.good, self.order)
        return Family(sweep, shapes, self._prior_k(), (self.order + 1) / sweep_s)
