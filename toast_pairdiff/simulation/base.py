"""What the simulation operators have in common."""

from typing import Any

import traitlets
from astropy import units as u

from ..ops.strict_config import StrictConfig, check_trait_names


class StrictTraits(StrictConfig):
    """Mixin that refuses unknown traits from Python as well as from configs."""

    def __init__(self, **traits: Any) -> None:
        check_trait_names(type(self), traits, type(self).__name__)
        super().__init__(**traits)


def positive_quantity(proposal: dict[str, Any], unit: u.UnitBase) -> u.Quantity | None:
    """The proposed value of a trait, if it is None or positive with the dimension of `unit`."""
    value = proposal["value"]
    if value is not None and not (
        value.unit.is_equivalent(unit) and 0 < value.value < float("inf")
    ):
        raise traitlets.TraitError(
            f"trait '{proposal['trait'].name}' must be a positive {unit.physical_type} "
            f"(in {unit}, say), but it is {value}"
        )
    return value
