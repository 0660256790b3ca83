# Sourced by the jobs. Defines `simulate_and_map OUT_DIR [OPTION ...]`, which runs that workflow
# on all ranks of the job.

source "$PAIRDIFF_SLURM_DIR/settings.sh"
prepare_environment

export OMP_NUM_THREADS=${SLURM_CPUS_PER_TASK:-1}
# Some Slurm versions do not pass --cpus-per-task from sbatch on to srun.
export SRUN_CPUS_PER_TASK=$OMP_NUM_THREADS
# One failed rank ends the whole step.
export SLURM_KILL_BAD_EXIT=1

simulate_and_map() {
    local out_dir=$1 launcher
    shift
    read -ra launcher <<<"$LAUNCHER"
    echo "${SLURM_NTASKS:-1} ranks of $OMP_NUM_THREADS threads, writing to $out_dir"
    "${launcher[@]}" -n "${SLURM_NTASKS:-1}" python "$PAIRDIFF_SLURM_DIR/../simulate_and_map.py" \
        --out_dir="$out_dir" ${GROUP_SIZE:+"--job_group_size=$GROUP_SIZE"} \
        ${ATMOSPHERE_CACHE:+"--atmosphere.cache_dir=$ATMOSPHERE_CACHE"} "$@"
}
