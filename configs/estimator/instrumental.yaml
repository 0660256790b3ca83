# Down-weighting with the true instrumental noise model, which knows nothing of the atmosphere.
operators:
  pd:
    class: toast_pairdiff.PDMapMaker
    enabled: false
  dw:
    class: toast_pairdiff.DWMapMaker
    enabled: true
    noise_model: noise_model
