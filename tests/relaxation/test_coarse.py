"""The solver's shortcuts, each against the exact thing that it stands for."""

from dataclasses import replace

import numpy as np
import pytest
from support.dense import Dense

import paroed
from paroed.constraints import Constraints
from paroed.engine.pipeline import whitened_problem
from paroed.monitor import Monitor
from paroed.parallel import Team
from paroed.relaxation import newton, subsample
from paroed.relaxation.coarse import on_strong_axes
from paroed.relaxation.curvature import Curvature
from paroed.relaxation.nodal import NodalHessian
from paroed.relaxation.restricted import Objectives

TEAM, SQUARE = Team(), [[0, 1], [0, 1]]
GOAL = paroed.Goal(box=[[0.2, 0.5], [0.3, 0.6]])


def gravity(sites, **settings):
    model = paroed.Kernel("gravity", sites, paroed.Grid(SQUARE, [11, 11]), {"depth": 0.5})
    return paroed.Problem(model, **{"fraction": 0.2, "noise": 0.1, "rounding": "none", **settings})


def gap_under_a_count(problem, weights):
    """The dense certificate by sorting, for more sites than a linear programme can take."""
    scores = -Dense(problem).gradient(weights)
    return np.sort(scores)[-round(weights.sum()) :].sum() / (scores @ weights) - 1


@pytest.mark.parametrize("criterion", "AD")
@pytest.mark.parametrize("goal", [None, GOAL])
def test_the_strong_axes_keep_the_scores_and_the_hessian(criterion, goal):
    problem = gravity(paroed.Grid(SQUARE, [36, 36]), criterion=criterion, goal=goal)
    whitened = whitened_problem(problem, TEAM)
    coarse, sites = on_strong_axes(whitened), np.arange(0, 1296, 7)
    assert coarse.factor.rank < 0.6 * whitened.factor.rank
    assert np.prod(coarse.factor.nodes) < 0.6 * np.prod(whitened.factor.nodes)
    weights = np.random.default_rng(0).uniform(0, 0.4, 1296)
    informations = [each.factor.information(weights) for each in (whitened, coarse)]
    exact = whitened.criterion.derivatives(informations[0])
    scores = coarse.factor.scores(coarse.criterion.derivatives(informations[1]).root)
    true = whitened.factor.scores(exact.root)
    assert scores == pytest.approx(true, abs=0.02 * true.max())
    curvature = Curvature.of(TEAM, whitened.factor.rows(sites), exact)
    columns = NodalHessian.of(coarse).columns(informations[1]).rows(sites)[:, 0]
    hessian = curvature.block(curvature)
    assert columns @ columns.T == pytest.approx(hessian, abs=0.02 * hessian.max())


@pytest.mark.parametrize(
    "settings",
    [
        {"goal": GOAL, "criterion": "D"},
        {"noise": np.geomspace(0.01, 1, 1296), "required": [3], "forbidden": [4]},
        {"noise": 1e-7},
    ],
)
def test_a_solve_on_the_strong_axes_is_certified_on_all(settings):
    problem = gravity(paroed.Grid(SQUARE, [36, 36]), **settings)
    result = paroed.solve(problem)
    assert result.status == "optimal"
    assert Dense(problem).gap(result.weights) <= 1e-6


@pytest.mark.parametrize(
    ("sites", "settings"),
    [
        (paroed.Grid(SQUARE, [90, 90]), {}),
        (
            paroed.Points(np.random.default_rng(1).random((8100, 2)) ** 2),
            {"regions": [paroed.Region([[0, 0.3], [0, 1]], max=250)], "required": [7]},
        ),
    ],
)
def test_a_sample_starts_the_solve_near_its_end(sites, settings, monkeypatch):
    monkeypatch.setattr(NodalHessian, "affordable", 1000)
    monkeypatch.setattr(subsample, "SITES", 1600)
    monkeypatch.setattr(subsample, "SENSORS", 100)
    monkeypatch.setattr(newton.Newton, "_whole", lambda self: pytest.fail("solved whole"))
    problem = gravity(sites, **settings)
    result, dense = paroed.solve(problem), Dense(problem)
    even = paroed.solve(replace(problem, solver=paroed.Solver(tolerance=0.9)), stop=lambda: True)
    assert result.history[0][1] < 0.3 * even.history[0][1]
    assert result.status == "optimal"
    assert dense.admits(result.weights, 1e-9)
    assert dense.gap(result.weights) <= 1e-6


@pytest.mark.parametrize("shape", [[300, 410], [70_000], [31, 50, 47]])
def test_a_grid_is_sampled_as_its_points_are(shape):
    grid, found = paroed.Grid([[0, 2]] * len(shape), shape), []
    for sites in (grid, paroed.Points(grid.at(np.arange(grid.count)))):
        model = paroed.Matrix(np.ones((grid.count, 1)), sites=sites)
        regions = [paroed.Region(sites=range(5000), max=9)]
        problem = paroed.Problem(model, 50, forbidden=range(4000, 9000), regions=regions)
        constraints = Constraints(problem, TEAM, None)
        found.append(subsample._spread_sample(constraints, constraints.places, 12))
    (sites, copies), as_points = found
    assert (sites.tolist(), copies.tolist()) == tuple(each.tolist() for each in as_points)
    assert (copies[sites < 5000].sum(), copies[sites >= 5000].sum()) == (4000, grid.count - 9000)


@pytest.mark.parametrize(("count", "criterion"), [(2000, "A"), (12_000, "D"), (80_000, "A")])
def test_flat_scores_along_a_line_get_a_precise_hessian(count, criterion, monkeypatch):
    monkeypatch.setattr(Objectives, "drop_shortcuts", lambda self: pytest.fail("stalled"))
    line = paroed.Grid([[0, 1]], [count])
    model = paroed.Kernel("gravity", line, paroed.Grid([[0, 1]], [100]), {"depth": 0.1})
    problem = paroed.Problem(model, fraction=0.1, noise=1.0, criterion=criterion, rounding="none")
    result = paroed.solve(problem)
    assert result.status == "optimal"
    assert result.summary()["relaxed"]["iterations"] < 40
    assert gap_under_a_count(problem, result.weights) <= 1e-6


def test_a_sample_of_a_curve_that_goes_astray_is_given_up(monkeypatch):
    monkeypatch.setattr(NodalHessian, "affordable", 1000)
    road = paroed.Points(np.random.default_rng(0).random((40_000, 1)) * [1, 0.7])
    model = paroed.Kernel("gravity", road, paroed.Grid(SQUARE, [11, 11]))
    whitened = whitened_problem(paroed.Problem(model, fraction=0.15, noise=0.01), TEAM)
    monitor = Monitor(TEAM, paroed.Solver())
    assert subsample.subsample_start(Objectives(whitened).nodal, monitor) is None
    assert 0 < monitor.iterations < 50


def test_a_set_that_does_not_help_doubles_and_keeps_the_nodes(monkeypatch):
    monkeypatch.setattr(Objectives, "drop_shortcuts", lambda self: pytest.fail("dropped"))
    keep, sizes = newton.Newton._keep, []

    def all_but_the_second(solver, found):
        sizes.append(solver.size)
        return len(sizes) != 2 and keep(solver, found)

    monkeypatch.setattr(newton.Newton, "_keep", all_but_the_second)
    problem = gravity(paroed.Grid(SQUARE, [150, 150]), fraction=0.004)
    assert gap_under_a_count(problem, paroed.solve(problem).weights) <= 1e-6
    assert sizes[2] == 2 * sizes[1]
