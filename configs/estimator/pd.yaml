# Pair differencing (the default). Listed after another estimator, it gives both maps.
operators:
  pd:
    class: toast_pairdiff.PDMapMaker
    enabled: true
