"""Analysis of maps: masks, spectra, forecasts, variance statistics and plots. No TOAST needed."""

from .fisher import Forecast, forecast_sigma_r, sigma_r, white_noise_k2
from .maps import SkyMap, read_map, read_polarization
from .masks import apodize_c1, mask_from_hits, sky_fraction, well_observed
from .skyplot import Patch, draw_map, find_patch
from .spectra import NarrowBinsWarning, SpectrumEstimator
from .theory import Theory, read_theory
from .variance import (
    array_excess_variance,
    covariance_blocks,
    excess_variance,
    expected_excess_variance,
    pair_excess_variance,
    pixel_statistics,
)

__all__ = [
    "Forecast",
    "NarrowBinsWarning",
    "Patch",
    "SkyMap",
    "SpectrumEstimator",
    "Theory",
    "apodize_c1",
    "array_excess_variance",
    "covariance_blocks",
    "draw_map",
    "excess_variance",
    "expected_excess_variance",
    "find_patch",
    "forecast_sigma_r",
    "mask_from_hits",
    "pair_excess_variance",
    "pixel_statistics",
    "read_map",
    "read_polarization",
    "read_theory",
    "sigma_r",
    "sky_fraction",
    "well_observed",
    "white_noise_k2",
]
