#!/bin/bash
# One solve on several nodes. Near its time limit it checkpoints and goes back into the queue.
#   sbatch slurm/solve.sh PROBLEM OUT [--set KEY=VALUE]...
#SBATCH --job-name=paroed
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --time=01:00:00
#SBATCH --signal=USR1@180
#SBATCH --requeue
#SBATCH --open-mode=append
problem=${1:?give a problem} out=${2:?give a folder for the result}
shift 2

# Load the site's MPI module and activate paroed's environment here.

# MPICH needs pmi2 and Open MPI pmix; `srun --mpi=list` shows what the site has.
srun --mpi="${SLURM_MPI_TYPE:-pmi2}" paroed solve "$problem" --out "$out" "$@"
status=$?

# A checkpoint stays only after an interrupted solve. The same command resumes from it.
if [ $status = 3 ] && [ -e "$out/checkpoint.paroed.json" ] && [ "${SLURM_RESTART_COUNT:-0}" -lt 20 ]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit $status
