"""The studies that `reproduce.py` runs: cases -> stored noise maps -> figures and numbers."""
