"""Compiled kernels are cached when the install cannot be written to and ranks start at once."""

import shutil
from pathlib import Path

from launch import mpiexec

import toast_pairdiff

SCRIPT = """
import numpy as np
from toast_pairdiff import timeline
assert timeline.__file__.startswith({site!r})
runs = timeline.GoodRuns.from_mask(np.array([True, False, True]))
for dtype in (np.float32, np.int32):
    assert runs.compact(np.arange(3, dtype=dtype)).tolist() == [0, 2]
print("compiled" * sum(timeline._gather.stats.cache_misses.values()))
"""


def test_one_rank_compiles_and_later_jobs_none(tmp_path):
    site = tmp_path / "site"
    source = Path(toast_pairdiff.__file__).parent
    shutil.copytree(source, site / source.name, ignore=shutil.ignore_patterns("__pycache__"))
    # A file in the cache folder's place blocks even root, whom permissions do not stop.
    (site / source.name / "__pycache__").touch()
    script = site / "job.py"
    script.write_text(SCRIPT.format(site=str(site)))
    env = {"XDG_CACHE_HOME": str(tmp_path / "cache"), "NUMBA_CACHE_DIR": ""}
    assert mpiexec(3, script, **env).stdout.count("compiled") == 2
    assert mpiexec(3, script, **env).stdout.count("compiled") == 0
    assert list((tmp_path / "cache").rglob("timeline._gather*.nbi"))
