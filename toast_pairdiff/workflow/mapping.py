"""The operators and options that every mapmaking workflow has."""

import argparse
from types import SimpleNamespace
from typing import Any

from .. import steps
from ..simulation.pointing import sky_pointing

_MAPMAKERS = ("pd", "dw", "joint")


class _LiteralHelp(argparse.RawDescriptionHelpFormatter):
    """The help of traits is plain text, in which argparse would take "10%" for a format."""

    def _get_help_string(self, action: argparse.Action) -> str:
        return (action.help or "").replace("%", "%%")


def mapping_parser(description: str | None) -> argparse.ArgumentParser:
    """A parser with the options that `run_job` needs."""
    parser = argparse.ArgumentParser(
        description=description,
        usage="%(prog)s [--config FILE ...] [--out_dir DIR] [--OPERATOR.TRAIT VALUE ...]",
        formatter_class=_LiteralHelp,
    )
    parser.add_argument("--out_dir", default="out", help="Folder for maps, config log and timers")
    parser.add_argument(
        "--dry_run", action="store_true", help="Check and log the config, then stop"
    )
    return parser


def mapping_objects() -> SimpleNamespace:
    """The defaults: `pixels`, `weights`, all `pointing`, `processing` in order, `templates`."""
    pixels, weights = sky_pointing(nside=512)
    templates: list[Any] = []
    steps.setup_pair_templates(templates)
    processing: list[Any] = []
    steps.setup_calibrate_pairs(processing)
    steps.setup_fit_noise(processing)
    steps.setup_symmetric_weights(processing)
    steps.setup_mapmaker_pd(processing)
    steps.setup_mapmaker_dw(processing)
    steps.setup_mapmaker_joint(processing)
    for operator in processing:
        if operator.name in _MAPMAKERS:
            operator.pixel_pointing, operator.stokes_weights = pixels, weights
            operator.templates = templates
    return SimpleNamespace(
        pixels=pixels,
        weights=weights,
        pointing=[pixels.detector_pointing, pixels, weights],
        processing=processing,
        templates=templates,
    )
