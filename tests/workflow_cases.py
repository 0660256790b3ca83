"""Shrunken runs of the workflows on the shipped configs. As a script, runs them all under MPI."""

import importlib.util
import sys
from pathlib import Path

import toast

ROOT = Path(__file__).parents[1]
CONFIGS = ROOT / "configs"

# Between them these use every laptop overlay.
CASES = {
    "pd": "hwp/spinning noise/nominal estimator/pd",
    "ideal": "estimator/ideal",
    "instrumental": "estimator/instrumental",
    "symmetric": "noise_only noise/perturbed estimator/symmetric estimator/joint estimator/pd",
    "dw": "noise_only noise/perturbed_pairs gain/0.1_percent estimator/dw templates",
    "no_hwp": "noise_only hwp/none gain/1_percent gain/calibrate",
}


def script(name):
    spec = importlib.util.spec_from_file_location(name, ROOT / "workflows" / f"{name}.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def config_options(overlays=""):
    return ["--config", *(str(CONFIGS / f"{name}.yaml") for name in ["base", *overlays.split()])]


def small(folder):
    """Options for three short scans, which two groups cannot share evenly, and thin air."""
    return [
        f"--observe.schedule_file={CONFIGS / 'schedule_1day.txt'}",
        f"--observe.telescope_file={folder / 'telescope.h5'}",
        "--observe.scans=[0, 8, 10]",
        "--observe.max_scan_length=Quantity('100 s')",
        "--pixels.nside=16",
        "--atmosphere.zmax=Quantity('200 m')",
        "--atmosphere.n_bandpass_freqs=4",
        f"--atmosphere.cache_dir={folder / 'atmosphere'}",
    ]


def simulate(folder, out, overlays="", *options):
    argv = [*config_options(overlays), *small(folder), "--out_dir", str(folder / out), *options]
    script("simulate_and_map").main(toast.get_world()[0], argv)


def map_saved(volume, out, *options):
    argv = [f"--load.volume={volume}", "--pixels.nside=16", f"--out_dir={out}", *options]
    script("map_saved").main(toast.get_world()[0], argv)


def save_options(volume):
    return ["--save.enable", f"--save.volume={volume}"]


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    for index, (case, overlays) in enumerate(CASES.items()):
        simulate(folder, f"mpi/{case}", overlays, f"--job_group_size={1 + index % 2}")
    saving = save_options(folder / "mpi/data")
    simulate(folder, "mpi/save", "", *saving, "--pd.disable", "--job_group_size=1")
    for size in (1, 2):
        map_saved(folder / "mpi/data", folder / f"mpi/saved{size}", f"--job_group_size={size}")
