"""Derivatives, linear algebra and the solvers, each against its own mathematics."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from support.dense import Dense

import paroed
from paroed.engine.pipeline import whitened_problem
from paroed.factors import RowFactor
from paroed.parallel import Team
from paroed.relaxation import newton
from paroed.relaxation.curvature import Curvature
from paroed.relaxation.interior import iterates
from paroed.relaxation.nodal import NodalHessian, nodal_columns
from paroed.relaxation.polytope import Polytope
from paroed.relaxation.sqp import Quadratic
from paroed.relaxation.woodbury import (
    ExactHessian,
    LowRankHessian,
    PreconditionerSize,
    Saddle,
    woodbury,
)

TEAM = Team()


def columns_of(matrix):
    return RowFactor(TEAM, matrix[:, None])


def gravity(shape, **settings):
    sites, field = (paroed.Grid([[0, 1]] * len(shape), n) for n in (shape, [7] * len(shape)))
    model = paroed.Kernel("gravity", sites, field, {"depth": 0.6}, settings.pop("chebyshev", None))
    return paroed.Problem(model, **{"fraction": 0.2, "noise": 0.01, "rounding": "none", **settings})


@pytest.mark.parametrize(
    ("criterion", "depth", "goal"), list(itertools.product("ADE", [1, 2, 7], [False, True]))
)
def test_derivatives_match_finite_differences(criterion, depth, goal):
    rng = np.random.default_rng(1)
    problem = paroed.Problem(
        paroed.Matrix(rng.standard_normal((9, depth, 5))),
        3,
        criterion=criterion,
        prior=paroed.Covariance(np.diag([1.0, 2, 3, 4, 5])),
        goal=paroed.Goal(rng.standard_normal((3, 5))) if goal else None,
    )
    whitened, dense = whitened_problem(problem, TEAM), Dense(problem)
    weights, steps = rng.uniform(0.2, 0.8, 9), 1e-5 * np.eye(9)

    def derivatives(w, smoothing):
        return whitened.criterion.derivatives(whitened.factor.information(w), smoothing)

    def differences(function):
        return np.array([function(weights + h) - function(weights - h) for h in steps]) / 2e-5

    scores = whitened.factor.scores(derivatives(weights, 0.0).root)
    assert -scores == pytest.approx(differences(dense.objective), rel=1e-6, abs=1e-9)
    hessian = differences(lambda w: -whitened.factor.scores(derivatives(w, 0.05).root))
    curvature = Curvature.of(TEAM, whitened.factor.rows(np.arange(9)), derivatives(weights, 0.05))
    assert curvature.block(curvature) == pytest.approx(hessian, rel=1e-6, abs=1e-9)
    assert curvature.diagonal == pytest.approx(np.diag(hessian), rel=1e-6)
    assert curvature.product(weights) == pytest.approx(hessian @ weights, rel=1e-6)


def test_the_nodal_hessian_is_exact_on_twice_the_nodes():
    whitened = whitened_problem(gravity([40], chebyshev=paroed.Chebyshev(nodes=6)), TEAM)
    derivatives = whitened.criterion.derivatives(whitened.factor.information(np.full(40, 0.2)))
    exact = Curvature.of(TEAM, whitened.factor.rows(np.arange(40)), derivatives)

    def error(nodes):
        columns = nodal_columns(TEAM, whitened.nodal([nodes]), derivatives)
        rows = columns.rows(np.arange(40))[:, 0]
        return abs(rows @ rows.T - exact.block(exact)).max() / exact.diagonal.max()

    assert error(11) < 1e-10
    assert error(6) > 1e-4


def test_woodbury_matches_a_dense_solve():
    rng = np.random.default_rng(2)
    columns, diagonal, right = (
        rng.standard_normal((60, 7)),
        rng.uniform(0.01, 9, 60),
        rng.random(60),
    )
    expected = np.linalg.solve(columns @ columns.T + np.diag(diagonal), right)
    assert woodbury(columns_of(columns), diagonal)(right) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(("sites", "accuracy"), [(50, 1e-9), (900, 0.05)])
def test_the_normal_equations_match_a_dense_solve(sites, accuracy):
    rng = np.random.default_rng(3)
    left = rng.standard_normal((sites, 1, 24)) * 0.8 ** np.arange(24)
    curvature = Curvature(TEAM, left, left, np.zeros(sites))
    diagonal, rows = 10 ** rng.uniform(-1, 2, sites), rng.random((2, sites))
    regularisation, r, q = np.array([0.0, 0.3]), rng.standard_normal(sites), rng.standard_normal(2)
    system = ExactHessian(curvature, PreconditionerSize()).shifted(diagonal)
    x, y = Saddle(TEAM, system, diagonal, rows, regularisation).solve(r, q)
    matrix = (left[:, 0] @ left[:, 0].T) ** 2 + np.diag(diagonal)
    whole = np.block([[matrix, rows.T], [rows, -np.diag(regularisation)]])
    expected = np.linalg.solve(whole, np.append(r, q))[:sites]
    error = x - expected
    assert error @ matrix @ error < accuracy**2 * (expected @ matrix @ expected)
    assert rows @ x - regularisation * y == pytest.approx(q, abs=1e-9)


@pytest.mark.parametrize("tight", [True, False])
def test_the_quadratic_program_meets_its_optimality_conditions(tight):
    rng = np.random.default_rng(4)
    columns, gradient, centre = rng.standard_normal((80, 6)), -rng.random(80), np.full(80, 0.25)
    rows, bounds = np.array([np.ones(80), np.arange(80) < 40]), np.array([20.0, 3.0])
    margins, kept = np.full(2, 1e-10), np.ones(2, bool)
    polytope = Polytope(TEAM, rows, bounds, np.array([tight, False]), margins, kept)
    model = Quadratic(centre, gradient, LowRankHessian(columns_of(columns)), 1.0)
    found = next(s for s in iterates(model, polytope, centre) if s.feasible and s.gap < 1e-9)
    x, multipliers = found.x, found.multipliers
    reduced = gradient + columns @ (columns.T @ (x - centre)) + multipliers @ rows
    assert x == pytest.approx(np.clip(x - reduced, 0, 1), abs=1e-6)
    assert (rows @ x <= bounds + 1e-9).all()
    assert (multipliers > 0).all()
    assert multipliers @ (bounds - rows @ x) == pytest.approx(0, abs=1e-8)
    assert ((x > 0.01) & (x < 0.99)).any()


@pytest.mark.parametrize("criterion", "AD")
@pytest.mark.parametrize("nodes", [None, 12])
def test_both_solvers_reach_one_optimum(criterion, nodes):
    problem = gravity([14, 14], criterion=criterion, chebyshev=paroed.Chebyshev(nodes=nodes))
    first = paroed.solve(problem)
    second = paroed.solve(replace(problem, solver=paroed.Solver("sqp", min_decrease=0)))
    assert first.status == second.status == "optimal"
    assert second.relaxed.gain == pytest.approx(first.relaxed.gain, rel=1e-6)


def test_sqp_that_stops_on_the_decrease_is_not_called_optimal():
    result = paroed.solve(gravity([14, 14], solver=paroed.Solver("sqp", min_decrease=1e3)))
    assert (result.status, result.relaxed.iterations) == ("not-certified", 1)
    assert "min_decrease" in result.warnings[-1]


def scattered(sites, budget, **settings):
    rng = np.random.default_rng(5)
    model = paroed.Matrix(rng.standard_normal((sites, 6)), sites=rng.random((sites, 2)))
    return paroed.Problem(model, budget, rounding="none", **settings)


HALF = [[0, 0.5], [0, 1]]


@pytest.mark.parametrize(
    ("problem", "round_name"),
    [
        (scattered(9000, 20), "_round_on_working_set"),
        (
            scattered(9000, 20, regions=[paroed.Region(HALF, min=15)], criterion="D"),
            "_round_on_working_set",
        ),
        (scattered(9000, 3000), "_round_on_sample"),
        (scattered(9000, 900, costs=np.linspace(0.1, 1, 9000), required=[5]), "_round_on_sample"),
        (gravity([90, 90]), "_round_on_nodes"),
        (
            gravity([90, 90], regions=[paroed.Region(HALF, max=500)], forbidden=[0]),
            "_round_on_nodes",
        ),
    ],
)
def test_each_kind_of_round_ends_in_a_true_certificate(problem, round_name, monkeypatch):
    calls, original = [], getattr(newton.Newton, round_name)
    monkeypatch.setattr(
        newton.Newton, round_name, lambda *given: calls.append(1) or original(*given)
    )
    monkeypatch.setattr(NodalHessian, "affordable", 1000)
    monkeypatch.setattr(newton.Newton, "_whole", lambda self: pytest.fail("solved whole"))
    result, dense = paroed.solve(problem), Dense(problem)
    assert calls
    assert result.status == "optimal"
    assert dense.admits(result.weights, 1e-9)
    assert dense.gap(result.weights) <= 1e-6
    assert result.relaxed.objective == pytest.approx(dense.objective(result.weights), rel=1e-7)


def test_a_band_too_narrow_for_the_model_is_handed_to_a_working_set(monkeypatch):
    monkeypatch.setattr(NodalHessian, "affordable", 1000)
    sites, field = (paroed.Grid([[0, 1]] * 2, [n, n]) for n in (70, 20))
    model = paroed.Kernel("gravity", sites, field, {"depth": 0.4})
    problem = paroed.Problem(model, fraction=0.2, noise=1e-6, rounding="none")
    result = paroed.solve(problem)
    assert result.status == "optimal"
    assert len(result.history) <= 8
    assert Dense(problem).gap(result.weights) <= 1e-6


@pytest.mark.parametrize(
    "problem", [scattered(90, 9), scattered(9000, 20), scattered(9000, 3000), gravity([90, 90])]
)
def test_a_stopped_solve_is_honest_and_resumes(problem):
    problem, kept = replace(problem, rounding="exchange"), []
    stopped = paroed.solve(problem, stop=lambda: len(kept) >= 2, checkpoint=kept.append)
    assert stopped.status == "interrupted"
    assert stopped.design.sensors == stopped.budget
    assert stopped.relaxed.gap == pytest.approx(Dense(problem).gap(stopped.weights), rel=1e-3)
    resumed = paroed.solve(problem, start=kept[-1])
    assert resumed.status == "optimal"
    assert resumed.history[0] == pytest.approx(stopped.history[-1])
    assert resumed.relaxed.gain == pytest.approx(paroed.solve(problem).relaxed.gain, rel=1e-6)


def test_the_limit_on_iterations_is_named():
    result = paroed.solve(scattered(90, 9, solver=paroed.Solver(max_iterations=1)))
    assert result.status == "not-certified"
    assert "max_iterations = 1" in result.warnings[-1]
