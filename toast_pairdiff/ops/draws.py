"""Random numbers that depend only on what they are for, not on ranks or detector order."""

from collections.abc import Sequence

import numpy as np
import toast.rng
from scipy.special import ndtr, ndtri
from toast.utils import name_UID

MAX_REALIZATION = 2**32 - 1


def truncated_normal(
    names: Sequence[str],
    n_each: int,
    sigma: float,
    limit: float,
    *,
    purpose: str,
    realization: int,
    session_uid: int,
) -> np.ndarray:
    """Draws from N(0, sigma²) truncated at ±limit, with shape (len(names), n_each).

    Each is the quantile of one uniform number, so runs that differ only in `sigma` scatter the
    same detectors the same way.
    """
    if sigma == 0:
        return np.zeros((len(names), n_each))
    key = ((realization << 32) + int(name_UID(purpose)), int(session_uid) % 2**64)
    uniform = np.empty((len(names), n_each))
    for row, name in zip(uniform, names, strict=True):
        counter = (int(name_UID(name, int64=True)), 0)
        row[:] = toast.rng.random(n_each, key=key, counter=counter, sampler="uniform_01")
    tail = ndtr(-limit / sigma)
    return np.clip(sigma * ndtri(tail + (1 - 2 * tail) * uniform), -limit, limit)
