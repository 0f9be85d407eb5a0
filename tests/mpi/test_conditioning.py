"""Required sites, targets and E on covariances give the serial answer on any number of ranks."""

from dataclasses import replace

import numpy as np
import pytest
from support.random_targets import goal_faults, random_goal
from support.tuning import tuned

import paroed
from paroed.formulation import choice
from paroed.formulation.covariances import conditioning

pytestmark = [pytest.mark.mpi(min_size=2), pytest.mark.timeout(120)]

FIELD = paroed.Problem(
    paroed.Kriging(np.random.default_rng(0).random((40, 2))),
    9,
    noise=0.02,
    prior=paroed.PriorKernel("matern32", 0.3),
    required=[0, 7, 14, 21, 28, 39],
    solver=paroed.Solver(max_nodes=0, effort=0.1),
)


@pytest.fixture(autouse=True)
def on_covariances(monkeypatch):
    monkeypatch.setattr(choice, "FEW_SITES", 0)
    monkeypatch.setattr(choice, "SPECTRAL_SITES", 0)


@pytest.mark.parametrize(("criterion", "dense"), [("A", 0), ("A", 1), ("D", 0), ("E", 0)])
def test_required_sites(comm, criterion, dense, monkeypatch):
    monkeypatch.setattr(*tuned(pool_readings=1))
    if dense:
        monkeypatch.setattr(conditioning, "MAX_EXTRA_MODES", 0)
        monkeypatch.setattr(conditioning, "LOW_RANK", 0)
    problem = replace(FIELD, criterion=criterion)
    shared, alone = paroed.solve(problem, comm), paroed.solve(problem)
    assert shared.selected.tolist() == alone.selected.tolist()
    assert shared.design.bound == pytest.approx(alone.design.bound, rel=1e-3)
    assert shared.design.bound <= shared.design.objective


@pytest.mark.parametrize("seed", range(3))
def test_targets(comm, seed):
    problem = random_goal(seed)
    assert goal_faults(problem, paroed.solve(problem, comm)) == []
