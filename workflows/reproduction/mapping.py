"""Run a case's estimator on the simulated data, and collect its products."""

import time
from typing import Any

import healpy as hp
import numpy as np
import toast

from toast_pairdiff import ops, parallel
from toast_pairdiff.simulation import sky_pointing

from .cases import Case
from .scales import Survey
from .simulation import TRUE_MODEL, Simulation
from .store import NoiseMap

_NAME = "noise"


def make_map(simulation: Simulation, case: Case, survey: Survey) -> NoiseMap | None:
    """The map on the first rank, and None on the others."""
    data = simulation.data
    world = data.comm.comm_world
    start = time.process_time()
    for operator in _operators(case, survey):
        operator.apply(data)
    cpu_seconds = float(parallel.total(world, time.process_time() - start)[0])
    report = data[f"{_NAME}_report"]
    parts = parallel.gather(world, _local_products(data))
    nets = parallel.gather(world, simulation.pair_nets())
    for key in [key for key in data if key.startswith(f"{_NAME}_")]:
        del data[key]
    if parallel.rank(world) != 0:
        return None
    nested, hits, sky, cov = (np.concatenate(part, axis=-1) for part in zip(*parts, strict=True))
    # Ranks hold copies of the pixels that they share.
    pixels, first = np.unique(hp.nest2ring(survey.nside, nested), return_index=True)
    run = {key: report[key] for key in ("converged", "iterations", "n_samples")}
    return NoiseMap(
        nside=survey.nside,
        pixels=pixels,
        qu=sky[-2:, first].astype(np.float32),
        hits=hits[0, first],
        cov=cov[: 0 if case.survey == "season" else None, first],
        pair_nets=np.concatenate(nets, axis=-1),
        run=run | {"cuts": len(report["cuts"]), "cpu_seconds": cpu_seconds},
    )


def _operators(case: Case, survey: Survey) -> list[toast.ops.Operator]:
    pixels, weights = sky_pointing(survey.nside, hwp=case.hwp)
    common: dict[str, Any] = {
        "name": _NAME,
        "pixel_pointing": pixels,
        "stokes_weights": weights,
        "lagmax": survey.lagmax,
        "tolerance": survey.tolerance,
        # Fitted weights do so by default. All must, or they differ on the largest scales.
        "marginalize_offset": True,
        "iter_max": 3000,
        "output_dir": None,
    }
    match case.estimator:
        case "ideal" | "dw_instrumental":
            return [ops.DWMapMaker(noise_model=TRUE_MODEL, **common)]
        case "pd":
            return [ops.PDMapMaker(**common)]
        case "pd_instrumental":
            return [ops.PDMapMaker(noise_model=TRUE_MODEL, **common)]
        case "pd_calibrated":
            return [ops.CalibratePairs(), ops.PDMapMaker(**common)]
        case "dw_fitted":
            return [ops.DWMapMaker(**common)]
        case "dw_symmetric":
            return [
                ops.FitNoise(out_model="fitted"),
                ops.SymmetricWeights(noise_model="fitted", out_model="symmetric"),
                ops.DWMapMaker(noise_model="symmetric", **common),
            ]
        case "joint":
            return [ops.JointMapMaker(**common)]


def _local_products(data: toast.Data) -> list[np.ndarray]:
    """This rank's solved pixels (NESTED), and their hits, map and covariance."""
    products = [data[f"{_NAME}_{kind}"] for kind in ("hits", "map", "cov")]
    layout = products[0].distribution
    submaps = np.array([] if layout.local_submaps is None else layout.local_submaps, dtype=int)
    pixels = (submaps[:, None] * layout.n_pix_submap + np.arange(layout.n_pix_submap)).ravel()
    values = [np.reshape(product.data, (pixels.size, product.n_value)).T for product in products]
    solved = values[0][0] > 0
    return [array[..., solved] for array in (pixels, *values)]
