#!/bin/bash
# A sweep on a Dask cluster inside one job: a scheduler, and a worker for each task.
#   sbatch slurm/dask.sh PROBLEM OUT [--set KEY=VALUE]...
# On several nodes, name the cluster's private network: INTERFACE=ib0 sbatch --nodes=4 ...
#SBATCH --job-name=paroed-dask
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=4
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@180
problem=${1:?give a problem} out=${2:?give a folder for the sweep}
shift 2

# Load the site's MPI module and activate paroed's environment here.

listen=(--host 127.0.0.1)
[ -n "${INTERFACE:-}" ] && listen=(--interface "$INTERFACE")
file=$PWD/scheduler-$SLURM_JOB_ID.json # every node must see it
trap 'kill $(jobs -p) 2>/dev/null; wait; rm -f "$file"' EXIT

dask scheduler "${listen[@]}" --port 0 --scheduler-file "$file" --dashboard-address 127.0.0.1:8787 &
until [ -s "$file" ]; do
    kill -0 $! || exit 1
    sleep 0.5
done
srun dask worker "${listen[@]}" --scheduler-file "$file" --nthreads 1 --memory-limit 0 \
    --death-timeout 60 --no-dashboard --dashboard-address 127.0.0.1:0 &
paroed sweep "$problem" --out "$out" --scheduler "$file" "$@" &

# End with the sweep. Stop it sooner, with checkpoints, near the time limit or if Dask ends.
sweep=$!
trap : USR1
wait -n
kill $sweep 2>/dev/null
wait $sweep
