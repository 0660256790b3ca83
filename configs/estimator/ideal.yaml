# The reference: no atmosphere, and the true instrumental noise model.
operators:
  atmosphere:
    class: toast_pairdiff.simulation.CoarseAtmosphere
    enabled: false
  pd:
    class: toast_pairdiff.PDMapMaker
    enabled: false
  dw:
    class: toast_pairdiff.DWMapMaker
    enabled: true
    noise_model: noise_model
