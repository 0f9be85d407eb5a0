"""One layout for several scenarios, against known answers and enumeration."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from support import scenario_cases as cases
from support.random_scenarios import (
    KINDS,
    random_scenarios,
    scenario_faults,
    scenario_refusal_faults,
)

import paroed
from paroed import Matrix, Problem, Scenario


@pytest.mark.parametrize("robust", KINDS)
def test_a_lidar_under_six_winds(robust):
    result = cases.check_winds(robust)
    measure = "efficiency" if robust == "efficiency" else "gain"
    least = min(row[measure] for row in result.scenarios)
    binding = [row[measure] for row in result.scenarios if row["binds"]]
    assert binding == ([] if robust == "mean" else [least])
    again = paroed.evaluate(result.problem, result.selected)
    assert again.objective == pytest.approx(result.design.objective, abs=1e-6)
    assert again.gain == pytest.approx(result.design.gain, abs=1e-9)


def test_one_scenario_is_the_plain_solve():
    cases.check_one_scenario(kinds=KINDS)


@pytest.mark.parametrize("seed", range(45))
def test_bounds_and_proofs_hold_against_enumeration(seed):
    problem = random_scenarios(seed, chance=0.15)
    try:
        result = paroed.solve(problem)
    except paroed.InputError as error:
        assert scenario_refusal_faults(problem, error) == []
        return
    assert scenario_faults(problem, result, thorough=seed < 9) == []
    assert result.design.proven_optimal or result.design.objective == math.inf


@pytest.mark.parametrize("robust", KINDS)
def test_a_working_set_among_many_sites(robust):
    rng = np.random.default_rng(0)
    scenarios = [Scenario(Matrix(rng.standard_normal((4000, 3)) * [1, s, 1])) for s in (0.2, 1, 3)]
    problem = Problem(scenarios[0].model, 40, criterion="D", scenarios=scenarios, robust=robust)
    result = paroed.solve(problem)
    assert (result.status, scenario_faults(problem, result, thorough=False)) == ("optimal", [])
    assert result.design.gap < 5e-3


def test_many_scenarios_that_nearly_tie_take_few_steps():
    guesses = itertools.product(np.geomspace(0.5, 3, 6), np.geomspace(0.05, 0.4, 6))
    times = paroed.Grid([[0, 20]], [60])
    models = [paroed.Function(cases.compartments, times, {"a": a, "b": b}) for a, b in guesses]
    options = {"criterion": "D", "prior": math.inf, "rounding": "none", "robust": "efficiency"}
    result = paroed.solve(Problem(models[0], 4, scenarios=[*map(Scenario, models)], **options))
    assert result.status == "optimal"
    assert result.relaxed.iterations < 80


@pytest.mark.parametrize("robust", KINDS)
def test_repeats_against_enumeration(robust):
    rows = np.random.default_rng(1).standard_normal((3, 5, 2))
    scenarios = [Scenario(Matrix(own)) for own in rows]
    problem = Problem(scenarios[0].model, 6, max_per_site=3, scenarios=scenarios, robust=robust)
    result = paroed.solve(problem)
    best = np.array([row["best_gain"] for row in result.scenarios])

    def merit(counts):
        gains = 2 - np.trace(np.linalg.inv(np.eye(2) + rows.mT * counts @ rows), axis1=1, axis2=2)
        return {"mean": gains.mean(), "worst": gains.min(), "efficiency": min(gains / best)}[robust]

    every = [counts for counts in itertools.product(range(4), repeat=5) if sum(counts) == 6]
    assert result.design.proven_optimal
    assert merit(np.bincount(result.selected, minlength=5)) == pytest.approx(max(map(merit, every)))


def test_a_site_that_one_scenario_lacks_is_not_chosen():
    values = np.random.default_rng(0).standard_normal((2, 12, 6)) * [9, 1, 1, 1, 1, 1]
    values[1, :, 0] = np.nan
    scenarios = [Scenario(paroed.Snapshots(own, missing="drop-sites")) for own in values]
    assert 0 in paroed.solve(Problem(scenarios[0].model, 2)).selected
    assert 0 not in paroed.solve(Problem(scenarios[0].model, 2, scenarios=scenarios)).selected


def test_a_stopped_solve_overstates_no_efficiency():
    problem = cases.lidar(cases.WINDS, "efficiency")
    result = paroed.solve(problem, stop=lambda: True)
    assert (result.status, len(result.selected)) == ("interrupted", 4)
    assert all(np.greater([row["best_gain"] for row in result.scenarios], cases.BEST_GAINS))
    assert any("own optimum" in warning for warning in result.warnings)


def test_a_shared_function_is_linearised_once():
    calls = []

    def decay(x, rate):
        calls.append(rate)
        return np.exp(-rate * x[:, 0])

    model = paroed.Function(decay, [[0.5], [1.0], [2.0]], {"rate": 1.0})
    paroed.solve(Problem(model, 1, scenarios=[Scenario(noise=v) for v in (0.1, 1.0, 10.0)]))
    assert len(calls) == len(set(calls)) == 5


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"solver": paroed.Solver("sqp")}, "needs a smooth criterion"),
        ({"scenarios": [Scenario(), Scenario(Matrix(np.zeros((3, 2))))]}, "ties.*in scenario 1"),
        (
            {"scenarios": [Scenario(), Scenario(prior=math.inf)]},
            "prior in all scenarios or in none",
        ),
        (
            {"scenarios": [Scenario(), Scenario(Matrix(np.ones((3, 2))), prior=math.inf)]},
            "in scenario 1: with no prior",
        ),
    ],
)
def test_what_cannot_be_solved_is_refused(changes, message):
    problem = Problem(Matrix(np.eye(3, 2)), 2, scenarios=[Scenario()], robust="worst")
    with pytest.raises(paroed.InputError, match=message):
        paroed.solve(replace(problem, **changes))


@pytest.mark.parametrize("seed", [47, 425, 650])
def test_steps_do_not_swing_across_a_smoothed_kink(seed):
    problem = random_scenarios(seed)
    result = paroed.solve(problem)
    assert (problem.robust, result.status) == ("efficiency", "optimal")
    assert not scenario_faults(problem, result, thorough=False)
