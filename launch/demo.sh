#!/bin/bash
# Set up .venv, and solve the LIDAR problem on 2 ranks.
set -eu
here=$(dirname "$0")
"$here/setup.sh"
exec "$here/mpiexec.sh" 2 lidar "$@"
