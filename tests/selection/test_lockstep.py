"""Annealing in lockstep, against each layout's own objective."""

from itertools import combinations, product

import numpy as np
import pytest

import paroed
from paroed.constraints import Constraints
from paroed.formulation.covariances.build import covariance_of
from paroed.formulation.covariances.objective import Objective
from paroed.parallel import Team
from paroed.selection.candidates import Candidates
from paroed.selection.search.lockstep import Lockstep

ROWS = np.random.default_rng(0).standard_normal((12, 7))
CASES = [("A", None), ("D", None), ("A", [0, 1, 4]), ("D", [0, 1, 4])]


def pool_of(criterion="A", judged=None, noise=0.3, **design):
    goal = judged and paroed.Goal(matrix=np.eye(7)[judged])
    options = {"criterion": criterion, "goal": goal, "noise": noise, **design}
    problem = paroed.Problem(paroed.Matrix(ROWS), 4, **options)
    objective = Objective.of(covariance_of(problem, Team()))
    return Candidates.of(objective, Constraints(problem, Team(), None)).pool(np.arange(12))


def dense(criterion, judged, layout):
    rows, judged = ROWS[list(layout)], judged or list(range(7))
    left = np.linalg.inv(np.eye(7) + rows.T @ rows / 0.3)[np.ix_(judged, judged)]
    return np.trace(left) if criterion == "A" else np.linalg.slogdet(left)[1]


@pytest.mark.parametrize(("criterion", "judged"), CASES)
def test_every_swap_and_loss_is_the_dense_one(criterion, judged):
    layouts = np.array([[0, 3, 5, 11], [9, 2, 4, 1]])
    gains, worth = Lockstep.of(pool_of(criterion, judged), layouts[0]).swaps(layouts)
    for (run, layout), at in product(enumerate(layouts), range(4)):
        before, others = dense(criterion, judged, layout), np.delete(layout, at)
        assert worth[run, at] == pytest.approx(dense(criterion, judged, others) - before)
        for site in np.setdiff1d(range(12), layout):
            after = dense(criterion, judged, [*others, site])
            assert gains[run, at, site] == pytest.approx(before - after, abs=1e-9)


@pytest.mark.parametrize(("criterion", "judged"), CASES)
def test_the_runs_keep_the_rules_and_find_the_best_layout(criterion, judged):
    pool = pool_of(criterion, judged, required=[3], forbidden=[0, 7])
    found = Lockstep.of(pool, np.array([1, 2, 3, 4])).anneal(4, 10, lambda: False)
    allowed = [{3, *some} for some in combinations([1, 2, 4, 5, 6, 8, 9, 10, 11], 3)]
    assert all(set(layout) in allowed for layout in found)
    ours, best = (min(dense(criterion, judged, one) for one in some) for some in (found, allowed))
    assert ours == pytest.approx(best)


@pytest.mark.parametrize("change", [{"noise": 1e-9}, {"costs": np.linspace(0.5, 1, 12)}])
def test_costs_and_very_precise_sensors_are_left_to_turns(change):
    assert Lockstep.of(pool_of(**change), np.arange(4)) is None
