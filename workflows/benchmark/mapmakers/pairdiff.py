"""This package's mapmakers, with their default traits unless the job says otherwise."""

from pathlib import Path

import toast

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
        mapmaker.apply(data)
        first_key, *other_keys = job.det_data.split(";")
        return {
            **report_facts(data["sky_report"]),
            "map_file": f"sky_{first_key}_map.fits" if other_keys else "sky_map.fits",
        }

    return make_map


def report_facts(report: Facts) -> Facts:
    """What the tables need from a mapmaker's report."""
    kept = ("iterations", "converged", "n_pixels", "n_samples", "communication", "pointing_path")
    return {
        **{key: report[key] for key in kept},
        "stages_s": report["seconds"],
        "iteration_s": report["seconds"]["solve"] / max(report["iterations"], 1),
    }
