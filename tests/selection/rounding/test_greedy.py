"""Greedy layouts."""

import numpy as np
import pytest
from scipy import linalg
from support.dense import Dense

import paroed
from paroed.engine.pipeline import whitened_problem
from paroed.parallel import Team
from paroed.selection.rounding.greedy import greedy


@pytest.mark.parametrize("criterion", "AD")
@pytest.mark.parametrize("seed", range(4))
def test_few_sensors_are_never_worse_than_the_greedy_tools(seed, criterion):
    rng = np.random.default_rng(seed)
    values = rng.standard_normal((25, 12)) * 0.8 ** np.arange(12) @ rng.standard_normal((12, 130))
    problem = paroed.Problem(paroed.Snapshots(values), 5, criterion=criterion, noise=0.05)
    dense = Dense(problem)
    modes = np.linalg.svd(values - values.mean(axis=0))[2][:5]
    rivals = dense.greedy(5), linalg.qr(modes, pivoting=True)[2][:5]
    best = min(dense.objective(dense.layout(sites)) for sites in rivals)
    assert paroed.solve(problem).design.objective <= best + 1e-9


@pytest.mark.parametrize("noise", [1.0, 1e-5])
@pytest.mark.parametrize("criterion", "AD")
@pytest.mark.parametrize("goal", [None, paroed.Goal(np.eye(2, 6))])
def test_the_greedy_start_is_the_plain_greedy_layout(criterion, noise, goal):
    rows = np.random.default_rng(2).standard_normal((40, 6)) * 0.7 ** np.arange(6)
    problem = paroed.Problem(paroed.Matrix(rows), 14, criterion=criterion, noise=noise, goal=goal)
    whitened = whitened_problem(problem, Team())
    chosen = greedy(whitened, np.zeros(40, bool), 0.0, lambda: False)
    assert np.flatnonzero(chosen).tolist() == sorted(Dense(problem).greedy(14))
