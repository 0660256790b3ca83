# Down-weighting with fitted weights, averaged over the partners of each pair.
operators:
  pd:
    class: toast_pairdiff.PDMapMaker
    enabled: false
  fit_noise:
    class: toast_pairdiff.FitNoise
    enabled: true
    out_model: fitted_model
  symmetric_weights:
    class: toast_pairdiff.SymmetricWeights
    enabled: true
    noise_model: fitted_model
    out_model: symmetric_model
  dw:
    class: toast_pairdiff.DWMapMaker
    enabled: true
    noise_model: symmetric_model
