"""Noise spectra, model fits and weight filters: arrays in, arrays out."""
