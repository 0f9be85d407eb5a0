"""Branch and bound, against enumeration."""

from dataclasses import replace

import numpy as np
import pytest
from support.random_searches import checked
from support.tuning import tuned

import paroed
from paroed.proofs import nodes


def stations(count, sensors, criterion):
    rng = np.random.default_rng(count)
    prior = paroed.PriorKernel("matern12", 0.4)
    model = paroed.Kriging(rng.random((count, 2)))
    return paroed.Problem(model, sensors, criterion=criterion, noise=0.05, prior=prior)


def test_branching_on_bounds_alone_finds_and_proves_the_best(monkeypatch):
    monkeypatch.setattr(*tuned(subtree=0, loose_subtree=0, tree=0))
    for seed in range(100, 135):
        result = checked(seed, max_nodes=10**7)
        assert result is None or result.design.proven_optimal


def test_more_nodes_raise_the_bound():
    problem = stations(60, 12, "D")
    solvers = [paroed.Solver(max_nodes=count) for count in (0, 20, 100)]
    found = [paroed.solve(replace(problem, solver=solver)) for solver in solvers]
    assert [result.status for result in found] == ["bounded"] * 3
    bounds = [result.design.gain_bound for result in found]
    assert bounds[0] > bounds[1] > bounds[2] > found[2].design.gain


def test_a_hopeless_search_gives_up_early(monkeypatch):
    calls, expand = [], nodes.Brancher.expand
    monkeypatch.setattr(nodes.Brancher, "expand", lambda *all: calls.append(1) or expand(*all))
    assert paroed.solve(stations(120, 30, "D")).status == "bounded"
    assert 0 < len(calls) < 400


@pytest.mark.parametrize(("limit", "status"), [(True, "bounded"), (False, "interrupted")])
def test_the_time_limit_ends_a_proof_and_a_stop_interrupts_it(limit, status, monkeypatch):
    calls, expand = [], nodes.Brancher.expand
    monkeypatch.setattr(nodes.Brancher, "expand", lambda *all: calls.append(1) or expand(*all))
    monkeypatch.setattr("paroed.monitor.Monitor.seconds", property(lambda _: len(calls) * limit))
    problem = replace(stations(70, 15, "A"), solver=paroed.Solver(time_limit=3))
    result = paroed.solve(problem, stop=lambda: not limit and len(calls) >= 3)
    assert result.status == status
    assert 0 < result.design.bound < result.design.objective
