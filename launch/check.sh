#!/bin/bash
# Lint, types and the quick tests, in under a minute. launch/test.sh runs every test.
set -eu
cd "$(dirname "$0")/.."
launch/setup.sh test lint
export PATH=$PWD/.venv/bin:$PATH OMP_NUM_THREADS=1
ruff check .
ruff format --check .
mypy
pytest -q -n 2 tests/test_*.py tests/engine/test_pipeline_cases.py tests/problem_file "$@"
