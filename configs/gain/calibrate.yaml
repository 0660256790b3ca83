# Measure each pair's relative gain from the atmosphere, and correct it before mapping.
operators:
  calibrate_pairs:
    class: toast_pairdiff.CalibratePairs
    enabled: true
