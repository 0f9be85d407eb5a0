#!/bin/bash
# Set up .venv, and run every test: the serial ones, then those of pytest-mpi on 2, 3 and 4 ranks.
set -eu
cd "$(dirname "$0")/.."
launch/setup.sh test
export PATH=$PWD/.venv/bin:$PATH OMP_NUM_THREADS=1
# There are more processes than cores, so a rank that waits should sleep and not spin.
export MPIR_CVAR_ENABLE_HEAVY_YIELD=1
# One worker more than two cores, for the cluster tests' waits on SLURM.
pytest -q -n 3 --dist loadgroup -m "not mpi"
for ranks in 2 3 4; do
    echo "On $ranks ranks:"
    # A fourth rank adds only a deeper tree of messages, and more ways to share out work.
    tests=(tests/mpi)
    [ "$ranks" -lt 4 ] || tests=(tests/mpi/test_{team,ranks,limits,few_sensors,conditioning}.py)
    # Under `-m mpi4py`, a rank that fails ends the others instead of leaving them waiting.
    MPIEXEC_TIMEOUT=600 mpiexec -n "$ranks" python -m mpi4py -m pytest -qx --only-mpi \
        -p no:cacheprovider "${tests[@]}"
done
