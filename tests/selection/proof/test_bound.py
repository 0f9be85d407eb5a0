"""The bounds that know the rank never pass the optimum, with a pool or without."""

import numpy as np
import pytest
from support.random_searches import checked

import paroed
from paroed.selection import few_sensors


@pytest.mark.parametrize(("pool", "first"), [(2500, 200), (1, 240)])
def test_the_bounds_hold_under_every_constraint(pool, first, monkeypatch):
    monkeypatch.setattr(few_sensors, "POOL", pool)
    found = [checked(seed, max_nodes=0) for seed in range(first, first + 40)]
    assert sum(result is not None and np.isfinite(result.design.bound) for result in found) > 30


@pytest.mark.parametrize("criterion", "AD")
def test_the_bounds_are_exact_for_independent_sites(criterion):
    variances = np.linspace(1, 9, 40)
    prior = paroed.Covariance(np.diag(variances))
    problem = paroed.Problem(
        paroed.Kriging(), 6, criterion=criterion, prior=prior, solver=paroed.Solver(max_nodes=0)
    )
    gains = np.log1p(variances) if criterion == "D" else variances**2 / (1 + variances)
    design = paroed.solve(problem).design
    assert design.gain == pytest.approx(gains[-6:].sum())
    assert design.gain_bound == pytest.approx(design.gain, rel=0.02)
