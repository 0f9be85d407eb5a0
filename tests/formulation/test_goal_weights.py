"""Goals that weigh the unknowns."""

import itertools

import numpy as np
import pytest

from paroed import (
    Goal,
    Grid,
    InputError,
    Kriging,
    Matrix,
    Points,
    PriorKernel,
    Problem,
    Snapshots,
    evaluate,
    solve,
)
from paroed.formulation.goal_weights import goal_weights
from paroed.parallel import Team

TRIANGLE = [[0, 0], [1, 0], [0, 0.7]]


def areas(field):
    problem = Problem(Matrix(np.ones((1, field.count)), field=field), 1, goal=Goal(weights="area"))
    return goal_weights(problem, Team(), field.count)


def mesh(*axes):
    return np.array(list(itertools.product(*axes)), float)


def test_a_heavier_unknown_gets_the_sensor():
    result = solve(Problem(Matrix(np.eye(2)), 1, goal=Goal(weights=[1, 4])))
    assert result.selected.tolist() == [1]
    assert result.design.objective == pytest.approx(3)


@pytest.mark.parametrize(
    ("goal", "sites", "objective"),
    [(None, [8, 19], 24.99629346), (Goal(within=TRIANGLE), [7, 18], 4.93289256)],
)
@pytest.mark.parametrize("kind", [Kriging, lambda grid: Matrix(np.eye(36), None, grid, grid)])
def test_a_triangular_study_area(kind, goal, sites, objective):
    model, prior = kind(Grid([[0, 1], [0, 1]], [6, 6])), PriorKernel("matern32", 0.3)
    result = solve(Problem(model, 2, noise=0.01, prior=prior, within=TRIANGLE, goal=goal))
    assert result.selected.tolist() == sites
    assert result.design.objective == pytest.approx(objective, abs=1e-7)


def test_cells_shrink_towards_the_poles_however_the_grid_is_given():
    points = mesh([165, 175, -175, -165], [5, 15, 25, 35, 45, 55])
    cosines = np.cos(np.radians(points[:, 1]))
    grid = Grid([[160, -160], [0, 60]], [4, 6], geographic=True)
    assert areas(grid) == pytest.approx(cosines / cosines.mean())
    assert areas(Points(points, geographic=True)) == pytest.approx(cosines / cosines.mean())
    sea = np.flatnonzero((points[:, 0] != 175) & (points[:, 1] != 25))[1:]
    assert areas(Points(points[sea], geographic=True)) == pytest.approx(
        cosines[sea] / cosines[sea].mean()
    )


def test_a_cell_at_a_pole_is_its_share_of_the_cap():
    bands = np.diff(np.sin(np.radians([-90, -60, 0, 60, 90])))
    found = areas(Points(mesh([0], [-90, -30, 30, 90]), geographic=True))
    assert found == pytest.approx(bands / bands.mean())


def test_a_stretched_grid_has_wider_cells():
    assert areas(Points(mesh([0, 1, 3, 7], [0]))) == pytest.approx(np.array([1, 1.5, 3, 4]) / 2.375)


def test_scattered_points_have_no_area():
    with pytest.raises(InputError, match="lie on a grid"):
        areas(Points(np.random.default_rng(0).random((30, 2))))


@pytest.mark.parametrize(
    ("weights", "message"), [([1, -1], "is -1 for unknown 1"), ([0, 0], "nothing to judge")]
)
def test_bad_weights_are_refused(weights, message):
    with pytest.raises(InputError, match=message):
        solve(Problem(Matrix(np.eye(2)), 1, goal=Goal(weights=weights)))


def test_every_variable_at_a_site_has_the_sites_area():
    history = np.random.default_rng(0).standard_normal((9, 4, 2))
    sites = Grid([[0, 10], [0, 80]], [1, 4], geographic=True)
    model = Snapshots(history, sites=sites, variables=["u", "v"])
    cosines = np.cos(np.radians([10, 30, 50, 70]))
    total = history.var(axis=0, ddof=1).sum(axis=1) @ cosines / cosines.mean()
    found = evaluate(Problem(model, 1, goal=Goal(weights="area")), [])
    assert found.objective == pytest.approx(total)
