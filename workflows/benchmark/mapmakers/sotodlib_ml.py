"""sotodlib's maximum-likelihood mapmaker, which makes CAR maps and has no HWP term."""

from pathlib import Path

import healpy as hp
import numpy as np
import sotodlib.mapmaking
import toast
from pixell import enmap
from sotodlib.toast.ops import MLMapmaker
from toast import qarray
from toast.observation import default_values as defaults

from ..jobs import Job
from . import Facts, MapMaking, iteration_facts, record_calls


def setup(data: toast.Data, job: Job, folder: Path) -> MapMaking:
    area = str(folder / "area.fits")
    enmap.write_map_geometry(area, *_geometry(data))
    mapmaker = MLMapmaker(
        name="ml",
        det_data=job.det_data,
        area=area,
        comps=data["stokes"].replace("I", "T"),
        # The operator reads no flags, and takes its view as the samples to cut.
        view=defaults.turnaround_interval,
        # The right model for independent detectors, and cheaper than the default.
        nmat_type="NmatUncorr",
        tiled=False,
        write_rhs=False,
        write_bin=False,
        write_iter_map=0,
        out_dir=str(folder),
        **job.options,
    )
    products = record_calls(sotodlib.mapmaking.MLMapmaker, "A")

    def make_map() -> Facts:
        mapmaker.apply(data)
        return {**iteration_facts(products), "map_file": "ml_sky_map.fits"}

    return make_map


def _geometry(data: toast.Data) -> tuple:
    """A box around the scans, with pixels of the HEALPix area at its middle."""
    boresight = np.concatenate([obs.shared[defaults.boresight_radec].data for obs in data.obs])
    ra, dec, _ = qarray.to_lonlat_angles(boresight)
    ra = np.unwrap(ra)
    margin = data.obs[0].telescope.focalplane.field_of_view.to_value("rad") / 2
    ra_margin = margin / np.cos(np.abs(dec).max() + margin)
    box = [[dec.min() - margin, ra.max() + ra_margin], [dec.max() + margin, ra.min() - ra_margin]]
    step = np.sqrt(hp.nside2pixarea(data["nside"]) / np.cos(dec.mean()))
    return enmap.geometry(pos=box, res=step, proj="car")
