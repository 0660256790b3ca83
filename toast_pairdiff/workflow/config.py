"""TOAST's config and command-line machinery, made to refuse what it would pass over."""

import argparse
import graphlib
import re
import sys
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import toast.config
import toast.traits
from toast.config.cli import args_update_config
from toast.config.utils import merge_config
from toast.trait_utils import string_to_trait
from toast.utils import Logger, import_from_name
from traitlets import TraitError

from ..ops.strict_config import check_config_entry, check_trait_names, suggestion
from .config_files import SECTIONS, Config, load_config_file

_REFERENCE = re.compile(r"@config:/(\w+)/([^'\",\s\]]+)")


def parse_job(
    parser: argparse.ArgumentParser,
    operators: Sequence[Any],
    templates: Sequence[Any] = (),
    argv: Sequence[str] | None = None,
) -> tuple[SimpleNamespace, argparse.Namespace, SimpleNamespace]:
    """The job, other arguments and run arguments, as from sotodlib's `setup_job`.

    The given objects are the defaults. `--config` files override them in order, and the command
    line overrides those. A config may add an object if another one refers to it.

    Raises:
        ValueError, TraitError: A file, object, trait or value is wrong; the message names it.
    """
    # TOAST accepts an abbreviated option and `--name.trait=value`, then ignores both.
    parser.allow_abbrev = False
    words = _split_assignments(sys.argv[1:] if argv is None else argv)
    toast.config.cli.add_job_parser_options(parser)
    config = toast.config.cli.add_default_parser_options(parser, "", operators, templates)
    # With TOAST's definition, a second --config would silently replace the first.
    parser.add_argument_group("config files", conflict_handler="resolve").add_argument(
        "--config",
        nargs="+",
        action="extend",
        help="YAML or TOML files; later ones take precedence",
    )
    args = parser.parse_args(words)
    toast.config.cli.process_default_args(args, config)
    runargs = toast.config.cli.process_job_args(args)

    built_in = {section: set(config[section]) for section in SECTIONS}
    for path in args.config or ():
        _merge(load_config_file(path), config, path)
    for section in SECTIONS:
        args = args_update_config(args, config, words, section)
    _check_used(config, built_in)
    _warn_of_idle_options(words, config)
    return _create(config), args, runargs


def _split_assignments(words: Sequence[str]) -> list[str]:
    parts = [w.split("=", 1) if re.match(r"--\w+\.\w+=", w) else [w] for w in words]
    return [word for part in parts for word in part]


def _merge(loaded: Config, config: Config, path: str) -> None:
    for section, objects in loaded.items():
        for name, entry in objects.items():
            label = f"config {path}: {section}.{name}"
            cls = _import_class(entry["class"], label)
            check_trait_names(cls, set(entry) - {"class"}, label)
            if name not in config[section]:
                config[section][name] = cls(name=name).get_config()[section][name]
            expected = import_from_name(config[section][name]["class"])
            if cls is not expected:
                raise ValueError(f"{label} is a {expected.__name__} here, not a {cls.__name__}")
            for trait in entry.keys() - {"class"}:
                _merge_trait(config, section, name, trait, entry[trait], label)


def _import_class(path: str, label: str) -> Any:
    try:
        return import_from_name(path)
    except Exception as error:
        raise ValueError(f"{label}: cannot import the class '{path}': {error}") from error


def _merge_trait(
    config: Config, section: str, name: str, trait: str, given: dict[str, str], label: str
) -> None:
    try:
        merge_config({section: {name: {trait: given}}}, config)
    except ValueError:
        expected = config[section][name][trait]["type"]
        example = ", as in Quantity('5 s')" if expected == "Quantity" else ""
        found = f"the text {given['value']!r}" if given["type"] == "str" else given["value"]
        raise TraitError(
            f"{label}: trait '{trait}' must be of type {expected}{example}, but it is {found}"
        ) from None


def _references(entry: dict[str, Any]) -> set[tuple[str, str]]:
    values = (str(trait["value"]) for name, trait in entry.items() if name != "class")
    return {reference for value in values for reference in _REFERENCE.findall(value)}


def _check_used(config: Config, built_in: dict[str, set[str]]) -> None:
    """Refuse objects that would never run: most are misspelt names."""
    entries = [entry for section in SECTIONS for entry in config[section].values()]
    used = set().union(*map(_references, entries))
    for section in SECTIONS:
        for name in config[section].keys() - built_in[section]:
            if (section, name) not in used:
                raise ValueError(
                    f"a config sets {section}.{name}, which this workflow does not have and "
                    f"nothing refers to.{suggestion(name, built_in[section])}"
                )


def _warn_of_idle_options(words: Sequence[str], config: Config) -> None:
    entries = config["templates"] | config["operators"]
    for word in words:
        option = re.fullmatch(r"--(\w+)\.(?!disable$)\w+", word)
        if option and option[1] in entries and entries[option[1]]["enabled"]["value"] == "False":
            message = f"{word} has no effect without --{option[1]}.enable"
            Logger.get().warning_rank(message, comm=toast.get_world()[0])


def _in_dependency_order(config: Config) -> Config:
    """TOAST resolves a reference only to an object that comes earlier in its section."""
    needs = {(s, name): _references(e) for s in SECTIONS for name, e in config[s].items()}
    for (section, name), references in needs.items():
        for target in references - needs.keys():
            known = config.get(target[0], ())
            raise ValueError(
                f"{section}.{name} refers to {'.'.join(target)}, which does not exist."
                f"{suggestion(target[1], known)}"
            )
    ordered: Config = {section: {} for section in SECTIONS}
    for section, name in graphlib.TopologicalSorter(needs).static_order():
        ordered[section][name] = config[section][name]
    return ordered


def _create(config: Config) -> SimpleNamespace:
    for section in SECTIONS:
        for name, entry in config[section].items():
            _check_values(entry, f"{section}.{name}")
    job = toast.traits.create_from_config(_in_dependency_order(config))
    for section in SECTIONS:
        vars(job).setdefault(section, SimpleNamespace())
    return job


def _check_values(entry: dict[str, Any], label: str) -> None:
    """Hold TOAST's own operators to the same standard as ours."""
    values = {}
    for trait in entry.keys() - {"class"}:
        try:
            values[trait] = {"value": string_to_trait(entry[trait]["value"])}
        except Exception as error:
            raise TraitError(
                f"{label}: cannot read the value of trait '{trait}': {error}"
            ) from None
    check_config_entry(import_from_name(entry["class"]), values)
