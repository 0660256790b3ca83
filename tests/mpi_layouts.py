"""One data set, distributed in every way that TOAST allows. Run under mpiexec by test_mpi.py.

`python mpi_layouts.py FOLDER LAYOUT...` writes each layout's maps and each rank's data to FOLDER.
"""

import pickle
import sys
from pathlib import Path

import numpy as np
import simulate
import toast
from astropy import units as u
from focalplanes import disturb

from toast_pairdiff import ops

NSIDE = 32
CUT = {"D3A-150", "D3B-150", "D4A-150", "D4B-150", "D5B-150"}


def focalplane():
    """All As come before all Bs, so TOAST's default distribution parts the partners."""
    plane = simulate.focalplane(rate=10.0)
    table = plane.detector_data
    disturb(table, "D1B-150", turn_deg=5, leakage=0.05)
    table["psd_net"][3] *= 1.5
    return toast.Focalplane(table[[0, 2, 4, 6, 8, 12, 13, 11, 9, 7, 5, 3, 1]], 6 * u.deg, 10 * u.Hz)


def dataset(layout, world=None):
    """Two scans. With three groups, one has no observation."""
    comm = toast.Comm(world=world, groupsize=1 if layout == "groups" else 0)
    plane = focalplane()
    plane.detector_data["wafer"] = ["w0"] * plane.n_detectors
    key = {"by pixel": "pixel", "idle ranks": "wafer"}.get(layout)
    data = simulate.observe(plane, minutes=(2, 2, 2), hwp_rpm=37, comm=comm, detset_key=key)
    data.obs[:] = [obs for obs in data.obs if not obs.name.startswith("patch-2")]
    ops.PerturbNoise().apply(data)
    simulate.add_sky(data, pointing(), simulate.random_sky(NSIDE))
    simulate.add_noise(data)
    simulate.add_common_mode(data)
    ops.GainMismatch(dispersion=1e-4).apply(data)
    simulate.flag_at_random(data)
    for obs in data.obs:
        if "D3B-150" in obs.local_detectors:
            obs.update_local_detector_flags({"D3B-150": 2})
        if "D4A-150" in obs.local_detectors:
            obs.detdata["signal"]["D4A-150"] = np.zeros(obs.n_local_samples)
        if "D2A-150" in obs.local_detectors:  # When split by time, one rank has nothing of it.
            obs.detdata["flags"]["D2A-150"][:600] = 1
        if layout == "by time":
            obs.redistribute(1, times="times", override_sample_sets=None)
    return data


def pointing():
    return simulate.pointing(nside=NSIDE, hwp=True)


def samples(data):
    """This rank's data: {(observation, key, detector): (first sample, values)}."""
    return {
        (obs.name, key, name): (obs.local_index_offset, obs.detdata[key][name].copy())
        for obs in data.obs
        for key in obs.detdata
        for name in obs.detdata[key].detectors
    }


class OwnPixels(toast.ops.PixelsHealpix):
    """A subclass takes the general pointing path."""


def variants():
    """{name: (mapmaker, traits)}: between them, every path that communicates."""
    expander = toast.ops.PointingDetectorSimple()
    car = toast.ops.PixelsWCS(
        detector_pointing=expander,
        auto_bounds=False,
        center=(40 * u.deg, -40 * u.deg),
        resolution=(2 * u.deg, 2 * u.deg),
        dimensions=(170, 40),
        submaps=4,
    )
    own = OwnPixels(detector_pointing=expander, nside=NSIDE, nest=False)
    given = {"noise_model": "noise_model"}
    return {
        "pd": (ops.PDMapMaker, {"split_by": ["observation", "scan_direction", "time"]}),
        "ring": (ops.PDMapMaker, {"pixel_pointing": own, "output_format": "hdf5", **given}),
        "car": (ops.PDMapMaker, {"pixel_pointing": car, "gaps": "mask"}),
        "joint": (ops.JointMapMaker, {"use_unpaired": True, **given}),
    }


def state(data):
    """Everything of the user's that a mapmaker could disturb on this rank."""
    return pickle.dumps(
        [samples(data)]
        + [
            (obs.dist.process_rows, obs.local_detector_flags, sorted(obs), sorted(obs.intervals))
            + tuple((key, obs.shared[key].data.tobytes()) for key in obs.shared)
            for obs in data.obs
        ]
    )


def process(data, folder):
    """Write maps of raw and differenced data, and return what this rank holds in the end."""
    common = {"output_dir": str(folder), "tolerance": 1e-9, **pointing()}
    before = state(data)
    for name, (mapmaker, traits) in variants().items():
        mapmaker(name=name, **common | traits).apply(data)
    untouched = state(data) == before
    ops.PairDifference(keep_sum=True).apply(data)
    ops.PDMapMaker(name="differenced", **common).load_apply(data)
    records = ("pairdiff_cuts", "gain_mismatch", "noise_perturbation")
    return {
        "untouched": untouched,
        "samples": samples(data),
        "records": {obs.name: [obs[key] for key in records] for obs in data.obs},
        "psds": {
            (obs.name, name): obs["noise_model"].psd(name).value
            for obs in data.obs
            for name in obs.local_detectors
        },
    }


def errors(world, folder):
    """What this rank is told when only one rank's data are at fault."""
    messages = {}
    for layout, faulty_rank in (("partners apart", 1), ("groups", 0)):
        data = dataset(layout, world)
        if world.rank == faulty_rank:
            del data.obs[0].detdata["signal"]
        mapmaker = ops.PDMapMaker(output_dir=str(folder / "failed"), **pointing())
        for operator in (mapmaker, ops.GainMismatch(), ops.PairDifference()):
            try:
                operator.apply(data)
                messages[layout, type(operator).__name__] = "no error"
            except KeyError as error:
                messages[layout, type(operator).__name__] = str(error)
    return messages


if __name__ == "__main__":
    world, folder = toast.get_world()[0], Path(sys.argv[1])
    results = {name: process(dataset(name, world), folder / name) for name in sys.argv[2:]}
    results["errors"] = errors(world, folder)
    (folder / f"{world.rank}.pickle").write_bytes(pickle.dumps(results))
