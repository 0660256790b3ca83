"""Drawing of a map, cropped to its patch, on a Matplotlib axis."""

from dataclasses import dataclass

import healpy as hp
import numpy as np
from astropy.wcs import WCS
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.image import AxesImage
from matplotlib.ticker import FuncFormatter

_AXIS_NAMES = {
    "equatorial": ("Right ascension", "Declination"),
    "galactic": ("Galactic longitude", "Galactic latitude"),
    "ecliptic": ("Ecliptic longitude", "Ecliptic latitude"),
    "": ("Longitude", "Latitude"),
}
_MAX_IMAGE_SIZE = 1600


@dataclass(frozen=True)
class Patch:
    """A range of longitude, which may run past 360, and of latitude, in degrees."""

    lon_deg: tuple[float, float]
    lat_deg: tuple[float, float]

    @property
    def stretch(self) -> float:
        """The length of a degree of latitude over one of longitude, at the middle."""
        return float(1 / max(np.cos(np.radians(np.mean(self.lat_deg))), 0.25))

    @property
    def height_over_width(self) -> float:
        return float(self.stretch * np.ptp(self.lat_deg) / np.ptp(self.lon_deg))


def find_patch(observed: np.ndarray, *, nest: bool = False, wcs: WCS | None = None) -> Patch:
    """The smallest patch around the pixels that are True, with a margin."""
    if not np.any(observed):
        raise ValueError("the map has no observed pixel")
    if wcs is None:
        nside = hp.npix2nside(observed.size)
        lon, lat = hp.pix2ang(nside, np.flatnonzero(observed), nest=nest, lonlat=True)
    else:
        lon, lat = wcs.wcs_pix2world(*np.nonzero(observed)[::-1], 0)
    # The patch is the circle of longitudes without its widest empty arc.
    lon = np.unique(lon % 360)
    gaps = np.diff(lon, append=lon[0] + 360)
    widest = np.argmax(gaps)
    start, width = lon[(widest + 1) % lon.size], 360 - gaps[widest]
    margin = 2 * _pixel_deg(observed, wcs) + 0.02 * np.ptp(lat)
    lat_deg = (max(lat.min() - margin, -90), min(lat.max() + margin, 90))
    if width + 2 * margin >= 360:
        return Patch((-180, 180), lat_deg)
    return Patch((start - margin, start + width + margin), lat_deg)


def draw_map(
    ax: Axes,
    values: np.ndarray,
    *,
    nest: bool = False,
    wcs: WCS | None = None,
    patch: Patch | None = None,
    limits: tuple[float, float] | None = None,
    title: str = "",
    label: str | None = "",
    frame: str = "equatorial",
    cmap: str | None = None,
) -> AxesImage:
    """Draw one map against longitude and latitude. Zero, NaN and UNSEEN pixels are grey.

    Args:
        values: A HEALPix map, or a (y, x) image with its `wcs`.
        patch: The region to show; by default `find_patch` of the observed pixels.
        limits: Of the colour scale. By default symmetric, at the 95th percentile, for a map of
            both signs, and from zero to the maximum for a positive one.
        label: Of the colour bar; None for no bar.
        frame: "equatorial", "galactic", "ecliptic" or "", to name the axes.
    """
    values = np.asarray(values, dtype=float)
    observed = np.isfinite(values) & (values != 0) & ~hp.mask_bad(values)
    patch = patch or find_patch(observed, nest=nest, wcs=wcs)
    low, high = limits or _limits(values[observed])
    image = ax.imshow(
        _resample(np.where(observed, values, np.nan), patch, nest, wcs),
        origin="lower",
        extent=(*patch.lon_deg, *patch.lat_deg),
        aspect=patch.stretch,
        cmap=colormaps[cmap or ("RdBu_r" if low < 0 else "viridis")].with_extremes(bad="0.75"),
        vmin=low,
        vmax=high,
    )
    ax.set_xlim(patch.lon_deg[::-1])  # East is to the left on the sky.
    ax.xaxis.set_major_formatter(FuncFormatter(lambda lon, _: f"{round(lon, 6) % 360:g}"))
    ax.set_xlabel(f"{_AXIS_NAMES[frame][0]} [deg]")
    ax.set_ylabel(f"{_AXIS_NAMES[frame][1]} [deg]")
    ax.set_title(title, parse_math=False)
    if label is not None:
        # An inset follows the image's height, which the fixed aspect makes less than the slot's.
        bar = ax.figure.colorbar(image, cax=ax.inset_axes((1.02, 0, 0.025, 1)))
        bar.set_label(label, parse_math=False)
    return image


def _limits(values: np.ndarray) -> tuple[float, float]:
    if values.size == 0:
        return -1.0, 1.0
    if values.min() > 0:
        return 0.0, float(values.max())
    limit = float(np.percentile(np.abs(values), 95))
    return -limit, limit


def _pixel_deg(values: np.ndarray, wcs: WCS | None) -> float:
    if wcs is None:
        return float(np.degrees(hp.nside2resol(hp.npix2nside(values.size))))
    return float(np.sqrt(abs(np.linalg.det(wcs.pixel_scale_matrix))))


def _resample(values: np.ndarray, patch: Patch, nest: bool, wcs: WCS | None) -> np.ndarray:
    """The nearest pixel's value on a regular grid of (latitude, longitude)."""
    step = _pixel_deg(values, wcs) / 4
    lon, lat = np.meshgrid(_grid(patch.lon_deg, step), _grid(patch.lat_deg, step))
    if wcs is None:
        return values[hp.ang2pix(hp.npix2nside(values.size), lon, lat, nest=nest, lonlat=True)]
    x, y = np.rint(wcs.wcs_world2pix(lon, lat, 0))
    inside = (x >= 0) & (x < values.shape[1]) & (y >= 0) & (y < values.shape[0])
    image = np.full(lon.shape, np.nan)
    image[inside] = values[y[inside].astype(int), x[inside].astype(int)]
    return image


def _grid(bounds: tuple[float, float], step: float) -> np.ndarray:
    size = int(np.clip(np.ptp(bounds) / step, 200, _MAX_IMAGE_SIZE))
    return bounds[0] + (np.arange(size) + 0.5) * np.ptp(bounds) / size
