# Each pair's NET, knee and slope are scattered by 10%; the partners stay alike.
operators:
  perturb_noise:
    class: toast_pairdiff.PerturbNoise
    enabled: true
    scatter: 0.1
    per_pair: true
