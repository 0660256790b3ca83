#!/usr/bin/env python3
"""Map observations that TOAST's SaveHDF5 wrote, reading one at a time.

    python workflows/map_saved.py --load.volume DATA_FOLDER --pixels.nside 128 --out_dir out/maps

For data without a half-wave plate, add --weights.hwp_angle None. See docs/workflows.md.
"""

import sys
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import toast.ops

from toast_pairdiff.workflow import (
    StreamHDF5,
    mapping_objects,
    mapping_parser,
    parse_job,
    run_job,
    run_main,
)


def configure(argv: Sequence[str] | None = None) -> tuple[SimpleNamespace, Any, SimpleNamespace]:
    """The job, its other arguments and its run arguments."""
    mapping = mapping_objects()
    load = StreamHDF5(name="load", operators=mapping.processing)
    main = toast.ops.Pipeline(name="main", operators=[load])
    operators = [*mapping.pointing, *mapping.processing, load, main]
    job, args, runargs = parse_job(mapping_parser(__doc__), operators, mapping.templates, argv)
    if not any(operator.enabled for operator in job.operators.load.operators):
        raise ValueError("nothing would come of the data: enable pd, dw or joint")
    return job, args, runargs


def main(world: Any, argv: Sequence[str] | None = None) -> None:
    run_job(*configure(argv), world)


if __name__ == "__main__":
    sys.exit(run_main(main))
