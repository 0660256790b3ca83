# The paper's size, for a cluster: 749 pairs, one day, N_side 512, and an atmosphere in 50 m cells.
operators:
  observe:
    class: toast_pairdiff.simulation.ObserveSchedule
    scans: []
    max_scan_length: null
    so_wafers: null
    so_thin: 4
  pixels:
    class: toast.ops.PixelsHealpix
    nside: 512
  atmosphere:
    class: toast_pairdiff.simulation.CoarseAtmosphere
    xstep: Quantity('50 m')
    ystep: Quantity('50 m')
    zstep: Quantity('50 m')
    nelem_sim_max: 30000
    field_of_view: Quantity('40 deg')
  pd:
    class: toast_pairdiff.PDMapMaker
    lagmax: 4096
    tolerance: 1.0e-8
    iter_max: 5000
  dw:
    class: toast_pairdiff.DWMapMaker
    lagmax: 4096
    tolerance: 1.0e-8
    iter_max: 5000
  joint:
    class: toast_pairdiff.JointMapMaker
    lagmax: 4096
    tolerance: 1.0e-8
    iter_max: 5000
