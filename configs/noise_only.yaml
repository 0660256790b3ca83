# No sky: the maps are noise maps, as in the paper.
operators:
  cmb:
    class: toast_pairdiff.simulation.ScanCMB
    enabled: false
