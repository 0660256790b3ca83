"""Masks for power spectra. Every map here is HEALPix in RING order."""

import healpy as hp
import numpy as np
from scipy.spatial import KDTree

HITS_THRESHOLD = 0.1
APODIZATION_DEG = 10.0


def well_observed(hits: np.ndarray, threshold: float = HITS_THRESHOLD) -> np.ndarray:
    """True for the pixels with more than `threshold` times the largest number of hits."""
    if not 0 <= threshold < 1:
        raise ValueError(f"the hits threshold must be at least 0 and below 1, not {threshold}")
    hits = np.asarray(hits)
    if not np.any(hits > 0):
        raise ValueError("the hits map is empty")
    return hits > threshold * np.nanmax(hits)


def mask_from_hits(
    hits: np.ndarray, threshold: float = HITS_THRESHOLD, apodization_deg: float = APODIZATION_DEG
) -> np.ndarray:
    """The well observed pixels, with C1 apodization."""
    return apodize_c1(well_observed(hits, threshold), apodization_deg)


def apodize_c1(mask: np.ndarray, radius_deg: float) -> np.ndarray:
    """Taper a mask to zero over `radius_deg` from its edges and holes, like NaMaster's "C1".

    The taper is x - sin(2 pi x) / (2 pi), where x is the chord to the nearest masked pixel over
    the chord of the radius.
    """
    if not 0 <= radius_deg <= 180:
        raise ValueError(f"the apodization radius must be 0 to 180 degrees, not {radius_deg}")
    tapered = checked_mask(mask).copy()
    nside = hp.npix2nside(tapered.size)
    inside = np.flatnonzero(tapered)
    if radius_deg == 0 or inside.size == tapered.size:
        return tapered
    rim = KDTree(np.transpose(hp.pix2vec(nside, _rim(tapered, inside))), compact_nodes=False)
    radius_chord = 2 * np.sin(np.radians(radius_deg) / 2)
    chord, _ = rim.query(np.transpose(hp.pix2vec(nside, inside)), distance_upper_bound=radius_chord)
    x = np.minimum(chord / radius_chord, 1)
    tapered[inside] *= x - np.sin(2 * np.pi * x) / (2 * np.pi)
    return tapered


def sky_fraction(mask: np.ndarray) -> float:
    """The fraction of the sky that sets the variance of spectra: <w^2>^2 / <w^4>."""
    squared = checked_mask(mask) ** 2
    return float(np.mean(squared) ** 2 / np.mean(squared**2))


def checked_mask(mask: np.ndarray) -> np.ndarray:
    """The mask as float64, with UNSEEN as zero; an error if it cannot be a mask."""
    mask = np.asarray(mask, dtype=float)
    if mask.ndim != 1 or mask.size == 0 or not hp.isnpixok(mask.size):
        raise ValueError(f"a mask is one HEALPix map, not an array of shape {mask.shape}")
    mask = np.where(hp.mask_bad(mask), 0.0, mask)
    # Masks smoothed in harmonic space ring slightly below zero.
    if not np.isfinite(mask).all() or mask.min() < -0.01 * mask.max():
        raise ValueError("the mask has negative or non-finite values")
    if not mask.any():
        raise ValueError("the mask is zero everywhere")
    return mask


def _rim(mask: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """The masked pixels that touch an unmasked one: no other can be the nearest."""
    neighbours = hp.get_all_neighbours(hp.npix2nside(mask.size), inside)
    return np.unique(neighbours[(neighbours >= 0) & (mask == 0)[neighbours]])
