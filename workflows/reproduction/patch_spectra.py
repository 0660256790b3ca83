"""Spectra on a patch too small to decouple.

Without a HWP, the modes as large as the patch hold far more noise than all others. Across 25
degrees, MASTER turns them into bandpowers of alternating sign. So here each map loses its mean and
gradient, and its pseudo-spectra are only normalized. All maps are treated alike, so ratios hold.
"""

import healpy as hp
import numpy as np

_FIRST_ELL = 2
_LEAST_CENTRE = 30


class PatchSpectra:
    """Used like `SpectrumEstimator`, and with the same bins."""

    def __init__(self, mask: np.ndarray, *, bin_width: int, ell_max: float) -> None:
        self.mask = mask
        nside = hp.npix2nside(mask.size)
        bins = np.arange(_FIRST_ELL, 3 * nside - bin_width + 1, bin_width)[:, None]
        bins = bins + np.arange(bin_width)
        centres = bins.mean(axis=1)
        kept = (centres >= _LEAST_CENTRE) & (centres <= ell_max)
        self.ell, self._bins = centres[kept], bins[kept]
        self._inside = np.flatnonzero(mask)
        # On a small patch, x, y and z span a constant and two gradients.
        planes = np.array(hp.pix2vec(nside, self._inside)) * mask[self._inside]
        self._planes = np.linalg.qr(planes.T)[0]

    def __call__(self, qu: np.ndarray) -> dict[str, np.ndarray]:
        masked = qu * self.mask
        masked[:, self._inside] -= masked[:, self._inside] @ self._planes @ self._planes.T
        iqu = [np.zeros_like(self.mask), *masked]
        spectra = hp.anafast(iqu, lmax=int(self._bins.max()), iter=0) / np.mean(self.mask**2)
        return {
            "EE": spectra[1][self._bins].mean(axis=1),
            "BB": spectra[2][self._bins].mean(axis=1),
        }
