"""`toast-pairdiff forecast`: sigma(r) from noise, and what pair differencing costs in variance."""

import argparse
import json
import math
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from .. import analysis
from ..analysis.maps import SkyMap
from ..analysis.noise_tables import NoiseSpectra, read_noise_levels, read_noise_spectra
from ..analysis.units import conversion, parse_unit
from . import warn

Result = tuple[dict[str, Any], list[str]]
# White noise is evaluated in the bins that `spectra` uses by default.
_WHITE_BIN_WIDTH = 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("sigma(r)").add_argument
    add(
        "spectra",
        nargs="*",
        type=Path,
        metavar="SPECTRA",
        help="noise spectra, with the columns ell and BB; one table per realization",
    )
    add("--depth", type=float, metavar="UK_ARCMIN", help="white noise in Q and U, for no SPECTRA")
    add("--f-sky", type=float, help="sky fraction (default: that of the spectra's mask)")
    add("--ell-min", type=float, default=30, help="lowest bin centre (default: %(default)s)")
    add("--ell-max", type=float, default=500, help="highest bin centre (default: %(default)s)")
    add("--bin-width", type=float, help="multipoles in a bin (default: that of the spectra)")
    add("--fwhm-arcmin", type=float, default=0.0, help="Gaussian beam (default: none)")
    add("--unit", help="unit of BB, such as uK2, if the tables state none")
    add("--theory", type=Path, metavar="FILE", help="your table of ell, BB_lensing and BB_tensor")
    add("--theory-unit", metavar="UNIT", help="unit of that table, if it states none")
    add = parser.add_argument_group("excess variance of pair differencing").add_argument
    add(
        "--noise-levels",
        type=Path,
        metavar="FILE",
        help="table of white levels, with the columns net_a and net_b, or pair and net",
    )
    add("--scatter", type=float, help="relative scatter of the noise levels; 0.1 is 10%%")
    add("--cov", type=Path, metavar="FILE", help="give statistics of this covariance's blocks")
    add("--reference", type=Path, metavar="FILE", help="give the excess of --cov over this one")
    parser.add_argument("--json", action="store_true", help="print JSON instead of text")


def run(args: argparse.Namespace) -> int:
    if args.reference and not args.cov:
        raise ValueError("--reference needs --cov")
    results = []
    if args.spectra or args.depth is not None:
        results.append(_sigma_r(args))
    if args.noise_levels:
        results.append(_noise_levels(args.noise_levels))
    if args.scatter is not None:
        results.append(_scatter(args.scatter))
    if args.cov:
        results.append(_covariance(args.cov, args.reference))
    if not results:
        raise ValueError("give noise spectra, --depth, --noise-levels, --scatter or --cov")
    if args.json:
        merged = {key: value for values, _ in results for key, value in values.items()}
        print(json.dumps({"format": "toast_pairdiff.forecast", "version": 1, **merged}, indent=2))
    else:
        print("\n\n".join("\n".join(lines) for _, lines in results))
    return 0


def _sigma_r(args: argparse.Namespace) -> Result:
    noise = _noise(args)
    f_sky = noise.stated("f_sky") if args.f_sky is None else args.f_sky
    if f_sky is None:
        raise ValueError("give --f-sky: the input does not state one sky fraction")
    kept = (noise.ell >= args.ell_min) & (noise.ell <= args.ell_max)
    if not kept.any():
        raise ValueError(f"no bin has its centre from ell = {args.ell_min:g} to {args.ell_max:g}")
    ell = noise.ell[kept]
    forecast = analysis.forecast_sigma_r(
        ell,
        noise.bb_k2[:, kept],
        f_sky=f_sky,
        bin_width=noise.stated("bin_width") if args.bin_width is None else args.bin_width,
        fwhm_arcmin=args.fwhm_arcmin,
        theory=analysis.read_theory(args.theory, args.theory_unit),
    )
    lines = [f"sigma(r) = {forecast.sigma_r:.4g}"]
    if forecast.n_realizations > 1:
        lines.append(
            f"from {forecast.low:.4g} to {forecast.high:.4g} for the mean noise -/+ one standard "
            f"deviation over {forecast.n_realizations} realizations"
        )
    lines.append(f"f_sky = {f_sky:.4g}; {len(ell)} bins with centres {ell[0]:g} to {ell[-1]:g}")
    values = {key: None if math.isnan(value) else value for key, value in asdict(forecast).items()}
    return {**values, "f_sky": f_sky, "ell_min": ell[0], "ell_max": ell[-1]}, lines


def _noise(args: argparse.Namespace) -> NoiseSpectra:
    if args.depth is None:
        noise = read_noise_spectra(args.spectra, args.unit)
        for path, meta in zip(args.spectra, noise.metadata, strict=True):
            if meta.get("unconverged"):
                warn(f"{path} comes from a map that did NOT CONVERGE")
            if meta.get("cross"):
                warn(f"{path} holds cross-spectra, which lack the noise that maps do not share")
        return noise
    if args.spectra:
        raise ValueError("give noise spectra or --depth, not both")
    width = _WHITE_BIN_WIDTH if args.bin_width is None else args.bin_width
    if not (width >= 1 and math.isfinite(args.ell_max)):
        raise ValueError("--bin-width must be at least 1, and --ell-max finite")
    ell = np.arange(2 + (width - 1) / 2, args.ell_max + 1, width)
    power = np.full((1, len(ell)), analysis.white_noise_k2(args.depth))
    return NoiseSpectra(ell, power, [{"bin_width": width}])


def _noise_levels(path: Path) -> Result:
    net_a, net_b = read_noise_levels(path)
    excess = analysis.pair_excess_variance(net_a, net_b)
    mean, worst = float(excess.mean()), float(excess.max())
    together = analysis.array_excess_variance(net_a, net_b)
    values = {"n_pairs": len(excess), "mean": mean, "worst": worst, "equal_coverage": together}
    return {"excess_from_levels": values}, [
        f"Excess variance of pair differencing over the ideal estimator, {len(excess)} pairs:",
        f"  mean over pairs                       {100 * mean:.4g}%",
        f"  in a pixel that all observe equally   {100 * together:.4g}%",
        f"  worst pair                            {100 * worst:.4g}%",
    ]


def _scatter(scatter: float) -> Result:
    excess = analysis.expected_excess_variance(scatter)
    return {"excess_from_scatter": excess}, [
        f"Expected excess variance of a pair at {100 * scatter:g}% scatter: {100 * excess:.4g}%"
    ]


def _covariance(path: Path, reference_path: Path | None) -> Result:
    cov = _read_covariance(path)
    if reference_path is None:
        key, heading = "covariance_blocks", "Covariance blocks over the best pixel's variance in I:"
        quantities = analysis.covariance_blocks(cov.values)
    else:
        key, heading = "excess_per_pixel", "Relative excess variance per pixel (0.01 is 1%):"
        reference = _in_unit_of(cov, _read_covariance(reference_path))
        quantities = analysis.excess_variance(cov.values, reference)
    table = analysis.pixel_statistics(quantities)
    rows = {
        name: dict(zip(table.colnames[1:], row, strict=True))
        for name, *row in table.as_array().tolist()
    }
    for name in table.colnames[2:]:
        table[name].format = ".4g"
    return {key: rows}, [heading, *table.pformat(max_lines=-1, max_width=-1)]


def _read_covariance(path: Path) -> SkyMap:
    sky = analysis.read_map(path)
    if "invcov" in path.name:
        raise ValueError(f"{path} is named as an inverse covariance: give the covariance")
    diagonal = {3: [0, 2], 6: [0, 3, 5]}.get(len(sky.values))
    if diagonal is None or np.any(sky.values[diagonal] < 0):
        raise ValueError(f"{path} is not the covariance of a Q/U or I/Q/U map")
    return sky


def _in_unit_of(cov: SkyMap, reference: SkyMap) -> np.ndarray:
    if cov.frame and reference.frame and cov.frame != reference.frame:
        raise ValueError(f"{cov.path} and {reference.path} differ in coordinates")
    if cov.wcs and reference.wcs and not cov.wcs.wcs.compare(reference.wcs.wcs, cmp=1):
        raise ValueError(f"{cov.path} and {reference.path} differ in pixelization")
    if cov.unit == reference.unit:
        return reference.values
    if (unit := parse_unit(cov.unit)) is None:
        raise ValueError(f"{cov.path} and {reference.path} do not state comparable units")
    return reference.values * conversion(reference.unit, unit, str(reference.path))
