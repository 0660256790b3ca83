"""The TOAST operators."""

from .gain_mismatch import GainMismatch
from .pair_difference import PairDifference
from .perturb_noise import PerturbNoise

__all__ = [
    "GainMismatch",
    "PairDifference",
    "PerturbNoise",
]
