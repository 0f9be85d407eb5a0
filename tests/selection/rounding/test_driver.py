"""Rounding as a whole."""

import numpy as np
import pytest
from scipy.spatial.distance import pdist
from support.dense import Dense, coordinates

import paroed


@pytest.mark.parametrize("rounding", ["exchange", "sum-up"])
def test_a_large_layout_meets_every_kind_of_constraint(rounding):
    sites, field = (paroed.Grid([[0, 1], [0, 1]], [n, n]) for n in (70, 6))
    problem = paroed.Problem(
        paroed.Kernel("gravity", sites, field, {"depth": 0.6}),
        40,
        required=[2000],
        forbidden=range(70),
        costs=np.linspace(0.5, 1.5, 4900),
        min_spacing=0.08,
        regions=[
            paroed.Region([[0.7, 1], [0, 0.5]], min=9),
            paroed.Region([[0, 0.4], [0, 1]], max=7),
        ],
        rounding=rounding,
    )
    result = paroed.solve(problem)
    assert Dense(problem).feasible(result.selected)
    assert pdist(coordinates(sites)[result.selected]).min() >= 0.08
    assert 38.5 < result.design.cost <= 40
    assert result.lower_bound < result.design.objective
