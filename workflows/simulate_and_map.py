#!/usr/bin/env python3
"""Simulate a ground telescope's data and map them, one observation at a time.

    python workflows/simulate_and_map.py --config configs/base.yaml --out_dir out/base

Each observation gets atmosphere, a gain mismatch (which therefore scales the atmosphere alone),
sky and noise. It is then packed by every enabled mapmaker and freed. See docs/workflows.md.
"""

import sys
from collections.abc import Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import toast.ops

from toast_pairdiff import steps
from toast_pairdiff.simulation import CoarseAtmosphere, ObserveSchedule, ScanCMB, StreamObservations
from toast_pairdiff.workflow import (
    mapping_objects,
    mapping_parser,
    parse_job,
    run_job,
    run_main,
)

# The sky is not among them: realizations are noise realizations on one sky.
RANDOM_OPERATORS = ("observe", "perturb_noise", "atmosphere", "gain_mismatch", "noise")


def simulation_operators(pixels: Any, weights: Any) -> list[Any]:
    """The operators that fill an observation, in the order in which they run."""
    pointing = {"pixel_pointing": pixels, "stokes_weights": weights}
    operators: list[Any] = [toast.ops.DefaultNoiseModel(name="noise_model")]
    steps.setup_perturb_noise(operators)
    operators.append(CoarseAtmosphere(name="atmosphere"))
    steps.setup_gain_mismatch(operators)
    return [
        *operators,
        ScanCMB(name="cmb", **pointing),
        toast.ops.ScanHealpixMap(name="sky_map", enabled=False, **pointing),
        toast.ops.SimNoise(name="noise"),
        toast.ops.SaveHDF5(name="save", enabled=False),
    ]


def configure(argv: Sequence[str] | None = None) -> tuple[SimpleNamespace, Any, SimpleNamespace]:
    """The job, its other arguments and its run arguments."""
    parser = mapping_parser(__doc__)
    parser.add_argument(
        "--realization", type=int, help=f"Set the realization of {', '.join(RANDOM_OPERATORS)}"
    )
    mapping = mapping_objects()
    observe = ObserveSchedule(name="observe", det_data=None, det_flags=None)
    simulate = simulation_operators(mapping.pixels, mapping.weights)
    stream = StreamObservations(name="stream", simulate=simulate, operators=mapping.processing)
    main = toast.ops.Pipeline(name="main", operators=[observe, stream])
    operators = [observe, *mapping.pointing, *simulate, *mapping.processing, stream, main]
    job, args, runargs = parse_job(parser, operators, mapping.templates, argv)

    if args.realization is not None:
        set_realization(job.operators, args.realization)
    check_simulation(job.operators)
    if job.operators.atmosphere.cache_only:
        job.operators.main.operators = [job.operators.observe, job.operators.atmosphere]
    return job, args, runargs


def set_realization(operators: SimpleNamespace, realization: int) -> None:
    # TOAST packs the atmosphere's realization into 16 bits of a random key.
    if not 0 <= realization < 2**16 - 2:
        raise ValueError(f"--realization must be from 0 to {2**16 - 3}, not {realization}")
    for name in RANDOM_OPERATORS:
        getattr(operators, name).realization = realization


def check_simulation(operators: SimpleNamespace) -> None:
    """Find now what would otherwise fail, or mislead, once the simulation is under way."""
    operators.observe.selected_schedule()
    if operators.observe.hwp_angle != operators.weights.hwp_angle:
        raise ValueError(
            f"observe.hwp_angle is {operators.observe.hwp_angle!r} but weights.hwp_angle is "
            f"{operators.weights.hwp_angle!r}: set both alike, as configs/hwp/none.yaml does"
        )
    if operators.sky_map.enabled:
        for path in str(operators.sky_map.file).split(";"):
            if not Path(path).is_file():
                raise ValueError(f"sky_map.file must name a HEALPix map, but {path} is no file")
    if operators.atmosphere.cache_only:
        if not operators.atmosphere.enabled or operators.atmosphere.cache_dir is None:
            raise ValueError("atmosphere.cache_only needs the atmosphere enabled and a cache_dir")
    elif not any(operator.enabled for operator in [*operators.stream.operators, operators.save]):
        raise ValueError("nothing would come of the simulation: enable pd, dw, joint or save")


def main(world: Any, argv: Sequence[str] | None = None) -> None:
    run_job(*configure(argv), world)


if __name__ == "__main__":
    sys.exit(run_main(main))
