"""A variance for each unknown, some of them infinite, and covariances that are semidefinite."""

import math

import numpy as np
import pytest
from support.dense import Dense
from support.random_places import contradictions, partly_known

import paroed
from paroed import Covariance, Goal, Grid, InputError, Kernel, Matrix, Problem, solve

PAIR, BLIND = Matrix(np.eye(2)), Matrix([[1, 1, 0], [1, -1, 0]])


@pytest.mark.parametrize(
    ("problem", "sites", "objective"),
    [
        (Problem(PAIR, 1, prior=[1, math.inf]), [1], 2),
        (Problem(PAIR, 1, prior=[0, 3]), [1], 0.75),
        (Problem(PAIR, 1, prior=Covariance([[1, 1], [1, 1]])), [0], 1),
        (Problem(BLIND, 2, prior=math.inf, goal=Goal([[1, 0, 0]])), [0, 1], 0.5),
        (Problem(BLIND, 1, prior=math.inf, goal=Goal([[1, -1, 0]])), [1], 1),
    ],
)
def test_known_answers(problem, sites, objective):
    result = solve(problem)
    assert result.selected.tolist() == sites
    assert result.design.objective == pytest.approx(objective, rel=1e-14)
    assert result.design.proven_optimal


@pytest.mark.parametrize("seed", range(40))
def test_random_problems_agree_with_enumeration(seed):
    assert contradictions(partly_known(seed)) == []


def test_a_layout_that_leaves_an_unknown_open_is_infinite():
    assert paroed.evaluate(Problem(PAIR, 1, prior=[1, math.inf]), [0]).objective == math.inf


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_unknowns_units_do_not_decide_what_is_determined(scale):
    model = Matrix(np.array([[1, 1, 1], [1, -1, -1]]) * [scale, 1, 1])
    found = solve(Problem(model, 2, prior=math.inf, goal=Goal([[scale, 1, 1]])))
    assert found.design.objective == pytest.approx(1)
    with pytest.raises(InputError, match="do not determine row 0"):
        solve(Problem(model, 2, prior=math.inf, goal=Goal([[scale, 1, 0]])))


def priors(unknowns):
    rng = np.random.default_rng(0)
    variances, spread = 10 ** rng.uniform(-1, 1, unknowns), rng.standard_normal((unknowns, 40))
    variances[5] = 0
    mixed = np.where(np.isin(np.arange(unknowns), [3, 50]), math.inf, variances)
    return {"finite": variances, "mixed": mixed, "semidefinite": Covariance(spread @ spread.T)}


SMOOTH = Kernel("gravity", Grid([[0, 1]], [60]), Grid([[0, 1]], [90]), {"depth": 0.6})


@pytest.mark.parametrize("name", ["finite", "mixed", "semidefinite"])
@pytest.mark.parametrize(
    ("criterion", "goal"),
    [("A", None), ("D", None), ("A", Goal(box=[[0, 0.3]])), ("D", Goal(np.eye(3, 90, 2)))],
)
def test_a_model_of_lower_rank_than_its_field(name, criterion, goal):
    problem = Problem(SMOOTH, 4, criterion=criterion, noise=1e-3, prior=priors(90)[name], goal=goal)
    dense, sites = Dense(problem), [2, 20, 33, 58]
    expected = dense.objective(dense.layout(sites))
    assert paroed.evaluate(problem, sites).objective == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("name", ["finite", "mixed", "semidefinite"])
def test_the_posterior_equals_universal_kriging(name):
    prior, sites, readings = priors(90)[name], [2, 20, 33, 58], np.array([1.0, -2, 0.5, 3])
    rows = Dense(Problem(SMOOTH, 4)).rows[sites, 0]
    covariance = prior.matrix if name == "semidefinite" else np.diag(prior)
    flat = np.isinf(np.diag(covariance))
    covariance, trend = np.nan_to_num(covariance, posinf=0), rows[:, flat]
    seen = rows @ covariance @ rows.T + 1e-3 * np.eye(4)
    system = np.block([[seen, trend], [trend.T, np.zeros((flat.sum(),) * 2)]])
    cross = np.vstack([rows @ covariance, np.eye(90)[flat]])
    weights = np.linalg.solve(system, cross)
    variance = np.diag(covariance) - (weights * cross).sum(axis=0)

    found = paroed.infer(Problem(SMOOTH, 4, noise=1e-3, prior=prior), sites, readings)
    assert found.mean == pytest.approx(readings @ weights[:4], rel=1e-4, abs=1e-5)
    assert found.variance == pytest.approx(variance, rel=1e-5)
    assert found.samples(3000).var(axis=0) == pytest.approx(variance, rel=0.12)


def test_with_a_goal_the_posterior_leaves_other_unknowns_open():
    found = paroed.infer(Problem(BLIND, 2, prior=math.inf, goal=Goal([1, 0, 0])), [0, 1], [3, 1])
    assert found.mean[:2] == pytest.approx([2, 1])
    assert found.variance == pytest.approx([0.5, 0.5, math.inf])
    assert "undetermined" in found.warnings[0]


def test_a_semidefinite_covariance_may_be_rounded_to_seven_digits():
    spread = np.random.default_rng(0).standard_normal((8, 3))
    exact = spread @ spread.T
    found = [
        solve(Problem(Matrix(np.eye(8)), 2, criterion="D", prior=Covariance(matrix))).design
        for matrix in (exact, exact.astype(np.float32))
    ]
    assert found[1].gain == pytest.approx(found[0].gain, rel=1e-6)
    assert found[1].objective == pytest.approx(found[0].objective, abs=1e-5)


@pytest.mark.parametrize(
    ("model", "settings", "message"),
    [
        (BLIND, {"prior": math.inf, "goal": Goal([[0, 0, 1]])}, "do not determine row 0"),
        (BLIND, {"prior": [1, 1, math.inf]}, "all 1 unknowns that have none, but F has rank 0"),
        (PAIR, {"prior": [1, -1]}, "is -1 for unknown 1"),
        (PAIR, {"prior": [1, math.nan]}, "unknown 1"),
        (PAIR, {"prior": [1, 2, 3]}, "3 values, but .* 2 unknowns"),
        (PAIR, {"prior": [0, 0]}, "nothing for sensors to learn"),
        (PAIR, {"prior": Covariance([[1, 2], [2, 1]])}, "not positive definite"),
        (PAIR, {"prior": Covariance([[0, 0.1], [0.1, 1]])}, "not positive definite"),
        (PAIR, {"prior": [math.inf] * 2}, "too few for 2 unknowns"),
    ],
)
def test_refusals(model, settings, message):
    with pytest.raises(InputError, match=message):
        solve(Problem(model, 1, **settings))
