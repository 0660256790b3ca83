# Every detector has the same noise (the default).
operators:
  perturb_noise:
    class: toast_pairdiff.PerturbNoise
    enabled: false
