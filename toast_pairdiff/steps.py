"""Workflow steps in sotodlib's style, one pair of functions for each operator.

`setup_X(operators)` appends the operator before the config is parsed, and `X(job, otherargs,
runargs, data)` runs it if it is enabled. Only the pair-difference mapmaker starts out enabled.
"""

from pathlib import Path
from typing import Any

import toast
from toast.utils import Logger

from . import ops

__all__ = [
    "calibrate_pairs",
    "fit_noise",
    "gain_mismatch",
    "mapmaker_dw",
    "mapmaker_joint",
    "mapmaker_pd",
    "pair_difference",
    "perturb_noise",
    "setup_calibrate_pairs",
    "setup_fit_noise",
    "setup_gain_mismatch",
    "setup_mapmaker_dw",
    "setup_mapmaker_joint",
    "setup_mapmaker_pd",
    "setup_pair_difference",
    "setup_pair_templates",
    "setup_perturb_noise",
    "setup_symmetric_weights",
    "symmetric_weights",
]

_TEMPLATE_NAMES = ("ground_template", "hwp_template", "polynomial_template")


def setup_perturb_noise(operators: list[Any]) -> None:
    """Add `perturb_noise`, a `PerturbNoise`."""
    operators.append(ops.PerturbNoise(name="perturb_noise", enabled=False))


def perturb_noise(job: Any, otherargs: Any, runargs: Any, data: toast.Data) -> None:
    """Scatter the noise model. Call it before the noise is simulated."""
    _apply(_with_realization(job.operators.perturb_noise, otherargs), data)


def setup_gain_mismatch(operators: list[Any]) -> None:
    """Add `gain_mismatch`, a `GainMismatch`."""
    operators.append(ops.GainMismatch(name="gain_mismatch", enabled=False))


def gain_mismatch(job: Any, otherargs: Any, runargs: Any, data: toast.Data) -> None:
    """Give partners unequal gains, for whatever has been simulated so far."""
    _apply(_with_realization(job.operators.gain_mismatch, otherargs), data)


def setup_calibrate_pairs(operators: list[Any]) -> None:
    """Add `calibrate_pairs`, a `CalibratePairs`."""
    operators.append(ops.CalibratePairs(name="calibrate_pairs", enabled=False))


def calibrate_pairs(job: Any, otherargs: Any, runargs: Any, data: toast.Data) -> None:
    """Measure and correct each pair's relative gain. Call it before the atmosphere is filtered."""
    _apply(job.operators.calibrate_pairs, data)


def setup_pair_difference(operators: list[Any]) -> None:
    """Add `pair_difference`, a `PairDifference`."""
    operators.append(ops.PairDifference(name="pair_difference", enabled=False))


def pair_difference(job: Any, otherargs: Any, runargs: Any, data: toast.Data) -> None:
    """Replace the detectors by their differences, for the stock steps that follow."""
    _apply(job.operators.pair_difference, data, streamed=True)


def setup_fit_noise(operators: list[Any]) -> None:
    """Add `fit_noise`, a `FitNoise`."""
    operators.append(ops.FitNoise(name="fit_noise", enabled=False))


def fit_noise(job: Any, otherargs: Any, runargs: Any, data: toast.Data) -> None:
    """Fit a 1/f noise model to each detector."""
    _apply(job.operators.fit_noise, data, streamed=True)


def setup_symmetric_weights(operators: list[Any]) -> None:
    """Add `symmetric_weights`, a `SymmetricWeights`."""
    operators.append(ops.SymmetricWeights(name="symmetric_weights", enabled=False))


def symmetric_weights(job: Any, otherargs: Any, runargs: Any, data: toast.Data) -> None:
    """Write a noise model in which partners are alike."""
    _apply(job.operators.symmetric_weights, data, streamed=True)


def setup_pair_templates(templates: list[Any]) -> None:
    """Add `ground_template`, `hwp_template` and `polynomial_template` to the job's templates.

    A mapmaker that lists no templates of its own marginalizes those of these that are enabled.
    """
    classes = (ops.GroundTemplate, ops.HWPTemplate, ops.PolynomialTemplate)
    templates += [
        cls(name=name, enabled=False) for cls, name in zip(classes, _TEMPLATE_NAMES, strict=True)
    ]


def setup_mapmaker_pd(operators: list[Any]) -> None:
    """Add `pd`, a `PDMapMaker`."""
    operators.append(ops.PDMapMaker(name="pd"))


def mapmaker_pd(job: Any, otherargs: Any, runargs: Any, data: toast.Data) -> None:
    """Make Q and U maps from the pair differences, leaving the data as they are."""
    _make_maps(job.operators.pd, job, otherargs, data)


def setup_mapmaker_dw(operators: list[Any]) -> None:
    """Add `dw`, a `DWMapMaker`."""
    operators.append(ops.DWMapMaker(name="dw", enabled=False))


def mapmaker_dw(job: Any, otherargs: Any, runargs: Any, data: toast.Data) -> None:
    """Make I, Q and U maps with one weight filter for each detector."""
    _make_maps(job.operators.dw, job, otherargs, data)


def setup_mapmaker_joint(operators: list[Any]) -> None:
    """Add `joint`, a `JointMapMaker`."""
    operators.append(ops.JointMapMaker(name="joint", enabled=False))


def mapmaker_joint(job: Any, otherargs: Any, runargs: Any, data: toast.Data) -> None:
    """Make I, Q and U maps with a cross-spectral weight for each pair."""
    _make_maps(job.operators.joint, job, otherargs, data)


def _enabled_templates(job: Any) -> list[Any]:
    """The enabled ones of the templates that `setup_pair_templates` added."""
    available = vars(job.templates) if hasattr(job, "templates") else {}
    return [available[n] for n in _TEMPLATE_NAMES if n in available and available[n].enabled]


def _make_maps(mapmaker: Any, job: Any, otherargs: Any, data: toast.Data) -> None:
    """Apply a mapmaker, taking from the job whatever its own traits leave open."""
    if not mapmaker.enabled:
        return
    for trait, choice in (("pixel_pointing", "pixels_final"), ("stokes_weights", "weights_final")):
        if getattr(mapmaker, trait) is None:
            if not hasattr(job, choice):
                raise ValueError(
                    f"{mapmaker.name} has no {trait}: set that trait, "
                    "or call sotodlib's select_pointing step first"
                )
            setattr(mapmaker, trait, getattr(job, choice))
    if not mapmaker.templates:
        mapmaker.templates = _enabled_templates(job)
    if mapmaker.output_dir == "." and getattr(otherargs, "out_dir", None) is not None:
        mapmaker.output_dir = str(Path(otherargs.out_dir))
    _apply(mapmaker, data, streamed=True)


def _with_realization(operator: Any, otherargs: Any) -> Any:
    if getattr(otherargs, "realization", None) is not None:
        operator.realization = otherargs.realization
    return operator


def _apply(operator: Any, data: toast.Data, streamed: bool = False) -> None:
    """`streamed` lets observations with a loader load their data, one at a time."""
    if not operator.enabled:
        return
    log, world = Logger.get(), data.comm.comm_world
    timer = toast.timing.Timer()
    timer.start()
    log.info_rank(f"Running {operator.name}...", comm=world)
    if streamed and any(hasattr(obs, "loader") for obs in data.obs):
        operator.load_apply(data)
    else:
        operator.apply(data)
    log.info_rank(f"Finished {operator.name} in", comm=world, timer=timer)
