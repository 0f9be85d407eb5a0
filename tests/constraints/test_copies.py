"""Several sensors at one site."""

import itertools
import math

import numpy as np
import pytest
from support.dense import Dense, coordinates, correlation
from support.random_places import contradictions, with_repeats

import paroed
from paroed import Grid, InputError, Matrix, PriorKernel, Problem, Region, Solver, solve

LINE = np.linspace(-1, 1, 21)
QUADRATIC = Matrix(np.vander(LINE, 3), sites=LINE)


@pytest.mark.parametrize(
    ("criterion", "counts", "objective"),
    [("D", [3, 3, 3], -math.log(108)), ("A", [2, 4, 2], 1), ("E", [2, 6, 2], 0.5)],
)
def test_the_classical_designs_for_a_quadratic(criterion, counts, objective):
    result = solve(
        Problem(QUADRATIC, sum(counts), criterion=criterion, prior=math.inf, max_per_site=9)
    )
    assert result.selected.tolist() == np.repeat([0, 10, 20], counts).tolist()
    assert result.weights[[0, 10, 20]] == pytest.approx(counts, abs=0.02)
    assert result.design.objective == pytest.approx(objective)
    assert result.design.proven_optimal


def test_thirteen_runs_on_a_square_repeat_its_corners():
    x, y = np.array(list(itertools.product([-1, 0, 1], repeat=2))).T
    model = Matrix(np.c_[x**0, x, y, x * x, x * y, y * y])
    result = solve(Problem(model, 13, criterion="D", prior=math.inf, max_per_site=13))
    assert np.bincount(result.selected).tolist() == [2, 1, 2, 1, 1, 1, 2, 1, 2]
    assert result.design.proven_optimal


@pytest.mark.parametrize("seed", range(30))
def test_random_problems_agree_with_enumeration(seed):
    assert contradictions(with_repeats(seed)) == []


def test_repeats_keep_any_spacing_but_two_sites_at_one_point_do_not():
    model = Matrix(np.eye(3), sites=[0.0, 0.0, 5.0])
    assert solve(Problem(model, 4, max_per_site=2, min_spacing=1)).selected.tolist() == [0, 0, 2, 2]


@pytest.mark.parametrize("criterion", "AD")
def test_kriging_repeats_as_the_same_field_as_a_matrix_does(criterion):
    grid, prior = Grid([[0, 1]], [6]), PriorKernel("matern32", 0.6)
    settings = {"criterion": criterion, "noise": [0.3, 9, 9, 9, 0.5, 9], "max_per_site": 3}
    result = solve(Problem(paroed.Kriging(grid), 5, prior=prior, **settings))
    same = paroed.Covariance(correlation(prior, coordinates(grid)))
    best = Dense(Problem(Matrix(np.eye(6)), 5, prior=same, **settings)).optimum()
    assert len(set(result.selected)) < 5
    assert result.design.objective == pytest.approx(best, rel=1e-8)
    assert result.design.bound == pytest.approx(best, rel=1e-8)


def test_a_stopped_solve_resumes_from_one_weight_a_site():
    settings, kept = {"prior": math.inf, "max_per_site": 5, "required": [3]}, []
    stopped = Problem(QUADRATIC, 9, solver=Solver(max_iterations=2), **settings)
    solve(stopped, checkpoint=kept.append)
    assert kept[-1].weights.shape == (21,)
    problem = Problem(QUADRATIC, 9, **settings)
    resumed, whole = solve(problem, start=kept[-1]), solve(problem)
    assert resumed.history[0][0] == 2
    assert resumed.design.objective == pytest.approx(whole.design.objective)


def test_a_saved_result_keeps_its_repeats(tmp_path):
    result = solve(Problem(QUADRATIC, 8, prior=math.inf, max_per_site=9))
    result.save(tmp_path / "result")
    loaded = paroed.load_result(tmp_path / "result")
    assert loaded.selected.tolist() == result.selected.tolist()
    assert paroed.evaluate(loaded.problem, loaded.selected).objective == pytest.approx(1)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"budget": 43}, "only 21 of the 21 sites are allowed, with design.max_per_site = 2"),
        ({"required": [4, 4, 4]}, "3 times, but design.max_per_site = 2"),
        ({"regions": [Region(sites=[0], min=3)]}, "only 1 allowed sites at design.max_per_site"),
        ({"noise": paroed.NoiseKernel("matern12", 0.5)}, "noise.kernel"),
    ],
)
def test_what_repeats_cannot_meet_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        solve(Problem(QUADRATIC, **{"budget": 5, "max_per_site": 2, **settings}))
