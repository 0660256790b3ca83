"""The Fisher uncertainty on the tensor-to-scalar ratio, for r = 0 and no foregrounds."""

from dataclasses import dataclass

import numpy as np

from .theory import Theory, read_theory

_RAD_PER_ARCMIN = np.radians(1 / 60)


@dataclass(frozen=True)
class Forecast:
    """sigma(r) for the mean noise, and for the mean minus and plus one standard deviation.

    `low` and `high` are NaN for a single realization.
    """

    sigma_r: float
    low: float
    high: float
    n_realizations: int


def white_noise_k2(depth_uk_arcmin: float) -> float:
    """C_ell in K^2 of white noise with this depth in each of Q and U."""
    if not 0 <= depth_uk_arcmin < np.inf:
        raise ValueError(f"the depth must be zero or positive, not {depth_uk_arcmin}")
    return float((depth_uk_arcmin * 1e-6 * _RAD_PER_ARCMIN) ** 2)


def sigma_r(
    ell: np.ndarray,
    noise_bb_k2: np.ndarray | float,
    *,
    f_sky: float,
    bin_width: float | None = None,
    fwhm_arcmin: float = 0.0,
    theory: Theory | None = None,
) -> float:
    """sigma(r), from 1/sigma^2 = f_sky/2 sum(width (2 ell + 1) (tensor / (lensing + noise))^2).

    Args:
        ell: Bin centres.
        noise_bb_k2: The noise C_ell in each bin.
        bin_width: By default the spacing of `ell`, which must then be even.
        fwhm_arcmin: A Gaussian beam, by whose square the noise is divided.
        theory: By default the shipped spectra.
    """
    if not 0 < f_sky <= 1:
        raise ValueError(f"f_sky must be above 0 and at most 1, not {f_sky}")
    if not 0 <= fwhm_arcmin < np.inf:
        raise ValueError(f"the beam width must be zero or positive, not {fwhm_arcmin}")
    ell = np.asarray(ell, dtype=float)
    noise = _checked_noise(ell, noise_bb_k2)
    theory = theory or read_theory()
    beam2 = np.exp(-ell * (ell + 1) * (fwhm_arcmin * _RAD_PER_ARCMIN) ** 2 / (8 * np.log(2)))
    background = beam2 * theory.at("BB_lensing", ell) + noise
    if not background.all():
        raise ValueError("there is neither noise nor lensing in some bins")
    contrast = beam2 * theory.at("BB_tensor", ell) / background
    modes = f_sky * _width(ell, bin_width) * (2 * ell + 1)
    return float(np.sum(modes / 2 * contrast**2) ** -0.5)


def forecast_sigma_r(
    ell: np.ndarray,
    noise_bb_k2: np.ndarray,
    *,
    f_sky: float,
    bin_width: float | None = None,
    fwhm_arcmin: float = 0.0,
    theory: Theory | None = None,
) -> Forecast:
    """`sigma_r` with its interval, from noise spectra of shape (realizations, bins)."""

    def at(noise: np.ndarray) -> float:
        return sigma_r(
            ell, noise, f_sky=f_sky, bin_width=bin_width, fwhm_arcmin=fwhm_arcmin, theory=theory
        )

    realizations = np.atleast_2d(noise_bb_k2)
    mean = realizations.mean(axis=0)
    if len(realizations) == 1:
        return Forecast(at(mean), np.nan, np.nan, 1)
    spread = realizations.std(axis=0, ddof=1)
    return Forecast(
        at(mean), at(np.maximum(mean - spread, 0)), at(mean + spread), len(realizations)
    )


def _checked_noise(ell: np.ndarray, noise: np.ndarray | float) -> np.ndarray:
    if ell.ndim != 1 or ell.size == 0 or np.shape(noise) not in ((), ell.shape):
        raise ValueError(f"{ell.size} bins do not go with noise of shape {np.shape(noise)}")
    noise = np.broadcast_to(noise, ell.shape)
    if (bad := ~(np.isfinite(noise) & (noise >= 0))).any():
        raise ValueError(
            f"the noise power is negative or not finite at ell = {ell[bad][0]:g}: use "
            "auto-spectra, and more realizations or wider bins if the patch is small"
        )
    return noise


def _width(ell: np.ndarray, bin_width: float | None) -> float:
    steps = np.diff(np.sort(ell))
    if bin_width is None:
        if steps.size == 0 or steps[0] == 0 or not np.allclose(steps, steps[0], rtol=1e-3):
            raise ValueError("the multipoles are not evenly spaced, so the bin width must be given")
        return float(steps[0])
    if not 0 < bin_width <= 1.001 * steps.min(initial=np.inf):
        raise ValueError(f"the bin width must be positive and the bins not overlap: {bin_width}")
    return bin_width
