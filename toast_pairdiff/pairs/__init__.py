"""Which detectors are partners. Works on a focal plane table and needs no TOAST data."""

from .bands import band_labels, merge_band_labels
from .geometry import pair_frame
from .matching import Pair, Pairing, PairLimits, find_pairs

__all__ = [
    "Pair",
    "PairLimits",
    "Pairing",
    "band_labels",
    "find_pairs",
    "merge_band_labels",
    "pair_frame",
]
