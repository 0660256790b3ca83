"""Reading of TOAST config files as people save and edit them."""

import json
import re
import tempfile
from pathlib import Path
from typing import Any

import toast.config
import tomlkit
from ruamel.yaml import YAML

from ..ops.strict_config import suggestion
from ..textfiles import read_text

SECTIONS = ("templates", "operators")
Config = dict[str, dict[str, dict[str, Any]]]


def load_config_file(path: str) -> Config:
    """One YAML, TOML or JSON file in TOAST's config form, whatever its encoding and line ends.

    Raises:
        ValueError: The file is not a usable config; the message names it and the cause.
    """
    text = read_text(path)
    try:
        kind = toast.config.cli.check_config_format(path)
        if kind == "yaml":
            text = _render(_without_tabs(text))
        document = _parse(text, kind)
        _check_layout(document)
        return _load_with_toast(document, kind)
    except Exception as error:
        # Each parser has its own exceptions, and TOAST evaluates values as Python.
        raise ValueError(f"config {path}: {error}{_invisible_hint(text)}") from error


def _invisible_hint(text: str) -> str:
    before, space, _ = text.partition("\xa0")
    line = before.count("\n") + 1
    return f"\nLine {line} has a no-break space: replace it with a plain one." if space else ""


def _without_tabs(text: str) -> str:
    """YAML forbids tabs where editors put them. They are replaced where that is unambiguous."""
    lines = [line.rstrip() for line in text.split("\n")]
    indents = [
        (n, re.split(r"\S", line)[0]) for n, line in enumerate(lines, 1) if _has_content(line)
    ]
    tabbed = [number for number, indent in indents if "\t" in indent]
    if tabbed and any(" " in indent for _, indent in indents):
        raise ValueError(f"line {tabbed[0]} is indented with a tab among spaces: use spaces only")
    around_syntax = r"^[ \t]+|(?<=[:,-])[ \t]+|[ \t]+(?=[#:])"
    return "\n".join(
        re.sub(around_syntax, lambda gap: gap[0].replace("\t", "  "), line) for line in lines
    )


def _has_content(line: str) -> bool:
    return bool(line) and not line.lstrip().startswith("#")


def _render(text: str) -> str:
    """TOAST passes YAML through Jinja, where that is installed."""
    return toast.config.yaml.Template(text).render() if toast.config.yaml.have_jinja else text


def _parse(text: str, kind: str) -> Any:
    if kind == "yaml":
        return YAML(typ="safe", pure=True).load(text)
    return tomlkit.loads(text).unwrap() if kind == "toml" else json.loads(text)


def _check_layout(document: Any) -> None:
    if not isinstance(document, dict) or not document:
        raise ValueError("it has no 'operators' or 'templates' section")
    for section, objects in document.items():
        if section not in SECTIONS:
            raise ValueError(
                f"the sections are 'operators' and 'templates', not '{section}'."
                f"{suggestion(str(section), SECTIONS)}"
            )
        if not isinstance(objects, dict):
            raise ValueError(f"section '{section}' must hold named objects")
        for name, traits in objects.items():
            if not isinstance(traits, dict) or not isinstance(traits.get("class"), str):
                raise ValueError(
                    f"{section}.{name} needs a 'class' entry, such as toast_pairdiff.PDMapMaker"
                )


def _load_with_toast(document: dict[str, Any], kind: str) -> Config:
    # TOAST's loaders take only a path, which they open in the locale's encoding: write ASCII.
    with tempfile.TemporaryDirectory() as folder:
        clean = Path(folder, "config.json" if kind == "json" else "config.yaml")
        if kind == "json":
            clean.write_text(json.dumps(document))
        else:
            writer = YAML(typ="safe", pure=True)
            writer.allow_unicode = writer.default_flow_style = False
            writer.dump(document, clean)
        return toast.config.load_config(str(clean))
