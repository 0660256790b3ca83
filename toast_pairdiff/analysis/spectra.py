"""Binned, mode-decoupled polarization spectra (MASTER), with NaMaster's conventions."""

import warnings

import ducc0
import healpy as hp
import numpy as np
from astropy.table import Table

from .masks import checked_mask, sky_fraction

FORMAT = "toast_pairdiff.spectra"
VERSION = 1
BACKENDS = ("ducc", "namaster")
_FIRST_ELL = 2
_JACOBI_ITERATIONS = 3
# Reached by a disc 30 degrees across with bins of 10, where white noise begins to give negative
# bandpowers. On smaller discs their errors grow to hundreds of times the sample variance's.
_MAX_CONDITION_NUMBER = 1e3


class NarrowBinsWarning(UserWarning):
    """The patch is too small to tell neighbouring bins apart."""


class SpectrumEstimator:
    """Spectra of any number of Q/U maps under one mask, whose coupling matrix is computed once.

    Bins of `bin_width` start at ell = 2 and fill the band up to 3 N_side - 1. All are decoupled
    together; those whose centre lies in [ell_min, ell_max] are returned. Neither the beam nor the
    pixel window is removed.

    Args:
        mask: Weights, HEALPix RING.
        backend: "ducc", or "namaster" to use pymaster.
        purify_b: Keep E modes out of the B-mode estimate. Needs NaMaster and a smooth mask.

    Attributes:
        ell: The centres of the returned bins.
    """

    def __init__(
        self,
        mask: np.ndarray,
        *,
        bin_width: int = 10,
        ell_min: float = 30,
        ell_max: float | None = None,
        backend: str = "ducc",
        purify_b: bool = False,
    ) -> None:
        if backend not in BACKENDS:
            raise ValueError(f"the backend must be one of {', '.join(BACKENDS)}, not {backend!r}")
        if purify_b and backend != "namaster":
            raise ValueError("B-mode purification needs the namaster backend")
        if bin_width < 1:
            raise ValueError(f"the bin width must be at least 1, not {bin_width}")
        self.mask = checked_mask(mask)
        self.nside = hp.npix2nside(self.mask.size)
        centres = _bin_centres(3 * self.nside - 1, bin_width)
        self._kept = (centres >= ell_min) & (centres <= (np.inf if ell_max is None else ell_max))
        if not self._kept.any():
            raise ValueError(
                f"no bin of width {bin_width} has its centre between ell = {ell_min} and "
                f"{'the band limit' if ell_max is None else ell_max}; "
                f"N_side {self.nside} reaches ell = {3 * self.nside - 1}"
            )
        self.ell = centres[self._kept]
        self._meta = {
            "format": FORMAT,
            "version": VERSION,
            "nside": int(self.nside),
            "bin_width": int(bin_width),
            "f_sky": sky_fraction(self.mask),
            "backend": backend,
            "purify_b": purify_b,
        }
        ducc = _Ducc(self.mask, bin_width)
        self._backend = ducc if backend == "ducc" else _NaMaster(self.mask, bin_width, purify_b)
        if ducc.condition_number > _MAX_CONDITION_NUMBER:
            message = (
                f"bins of {bin_width} are too narrow for this patch (the coupling matrix has "
                f"condition number {ducc.condition_number:.0e}), so the bandpowers are unreliable: "
                "use wider bins"
            )
            warnings.warn(message, NarrowBinsWarning, stacklevel=2)

    def __call__(self, qu: np.ndarray, other: np.ndarray | None = None) -> Table:
        """The columns ell, EE, EB and BB: C_ell in the maps' unit squared.

        Args:
            qu: Q, U or I, Q, U; RING order, COSMO convention. UNSEEN counts as zero.
            other: A second map, for cross-spectra. EB is then E of `qu` with B of `other`, and
                there is a column BE too.
        """
        second = None if other is None else self._checked(other)
        ee, eb, be, bb = self._backend.spectra(self._checked(qu), second)[:, self._kept]
        table = Table({"ell": self.ell, "EE": ee, "EB": eb, "BB": bb}, meta=dict(self._meta))
        if other is not None:
            table["BE"] = be
        return table

    def unobserved_weight(self, qu: np.ndarray) -> float:
        """The share of the squared mask on empty pixels: spectra come out low by about as much."""
        empty = ~self._checked(qu).any(axis=0)
        return float(np.sum(self.mask[empty] ** 2) / np.sum(self.mask**2))

    def _checked(self, maps: np.ndarray) -> np.ndarray:
        maps = np.asarray(maps, dtype=float)
        if maps.ndim != 2 or len(maps) not in (2, 3) or maps.shape[1] != self.mask.size:
            raise ValueError(
                f"expected Q, U or I, Q, U at the mask's N_side {self.nside} "
                f"({self.mask.size} pixels), not an array of shape {maps.shape}"
            )
        qu = maps[-2:]
        finite = np.isfinite(qu)
        if np.any(~finite & (self.mask != 0)):
            raise ValueError("the map has non-finite values inside the mask")
        # Masked pixels keep their values: NaMaster's purification reaches just beyond the mask.
        return np.where(finite & ~hp.mask_bad(qu), qu, 0.0)


def _bin_centres(band_limit: int, bin_width: int) -> np.ndarray:
    n_bins = (band_limit + 1 - _FIRST_ELL) // bin_width
    return _FIRST_ELL + bin_width * np.arange(n_bins) + (bin_width - 1) / 2


class _Ducc:
    def __init__(self, mask: np.ndarray, bin_width: int) -> None:
        nside = hp.npix2nside(mask.size)
        self._mask = mask
        self._bin_width = bin_width
        self._band_limit = 3 * nside - 1
        self._rings = ducc0.healpix.Healpix_Base(nside, "RING").sht_info()
        plus, minus = self._binned_coupling()
        # The sum and the difference of (EE, BB), and of (EB, BE), each couple only to themselves.
        self.condition_number = max(np.linalg.cond(plus + minus), np.linalg.cond(plus - minus))
        self._inverse_sum = np.linalg.inv(plus + minus)
        self._inverse_difference = np.linalg.inv(plus - minus)

    def spectra(self, qu: np.ndarray, other: np.ndarray | None) -> np.ndarray:
        first = self._harmonics(qu * self._mask, spin=2)
        second = first if other is None else self._harmonics(other * self._mask, spin=2)
        ee, eb, be, bb = (self._bin_mean(hp.alm2cl(x, y)) for x in first for y in second)
        total, contrast = self._inverse_sum @ (ee + bb), self._inverse_difference @ (ee - bb)
        even, odd = self._inverse_difference @ (eb + be), self._inverse_sum @ (eb - be)
        return np.array([total + contrast, even + odd, even - odd, total - contrast]) / 2

    def _binned_coupling(self) -> np.ndarray:
        """The matrices that take bandpowers of EE to binned pseudo-spectra EE and BB."""
        mask_spectrum = hp.alm2cl(self._harmonics(self._mask[np.newaxis], spin=0)[0])
        size = self._band_limit + 1
        coupling = np.empty((2, size, size))
        both_spin_2_matrices = (4,)
        ducc0.misc.experimental.coupling_matrix_rect(
            mask_spectrum[np.newaxis], both_spin_2_matrices, coupling, nthreads=0
        )
        coupling *= 2 * np.arange(size) + 1
        summed_over_input = self._bin_mean(coupling) * self._bin_width
        return self._bin_mean(summed_over_input.swapaxes(1, 2)).swapaxes(1, 2)

    def _bin_mean(self, spectra: np.ndarray) -> np.ndarray:
        n_bins = len(_bin_centres(self._band_limit, self._bin_width))
        whole_bins = spectra[..., _FIRST_ELL : _FIRST_ELL + n_bins * self._bin_width]
        return whole_bins.reshape(*spectra.shape[:-1], n_bins, self._bin_width).mean(axis=-1)

    def _harmonics(self, maps: np.ndarray, spin: int) -> np.ndarray:
        """HEALPix has no exact quadrature, so the transform is refined on its own residual."""
        # nthreads=0 leaves the number to ducc0, which follows OMP_NUM_THREADS.
        settings = {"lmax": self._band_limit, "spin": spin, "nthreads": 0, **self._rings}
        pixel_area = 4 * np.pi / self._mask.size
        alm = pixel_area * ducc0.sht.adjoint_synthesis(map=maps, **settings)
        for _ in range(_JACOBI_ITERATIONS):
            residual = maps - ducc0.sht.synthesis(alm=alm, **settings)
            alm += pixel_area * ducc0.sht.adjoint_synthesis(map=residual, **settings)
        return alm


class _NaMaster:
    def __init__(self, mask: np.ndarray, bin_width: int, purify_b: bool) -> None:
        try:
            import pymaster
        except ImportError as error:
            raise ValueError(
                f"the namaster backend needs pymaster, from the 'namaster' extra ({error})"
            ) from error
        self._pymaster = pymaster
        self._mask = mask
        self._purify_b = purify_b
        bins = pymaster.NmtBin.from_nside_linear(hp.npix2nside(mask.size), bin_width)
        field = pymaster.NmtField(mask, None, spin=2, purify_b=purify_b)
        self._workspace = pymaster.NmtWorkspace.from_fields(field, field, bins)

    def spectra(self, qu: np.ndarray, other: np.ndarray | None) -> np.ndarray:
        fields = [
            self._pymaster.NmtField(self._mask, maps, purify_b=self._purify_b, lite=True)
            for maps in (qu, other)
            if maps is not None
        ]
        coupled = self._pymaster.compute_coupled_cell(fields[0], fields[-1])
        return self._workspace.decouple_cell(coupled)
