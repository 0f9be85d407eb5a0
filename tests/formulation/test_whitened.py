"""The shortcuts of a whitened problem, against dense algebra."""

import numpy as np
import pytest

import paroed
from paroed.factors import RowFactor
from paroed.parallel import Team


@pytest.mark.parametrize("noise", [1e-2, 1e-7])
@pytest.mark.parametrize("sensors", [5, 150])
def test_a_prior_kernel_on_a_field_far_larger_than_the_rank(noise, sensors):
    sites, field = paroed.Grid([[0, 1]], [200]), paroed.Grid([[0, 1]], [500])
    x, y = (grid.midpoints(0) for grid in (sites, field))
    model = paroed.Kernel(lambda x, y: 1 / (1 + 20 * (x - y.T) ** 2), sites, field)
    prior = paroed.PriorKernel("matern32", length=0.2)
    result = paroed.solve(paroed.Problem(model, sensors, noise=noise, prior=prior))
    distances = np.abs(y[:, None] - y) * 3**0.5 / 0.2
    root = np.linalg.cholesky((1 + distances) * np.exp(-distances))
    rows = (1 / (1 + 20 * (x[result.selected, None] - y) ** 2) / 500) @ root / noise**0.5
    spread = np.linalg.solve(np.linalg.qr(np.vstack([rows, np.eye(500)]), mode="r").T, root.T)
    assert result.design.objective == pytest.approx(np.square(spread).sum(), rel=1e-6)


def test_even_weights_reuse_the_gram_matrix_through_any_turn():
    rng = np.random.default_rng(0)
    values, turn = rng.normal(size=(30, 2, 4)), rng.normal(size=(4, 3))
    factor = RowFactor(Team(), values)
    for one, rows in ((factor, values), (factor.transformed(turn), values @ turn)):
        for weights in (np.full(30, 0.3), np.ones(30, bool), np.r_[np.ones(29), 2], np.zeros(30)):
            expected = np.einsum("k,kai,kaj->ij", weights * 1.0, rows, rows)
            assert one.information(weights) == pytest.approx(expected)
