"""A solution as TOAST's distributed maps."""

from dataclasses import dataclass

import numpy as np
from astropy import units as u
from toast.pixels import PixelData, PixelDistribution

from ...solver.sharing import SharedPixels
from ...solver.solve import Solution
from .grid import Grid

KINDS = ("map", "hits", "cov", "invcov", "rcond")


@dataclass(frozen=True, eq=False)
class Products:
    """Of the ranks that hold a submap, exactly one has its local index in `owned`."""

    maps: dict[str, PixelData]
    owned: np.ndarray
    stokes: str

    def columns(self, kind: str) -> list[str]:
        if kind == "map":
            return [f"{stokes}_STOKES" for stokes in self.stokes]
        if kind in ("cov", "invcov"):
            return [a + b for i, a in enumerate(self.stokes) for b in self.stokes[i:]]
        return [kind.upper()]


def distribute(solution: Solution, grid: Grid, unit: u.UnitBase) -> Products:
    """Every rank gets the whole of each submap that it saw, as TOAST expects. Collective."""
    coverage = solution.coverage
    shared = coverage.shared
    submap, within = np.divmod(grid.from_solver(shared.pixels), -(-grid.n_pix // grid.n_submap))
    local_submaps = np.flatnonzero(np.bincount(submap, minlength=grid.n_submap))
    dist = PixelDistribution(grid.n_pix, grid.n_submap, local_submaps, shared.comm)
    if grid.wcs is None:
        dist.nest = grid.nest
    else:
        dist.wcs, dist.wcs_shape = grid.wcs.deepcopy(), grid.shape
    submaps = SharedPixels(local_submaps, shared.comm, patch=1)
    order = np.searchsorted(local_submaps, submaps.pixels)
    owned = slice(shared.n_owned)
    rows = np.searchsorted(local_submaps, submap[owned]) * dist.n_pix_submap + within[owned]

    scale = float(u.K.to(unit))
    sources = {
        "map": (solution.sky, scale, unit),
        "hits": (coverage.hits[:, None], 1, u.dimensionless_unscaled),
        "cov": (coverage.cov, scale**2, unit**2),
        "invcov": (coverage.invcov, scale**-2, unit**-2),
        "rcond": (coverage.rcond[:, None], 1, u.dimensionless_unscaled),
    }
    maps = {}
    for kind, (values, factor, units) in sources.items():
        product = maps[kind] = PixelData(dist, values.dtype, values.shape[1], units)
        for column in range(values.shape[1]):
            product.data.reshape(-1, values.shape[1])[rows, column] = values[owned, column] * factor
        if submaps.is_distributed:
            summed = product.data[order]
            submaps.sum(summed)
            product.data[order] = summed
    return Products(maps, order[: submaps.n_owned], "IQU"[-solution.sky.shape[1] :])
