"""The fewest sensors that reach a target, against enumeration."""

import itertools
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from support.kriging import Reference
from support.random_plans import random_target, target_faults, target_refusal_faults
from support.random_targets import goal_faults, goal_refusal_faults, random_goal
from support.tuning import tuned

import paroed
from paroed.formulation import choice

OZONE = Path(__file__).parents[3] / "shared" / "data" / "ozone.toml"
PLACES = np.random.default_rng(0).random((9, 2))
FIELD = paroed.Problem(
    paroed.Kriging(PLACES), target=0.7, noise=0.05, prior=paroed.PriorKernel("matern32", 0.5)
)


@pytest.mark.skipif(not OZONE.exists(), reason="needs ../shared/data/ozone.toml")
def test_ozone_needs_five_stations_and_cannot_reach_everything():
    result = paroed.solve(paroed.load_problem(OZONE, ["design.target=0.775"]))
    assert (result.design.sensors, result.design.fewest, result.budget) == (5, 5, 5)
    assert result.design.gain / result.prior_objective == pytest.approx(0.7790, abs=1e-4)
    with pytest.raises(paroed.InputError, match=r"all allowed sites together remove 0\.9827"):
        paroed.solve(paroed.load_problem(OZONE, ["design.target=0.999"]))


@pytest.mark.parametrize("cheap", [0, 150])
@pytest.mark.parametrize("target", [0.1, 0.7, 0.93])
@pytest.mark.parametrize("rules", [{}, {"required": [0, 1]}, {"costs": np.linspace(1, 3, 9)}])
def test_the_least_budget_is_found(rules, target, cheap, monkeypatch):
    monkeypatch.setattr(choice, "FEW_SITES", cheap)
    problem = replace(FIELD, target=target, **rules)
    left, costs = Reference(problem).objective, rules.get("costs", np.ones(9))
    layouts = itertools.chain(*(itertools.combinations(range(9), size) for size in range(1, 10)))
    layouts = [one for one in layouts if set(problem.required) <= set(one)]
    least = min(costs[list(one)].sum() for one in layouts if left(one) <= 9 * (1 - target))
    design = paroed.solve(problem).design
    assert design.cost == pytest.approx(least)
    assert design.objective <= 9 * (1 - target)
    assert 0.99 * least <= design.fewest <= least


@pytest.mark.parametrize("seed", [0, 1, 2, 138])
def test_a_target_is_met_under_constraints_that_trap_a_quick_search(seed):
    problem = random_target(seed)
    try:
        assert target_faults(problem, paroed.solve(problem)) == []
    except paroed.InputError as error:
        assert target_refusal_faults(problem, error) == []


def test_without_a_proof_fewest_comes_from_the_bounds():
    model = paroed.Kriging(paroed.Grid([[0, 1]] * 2, [13, 13]))
    problem = replace(FIELD, model=model, target=0.85, solver=paroed.Solver(max_nodes=0))
    design = paroed.solve(problem).design
    assert 1 < design.fewest < design.sensors
    fewer = paroed.solve(replace(problem, target=None, budget=design.fewest - 1)).design
    assert fewer.gain <= fewer.gain_bound < 0.85 * 169 <= design.gain


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"criterion": "D"}, "needs criterion A"),
        ({"model": paroed.Kriging(PLACES, trend="constant")}, "infinite"),
        ({"model": paroed.Matrix(PLACES), "prior": math.inf}, "infinite"),
        ({"target": 0.9, "min_spacing": 0.6}, "within the constraints.*all allowed sites"),
        ({"target": None, "target_error": 0.01}, "together leave a standard error of 0.19"),
        ({"target": None, "target_error": 0.5, "criterion": "E"}, r"needs criterion A \(its root"),
        ({"target": 0.99}, "all allowed sites together remove 0.9"),
    ],
)
def test_a_target_that_cannot_be_met_is_refused(changes, message):
    with pytest.raises(paroed.InputError, match=message):
        paroed.solve(replace(FIELD, **changes))


NETWORK = paroed.Problem(
    paroed.Kriging(paroed.Grid([[0, 1]] * 2, [6, 6])),
    target_error=0.6,
    noise=0.01,
    prior=paroed.PriorKernel("matern32", 0.3),
    existing=[[0.1, 0.1], [0.8, 0.3], [0.45, 0.9]],
)


def test_a_root_mean_square_error_is_reached_beside_existing_sensors():
    design = paroed.solve(NETWORK).design
    assert (design.sensors, design.fewest) == (3, 3)
    assert math.sqrt(design.objective / 36) == pytest.approx(0.5933, abs=5e-5)


def test_a_largest_error_is_reached_beside_existing_sensors():
    design = paroed.solve(replace(NETWORK, criterion="G", target_error=0.85)).design
    assert design.sensors == 3
    assert math.sqrt(design.objective) == pytest.approx(0.8109, abs=5e-5)


def test_existing_sensors_that_reach_the_target_need_no_more():
    design = paroed.solve(replace(NETWORK, target_error=0.8)).design
    assert (design.sensors, design.fewest) == (0, 0)


def test_a_target_error_is_saved_with_its_result(tmp_path):
    paroed.solve(replace(FIELD, target=None, target_error=0.7)).save(tmp_path / "out")
    assert paroed.load_result(tmp_path / "out").problem.target_error == 0.7


@pytest.mark.parametrize("robust", ["worst", "efficiency", "mean"])
def test_a_target_holds_in_each_scenario(robust):
    scenarios = [paroed.Scenario(prior=1.0), paroed.Scenario(prior=4.0)]
    model = paroed.Matrix(np.eye(3))
    problem = paroed.Problem(model, target=0.5, noise=0.01, scenarios=scenarios, robust=robust)
    design = paroed.solve(problem).design
    assert (design.sensors, design.fewest) == (2, 2)


@pytest.mark.parametrize(("robust", "sensors"), [("worst", 2), ("mean", 1)])
def test_the_mean_lets_one_scenario_make_up_for_another(robust, sensors):
    scenarios = [paroed.Scenario(prior=[9.0, 1e-3]), paroed.Scenario(prior=[1e-3, 1.0])]
    model = paroed.Matrix(np.eye(2))
    problem = paroed.Problem(model, target=0.5, noise=0.01, scenarios=scenarios, robust=robust)
    assert paroed.solve(problem).design.sensors == sensors


@pytest.mark.parametrize("cheap", [0, 150])
@pytest.mark.parametrize("seed", range(4))
def test_random_targets_agree_with_enumeration(seed, cheap, monkeypatch):
    monkeypatch.setattr(choice, "FEW_SITES", cheap)
    problem = random_goal(seed)
    try:
        assert goal_faults(problem, paroed.solve(problem)) == []
    except paroed.InputError as error:
        assert goal_refusal_faults(problem, error) == []


def test_a_layout_of_many_sensors_is_cut_back_to_the_target(monkeypatch):
    monkeypatch.setattr(*tuned(most_sensors=5))
    model = paroed.Kriging(paroed.Grid([[0, 1]] * 2, [15, 15]))
    problem = replace(FIELD, model=model, target=0.97)
    result = paroed.solve(problem)
    left, chosen = Reference(problem).objective, set(result.selected.tolist())
    assert left(chosen) <= 0.03 * 225 < min(left(chosen - {site}) for site in chosen) * 1.01
    assert 1 < result.design.fewest <= len(chosen)
