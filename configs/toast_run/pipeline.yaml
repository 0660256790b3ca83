# A complete job for TOAST's own runner, from the top of the repository:
#   toast_run --config configs/toast_run/pipeline.yaml --out_dir out/toast_run
# toast_run does not pass --out_dir on to operators, hence pd.output_dir.
# An operator can refer only to those above it. pipeline.toml is the same job.
templates:
  ground:
    class: toast_pairdiff.GroundTemplate
    name: ground
    bins: 10

operators:
  observe:
    class: toast_pairdiff.simulation.ObserveSchedule
    name: observe
    schedule_file: configs/schedule_1day.txt
    scans: [0, 8]
    max_scan_length: Quantity('10 min')
    so_wafers: w25
    so_thin: 32
  pointing:
    class: toast.ops.PointingDetectorSimple
    name: pointing
  pixels:
    class: toast.ops.PixelsHealpix
    name: pixels
    detector_pointing: '@config:/operators/pointing'
    nside: 64
  weights:
    class: toast.ops.StokesWeights
    name: weights
    detector_pointing: '@config:/operators/pointing'
    mode: IQU
    hwp_angle: hwp_angle
  noise_model:
    class: toast.ops.DefaultNoiseModel
    name: noise_model
  perturb_noise:
    class: toast_pairdiff.PerturbNoise
    name: perturb_noise
    scatter: 0.1
  atmosphere:
    class: toast_pairdiff.simulation.CoarseAtmosphere
    name: atmosphere
  cmb:
    class: toast_pairdiff.simulation.ScanCMB
    name: cmb
    pixel_pointing: '@config:/operators/pixels'
    stokes_weights: '@config:/operators/weights'
  noise:
    class: toast.ops.SimNoise
    name: noise
  pd:
    class: toast_pairdiff.PDMapMaker
    name: pd
    pixel_pointing: '@config:/operators/pixels'
    stokes_weights: '@config:/operators/weights'
    templates: ['@config:/templates/ground']
    output_dir: out/toast_run
  main:
    class: toast.ops.Pipeline
    name: main
    operators:
      - '@config:/operators/observe'
      - '@config:/operators/noise_model'
      - '@config:/operators/perturb_noise'
      - '@config:/operators/atmosphere'
      - '@config:/operators/cmb'
      - '@config:/operators/noise'
      - '@config:/operators/pd'
