#!/bin/bash
# One solve on several ranks, started by the mpiexec on PATH.
#   launch/mpiexec.sh RANKS PROBLEM [options of `paroed solve`]...
# Give mpiexec's own options in MPIEXEC_OPTIONS, such as "-hosts a,b" for several machines.
set -eu
ranks=${1:?give the number of ranks}
shift
PATH=$(dirname "$0")/../.venv/bin:$PATH # the environment of launch/setup.sh, if there is one
read -ra options <<<"${MPIEXEC_OPTIONS:-}"
exec mpiexec ${options[@]+"${options[@]}"} -n "$ranks" "$(command -v paroed)" solve "$@"
