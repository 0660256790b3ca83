# Down-weighting: each detector's weights are fitted to its data, atmosphere included.
operators:
  pd:
    class: toast_pairdiff.PDMapMaker
    enabled: false
  dw:
    class: toast_pairdiff.DWMapMaker
    enabled: true
    noise_model: null
