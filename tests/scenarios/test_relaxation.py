"""The Hessian of a robust criterion is the derivative of its gradient."""

import numpy as np
import pytest

import paroed
from paroed.factors.rows import subset
from paroed.monitor import Monitor
from paroed.parallel import Team
from paroed.relaxation.curvature import scores_and_curvature
from paroed.scenarios.whitening import stacked_problem


@pytest.mark.parametrize("depth", [1, 4])
@pytest.mark.parametrize("criterion", "ADE")
@pytest.mark.parametrize("robust", ["mean", "efficiency"])
def test_the_hessian_matches_differences(robust, criterion, depth):
    rng = np.random.default_rng(0)
    scenarios = [
        paroed.Scenario(
            paroed.Matrix(rng.standard_normal((7, rows, size))),
            goal=paroed.Goal(rng.standard_normal((size - 1, size))),
        )
        for rows, size in ((1, 3), (depth, 5), (depth, 4))
    ]
    problem = paroed.Problem(
        scenarios[0].model, 3, criterion=criterion, scenarios=scenarios, robust=robust
    )
    whitened = stacked_problem(problem, Monitor(Team(), problem.solver))
    rows, weights = subset(whitened.factor, np.arange(7)), rng.uniform(0.2, 0.8, 7)

    def expansion(x):
        return scores_and_curvature(whitened.criterion.derivatives(rows.information(x), 0.05), rows)

    steps = 1e-6 * np.eye(7)
    expected = (
        np.array([expansion(weights - s)[0] - expansion(weights + s)[0] for s in steps]) / 2e-6
    )
    curvature, close = expansion(weights)[1](), {"abs": 1e-7 * np.abs(expected).max()}
    assert curvature.block(curvature) == pytest.approx(expected, **close)
    assert curvature.block(curvature.gathered([1, 4])) == pytest.approx(
        expected[:, [1, 4]], **close
    )
    assert curvature.diagonal == pytest.approx(np.diag(expected), **close)
    assert curvature.product(weights) == pytest.approx(expected @ weights, **close)
