"""The map's pixelization: HEALPix, which the solver always numbers NESTED, or WCS."""

from dataclasses import dataclass
from typing import Any

import healpy
import numpy as np
import toast
from toast.observation import default_values as defaults

from ... import parallel

_MAX_PIXELS = 2**31 - 1
_WCS_FRAMES = {"EQU": "C", "GAL": "G", "ECL": "E"}


@dataclass(frozen=True, eq=False)
class Grid:
    """`coordinates` is HEALPix's letter for the frame; empty if it is none of those."""

    n_pix: int
    n_submap: int
    coordinates: str
    nside: int = 0
    nest: bool = True
    wcs: Any = None
    shape: tuple[int, int] = (0, 0)

    def to_solver(self, pixels: np.ndarray) -> np.ndarray:
        return pixels if self.nest else healpy.ring2nest(self.nside, pixels)

    def from_solver(self, pixels: np.ndarray) -> np.ndarray:
        return pixels if self.nest or not pixels.size else healpy.nest2ring(self.nside, pixels)

    def coarsen(self, pixels: np.ndarray, level: int) -> np.ndarray:
        if self.wcs is None:
            return pixels >> (2 * level)
        row, column = np.divmod(pixels, self.shape[1])
        return (row >> level) * self.shape[1] + (column >> level)


def healpix_grid(op: Any) -> Grid:
    n_submap = (op.nside // min(op.nside, getattr(op, "nside_submap", 16))) ** 2
    nest = bool(getattr(op, "nest", True))
    return _checked(Grid(12 * op.nside**2, n_submap, _coordinates(op), op.nside, nest))


def wcs_grid(op: Any, data: toast.Data) -> Grid:
    """Let the operator settle its projection. With `auto_bounds`, all ranks must call this."""
    if op.auto_bounds and op.fits_header is None and not op._done_auto:
        # A lone observation in a view is what load_exec passes, unequally often to the groups.
        streamed = data._view and len(data.obs) == 1
        with parallel.together(data.comm.comm_group):
            if streamed or data.comm.ngroups > 1:
                raise ValueError(
                    f"{op.name} can find its bounds only with all observations in one process "
                    "group. Set auto_bounds=False and give the bounds, or the centre."
                )
    empty = toast.Data(comm=data.comm, view=True)
    quats, pixels = op.detector_pointing.quats, op.pixels
    if op.auto_bounds and op.fits_header is None and not op._done_auto:
        empty.obs = list(data.obs)
    op.detector_pointing.quats, op.pixels = "pairdiff_quats", "pairdiff_pixels"
    try:
        op.exec(empty, detectors=[])
    finally:
        toast.ops.Delete(detdata=[op.detector_pointing.quats, op.pixels]).apply(empty)
        op.detector_pointing.quats, op.pixels = quats, pixels
    rows, columns = (int(n) for n in op.wcs_shape)
    frame = _WCS_FRAMES.get(op.coord_frame, "")
    return _checked(Grid(rows * columns, op.submaps, frame, wcs=op.wcs, shape=(rows, columns)))


def _checked(grid: Grid) -> Grid:
    if grid.n_pix > _MAX_PIXELS:
        raise ValueError(f"A map of {grid.n_pix} pixels is too large: the limit is {_MAX_PIXELS}")
    return grid


def _coordinates(op: Any) -> str:
    expander = getattr(op, "detector_pointing", None)
    if expander is None:
        return ""
    return expander.coord_out or ("C" if expander.boresight == defaults.boresight_radec else "")
