# The partners' gains for the atmosphere differ by 1% rms.
operators:
  gain_mismatch:
    class: toast_pairdiff.GainMismatch
    enabled: true
    dispersion: 0.01
