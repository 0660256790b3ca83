"""TOAST's own mapmakers. They are given the instrument's noise model, and fit nothing."""

from pathlib import Path

import toast
import toast.ops
import toast.templates
from astropy import units as u
from toast.ops.mapmaker_solve import SolverLHS

from toast_pairdiff.simulation import sky_pointing

from ..jobs import Job
from . import Facts, MapMaking, iteration_facts, record_calls

_ITER_MAX = 1000


def setup(data: toast.Data, job: Job, folder: Path) -> MapMaking:
    pixels, weights = sky_pointing(data["nside"], hwp=data["hwp"], mode=data["stokes"])
    binning = toast.ops.BinMap(pixel_pointing=pixels, stokes_weights=weights, full_pointing=True)
    method = {"destripe": _destripe, "filter_bin": _filter_bin, "demodulate": _demodulate}
    return lambda: method[job.method](data, binning, job, folder)


def _destripe(data: toast.Data, binning: toast.ops.BinMap, job: Job, folder: Path) -> Facts:
    offsets = toast.templates.Offset(
        step_time=1.0 * u.s,
        noise_model=binning.noise_model,
        use_noise_prior=True,
        # A wider preconditioner fails where turnarounds are flagged.
        precond_width=1,
    )
    products = record_calls(SolverLHS, "apply")
    toast.ops.MapMaker(
        name="sky",
        det_data=job.det_data,
        binning=binning,
        template_matrix=toast.ops.TemplateMatrix(templates=[offsets]),
        # The default convergence, 1e-12, is on the squared residual: the same as our 1e-6.
        iter_max=_ITER_MAX,
        solve_rcond_threshold=1e-3,
        map_rcond_threshold=1e-3,
        write_binmap=False,
        output_dir=str(folder),
    ).apply(data)
    # The first product gives the initial residual.
    return {**iteration_facts(products[1:]), "map_file": "sky_map.fits"}


def _filter_bin(data: toast.Data, binning: toast.ops.BinMap, job: Job, folder: Path) -> Facts:
    toast.ops.FilterBin(
        name="sky",
        det_data=job.det_data,
        binning=binning,
        hwp_angle=None,
        output_dir=str(folder),
        **job.options,
    ).apply(data)
    return {"map_file": "sky_filtered_map.fits"}


def _demodulate(data: toast.Data, binning: toast.ops.BinMap, job: Job, folder: Path) -> Facts:
    demodulated = toast.ops.Demodulate(
        det_data=job.det_data, stokes_weights=binning.stokes_weights, mode="QU"
    ).apply(data)
    binning.stokes_weights = toast.ops.StokesWeightsDemod(mode="QU")
    return _filter_bin(demodulated, binning, job, folder)
