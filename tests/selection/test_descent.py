"""Sensors that slide freely: the gradient, and the layouts that come of it."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import approx_fprime
from support.kriging import KERNELS, Reference
from support.random_plans import field_faults

import paroed
from paroed.formulation.covariances.build import covariance_of
from paroed.parallel import Team
from paroed.selection.descent import Descent

SQUARE = paroed.Grid([[0, 1], [0, 2]], [25, 26])
FIELD = paroed.Problem(
    paroed.Kriging(SQUARE), 6, noise=0.02, prior=paroed.PriorKernel("matern32", (0.3, 0.5), 2.0)
)


@pytest.mark.parametrize("kernel", KERNELS)
def test_the_variance_left_and_its_gradient(kernel):
    weights = np.random.default_rng(0).integers(0, 3, SQUARE.count)
    prior = replace(FIELD.prior, name=kernel)
    problem = replace(FIELD, prior=prior, goal=paroed.Goal(weights=weights))
    continuum, sites = covariance_of(problem, Team()).continuum, [3, 140, 333, 600]
    descent, dense = Descent(Team(), continuum, 6), Reference(problem)
    share = dense.objective(sites) / dense.objective([])
    assert descent.left(continuum.sites[sites])[0] == pytest.approx(share, rel=1e-3)
    points = continuum.sites[sites] + 0.03
    slopes = approx_fprime(points.ravel(), lambda x: descent.left(x.reshape(-1, 2))[0], 1e-7)
    assert descent.left(points)[1].ravel() == pytest.approx(slopes, abs=1e-5)


@pytest.mark.parametrize(
    "rules",
    [
        {"required": [0, 300]},
        {"within": [[0, 0], [1, 0], [1, 2], [0.1, 2]], "min_spacing": 0.62},
        {"regions": [paroed.Region(box=[[0, 0.3], [0, 0.6]], min=3)]},
        {"model": paroed.Kriging(SQUARE, paroed.Points([[0.5, 0.5]]), "constant")},
    ],
)
def test_its_layouts_meet_the_constraints(rules):
    problem = replace(FIELD, solver=paroed.Solver(max_nodes=0), **rules)
    assert field_faults(problem, paroed.solve(problem)) == []


def test_it_finds_what_exchange_misses():
    model = paroed.Kriging(paroed.Grid([[0, 1], [0, 1]], [100, 100]))
    problem = paroed.Problem(model, 20, noise=0.01, prior=paroed.PriorKernel("matern32", 0.2))
    assert paroed.solve(problem).design.objective < 2141  # exchange ends at 2196.16
