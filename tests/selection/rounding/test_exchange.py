"""Exchange of sensors for better sites."""

import itertools

import numpy as np
import pytest
from support.dense import Dense

import paroed


@pytest.mark.parametrize("depth", [1, 3])
def test_no_single_swap_improves_the_layout(depth):
    rows = np.random.default_rng(1).standard_normal((60, depth, 9))
    problem = paroed.Problem(paroed.Matrix(rows), 12, solver=paroed.Solver(max_nodes=0))
    result, dense = paroed.solve(problem), Dense(problem)
    chosen = set(result.selected.tolist())
    for out, into in itertools.product(chosen, set(range(60)) - chosen):
        swapped = dense.objective(dense.layout(list(chosen - {out} | {into})))
        assert swapped > result.design.objective - 1e-8 * result.scale
    assert not result.design.proven_optimal
