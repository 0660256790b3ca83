"""The saved results as Markdown tables. Rows whose jobs have not been run are left out."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from .cost_model import year_rows
from .jobs import ELL_BANDS, JOBS, PARTS
from .records import read_record

Result = dict[str, Any]
Results = dict[str, Result]
Row = list[str]

_PEERS = {
    "furax": "furax",
    "toast": "TOAST `MapMaker`",
    "sotodlib": "sotodlib `MLMapmaker`",
}
_OUR_RUNS = {
    "pd": "HWP",
    "pd-cold": "HWP, no compiled kernels yet",
    "pd-2threads": "HWP, 2 threads",
    "pd-2ranks": "HWP, 2 ranks",
    "pd-2keys": "HWP, two data keys",
    "pd-large": "HWP, ten scans",
    "pd-large-2threads": "HWP, ten scans, 2 threads",
    "pd-large-2ranks": "HWP, ten scans, 2 ranks",
    "pd-nohwp": "no HWP",
    "pd-nohwp-jacobi": 'no HWP, `preconditioner="jacobi"`',
}
_ESTIMATORS = {
    "ideal": "ideal (no atmosphere, true weights)",
    "pd": "`PDMapMaker`",
    "joint": "`JointMapMaker`",
    "dw": "`DWMapMaker`",
    "demodulate": "TOAST `Demodulate`, `FilterBin`",
    "filter": "TOAST `FilterBin`",
    "destripe": "TOAST `MapMaker`",
}
_STAGES = ("pack", "prepare", "solve", "write")


def summary(result: Result) -> str:
    """One line on a job that has just run."""
    parts = [f"{result['job']['name']}: {result['seconds']:.2f} s"]
    parts += [f"{stage} {seconds:.2f}" for stage, seconds in result.get("stages_s", {}).items()]
    parts += [f"again {call['seconds']:.2f} s" for call in result["later_calls"]]
    if "iteration_s" in result:
        parts.append(f"{_iterations(result)} iterations of {_iteration_ns(result):.1f} ns a sample")
    parts.append(f"{_bytes_per_pair_sample(result):.1f} bytes a pair-sample")
    parts.append(f"noise {result['noise_uk_arcmin']:.0f} µK arcmin, response {_response(result)}")
    return ", ".join(parts)


def all_tables(folder: Path) -> str:
    results = {path.stem: read_record(path) for path in sorted(folder.glob("*.json"))}
    if not results:
        raise ValueError(f"there are no results in {folder}: use the command 'run' first")
    tables = {
        "Targets": _target_rows(results),
        "Other mapmakers": _peer_rows(results),
        "PDMapMaker": _our_rows(results),
        "Communication": _communication_rows(results),
        "A day of data": _day_rows(results),
        "A year of 10,000 detectors (a model)": year_rows(results),
        "Estimators, with a HWP": _estimator_rows(results, "atmosphere-hwp"),
        "Estimators, without a HWP": _estimator_rows(results, "atmosphere-nohwp"),
    }
    machines = "; ".join(sorted({result["hardware"] for result in results.values()}))
    sections = (_markdown(title, rows) for title, rows in tables.items())
    return "\n\n".join([f"Hardware: {machines}", *filter(None, sections)])


def _markdown(title: str, rows: Iterable[Row]) -> str:
    header, *body = rows
    lines = ["| " + " | ".join(row) + " |" for row in [header, ["---"] * len(header), *body]]
    return "\n".join([f"## {title}", "", *lines]) if body else ""


def _iteration_ns(result: Result) -> float:
    """Per sample of the streams that are solved: one stream a pair if differenced, else two."""
    differenced = result["data"]["differenced"] or result["job"]["method"] == "PDMapMaker"
    samples = result["data"]["pair_samples"] * (1 if differenced else 2)
    return 1e9 * result["iteration_s"] / samples


def _iterations(result: Result) -> str:
    unconverged = "" if result.get("converged", True) else " (not converged)"
    return f"{result.get('iterations', '')}{unconverged}"


def _bytes_per_pair_sample(result: Result) -> float:
    return result["extra_bytes"] / result["data"]["pair_samples"]


def _response(result: Result) -> str:
    return f"{result['response']:.2f} ± {result['response_error']:.2f}"


def _target_rows(results: Results) -> Iterator[Row]:
    yield ["measure", "measured", "target", "met"]
    for measure, value, bound, limit in _targets(results):
        met = value >= limit if bound == "at least" else value <= limit
        yield [measure, f"{value:.3g}", f"{bound} {limit:g}", "yes" if met else "**no**"]


def _targets(results: Results) -> Iterator[tuple[str, float, str, float]]:
    def ratio(measure: str, top: str, bottom: str, field: str, bound: str, limit: float) -> list:
        if top not in results or bottom not in results:
            return []
        return [(measure, results[top][field] / results[bottom][field], bound, limit)]

    for suffix, stokes in (("", "I/Q/U"), ("-differenced", "Q/U")):
        for peer, title in _PEERS.items():
            measure = f"whole job, times faster than {title}, {stokes}"
            yield from ratio(measure, peer + suffix, "pd", "seconds", "at least", 10)
    measure = "one iteration, times faster than furax, Q/U"
    yield from ratio(measure, "furax-differenced", "pd", "iteration_s", "at least", 5)
    if {"pd-nohwp", "pd-nohwp-jacobi"} <= results.keys():
        # A preconditioner has to pay for its own set-up.
        auto, jacobi = (
            results[name]["stages_s"]["prepare"] + results[name]["stages_s"]["solve"]
            for name in ("pd-nohwp", "pd-nohwp-jacobi")
        )
        yield "no HWP: set-up and solve time over block-Jacobi's", auto / jacobi, "at most", 0.5
    for name, size in (("pd", "one scan"), ("pd-large", "ten scans")):
        if name in results:
            measure = f"peak bytes per pair-sample, {size}"
            yield measure, _bytes_per_pair_sample(results[name]), "at most", 20
        for cores in ("threads", "ranks"):
            measure = f"speed-up on 2 {cores}, {size}"
            yield from ratio(measure, name, f"{name}-2{cores}", "seconds", "at least", 1.7)
    for field, title in (("seconds", "time"), ("extra_bytes", "memory")):
        yield from ratio(f"{title} of ten scans over one", "pd-large", "pd", field, "at most", 11)


def _peer_rows(results: Results) -> Iterator[Row]:
    yield [
        *("mapmaker", "solves for", "HWP", "1 thread, s", "2 cores, s", "iterations"),
        *("ns / sample / iteration", "bytes / pair-sample", "noise, µK·arcmin", "sky response"),
    ]
    rows = [("pd", "pd-2threads", "`PDMapMaker`"), ("pd-nohwp", "", "`PDMapMaker`")]
    for suffix in ("-differenced", ""):
        rows += [(peer + suffix, f"{peer}{suffix}-2cores", title) for peer, title in _PEERS.items()]
    for name, on_two_cores, title in rows:
        if result := results.get(name):
            ours = JOBS[name].package == "pairdiff"
            yield [
                title if ours else f"{title} {result['release']}",
                "Q/U" if ours or result["data"]["differenced"] else "I/Q/U",
                "yes" if result["data"]["hwp"] else "no",
                _seconds(result),
                _seconds(results[on_two_cores]) if on_two_cores in results else "",
                _iterations(result),
                f"{_iteration_ns(result):.1f}",
                f"{_bytes_per_pair_sample(result):.0f}",
                f"{result['noise_uk_arcmin']:.0f}",
                _response(result),
            ]


def _seconds(result: Result) -> str:
    jit = f" ({result['jit_s']:.1f} JIT)" if "jit_s" in result else ""
    return f"{result['seconds']:.2f}{jit}"


def _our_rows(results: Results) -> Iterator[Row]:
    yield ["case", "total, s", *_STAGES, "second call, s", "iterations", "peak MB"]
    for name, title in _OUR_RUNS.items():
        if result := results.get(name):
            yield [
                title,
                _seconds(result),
                *(f"{result['stages_s'][stage]:.2f}" for stage in _STAGES),
                "".join(_seconds(call) for call in result["later_calls"][:1]),
                _iterations(result),
                f"{result['extra_bytes'] / 1e6:.0f}",
            ]


def _communication_rows(results: Results) -> Iterator[Row]:
    yield ["ranks", "kB / iteration", "bytes / map pixel", "messages / iteration"]
    for job in PARTS["communication"]:
        if result := results.get(job.name):
            sent = result["communication"]
            yield [
                str(job.ranks),
                f"{sent['bytes_per_iteration'] / 1e3:.0f}",
                f"{sent['bytes_per_iteration'] / result['n_pixels']:.1f}",
                f"{sent['messages_per_iteration']:.0f}",
            ]


def _day_rows(results: Results) -> Iterator[Row]:
    yield ["quantity", "value"]
    if day := results.get("day"):
        mapmaker_s = sum(day["stages_s"].values())
        yield ["data", f"{day['detectors']} detectors, {day['scans']} scans, {day['hours']:.1f} h"]
        yield ["pair-samples", f"{day['n_samples']:.3g}"]
        yield ["pixels", f"{day['n_pixels']:,}"]
        yield ["wall time, start-up and simulation included", f"{day['seconds']:.0f} s"]
        yield ["of which the mapmaker", f"{mapmaker_s:.0f} s ({mapmaker_s / day['seconds']:.0%})"]
        yield ["iterations", _iterations(day)]
        yield ["peak memory, all ranks", f"{day['peak_bytes'] / 1e9:.1f} GB"]
        error = (2 / day["degrees_of_freedom"]) ** 0.5
        yield ["χ² / dof of the map minus the input sky", f"{day['chi2']:.4f} ± {error:.4f}"]
        yield ["sky response", _response(day)]


def _estimator_rows(results: Results, data: str) -> Iterator[Row]:
    bands = [f"ℓ {low}–{high}" for low, high in ELL_BANDS]
    noise_titles = [f"noise, {band}" for band in bands]
    yield ["method", *noise_titles, "sky power kept", "time, s", "time / PD", "iterations"]
    ideal, pd = results.get(f"{data}-ideal"), results.get(f"{data}-pd")
    for name, title in _ESTIMATORS.items():
        if ideal and pd and (result := results.get(f"{data}-{name}")):
            kept = result["band_sky_kept"]
            # A filtered map's spectrum is divided by the share that is kept, noise and all.
            noise = zip(result["band_noise_k2"], kept, ideal["band_noise_k2"], strict=True)
            yield [
                title,
                *(_figure(power / share / least) for power, share, least in noise),
                ", ".join(f"{share:.0%}" for share in kept) if result["job"]["filters"] else "all",
                _seconds(result),
                f"{result['seconds'] / pd['seconds']:.1f}",
                _iterations(result),
            ]


def _figure(value: float) -> str:
    return f"{value:.3f}" if value < 10 else f"{value:,.0f}"
