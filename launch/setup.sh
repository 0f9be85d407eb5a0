#!/bin/bash
# Install paroed into .venv at the top of the checkout, with the MPICH wheel.
#   launch/setup.sh [EXTRA]...    the extras are test, lint and bench
# It does nothing if they were installed since pyproject.toml last changed.
# PYTHON names the interpreter, if python3 is older than 3.11.
set -eu
cd "$(dirname "$0")/.."
[ -x .venv/bin/pip ] || "${PYTHON:-python3}" -m venv .venv
needed=()
for extra in mpich "$@"; do
    [ ".venv/has-$extra" -nt pyproject.toml ] || needed+=("$extra")
done
[ ${#needed[@]} -gt 0 ] || exit 0
extras=$(IFS=,; echo "${needed[*]}")
.venv/bin/python -m pip install --quiet --disable-pip-version-check --editable ".[$extras]"
touch "${needed[@]/#/.venv/has-}"
