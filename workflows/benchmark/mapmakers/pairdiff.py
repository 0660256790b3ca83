"""This package's mapmakers, with their default traits unless the job says otherwise."""

from pathlib import Path

import toast
from numba.core import event

from toast_pairdiff import ops
from toast_pairdiff.simulation import sky_pointing

from ..jobs import Job
from . import Facts, MapMaking


def setup(data: toast.Data, job: Job, folder: Path) -> MapMaking:
    pixels, weights = sky_pointing(data["nside"], hwp=data["hwp"])
    mapmaker = getattr(ops, job.method)(
        name="sky",
        det_data=job.det_data,
        pixel_pointing=pixels,
        stokes_weights=weights,
        output_dir=str(folder),
        **job.options,
    )

    def make_map() -> Facts:
        with event.install_recorder("numba:compile") as compilations:
            mapmaker.apply(data)
        keys = job.det_data.split(";")
        names = [f"sky_{key}" for key in keys] if len(keys) > 1 else ["sky"]
        facts, *others = (report_facts(data[f"{name}_report"]) for name in names)
        # The keys are packed together, then solved in turn.
        for stage in ("prepare", "solve", "write"):
            facts["stages_s"][stage] += sum(other["stages_s"][stage] for other in others)
        return {**facts, "compiled": bool(compilations.buffer), "map_file": f"{names[0]}_map.fits"}

    return make_map


def report_facts(report: Facts) -> Facts:
    """What the tables need from a mapmaker's report."""
    kept = ("iterations", "converged", "n_pixels", "n_samples", "communication", "pointing_path")
    return {
        **{key: report[key] for key in kept},
        "stages_s": dict(report["seconds"]),
        "iteration_s": report["seconds"]["solve"] / max(report["iterations"], 1),
    }
