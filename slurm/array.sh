#!/bin/bash
# A sweep as a job array, to adapt by hand; `paroed submit` writes such a script for you.
#   sbatch slurm/array.sh PROBLEM OUT [--set KEY=VALUE]...
# Afterwards, run `paroed collect OUT`. To do what is missing, submit it again.
#SBATCH --job-name=paroed
#SBATCH --array=0-9%4
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@180
problem=${1:?give a problem} out=${2:?give a folder for the sweep}
shift 2

# Load the site's MPI module and activate paroed's environment here.

# Number the tasks from 0, with no gaps. Of N tasks, task K runs points K, K + N and so on,
# each on --ntasks ranks. `exec` lets the signal reach paroed, which then checkpoints.
exec paroed sweep "$problem" --out "$out" --ranks "${SLURM_NTASKS:-1}" \
    --part "$SLURM_ARRAY_TASK_ID/$SLURM_ARRAY_TASK_COUNT" "$@"
