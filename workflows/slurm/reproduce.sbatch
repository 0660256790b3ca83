#!/usr/bin/env bash
#SBATCH --job-name=pairdiff-reproduce
# One stage of reproduce.py; as an array, the maps of one realization for each index.
# submit_reproduction chains the stages.
set -euo pipefail
source "${PAIRDIFF_SLURM_DIR:?submit this job with workflows/slurm/submit}/launch.sh"

read -ra launcher <<<"$LAUNCHER"
"${launcher[@]}" -n "${SLURM_NTASKS:-1}" python "$PAIRDIFF_SLURM_DIR/../reproduce.py" \
    --out="$1" ${GROUP_SIZE:+"--group-size=$GROUP_SIZE"} \
    ${ATMOSPHERE_CACHE:+"--atmosphere-cache=$ATMOSPHERE_CACHE"} \
    ${SLURM_ARRAY_TASK_ID:+"--only-realization=$SLURM_ARRAY_TASK_ID"} "${@:2}"
