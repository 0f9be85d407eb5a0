"""The form that each kind of problem takes."""

import math

import numpy as np
import pytest
from scipy import sparse

from paroed import (
    Grid,
    Kriging,
    Lidar,
    Matrix,
    NoiseKernel,
    PriorKernel,
    Problem,
    Snapshots,
    Solver,
    evaluate,
    infer,
)
from paroed.errors import RankTooHigh
from paroed.formulation import choice

ROWS, COVARIANCES, ONLY_ROWS = "rows", "covariances", "only rows"

LARGE = Matrix(sparse.eye(6000, format="csr"))
SMALL = Matrix(np.ones((200, 3)), sites=Grid([[0, 1]], [200]))
KERNEL = {"prior": PriorKernel("matern32", 0.2, 1.0)}


def kriging(sites):
    return Kriging(Grid([[0, 1]], [sites]))


@pytest.mark.parametrize(
    ("model", "options", "forms"),
    [
        (SMALL, {}, (ROWS, ROWS, ROWS)),
        (SMALL, {"criterion": "E"}, (ROWS, ONLY_ROWS, ONLY_ROWS)),
        (SMALL, {"noise": NoiseKernel("matern32", 0.1, 1.0)}, (ROWS, COVARIANCES, COVARIANCES)),
        (LARGE, {}, (COVARIANCES, COVARIANCES, COVARIANCES)),
        (LARGE, {"prior": math.inf}, (ROWS, ROWS, ROWS)),
        (kriging(150), KERNEL, (COVARIANCES, COVARIANCES, ROWS)),
        (kriging(151), KERNEL, (COVARIANCES, COVARIANCES, COVARIANCES)),
        (kriging(151), {**KERNEL, "rounding": "sum-up"}, (COVARIANCES, COVARIANCES, ONLY_ROWS)),
        (kriging(151), {**KERNEL, "solver": Solver("sqp")}, (COVARIANCES, COVARIANCES, ONLY_ROWS)),
    ],
)
def test_the_forms_of_a_model_an_evaluation_and_a_solve(model, options, forms):
    problem = Problem(model, 3, **options)
    rules = choice.form_of_model, choice.form_for_evaluation, choice.form_for_solve
    assert tuple(rule(problem) for rule in rules) == forms


def test_very_many_sensors_take_rows():
    assert choice.form_for_evaluation(Problem(LARGE, 3), sensors=5001) == ROWS


def test_a_rank_that_is_too_high_falls_back_only_where_it_can():
    def rows():
        raise RankTooHigh("too high")

    assert choice.build_in(ROWS, Problem(SMALL, 3), rows, lambda: "process") == "process"
    for form, model in ((ONLY_ROWS, SMALL), (ROWS, Lidar())):
        with pytest.raises(RankTooHigh):
            choice.build_in(form, Problem(model, 3), rows, lambda: "process")


@pytest.mark.parametrize("sensors", [3, 30])  # covariances at once, and after rows are refused
def test_snapshots_of_too_high_a_rank_give_the_same_answers(sensors, monkeypatch):
    problem = Problem(Snapshots(np.random.default_rng(0).standard_normal((40, 35))), 3)
    sites = np.arange(sensors)
    objective, variance = evaluate(problem, sites).objective, infer(problem, sites).variance
    for module in ("formulation.choice", "models.snapshots"):
        monkeypatch.setattr(f"paroed.{module}.MAX_RANK", 20)
    assert choice.form_of_model(problem) == COVARIANCES
    assert evaluate(problem, sites).objective == pytest.approx(objective)
    assert infer(problem, sites).variance == pytest.approx(variance)
