#!/usr/bin/env bash
#SBATCH --job-name=pairdiff-atmosphere
# Fills the atmosphere cache for the given config; as an array, for each index as the realization:
#   workflows/slurm/submit --array=0-24 cache_atmosphere OUT_DIR --config configs/base.yaml ...
set -euo pipefail
source "${PAIRDIFF_SLURM_DIR:?submit this job with workflows/slurm/submit}/launch.sh"

if [[ -n ${SLURM_ARRAY_TASK_ID-} ]]; then
    set -- "$1/$(printf %04d "$SLURM_ARRAY_TASK_ID")" "${@:2}" --realization "$SLURM_ARRAY_TASK_ID"
fi
simulate_and_map "$@" --atmosphere.cache_only
