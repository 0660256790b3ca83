"""The parts of `PairDifference`: its focal plane, noise model and detector data."""
