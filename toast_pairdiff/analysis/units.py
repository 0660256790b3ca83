"""Temperature units as CMB files spell them."""

import re

from astropy import units as u


def parse_unit(text: str) -> u.UnitBase | None:
    """The unit that `text` names ("K", "uK_CMB", "µK^2"), or None if it is empty or unknown."""
    plain = re.sub(r"(?i)[_ ]?\{?cmb\}?", "", text.strip())
    plain = re.sub(r"µ|μ|mu(?=K)|micro(?=K)", "u", plain).replace("²", "2")
    try:
        return u.Unit(plain) if plain else None
    except ValueError:
        return None


def conversion(text: str, target: u.UnitBase, what: str) -> float:
    """The factor from the unit named by `text` to `target`; `what` is named in the error."""
    unit = parse_unit(text)
    if unit is None or not unit.is_equivalent(target):
        raise ValueError(f"{what}: the unit {text!r} cannot be converted to {target}")
    return float(unit.to(target))
