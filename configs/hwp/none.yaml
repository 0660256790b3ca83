# No half-wave plate.
operators:
  observe:
    class: toast_pairdiff.simulation.ObserveSchedule
    hwp_angle: null
    hwp_rpm: null
  weights:
    class: toast.ops.StokesWeights
    hwp_angle: null
