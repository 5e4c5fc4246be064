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

# Load the cluster's MPI, and an environment with nptf-rs and its mpi extra, here.

srun --cpus-per-task="$SLURM_CPUS_PER_TASK" nptf-rs run "$1" --out "$2" --live-points 500
