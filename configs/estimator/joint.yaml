# Joint weights for each pair's sum and difference, fitted to the data.
operators:
  pd:
    class: toast_pairdiff.PDMapMaker
    enabled: false
  joint:
    class: toast_pairdiff.JointMapMaker
    enabled: true
