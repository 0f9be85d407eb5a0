"""The search on covariances gives the serial answer on any number of ranks."""

from dataclasses import replace

import numpy as np
import pytest
from support.random_plans import random_field
from support.random_searches import checked
from support.tuning import tuned

import paroed
from paroed.formulation import choice

pytestmark = [pytest.mark.mpi(min_size=2), pytest.mark.timeout(240)]
PRIOR = paroed.PriorKernel("matern12", 0.4)


def assert_same(shared, alone):
    assert shared.selected.tolist() == alone.selected.tolist()
    assert (shared.status, shared.design.fewest) == (alone.status, alone.design.fewest)
    assert shared.design.bound == pytest.approx(alone.design.bound, rel=1e-3)
    for name in ("site", "order", "loss_if_removed", "gain_if_added"):
        values = getattr(alone.worth, name)
        assert getattr(shared.worth, name) == pytest.approx(values, rel=1e-6, nan_ok=True)


def test_random_problems_agree_with_enumeration(comm, monkeypatch):
    monkeypatch.setattr(choice, "FEW_SITES", 0)
    for seed in range(10 * comm.size, 10 * comm.size + 6):
        result = checked(seed, comm)
        assert result is None or result.design.proven_optimal


@pytest.mark.parametrize(("criterion", "pool"), [("D", 2500), ("D", 1), ("A", 1)])
def test_the_search_the_bounds_and_the_tree_do_not_depend_on_the_ranks(
    comm, criterion, pool, monkeypatch
):
    monkeypatch.setattr(choice, "FEW_SITES", 0)
    monkeypatch.setattr(*tuned(pool_readings=pool, listing=0))
    monkeypatch.setattr("paroed.proofs.bound.MAX_STEPS", 8)
    model = paroed.Kriging(np.random.default_rng(0).random((36, 2)))
    problem = paroed.Problem(model, 5, criterion=criterion, noise=0.05, prior=PRIOR, required=[30])
    assert_same(paroed.solve(problem, comm), paroed.solve(problem))


def test_a_target_and_its_cross_validation(comm, monkeypatch):
    monkeypatch.setattr(choice, "FEW_SITES", 0)
    history = np.cumsum(np.random.default_rng(0).standard_normal((12, 7)), axis=1)
    history[3, 5] = np.nan
    problem = paroed.Problem(paroed.Snapshots(history, shrinkage=0.1), target=0.7, noise=0.1)
    shared, alone = paroed.solve(problem, comm), paroed.solve(problem)
    assert_same(shared, alone)
    assert shared.validation == pytest.approx(alone.validation)


def test_sliding_sensors_end_alike(comm):
    model = paroed.Kriging(paroed.Grid([[0, 1], [0, 1]], [27, 24]))
    problem = paroed.Problem(model, 4, noise=0.05, prior=PRIOR, solver=paroed.Solver(max_nodes=0))
    assert_same(paroed.solve(problem, comm), paroed.solve(problem))


@pytest.mark.parametrize("seed", [25, 34])
def test_round_off_in_a_trend_does_not_steer_the_search(comm, seed, monkeypatch):
    monkeypatch.setattr(*tuned(search=0, descents=0))
    problem = replace(random_field(seed), solver=paroed.Solver(max_nodes=0))
    assert paroed.solve(problem, comm).selected.tolist() == paroed.solve(problem).selected.tolist()


@pytest.mark.parametrize("criterion", "AD")
def test_the_chains_on_rows_do_not_depend_on_the_ranks(comm, criterion):
    rows = np.random.default_rng(0).random((150, 8))
    solver = paroed.Solver(effort=4, seed=3, max_nodes=0)
    problem = paroed.Problem(
        paroed.Matrix(rows), 11, criterion=criterion, prior=np.inf, solver=solver
    )
    assert_same(paroed.solve(problem, comm), paroed.solve(problem))


def test_a_search_among_all_sites_does_not_depend_on_the_ranks(comm, monkeypatch):
    monkeypatch.setattr(*tuned(pool_readings=1, pool_per_sensor=1, least_pool=1, descents=0))
    model = paroed.Kriging(paroed.Grid([[0, 1], [0, 1]], [14, 13]))
    rules = {
        "min_spacing": 0.2,
        "required": [5],
        "regions": [paroed.Region([[0, 0.4], [0, 1]], max=2)],
    }
    problem = paroed.Problem(
        model, 8, noise=0.05, prior=PRIOR, solver=paroed.Solver(max_nodes=0), **rules
    )
    assert_same(paroed.solve(problem, comm), paroed.solve(problem))
