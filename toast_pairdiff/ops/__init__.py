"""The TOAST operators, and the templates that the mapmakers take."""

from .calibrate_pairs import CalibratePairs
from .fit_noise import FitNoise
from .gain_mismatch import GainMismatch
from .mapmakers import DWMapMaker, JointMapMaker, PDMapMaker
from .pair_difference import PairDifference
from .perturb_noise import PerturbNoise
from .symmetric_weights import SymmetricWeights
from .templates import GroundTemplate, HWPTemplate, PolynomialTemplate

__all__ = [
    "CalibratePairs",
    "DWMapMaker",
    "FitNoise",
    "GainMismatch",
    "GroundTemplate",
    "HWPTemplate",
    "JointMapMaker",
    "PDMapMaker",
    "PairDifference",
    "PerturbNoise",
    "PolynomialTemplate",
    "SymmetricWeights",
]
