#!/bin/bash
# Install paroed into .venv at the top of the checkout, with the MPICH wheel.
#   launch/setup.sh [EXTRA]...    the extras are test, lint and bench
# PYTHON names the interpreter, if python3 is older than 3.11.
set -eu
cd "$(dirname "$0")/.."
[ -x .venv/bin/pip ] || "${PYTHON:-python3}" -m venv .venv
extras=$(IFS=,; echo "mpich${*:+,$*}")
.venv/bin/python -m pip install --quiet --disable-pip-version-check --editable ".[$extras]"
