"""The JSON report of a solve, and what is said of it in the log."""

from collections import Counter
from dataclasses import asdict
from typing import Any

from toast.utils import Logger

from ... import __version__, parallel
from ...parallel import Comm
from ...solver.solve import Settings, Solution
from ..streams.units import Cut
from .selection import Packed

FORMAT, VERSION = "toast_pairdiff.report", 1
_MAX_FITS, _MAX_SPECTRA = 200_000, 12


def describe_input(packed: list[Packed], comm: Comm) -> dict[str, Any]:
    """Counts and warnings on all ranks, and the noise fits on rank 0. Collective."""
    fits = [fit for item in packed for fit in item.fits]
    samples = sum(item.block.runs.n_samples * len(item.block.streams) for item in packed)
    n_blocks, n_samples, n_fits = map(int, parallel.total(comm, [len(packed), samples, len(fits)]))
    counts = Counter(warning for item in packed for warning in item.warnings)
    counts = sum(parallel.allgather(comm, counts), Counter())
    parts = parallel.gather(comm, fits[: _MAX_FITS // parallel.size(comm)])
    fits = sorted(
        (fit for part in parts for fit in part), key=lambda f: (f["observation"], f["stream"])
    )
    plotted = {id(fit) for fit in [fit for fit in fits if "spectrum" in fit][:_MAX_SPECTRA]}
    return {
        "n_samples": n_samples,
        "n_pair_scans": n_blocks,
        "warnings": [f"{n} of {n_blocks} pair-scans {text}." for text, n in sorted(counts.items())],
        "n_noise_fits": n_fits,
        "noise_fits": [
            {k: v for k, v in fit.items() if k != "spectrum" or id(fit) in plotted} for fit in fits
        ],
    }


def describe_solution(
    name: str, estimator: str, solution: Solution, settings: Settings
) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "version": VERSION,
        "toast_pairdiff": __version__,
        "name": name,
        "estimator": estimator,
        "converged": bool(solution.converged),
        "iterations": len(solution.residuals),
        "residual": solution.residual,
        "tolerance": settings.tolerance,
        "iter_max": settings.iter_max,
        "resumed_at_iteration": solution.resumed_at,
        "gaps": "marginalize" if settings.marginalize else "mask",
        "rcond_threshold": settings.rcond_threshold,
        "n_pixels": solution.coverage.n_pixels,
        "n_pixels_cut": solution.coverage.n_pixels_cut,
        "seconds": dict(solution.seconds),
        "communication": solution.communication,
        "residuals": solution.residuals,
    }


def describe_cuts(cuts: list[Cut]) -> list[dict[str, Any]]:
    return [asdict(cut) | {"detectors": list(cut.detectors)} for cut in cuts]


def summarize_cuts(cuts: list[Cut]) -> str:
    examples = {cut.reason: cut for cut in reversed(cuts)}
    common = [examples[reason] for reason, _ in Counter(c.reason for c in cuts).most_common(3)]
    return "; ".join(f"{'/'.join(c.detectors)} in {c.observation}: {c.reason}" for c in common)


def not_converged(report: dict[str, Any]) -> str:
    stalled = report["iterations"] < report["iter_max"]
    return (
        f"THE SOLVER DID NOT CONVERGE: the residual is {report['residual']:.2e} after "
        f"{report['iterations']} iterations, above the tolerance of {report['tolerance']:.2e}. "
        "The map may be wrong. "
        + ("Rounding error stalled it: raise tolerance." if stalled else "Raise iter_max.")
    )


def log_outcome(report: dict[str, Any]) -> None:
    log, name = Logger.get(), report["name"]
    for warning in report["warnings"]:
        log.warning(f"{name}: {warning}")
    if report["converged"]:
        log.info(
            f"{name}: converged in {report['iterations']} iterations, on {report['n_pixels']} "
            f"pixels; {report['n_pixels_cut']} more were cut"
        )
