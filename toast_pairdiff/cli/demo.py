"""`toast-pairdiff demo`: simulate two scans through the atmosphere, map them and draw them."""

import argparse
import time
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import healpy as hp
import numpy as np
import toast
import toast.ops
from astropy import units as u
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits
from toast.schedule import GroundScan, GroundSchedule

from ..analysis import draw_map, find_patch, read_map
from ..guard import abort_on_error
from ..ops import PDMapMaker, PerturbNoise
from ..parallel import together
from ..simulation import CoarseAtmosphere, ObserveSchedule, ScanCMB, sky_pointing, so_telescope


@dataclass(frozen=True)
class Size:
    """`noise_scale` multiplies the NET, so that minutes of data have the depth of a survey."""

    thin: int
    scan_minutes: float
    nside: int
    noise_scale: float


FULL = Size(thin=12, scan_minutes=15, nside=128, noise_scale=1 / 200)
QUICK = Size(thin=64, scan_minutes=4, nside=32, noise_scale=1 / 2000)
_NOISE_SCATTER = 0.1
_MICROKELVIN = 1e6


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", type=Path, default=Path("out/demo"), help="output folder (default: %(default)s)"
    )
    parser.add_argument(
        "--quick", action="store_true", help="a tiny simulation, to check an installation"
    )


def run(args: argparse.Namespace) -> int:
    world, _, rank = toast.get_world()
    size = QUICK if args.quick else FULL
    started = time.monotonic()

    def say(message: str) -> None:
        if rank == 0:
            print(f"[{time.monotonic() - started:3.0f} s] {message}", flush=True)

    # On so little data, the threads of TOAST would mostly wait for each other.
    with abort_on_error(world), threadpool_limits(1):
        with together(world):
            args.out.mkdir(parents=True, exist_ok=True)
        pixels, weights = sky_pointing(size.nside)
        sky = ScanCMB(pixel_pointing=pixels, stokes_weights=weights)
        if rank == 0:
            _write_input(sky.sky(), args.out / "input_map.fits")
        say("Simulating two scans: atmosphere, CMB and 1/f noise")
        data = _simulate(world, size, sky)
        say("Mapping the pair differences (the first run also compiles the kernels)")
        PDMapMaker(
            name="pd", pixel_pointing=pixels, stokes_weights=weights, output_dir=str(args.out)
        ).apply(data)
        say("Binning the same data with stock TOAST")
        _bin(data, pixels, weights, args.out / "binned_map.fits")
        if rank == 0:
            maps = _read_maps(args.out)
            _draw(maps, size).savefig(args.out / "demo.png", dpi=110)
            for title, qu in maps.items():
                say(f"{title}: {_rms(qu):.3g} µK rms in Q and U")
            say(f"The maps are in {args.out}; look at {args.out / 'demo.png'}")
        converged = data["pd_report"]["converged"]
        data.clear()
    return 0 if converged else 1


def _schedule(scan_minutes: float) -> GroundSchedule:
    """One field at declination -40 degrees, as it rises and sets through 50 degrees elevation."""
    rises = datetime(2025, 9, 1, 4, 0, tzinfo=UTC)
    sets = rises + timedelta(hours=5, minutes=44)
    half = timedelta(minutes=scan_minutes / 2)
    scans = [
        GroundScan(name, middle - half, middle + half, 0 * u.deg, *azimuths * u.deg, 50 * u.deg)
        for name, middle, azimuths in (("rising", rises, (117, 134)), ("setting", sets, (226, 243)))
    ]
    return GroundSchedule(scans)


def _simulate(world: Any, size: Size, sky: ScanCMB) -> toast.Data:
    telescope = so_telescope(wafers="w25", thin=size.thin)
    telescope.focalplane.detector_data["psd_net"] *= size.noise_scale
    schedule = _schedule(size.scan_minutes)
    ranks = 1 if world is None else world.size
    groups = len(schedule.scans) if ranks % len(schedule.scans) == 0 else 1
    data = toast.Data(comm=toast.Comm(world=world, groupsize=ranks // groups))
    for operator in (
        ObserveSchedule(telescope=telescope, schedule=schedule),
        toast.ops.DefaultNoiseModel(),
        PerturbNoise(scatter=_NOISE_SCATTER),
        # The central wafer needs less sky than the whole focal plane's 36 degrees.
        CoarseAtmosphere(field_of_view=15 * u.deg),
        sky,
        toast.ops.SimNoise(),
    ):
        operator.apply(data)
    return data


def _write_input(sky: np.ndarray, path: Path) -> None:
    hp.write_map(
        path,
        sky,
        nest=True,
        coord="C",
        dtype=np.float32,
        column_names=["I_STOKES", "Q_STOKES", "U_STOKES"],
        column_units="K",
        extra_header=[("POLCCONV", "COSMO")],
        overwrite=True,
    )


def _bin(data: toast.Data, pixels: Any, weights: Any, path: Path) -> None:
    """TOAST's I, Q, U map with inverse-variance detector weights, and no filter or destriping."""
    shared = {"pixel_pointing": pixels, "stokes_weights": weights, "pixel_dist": "binned_dist"}
    covariance = toast.ops.CovarianceAndHits(save_pointing=True, rcond_threshold=1e-3, **shared)
    covariance.apply(data)
    binner = toast.ops.BinMap(covariance=covariance.covariance, full_pointing=True, **shared)
    binner.apply(data)
    data[binner.binned].write(str(path))


def _read_maps(folder: Path) -> dict[str, np.ndarray]:
    """Q and U in µK by title, as the files have them, and NaN outside the well-observed patch."""
    hits = read_map(folder / "pd_hits.fits").values[0]
    sky, solved, binned = (
        np.where(hits > 0.1 * hits.max(), read_map(folder / name).values[-2:], np.nan)
        * _MICROKELVIN
        for name in ("input_map.fits", "pd_map.fits", "binned_map.fits")
    )
    return {
        "Input sky": sky,
        "Pair-differenced map": solved,
        "Residual": solved - sky,
        "Stock TOAST binned map": binned,
    }


def _rms(qu: np.ndarray) -> float:
    return float(np.sqrt(np.nanmean(qu**2)))


def _draw(maps: dict[str, np.ndarray], size: Size) -> Figure:
    sky, *_, binned = maps.values()
    patch = find_patch(np.isfinite(sky[0]))
    height = 1.8 + 6.4 * patch.height_over_width
    figure = Figure(figsize=(17, height), layout="constrained")
    figure.suptitle(
        "Two scans of an SO-like SAT with a half-wave plate, under 20 K of atmosphere. Detector "
        f"noise is 1/{1 / size.noise_scale:.0f} of nominal and varies by {_NOISE_SCATTER:.0%}.\n"
        "The first three columns share a colour scale. Binning weights the partners unequally, "
        "so the atmosphere leaks into Q and U."
    )
    axes = figure.subplots(2, len(maps), sharex=True, sharey=True)
    for column, (title, qu) in enumerate(maps.items()):
        # The median, because the binned map's edges would hide its middle.
        limit = 5 * float(np.nanmedian(np.abs(binned if qu is binned else sky)))
        for row, stokes in enumerate("QU"):
            draw_map(
                axes[row, column],
                qu[row],
                patch=patch,
                limits=(-limit, limit),
                title=f"{title}, {stokes}\n{_rms(qu[row]):,.2f} µK rms",
                label=f"{stokes} [µK]",
            )
            axes[row, column].label_outer()
    return figure
