"""The noise and the sky response of a map, measured alike for every mapmaker."""

from pathlib import Path

import healpy as hp
import numpy as np
from astropy.io import fits
from pixell import enmap

from toast_pairdiff.analysis import apodize_c1

from .jobs import ELL_BANDS

_APODIZATION_DEG = 2.0


class Truth:
    """A data set's input Q and U, in the pixels where maps are compared."""

    def __init__(self, data_folder: Path, nside: int) -> None:
        with np.load(data_folder / "truth.npz") as saved:
            self.pixels, self.qu = saved["pixels"], saved["qu"]
        self.nside = nside
        if self.pixels.size == 0:
            raise ValueError(f"{data_folder} has no well measured pixel: use more --pairs")

    def read(self, path: Path) -> np.ndarray:
        """Q and U of a map file in our pixels; from a CAR map, the nearest values."""
        if fits.getheader(path).get("NAXIS", 0) == 0:
            return np.array(hp.read_map(path, field=None, nest=True))[-2:, self.pixels]
        lon, lat = hp.pix2ang(self.nside, self.pixels, nest=True, lonlat=True)
        car = enmap.read_map(str(path))[-2:]
        rows, columns = np.rint(car.sky2pix(np.radians([lat, lon]))).astype(int)
        return np.asarray(car)[:, rows, columns]

    def score(self, qu: np.ndarray, noiseless: np.ndarray | None = None) -> dict[str, float]:
        """White noise level, and the slope of the map against the input sky.

        Args:
            noiseless: The same method's map of the sky alone, if that is not the input sky.
        """
        solved = np.any(qu != 0, axis=0)
        noise = (qu - (self.qu if noiseless is None else noiseless))[:, solved]
        # Without a HWP, the mean of a small map is barely measured, and would outweigh the rest.
        noise = noise - noise.mean(axis=1, keepdims=True)
        sky = self.qu[:, solved] - self.qu[:, solved].mean(axis=1, keepdims=True)
        return {
            "coverage": float(solved.mean()),
            "noise_uk_arcmin": float(1e6 * noise.std() * hp.nside2resol(self.nside, arcmin=True)),
            "response": float(np.sum(qu[:, solved] * sky) / np.sum(sky**2)),
            # As if the noise were white.
            "response_error": float(noise.std() / np.sqrt(np.sum(sky**2))),
        }

    def band_scores(self, qu: np.ndarray, noiseless: np.ndarray | None) -> dict[str, list[float]]:
        """In each of `ELL_BANDS`, the noise power and the share of the sky's power that is kept."""
        sky = self.qu if noiseless is None else noiseless
        region = np.zeros(hp.nside2npix(self.nside))
        region[hp.nest2ring(self.nside, self.pixels)] = 1
        mask = apodize_c1(region, _APODIZATION_DEG)
        noise, kept, whole = (self._band_power(part, mask) for part in (qu - sky, sky, self.qu))
        return {"band_noise_k2": noise.tolist(), "band_sky_kept": (kept / whole).tolist()}

    def _band_power(self, qu: np.ndarray, mask: np.ndarray) -> np.ndarray:
        """Pseudo-spectra EE + BB: only ratios under one mask are quoted, so none is decoupled."""
        # Modes larger than the patch can be very noisy, and the mask would spread them into a band.
        smooth = np.column_stack(
            [np.ones(self.pixels.size), *hp.pix2vec(self.nside, self.pixels, nest=True)]
        )
        largest_modes = smooth @ np.linalg.lstsq(smooth, qu.T, rcond=None)[0]
        maps = np.zeros((3, mask.size))
        maps[1:, hp.nest2ring(self.nside, self.pixels)] = qu - largest_modes.T
        ee, bb = hp.anafast(maps * mask, lmax=min(ELL_BANDS[-1][1], 3 * self.nside - 1), iter=0)[
            1:3
        ]
        return np.array([np.mean((ee + bb)[low:high]) for low, high in ELL_BANDS])
