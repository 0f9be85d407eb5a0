"""The bounds of a solve that was stopped are values that a variance can take."""

import numpy as np

import paroed


def test_the_bound_on_a_variance_is_not_negative():
    random = np.random.default_rng(1)
    rows = random.normal(size=(60, 8)) * random.lognormal(size=(60, 1), sigma=2)
    result = paroed.solve(paroed.Problem(paroed.Matrix(rows), 9, noise=0.01), stop=lambda: True)
    assert result.lower_bound < 0  # The relaxation's certificate is still weak.
    assert 0 <= result.design.bound <= result.design.objective
    assert result.design.gain <= result.design.gain_bound <= result.prior_objective
