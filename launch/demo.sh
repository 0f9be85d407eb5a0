#!/bin/bash
# Set up .venv, solve a LIDAR problem on 2 ranks, and write its report.
#   launch/demo.sh [options of `paroed solve`]...
set -eu
here=$(dirname "$0")
out=$(cd "$here/.." && pwd)/build/demo
previous=
for word in "$@"; do # follow an --out of the user's
    [[ $previous == --out ]] && out=$word
    [[ $word == --out=* ]] && out=${word#--out=}
    previous=$word
done
"$here/setup.sh"
# The plume is smooth, so that a few beams tell much about it.
"$here/mpiexec.sh" 2 lidar --set prior.kernel=matern52 --set prior.length=0.8 --out="$out" "$@"
PATH=$here/../.venv/bin:$PATH paroed report -- "$out"
