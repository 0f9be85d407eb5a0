#!/bin/bash
# A Dask cluster that outlives single sweeps. Ctrl-C stops it.
#   launch/dask.sh WORKERS FILE      then: paroed sweep PROBLEM --out DIR --scheduler FILE
# Where FILE exists already, only workers start, and they join its scheduler. To add other
# machines that way, set INTERFACE to a private network: Dask runs any code that it is sent.
set -eu
workers=${1:?give the number of workers} file=${2:?give a name for the scheduler file}
PATH=$(dirname "$0")/../.venv/bin:$PATH # the environment of launch/setup.sh, if there is one
listen=(--host 127.0.0.1)
[ -n "${INTERFACE:-}" ] && listen=(--interface "$INTERFACE")
trap 'kill $(jobs -p) 2>/dev/null; wait' EXIT

if [ ! -e "$file" ]; then
    dask scheduler "${listen[@]}" --port 0 --scheduler-file "$file" \
        --dashboard-address "127.0.0.1:${DASHBOARD_PORT:-8787}" &
    until [ -s "$file" ]; do
        kill -0 $!
        sleep 0.2
    done
fi
dask worker "${listen[@]}" --scheduler-file "$file" --nworkers "$workers" --nthreads 1 \
    --memory-limit 0 --death-timeout 60 --no-dashboard --dashboard-address 127.0.0.1:0 &
wait $!
