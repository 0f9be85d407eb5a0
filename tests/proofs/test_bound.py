"""The bounds that know the rank never pass the optimum, with a pool or without."""

from dataclasses import replace

import numpy as np
import pytest
from support import kriging
from support.random_searches import checked
from support.tuning import tuned

import paroed
from paroed.constraints.feasibility import feasible_constraints
from paroed.formulation.covariances.build import covariance_of
from paroed.formulation.covariances.objective import Objective
from paroed.formulation.moves.covariance_pool import CovarianceCandidates
from paroed.parallel import Team
from paroed.proofs.root import bound_by_sample, bound_last


@pytest.mark.parametrize(("pool", "first"), [(2500, 200), (1, 240)])
def test_the_bounds_hold_under_every_constraint(pool, first, monkeypatch):
    monkeypatch.setattr(*tuned(pool_readings=pool))
    found = [checked(seed, max_nodes=0) for seed in range(first, first + 40)]
    assert sum(result is not None and np.isfinite(result.design.bound) for result in found) > 30


def test_a_sample_of_the_sites_bounds_the_layouts_outside_it_too():
    ratios = []
    for seed in range(40):
        problem = kriging.random_problem(seed, criterion="A")
        covariance = covariance_of(problem, Team())
        objective, reference = Objective.of(covariance), kriging.Reference(problem)
        constraints = feasible_constraints(problem, Team(), None)
        sample = CovarianceCandidates.of(objective, constraints, np.arange(constraints.count) > 0)
        bound = objective.constant + bound_by_sample(sample, int(problem.budget))
        ratios.append(bound / reference.optimum(int(problem.budget))[1])
    assert 0.5 < max(ratios) <= 1


def test_one_more_sensor_is_bounded_exactly():
    for seed in range(40):
        problem = kriging.random_problem(seed)
        required = list(range(int(problem.budget) - 1))
        problem = replace(problem, required=required)
        objective = Objective.of(covariance_of(problem, Team()))
        candidates = CovarianceCandidates.of(objective, feasible_constraints(problem, Team(), None))
        left, sites = kriging.Reference(problem).objective, range(problem.model.site_count)
        best = min(left([*required, site]) for site in sites[len(required) :])
        bound = objective.constant + bound_last(candidates)
        assert bound <= best + 1e-9 * max(abs(best), 1)
        assert not objective.proper or bound == pytest.approx(best, abs=1e-7)


def test_the_next_station_among_many_is_proven():
    model = paroed.Kriging(paroed.Grid([[0, 1], [0, 1]], [60, 60]))
    prior = paroed.PriorKernel("matern32", 0.2)
    problem = paroed.Problem(model, 4, noise=0.01, prior=prior, required=[100, 1700, 3000])
    assert paroed.solve(problem).design.proven_optimal


@pytest.mark.parametrize("criterion", "AD")
def test_the_bounds_are_exact_for_independent_sites(criterion):
    variances = np.linspace(1, 9, 40)
    prior = paroed.Covariance(np.diag(variances))
    problem = paroed.Problem(
        paroed.Kriging(), 6, criterion=criterion, prior=prior, solver=paroed.Solver(max_nodes=0)
    )
    gains = np.log1p(variances) if criterion == "D" else variances**2 / (1 + variances)
    design = paroed.solve(problem).design
    assert design.gain == pytest.approx(gains[-6:].sum())
    assert design.gain_bound == pytest.approx(design.gain, rel=0.02)
