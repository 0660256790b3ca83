#!/usr/bin/env bash
#SBATCH --job-name=pairdiff-realizations
#SBATCH --array=0-24
# One simulation for each index of the array, into OUT_DIR/0000, OUT_DIR/0001 and so on:
#   workflows/slurm/submit --array=0-9 realizations OUT_DIR --config configs/base.yaml ...
set -euo pipefail
source "${PAIRDIFF_SLURM_DIR:?submit this job with workflows/slurm/submit}/launch.sh"

simulate_and_map "$1/$(printf %04d "$SLURM_ARRAY_TASK_ID")" "${@:2}" \
    --realization "$SLURM_ARRAY_TASK_ID"
