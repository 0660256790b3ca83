"""Refusal of the config mistakes that TOAST passes over with a warning, or with none."""

import difflib
from collections.abc import Iterable
from typing import Any

import traitlets
from astropy import units as u
from toast.traits import Quantity


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that proposes the known word nearest to a misspelt one, or nothing."""
    nearest = difflib.get_close_matches(word, list(known), n=1)
    return f" Did you mean '{nearest[0]}'?" if nearest else ""


def check_trait_names(cls: Any, names: Iterable[str], label: str) -> None:
    """Raise `TraitError` for the first name that is not a trait of the class."""
    known = cls.class_trait_names()
    for name in names:
        if name not in known:
            raise traitlets.TraitError(f"{label} has no trait '{name}'.{suggestion(name, known)}")


def check_config_entry(cls: Any, entry: dict[str, Any]) -> None:
    """Check the traits that a TOAST config gives for one object of a class.

    `entry` maps each trait's name to a dict with its "value".
    """
    given = {name: trait["value"] for name, trait in entry.items() if name not in ("class", "API")}
    label = f"{cls.__name__} '{given['name']}'" if given.get("name") else cls.__name__
    check_trait_names(cls, given, label)
    traits = cls.class_traits()
    for name, value in given.items():
        trait = traits[name]
        is_text = isinstance(value, str) and not value.startswith("@config:")
        if type(trait) is traitlets.Instance and is_text and value != "None":
            raise traitlets.TraitError(
                f"{label}: trait '{name}' must refer to another object, "
                f"as in '@config:/operators/{value.rsplit('/')[-1]}', but it is the text '{value}'."
            )
        if isinstance(trait, Quantity):
            _check_dimension(label, name, value, trait.default_value)


def _check_dimension(label: str, name: str, value: Any, default: Any) -> None:
    if value is None:
        return
    if not isinstance(value, u.Quantity):
        raise traitlets.TraitError(
            f"{label}: trait '{name}' needs a unit, as in Quantity('5 s'), but it is {value!r}."
        )
    if isinstance(default, u.Quantity) and not value.unit.is_equivalent(default.unit):
        raise traitlets.TraitError(
            f"{label}: trait '{name}' needs a unit like {default.unit}, but it is {value}."
        )


class StrictConfig:
    """Mixin for operators and templates: a bad config entry is an error, also under `toast_run`.

    TOAST drops an unknown trait, and a reference that lacks "@config:", before it calls the
    constructor. `translate` is the one hook that still sees them. List this class before TOAST's.
    """

    @classmethod
    def translate(cls, props: dict[str, Any]) -> dict[str, Any]:
        props = super().translate(props)  # type: ignore[misc]
        check_config_entry(cls, props)
        return props
