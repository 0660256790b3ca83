# A half-wave plate at 120 turns a minute (the default).
operators:
  observe:
    class: toast_pairdiff.simulation.ObserveSchedule
    hwp_angle: hwp_angle
    hwp_rpm: 120.0
  weights:
    class: toast.ops.StokesWeights
    hwp_angle: hwp_angle
