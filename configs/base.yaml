# The base of workflows/simulate_and_map.py, at laptop scale: 14 pairs, two crossing scans of
# 10 minutes, a half-wave plate, nominal noise, atmosphere, CMB, and the pair-difference map.
# The files in the folders beside this one each change one thing; list them after it.
operators:
  observe:
    class: toast_pairdiff.simulation.ObserveSchedule
    schedule_file: configs/schedule_1day.txt  # relative to the working directory
    scans: [0, 8]
    max_scan_length: Quantity('10 min')
    so_wafers: w25
    so_thin: 32
  pixels:
    class: toast.ops.PixelsHealpix
    nside: 64
