"""Errors in the field's units, and what the summary says of networks."""

import numpy as np
import pytest

import paroed
from paroed import Goal, Grid, Kriging, Matrix, NoiseKernel, PriorKernel, Problem, Solver

ROWS = np.random.default_rng(0).normal(size=(9, 4))
KERNEL = PriorKernel("matern32", 0.3)


def figures(result):
    errors = result.errors
    return errors.rms_before, errors.rms, errors.largest_before, errors.largest


@pytest.mark.parametrize("criterion", ["A", "G"])
@pytest.mark.parametrize("goal", [np.eye(4), np.array([[1.0, 1, 0, 0], [0, 0, 3, -1]])])
@pytest.mark.parametrize("length", [None, 0.5])
def test_the_errors_are_those_of_the_dense_posterior(criterion, goal, length, tmp_path):
    places = np.linspace(0, 1, 9)
    noise, between = 0.3, 0.3 * np.eye(9)
    if length:
        noise = NoiseKernel("exponential", length, 0.3)
        between = 0.3 * np.exp(-np.abs(places[:, None] - places) / length)
    options = {"criterion": criterion, "prior": 2.0, "noise": noise, "existing": [4]}
    model, judged = Matrix(ROWS, sites=places[:, None]), None if len(goal) == 4 else Goal(goal)
    result = paroed.solve(Problem(model, 2, goal=judged, **options))

    def variances(sites):
        information = ROWS[sites].T @ np.linalg.solve(between[np.ix_(sites, sites)], ROWS[sites])
        return np.diag(goal @ np.linalg.inv(np.eye(4) / 2 + information) @ goal.T)

    both = np.array([variances([4]), variances([4, *result.selected])])
    assert figures(result) == pytest.approx(np.sqrt([*both.mean(axis=1), *both.max(axis=1)]))
    result.save(tmp_path)
    assert paroed.load_result(tmp_path).errors == result.errors


@pytest.mark.parametrize("side", [4, 14])
def test_an_unknown_trend_has_errors_after_but_none_before(side):
    model = Kriging(Grid([[0, 1], [0, 1]], [side, side]), trend="constant")
    result = paroed.solve(Problem(model, 3, prior=KERNEL, noise=0.1, solver=Solver(effort=0.01)))
    variance = result.infer().variance
    rms, largest = np.sqrt([variance.mean(), variance.max()])
    assert figures(result) == (None, pytest.approx(rms), None, pytest.approx(largest))
    assert f"root-mean-square is {rms:.4g}, and the largest is {largest:.4g}" in words(result)


def test_sites_without_data_are_left_out_of_the_errors():
    history = np.random.default_rng(1).normal(size=(12, 6))
    history[:, 2] = np.nan
    types = [paroed.SensorType("good", 0.1, 2), paroed.SensorType("cheap", 1, 1)]
    result = paroed.solve(Problem(paroed.Snapshots(history), target_error=0.8, types=types))
    variance = result.infer().variance
    assert result.errors.rms == pytest.approx(np.nanmean(variance) ** 0.5)
    assert result.errors.largest == pytest.approx(np.nanmax(variance) ** 0.5)
    assert 0.7 < result.errors.rms <= 0.8


def test_a_determinant_has_no_errors():
    result = paroed.solve(Problem(Matrix(ROWS), 2, criterion="D"))
    assert result.errors is None and "errors" not in result.summary()


@pytest.mark.parametrize(
    "criterion, target, name, error", [("A", 0.6, "rms", 0.5933), ("G", 0.85, "largest", 0.8109)]
)
def test_a_target_error_counts_the_new_sensors(criterion, target, name, error):
    existing = [[0.1, 0.1], [0.8, 0.3], [0.45, 0.9]]
    options = {"prior": KERNEL, "noise": 0.01, "existing": existing, "criterion": criterion}
    model = Kriging(Grid([[0, 1], [0, 1]], [6, 6]))
    result = paroed.solve(Problem(model, target_error=target, **options))
    assert result.design.sensors == 3
    assert getattr(result.errors, name) == pytest.approx(error, abs=5e-5)
    assert f"error of {target} is reached with 3 new sensors" in words(result)


def test_the_summary_says_what_is_added_to_the_required_sites():
    rows = np.random.default_rng(2).normal(size=(60, 40))
    problem = Problem(Matrix(rows), 25, required=range(22), rounding="sum-up")
    result = paroed.solve(problem)
    design, alone = result.design, paroed.evaluate(problem, range(22))
    assert design.added == pytest.approx(alone.objective - design.objective)
    share = design.added / (design.gain_bound - alone.gain)
    assert share < design.gain / design.gain_bound / 2
    said = float(words(result).partition("sure to add at least ")[2].partition("%")[0])
    assert said == pytest.approx(100 * share, abs=0.1)
    assert f"22 required sensors alone it is {alone.objective:.7g}" in words(result)
    first = [int(line.split()[0]) for line in str(result).splitlines()[4:7]]
    assert first == result.selected[22:].tolist()


def words(result):
    return " ".join(str(result).split())
