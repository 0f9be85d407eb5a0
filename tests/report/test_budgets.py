"""The gain against the budget, and the plain layouts beside it."""

import itertools

import numpy as np
import pytest

import paroed
from paroed.report.baselines import Baselines
from paroed.report.budgets import compare_budgets

ROWS = np.random.default_rng(0).standard_normal((10, 3))


def dense_gain(sites):
    rows = ROWS[list(sites)]
    return 3 - np.trace(np.linalg.inv(np.eye(3) + rows.T @ rows))


def compared(budgets=None, budget=4, **options):
    result = paroed.solve(paroed.Problem(paroed.Matrix(ROWS), budget, **options))
    return compare_budgets(result, budgets, lambda line: None)


def test_the_curves_are_dense_gains_under_the_bound():
    comparisons, notes = compared()
    assert [at.budget for at in comparisons] == [1, 2, 3, 4, 6, 8, 10] and not notes
    plain = Baselines(paroed.Problem(paroed.Matrix(ROWS), 4))
    for at in comparisons:
        best = max(map(dense_gain, itertools.combinations(range(10), int(at.budget))))
        assert at.ours == pytest.approx(best) and best <= at.bound * (1 + 1e-12)
        assert at.even == pytest.approx(dense_gain(plain.even(at.budget)))
        drawn = [dense_gain(plain.random(at.budget, seed)) for seed in range(len(at.random))]
        assert at.median == pytest.approx(np.median(drawn))


def test_a_budget_that_cannot_be_met_is_left_out_with_its_reason():
    comparisons, notes = compared([2, 5, 11], prior=np.inf)
    assert [at.budget for at in comparisons] == [4, 5]
    assert "budget 2 is left out" in notes[0] and "budget 11 is left out" in notes[1]
    assert all(at.bound <= at.ours <= at.median for at in comparisons)


def test_weights_are_compared_with_equal_weights():
    (half, whole), _ = compared([0.5], 1, prior=np.inf, rounding="none")
    assert whole.even == pytest.approx(np.trace(np.linalg.inv(ROWS.T @ ROWS / 10)))
    assert half.even == pytest.approx(2 * whole.even) and not whole.random
