#!/bin/bash
# sbatch examples/slurm.sh FIT.toml RUN_FOLDER
#
# If the job is killed or preempted, submit it again: the scan resumes, on any number of ranks.
#SBATCH --job-name=nptf
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=8
#SBATCH --cpus-per-task=2
#SBATCH --time=02:00:00
#SBATCH --requeue
#SBATCH --open-mode=append

# Load the cluster's MPI, and an environment with nptf-rs and its mpi extra, here.

# How srun starts MPI: pmix for Open MPI, and pmi2 for MPICH. `srun --mpi=list` shows the choices.
export SLURM_MPI_TYPE="${SLURM_MPI_TYPE:-pmix}"

# Without --kill-on-bad-exit, the other ranks can wait for a dead one until the time limit.
srun --kill-on-bad-exit --cpus-per-task="$SLURM_CPUS_PER_TASK" \
    nptf-rs run "${1:?name a FIT.toml}" --out "${2:?name a run folder}"
