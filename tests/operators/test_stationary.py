"""Fields too large for the plain paths, against sums over their points."""

import numpy as np
import pytest
from support.kriging import Reference, check_covariance, check_modes, kernel_matrix

from paroed import Goal, Grid, Kriging, Points, PriorKernel, Problem
from paroed.formulation.covariances.build import covariance_of
from paroed.operators import stationary
from paroed.operators.convolution import fast_length
from paroed.operators.separable import SeparableSquared
from paroed.parallel import Team

SQUARE = [[0, 1], [0, 1]]


@pytest.mark.parametrize("kernel", ["matern12", "gaussian"])
@pytest.mark.parametrize("box", [SQUARE, [[0.1, 0.5], [0.3, 1]]])
def test_a_large_grid_is_convolved_axis_by_axis(kernel, box):
    grid, prior = Grid(SQUARE, [170, 151]), PriorKernel(kernel, (0.05, 0.3), 2.0)
    judged = covariance_of(
        Problem(Kriging(grid), 5, prior=prior, goal=Goal(box=box)), Team()
    ).judged
    assert isinstance(judged.base, SeparableSquared)
    sites = np.array([25669, 0, 150, 12000, 12001, 12151, 7, 9000])
    points = grid.at(np.arange(grid.count))
    inside = Points(points[((points >= np.min(box, 1)) & (points <= np.max(box, 1))).all(axis=1)])
    rows = kernel_matrix(prior, Points(points[sites]), inside)
    expected = pytest.approx(rows @ rows.T, abs=1e-12 * (rows**2).sum())
    assert judged.columns(sites)[:, sites] == expected
    assert judged.block(sites) == expected
    judged.base._tiles_cost = lambda sites: np.inf
    assert judged.block(sites) == expected


def test_scattered_points_need_no_square_matrix(monkeypatch):
    monkeypatch.setattr(stationary, "MAX_STORED", 0)
    rng = np.random.default_rng(0)
    model = Kriging(rng.random((150, 2)), rng.random((1100, 2)))
    goal = Goal(box=[[0, 0.99], [0, 1]])
    problem = Problem(model, 5, prior=PriorKernel("matern32", 0.3), noise=0.1, goal=goal)
    check_covariance(problem, covariance_of(problem, Team()))


@pytest.mark.parametrize("kernel", ["matern12", "matern32", "gaussian"])
@pytest.mark.parametrize("trend", [None, "linear"])
def test_the_modes_are_tight_and_keep_their_promise(kernel, trend):
    model = Kriging(Grid(SQUARE, [20, 20]), trend=trend)
    problem = Problem(model, 5, prior=PriorKernel(kernel, 0.3), noise=0.1)
    covariance, dense = covariance_of(problem, Team()), Reference(problem)
    modes, sites = covariance.modes(70), np.arange(400)
    check_modes(
        dense, covariance, modes, covariance.readings.block(sites), covariance.judged.block(sites)
    )
    exact = np.linalg.eigvalsh(dense.field)[::-1]
    assert modes.rest <= exact[20 if trend else 50] + 1e-8
    if trend is None:
        assert (modes.variances[:10] >= exact[:10]).all()
        assert modes.variances[:10] == pytest.approx(exact[:10], rel=0.01)


def test_the_modes_of_a_huge_field_are_few_but_sound():
    points = np.random.default_rng(0).random((100_000, 2))
    problem = Problem(Kriging(points), 5, prior=PriorKernel("matern32", 0.2))
    modes = covariance_of(problem, Team()).modes(140)
    assert modes.loadings.shape == (100_000, 1, 0) and modes.rest >= 100_000


def test_fast_lengths():
    assert [fast_length(n) for n in (1, 7, 39, 79, 199, 1999, 6323)] == [
        1,
        8,
        40,
        80,
        200,
        2000,
        6400,
    ]
