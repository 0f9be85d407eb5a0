"""Greedy and exchange on covariances, against dense algebra."""

import itertools

import numpy as np
import pytest
from support.kriging import Reference

import paroed
from paroed.constraints.feasibility import feasible_constraints
from paroed.formulation.covariances.build import covariance_of
from paroed.formulation.covariances.objective import Objective
from paroed.parallel import Team
from paroed.selection.candidates import Candidates
from paroed.selection.search.exchange import Search


@pytest.mark.parametrize("goal", [None, paroed.Goal(np.eye(3, 16))])
@pytest.mark.parametrize("depth", [1, 3])
@pytest.mark.parametrize("criterion", "AD")
def test_greedy_is_greedy_and_no_swap_improves_on_exchange(criterion, depth, goal):
    rows = np.random.default_rng(depth).standard_normal((20, depth, 16)) * 0.8 ** np.arange(16)
    problem = paroed.Problem(paroed.Matrix(rows), 4, criterion=criterion, noise=0.1, goal=goal)
    objective, value = Objective.of(covariance_of(problem, Team())), Reference(problem).objective
    candidates = Candidates.of(objective, feasible_constraints(problem, Team(), None))
    search, greedy = Search(candidates, np.zeros(0, int)), []
    search.fill()
    for _ in range(4):
        greedy.append(min(set(range(20)) - set(greedy), key=lambda site: value([*greedy, site])))
    assert search.layout.tolist() == greedy

    search.exchange(lambda: False)
    chosen = set(search.layout.tolist())
    assert objective.constant + search.loss == pytest.approx(value(chosen))
    without = [value(chosen - {site}) - value(chosen) for site in search.layout]
    assert search.removals() == pytest.approx(without)
    for out, into in itertools.product(chosen, set(range(20)) - chosen):
        assert value(chosen - {out} | {into}) > value(chosen) - 1e-8
