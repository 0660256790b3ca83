#!/usr/bin/env bash
#SBATCH --job-name=pairdiff-run
# One simulation and its maps:
#   workflows/slurm/submit run OUT_DIR --config configs/base.yaml configs/scale/paper.yaml
set -euo pipefail
source "${PAIRDIFF_SLURM_DIR:?submit this job with workflows/slurm/submit}/launch.sh"

simulate_and_map "$@"
