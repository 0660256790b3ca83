"""A day of sky and 1/f noise, simulated and mapped by the ordinary workflow on 2 ranks."""

import json
import shutil
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import healpy as hp
import numpy as np
import psutil

from toast_pairdiff.simulation import cmb_map, read_schedule, so_telescope

from . import launch
from .mapmakers.pairdiff import report_facts
from .memory import memory_bytes
from .records import write_record
from .runner import hardware

_RANKS = 2


def run_day(schedule: Path, thin: int, nside: int, root: Path) -> str:
    """Run the day, save its result, and return a line about it."""
    scans = read_schedule(schedule).scans
    folder, record = root / "maps" / "day", root / "results" / "day.json"
    record.unlink(missing_ok=True)
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    command = [
        *(sys.executable, "workflows/simulate_and_map.py", "--out_dir", str(folder)),
        *("--observe.schedule_file", str(schedule), "--observe.so_thin", str(thin)),
        *("--pixels.nside", str(nside), "--atmosphere.disable", "--pd.enable"),
    ]
    log = folder / "log.txt"
    start = time.perf_counter()
    process = launch.start(command, _RANKS, 1, log)
    peak_bytes = _watch_memory(process)
    seconds = time.perf_counter() - start
    launch.finish(process, log)
    result = {
        **report_facts(json.loads((folder / "pd_report.json").read_text())),
        **_compare_with_sky(folder, nside),
        "seconds": seconds,
        "peak_bytes": peak_bytes,
        "detectors": len(so_telescope(thin=thin).focalplane.detectors),
        "scans": len(scans),
        "hours": sum((scan.stop - scan.start).total_seconds() for scan in scans) / 3600,
        "hardware": hardware(),
    }
    write_record(record, result)
    return f"day: {seconds:.0f} s, {peak_bytes / 1e9:.1f} GB, χ²/dof {result['chi2']:.4f}"


def _watch_memory(process: subprocess.Popen[bytes]) -> int:
    """Wait for the end, and return the sum of the peaks that the kernel kept for each rank."""
    peaks: dict[int, int] = {}
    launcher = psutil.Process(process.pid)
    while process.poll() is None:
        # A process may end at any moment.
        with suppress(psutil.Error, OSError, LookupError):
            for child in launcher.children(recursive=True):
                peaks[child.pid] = memory_bytes("VmHWM", child.pid)
        time.sleep(0.25)
    return sum(peaks.values())


def _compare_with_sky(folder: Path, nside: int) -> dict[str, float]:
    """χ² of the map minus the input sky, and the map's slope against it, weighted by `invcov`."""
    qu, invcov = (
        np.array(hp.read_map(folder / f"pd_{product}.fits", field=None, nest=True), dtype=float)
        for product in ("map", "invcov")
    )
    solved = invcov[0] > 0
    qu, sky = qu[:, solved], cmb_map(nside)[1:, solved]
    weight = invcov[:, solved][[[0, 1], [1, 2]], :]

    def product(left: np.ndarray, right: np.ndarray) -> float:
        return float(np.einsum("ip,ijp,jp->", left, weight, right))

    return {
        "chi2": product(qu - sky, qu - sky) / qu.size,
        "degrees_of_freedom": qu.size,
        "response": product(qu, sky) / product(sky, sky),
        "response_error": product(sky, sky) ** -0.5,
    }
