"""What pair differencing costs in white noise, and statistics of the covariance blocks."""

from collections.abc import Mapping, Sequence

import numpy as np
from astropy.table import Table

_BLOCK_NAMES = {3: ("QQ", "QU", "UU"), 6: ("II", "IQ", "IU", "QQ", "QU", "UU")}
# The limit on a noise level's relative deviation that PerturbNoise applies.
_TRUNCATION = 0.9


def pair_excess_variance(net_a: np.ndarray, net_b: np.ndarray) -> np.ndarray:
    """Each pair's relative excess variance over the ideal estimator, eps^2 / (1 - eps^2).

    `net_a` and `net_b` are the partners' white noise levels (amplitudes, in any one unit), and
    eps = (a^2 - b^2) / (a^2 + b^2).
    """
    a, b = _checked_levels(net_a, net_b)
    return (a / b - b / a) ** 2 / 4


def array_excess_variance(net_a: np.ndarray, net_b: np.ndarray) -> float:
    """The relative excess variance in a pixel that all these pairs observe equally."""
    a, b = _checked_levels(net_a, net_b)
    return float(np.average(pair_excess_variance(a, b), weights=1 / (a**2 + b**2)))


def expected_excess_variance(scatter: float) -> float:
    """The mean of `pair_excess_variance` over noise levels drawn from N(1, scatter^2).

    The draws are independent and truncated at 1 +- 0.9.
    """
    if not 0 <= scatter <= 1:
        raise ValueError(f"the scatter must be 0 to 1 (0.1 is 10%), not {scatter}")
    if scatter == 0:
        return 0.0
    nodes, weights = np.polynomial.legendre.leggauss(200)
    deviation = nodes * min(_TRUNCATION, 10 * scatter)
    weights *= np.exp(-0.5 * (deviation / scatter) ** 2)
    excess = pair_excess_variance(*np.meshgrid(1 + deviation, 1 + deviation))
    return float(np.average(excess, weights=np.outer(weights, weights)))


def covariance_blocks(cov: np.ndarray, where: np.ndarray | None = None) -> dict[str, np.ndarray]:
    """Each element of the white-noise covariance over the observed pixels, by name ("QU").

    The unit is the best pixel's variance in I, so that II starts at 1, and QQ and UU near 2.
    Without I, that variance is taken as a quarter of the smallest QQ + UU.

    Args:
        cov: The upper triangle, (3 or 6, pixels), as the mapmakers write it.
        where: True for the pixels to use.
    """
    elements = _elements(cov)
    used = _used(where, elements)
    blocks = {name: values[used] for name, values in elements.items()}
    best = np.min(blocks["II"] if "II" in blocks else (blocks["QQ"] + blocks["UU"]) / 4)
    return {name: values / best for name, values in blocks.items()}


def excess_variance(
    cov: np.ndarray, reference: np.ndarray, where: np.ndarray | None = None
) -> dict[str, np.ndarray]:
    """Maps "Q" and "U" of (cov - reference) / reference, NaN where either is unobserved.

    Each covariance is Q/U or I/Q/U, as for `covariance_blocks`, and both have the same unit.
    """
    ours, theirs = _elements(cov), _elements(reference)
    if ours["QQ"].shape != theirs["QQ"].shape:
        raise ValueError("the two covariances differ in pixelization")
    used = _used(where, ours, theirs)
    excess = {stokes: np.full(used.shape, np.nan) for stokes in "QU"}
    for stokes, values in excess.items():
        values[used] = ours[2 * stokes][used] / theirs[2 * stokes][used] - 1
    return excess


def pixel_statistics(
    quantities: Mapping[str, np.ndarray], percentiles: Sequence[float] = (1, 50, 99)
) -> Table:
    """One row per quantity: name, n_pixels, mean, std and p1, p50, p99. NaNs are left out."""
    rows = []
    for name, values in quantities.items():
        good = values[~np.isnan(values)]
        rows.append((name, good.size, good.mean(), good.std(), *np.percentile(good, percentiles)))
    names = ("name", "n_pixels", "mean", "std", *(f"p{level:g}" for level in percentiles))
    return Table(rows=rows, names=names)


def _checked_levels(net_a: np.ndarray, net_b: np.ndarray) -> np.ndarray:
    if np.shape(net_a) != np.shape(net_b):
        raise ValueError("there must be as many noise levels of A as of B detectors")
    levels = np.array([net_a, net_b], dtype=float)
    if levels.size == 0 or not np.all(np.isfinite(levels) & (levels > 0)):
        raise ValueError("noise levels must be positive and finite")
    return levels


def _elements(cov: np.ndarray) -> dict[str, np.ndarray]:
    if np.ndim(cov) < 2 or len(cov) not in _BLOCK_NAMES:
        raise ValueError(
            f"a covariance has 3 (Q/U) or 6 (I/Q/U) columns, not the shape {np.shape(cov)}"
        )
    return dict(zip(_BLOCK_NAMES[len(cov)], np.asarray(cov, dtype=float), strict=True))


def _used(where: np.ndarray | None, *covariances: dict[str, np.ndarray]) -> np.ndarray:
    used = np.all([cov[name] > 0 for cov in covariances for name in ("QQ", "UU")], axis=0)
    if where is not None:
        used &= np.asarray(where, dtype=bool)
    if not used.any():
        raise ValueError("no observed pixel is left to take statistics over")
    return used
