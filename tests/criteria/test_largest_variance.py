"""Criterion G, in both forms, against dense algebra and enumeration."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from support.kriging import Reference
from support.random_largest import random_largest
from support.random_searches import refusal_faults, search_faults

import paroed
from paroed.constraints.feasibility import feasible_constraints
from paroed.formulation import choice
from paroed.formulation.covariances.build import covariance_of
from paroed.formulation.covariances.objective import Objective
from paroed.formulation.moves import variances
from paroed.monitor import Monitor
from paroed.parallel import Team
from paroed.selection.state import Selection

MATERN = paroed.PriorKernel("matern32", 0.2)


@pytest.mark.parametrize("relaxed", [True, False])
def test_every_claim_holds_for_every_model_and_constraint(relaxed, monkeypatch):
    monkeypatch.setattr(choice, "FEW_SITES", 150 * relaxed)
    for seed in range(25 * relaxed, 25 * relaxed + 25):
        problem = random_largest(seed)
        try:
            result = paroed.solve(problem)
        except paroed.InputError as error:
            assert refusal_faults(problem, error) == [], seed
        else:
            assert search_faults(problem, result) == [], seed
            assert paroed.evaluate(problem, result.selected).objective == pytest.approx(
                result.design.objective
            )


@pytest.mark.parametrize("depth", [1, 3])
def test_the_best_swap_lowers_the_norm_of_the_variances_as_it_says(depth):
    rows = np.random.default_rng(0).standard_normal((9, depth, 14))
    problem = paroed.Problem(paroed.Matrix(rows), 4, criterion="G", noise=0.1, required=[0])
    reference, constraints = Reference(problem), feasible_constraints(problem, Team(), None)
    objective = Objective.of(covariance_of(problem, Team()))
    selection = Selection(constraints, None, objective, Monitor(Team(), problem.solver))
    moves = selection.pools.around(np.arange(9) < 4, 0).moves  # its places are the sites less 1

    def norm(places):
        left = reference.posterior([0, *(place + 1 for place in places)])[1].diagonal()
        return np.linalg.norm(left, 2 ** variances.SQUARINGS[0])

    moves.reset(np.arange(3))
    assert moves.loss == pytest.approx(reference.objective(range(4)))
    gains = moves.swaps((np.arange(8) < 3)[None])
    true = np.full((3, 8), -np.inf)
    for out, into in itertools.product(range(3), range(3, 8)):
        true[out, into] = norm(range(3)) - norm({0, 1, 2, into} - {out})
    assert gains.argmax() == true.argmax()
    assert gains[gains > -np.inf] == pytest.approx(true[gains > -np.inf])


@pytest.mark.parametrize("robust", ["mean", "worst"])
def test_scenarios_on_covariances(robust, monkeypatch):
    monkeypatch.setattr(choice, "FEW_SITES", 0)
    priors = [paroed.PriorKernel("matern32", 0.5), paroed.PriorKernel("matern12", 0.9, 1.3)]
    model = paroed.Kriging(np.random.default_rng(1).random((10, 2)))
    problem = paroed.Problem(model, 3, criterion="G", noise=0.05, prior=priors[0])
    references = [Reference(replace(problem, prior=prior)) for prior in priors]
    scenarios = [paroed.Scenario(prior=prior) for prior in priors]
    design = paroed.solve(replace(problem, scenarios=scenarios, robust=robust)).design
    combine, layouts = np.mean if robust == "mean" else np.min, itertools.combinations(range(10), 3)
    best = max(
        combine([one.objective([]) - one.objective(sites) for one in references])
        for sites in layouts
    )
    assert design.gain == pytest.approx(best)
    assert best - 1e-9 <= design.gain_bound < 1


def test_a_field_s_largest_variance_falls_far_below_that_of_the_best_mean():
    model = paroed.Kriging(paroed.Grid([[0, 1], [0, 1]], [20, 20]))
    solver = paroed.Solver(effort=0.2)
    problem = paroed.Problem(model, 20, criterion="G", noise=0.01, prior=MATERN, solver=solver)
    result = paroed.solve(problem)
    assert result.design.objective == pytest.approx(Reference(problem).objective(result.selected))
    assert 0.1 < result.design.bound < result.design.objective < 0.4  # A's layout leaves 0.4846
