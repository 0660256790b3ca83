# The ten days of the sensitivity study. List it after paper.yaml.
operators:
  observe:
    class: toast_pairdiff.simulation.ObserveSchedule
    schedule_file: configs/schedule_10days.txt
