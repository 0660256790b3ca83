"""A job that does not end well. Run under mpiexec by test_interruptions.py.

`python interrupted_job.py FOLDER HOW`, where HOW is "finish", "fail", or a signal's name. A rank
sends itself that signal as soon as the solver has written a checkpoint.
"""

import os
import signal
import sys
import threading
import time
from pathlib import Path

import simulate
import toast
from astropy import units as u

from toast_pairdiff.ops import PDMapMaker


def dataset(realization=0):
    """With no HWP and the plain preconditioner, the solve takes about a hundred iterations."""
    data = simulate.observe(simulate.focalplane(fknee=0.3), minutes=(2, 2))
    simulate.add_noise(data, realization)
    simulate.flag_at_random(data)
    return data


def mapmaker(folder, **traits):
    defaults = {"noise_model": "noise_model", "preconditioner": "jacobi", "tolerance": 1e-8}
    return PDMapMaker(
        name="pd",
        output_dir=str(folder),
        **simulate.pointing(nside=32, hwp=False) | defaults | traits,
    )


def signal_at_checkpoint(folder, number):
    """Returns an event that calls it off."""
    called_off, manifest = threading.Event(), folder / "pd_checkpoint" / "manifest.json"

    def latest():
        return manifest.read_text() if manifest.exists() else None

    at_start = latest()

    def watch():
        while not called_off.is_set():
            if latest() != at_start:
                return os.kill(os.getpid(), number)
            time.sleep(0.001)

    threading.Thread(target=watch, daemon=True).start()
    return called_off


class BrokenWeights(toast.ops.StokesWeights):
    def _exec(self, data, **kwargs):
        if data.comm.world_rank == 1:
            raise RuntimeError("the second rank lost its HWP encoder")
        super()._exec(data, **kwargs)


if __name__ == "__main__":
    folder, how = Path(sys.argv[1]), sys.argv[2]
    data, operator = dataset(), mapmaker(folder)
    if how == "fail":
        expander = operator.pixel_pointing.detector_pointing
        operator.stokes_weights = BrokenWeights(detector_pointing=expander, mode="QU")
    elif how != "finish":
        operator.checkpoint_interval = 0 * u.s
        if data.comm.world_rank == 1:
            signal_at_checkpoint(folder, getattr(signal, how))
    operator.apply(data)
