# The cluster and the size of the jobs, set here once. An environment variable of the same name
# takes precedence. An empty value leaves the choice to Slurm.

ACCOUNT=${ACCOUNT-}
PARTITION=${PARTITION-}
NODES=${NODES-4}
RANKS_PER_NODE=${RANKS_PER_NODE-16}
THREADS_PER_RANK=${THREADS_PER_RANK-4}
TIME=${TIME-02:00:00}
# All of each node's memory.
MEMORY=${MEMORY-0}
# Ranks that share one observation. The default gives each node an observation of its own.
GROUP_SIZE=${GROUP_SIZE-$RANKS_PER_NODE}

# Shared by all nodes, and by all jobs.
ATMOSPHERE_CACHE=${ATMOSPHERE_CACHE-out/atmosphere}

# Runs at the start of each job: load modules and activate the Python environment here.
# Jobs also inherit the environment that they were submitted from.
prepare_environment() {
    :
}

# What starts the ranks: srun, with any options that your MPI needs (see `srun --mpi=list`), or
# mpiexec. The mpich wheel needs "srun --mpi=pmi2".
LAUNCHER=${LAUNCHER-srun}
