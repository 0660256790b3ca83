"""Runs a job in fresh processes, scores its map and saves the result."""

import json
import os
import platform
import re
import shutil
import sys
import tempfile
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from . import launch
from .jobs import Job
from .records import read_record, write_record
from .scoring import Truth


def run_job(job: Job, root: Path, furax_python: Path | None) -> dict[str, Any]:
    python = str(furax_python) if job.package == "furax_ml" else sys.executable
    folder = root / "maps" / job.name
    runs = [_timed_run(job, root, folder, python) for _ in range(job.repeats)]
    runs.sort(key=lambda run: run["seconds"])
    description = read_record(root / "data" / job.data / "description.json")
    truth = Truth(root / "data" / job.data, description["nside"])
    qu = truth.read(folder / runs[0]["map_file"])
    noiseless = None
    if job.filters:
        sky_folder = folder / "sky_alone"
        sky_run = _run(replace(job, det_data="sky"), root, sky_folder, python)
        noiseless = truth.read(sky_folder / sky_run["map_file"])
    result = {
        **runs[len(runs) // 2],
        **truth.score(qu, noiseless),
        **(truth.band_scores(qu, noiseless) if description["atmosphere"] else {}),
        "all_seconds": [run["seconds"] for run in runs],
        "job": asdict(job),
        "data": description,
        "hardware": hardware(),
    }
    write_record(root / "results" / f"{job.name}.json", result)
    return result


def hardware() -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    memory_gb = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 1e9
    cores = len(os.sched_getaffinity(0))
    return f"{model[1] if model else platform.machine()}, {cores} cores, {memory_gb:.0f} GB"


def _timed_run(job: Job, root: Path, folder: Path, python: str) -> dict[str, Any]:
    if job.cold:
        with tempfile.TemporaryDirectory() as empty:
            return _run(job, root, folder, python, NUMBA_CACHE_DIR=empty)
    run = _run(job, root, folder, python)
    # A run that added kernels to its cache on disk was the warm-up.
    return _run(job, root, folder, python) if run.get("compiled") else run


def _run(job: Job, root: Path, folder: Path, python: str, **variables: str) -> dict[str, Any]:
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    arguments = [json.dumps(asdict(job)), str(root / "data" / job.data), str(folder)]
    command = [python, "-m", f"{__package__}.worker", *arguments]
    log = folder / "log.txt"
    jax = {
        "JAX_PLATFORMS": "cpu",
        "JAX_ENABLE_X64": "1",
        "JAX_COMPILATION_CACHE_DIR": str(root / "cache"),
    }
    launch.finish(launch.start(command, job.ranks, job.threads, log, **jax, **variables), log)
    return read_record(folder / "timing.json")
