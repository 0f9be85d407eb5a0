"""A certificate that the last bits of F decide says so."""

import numpy as np
import pytest
from support.dense import Dense

from paroed import Covariance, Matrix, Problem, solve


@pytest.mark.parametrize(
    ("rank", "noise", "decided"), [(3, 1e-13, True), (3, 1e-4, False), (8, 1e-13, False)]
)
def test_the_warning_comes_where_shaking_the_last_bits_moves_the_gap(rank, noise, decided):
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((100, rank)) @ rng.standard_normal((rank, 8))
    prior = Covariance(np.eye(8) + 0.5)
    problem = Problem(Matrix(rows), 45, noise=noise, prior=prior, rounding="none")
    result = solve(problem)
    assert (Dense(problem).gap_noise(result.weights) > 1e-6) == decided
    assert any("the last bits of F" in warning for warning in result.warnings) == decided
