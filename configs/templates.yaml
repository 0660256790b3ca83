# Marginalize ground pickup and HWP-synchronous signal in every enabled mapmaker.
templates:
  ground_template:
    class: toast_pairdiff.GroundTemplate
    enabled: true
  hwp_template:
    class: toast_pairdiff.HWPTemplate
    enabled: true
