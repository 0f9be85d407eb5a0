"""The Ipopt peer: its derivatives, its certificate and its ways of stopping."""

import numpy as np
import pytest
from support.requirements import require

from paroed import InputError
from paroed.study.ipopt import LossDerivatives, ipopt_installed, solve_with_ipopt


@pytest.fixture
def rows():
    require(ipopt_installed(), "casadi (pip install casadi)")
    return np.random.default_rng(0).standard_normal((25, 2, 6))


@pytest.mark.parametrize("criterion", ["A", "D"])
@pytest.mark.parametrize("shape", [(7, 1, 4), (7, 2, 5), (7, 4, 3)])
def test_derivatives_match_finite_differences(criterion, shape):
    generator = np.random.default_rng(1)
    rows, weights = generator.standard_normal(shape), generator.uniform(0.2, 0.8, shape[0])
    here = LossDerivatives(rows, criterion, weights)
    matrix = np.eye(shape[2]) + np.einsum("k,kia,kib->ab", weights, rows, rows)
    dense = {"A": np.trace(np.linalg.inv(matrix)) - shape[2], "D": -np.linalg.slogdet(matrix)[1]}
    assert here.value == pytest.approx(dense[criterion], rel=1e-12)
    for site, step in enumerate(1e-5 * np.eye(shape[0])):
        above, below = (LossDerivatives(rows, criterion, weights + sign * step) for sign in (1, -1))
        assert here.gradient[site] == pytest.approx((above.value - below.value) / 2e-5, rel=1e-7)
        slope = (above.gradient - below.gradient) / 2e-5
        np.testing.assert_allclose(here.hessian()[site], slope, atol=1e-7)


@pytest.mark.parametrize("criterion", ["A", "D"])
@pytest.mark.parametrize("hessian", ["exact", "l-bfgs"])
@pytest.mark.parametrize("size", [1.0, 1e-5])
def test_the_target_gap_is_reached_whatever_the_gain(rows, criterion, hessian, size):
    run = solve_with_ipopt(size * rows, 5, criterion, hessian, gap=1e-6)
    assert not run.cut_off
    assert run.weights.min() >= 0 and run.weights.max() <= 1
    assert run.weights.sum() == pytest.approx(5, rel=1e-10)
    gradient = LossDerivatives(size * rows, criterion, run.weights).gradient
    assert run.gap == pytest.approx(np.sort(gradient)[:5].sum() / (gradient @ run.weights) - 1)
    assert run.gap <= 1e-6


def test_the_identity_is_shared_equally(rows):
    run = solve_with_ipopt(np.eye(2)[:, None], 1)
    np.testing.assert_allclose(run.weights, 0.5)
    assert 2 - run.gain == pytest.approx(4 / 3)


def test_a_run_without_time_is_cut_off(rows):
    run = solve_with_ipopt(rows, 5, time_limit=0)
    assert run.cut_off and run.iterations == 0 and run.gap > 1e-6


def test_a_budget_of_every_site_is_refused(rows):
    with pytest.raises(InputError, match="between 0 and the 25 sites"):
        solve_with_ipopt(rows, 25)
