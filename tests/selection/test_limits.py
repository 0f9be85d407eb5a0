"""The tree for more sensors than unknowns: known optima, enumeration, and its limits."""

from dataclasses import replace
from importlib.util import find_spec

import numpy as np
import pytest
from support import random_scenarios
from support.random_designs import TO_THE_TREE, design_faults, random_design
from support.random_problems import refusal_faults

import paroed
from paroed.proofs.limits import LimitTree


def uniform(sites, unknowns, budget, criterion, **solver):
    model = paroed.Matrix(np.random.default_rng(0).random((sites, unknowns)))
    solver = paroed.Solver(**solver)
    return paroed.Problem(model, budget, criterion=criterion, prior=np.inf, solver=solver)


@pytest.fixture
def nodes(monkeypatch):
    """The nodes of each search below an open node."""
    counts, expand = [], LimitTree.expand

    def counted(*arguments):
        outcome = expand(*arguments)
        counts.append(outcome.nodes)
        return outcome

    monkeypatch.setattr(LimitTree, "expand", counted)
    return counts


@pytest.fixture
def from_a_poor_layout(monkeypatch):
    for name, value in TO_THE_TREE.items():
        monkeypatch.setattr(name, value)


@pytest.mark.parametrize(
    ("case", "optimum"),
    [
        ((50, 12, 18, "D"), -8.59070342),
        ((50, 12, 18, "A"), 8.79031739),
        ((80, 8, 12, "D"), -5.35406733),
        ((80, 8, 12, "A"), 5.80270734),
    ],
)
def test_exact_designs_are_proven_by_default(case, optimum):
    design = paroed.solve(uniform(*case)).design
    assert design.objective == pytest.approx(optimum, abs=1e-8)
    assert design.proven_optimal


@pytest.mark.skipif(not find_spec("eofs"), reason="needs the sea temperatures that eofs ships")
def test_five_sensors_for_the_sea_temperatures_are_proven_by_default():
    import xarray
    from eofs.examples import example_data_path

    fields = xarray.open_dataset(example_data_path("sst_ndjfm_anom.nc"))["sst"].values
    model = paroed.Snapshots(fields[:, (np.abs(fields) < 1e3).all(axis=0)])
    solver = paroed.Solver(validation=False)
    design = paroed.solve(paroed.Problem(model, 5, criterion="D", noise=0.01, solver=solver)).design
    assert design.gain == pytest.approx(21.501501, abs=1e-6)
    assert design.proven_optimal


def test_bounds_and_proofs_agree_with_enumeration(from_a_poor_layout, nodes):
    for seed in range(40):
        problem = random_design(seed)
        try:
            assert design_faults(problem, paroed.solve(problem)) == [], seed
        except paroed.InputError as error:
            assert refusal_faults(problem, error) == [], seed
    assert sum(nodes) > 100


def test_scenarios_agree_with_enumeration(from_a_poor_layout, nodes):
    for seed in range(12):
        problem = random_scenarios.random_scenarios(seed)
        try:
            result = paroed.solve(problem)
        except paroed.InputError:
            continue
        assert random_scenarios.scenario_faults(problem, result, thorough=False) == [], seed
    assert sum(nodes) > 20


def test_an_unfinished_tree_raises_the_bound():
    found = [paroed.solve(uniform(50, 12, 18, "A", max_nodes=most)) for most in (0, 50, 1500)]
    bounds = [result.design.bound for result in found]
    assert bounds[0] < bounds[1] < bounds[2] < 8.79031739
    assert not found[2].design.proven_optimal


def test_a_hopeless_tree_is_given_up_early(nodes):
    assert not paroed.solve(uniform(150, 14, 20, "A")).design.proven_optimal
    assert 0 < sum(nodes) < 1000


def test_the_tree_does_not_grow_with_a_limit_on_repeats_that_never_binds(nodes):
    totals = []
    for most in (5, 1000):
        nodes.clear()
        problem = replace(uniform(40, 6, 20, "D"), max_per_site=most)
        assert paroed.solve(problem).design.proven_optimal
        totals.append(sum(nodes))
    assert 0 < totals[1] <= 1.5 * totals[0]


def test_a_stop_interrupts_the_tree(nodes):
    result = paroed.solve(uniform(100, 10, 15, "A", time_limit=600), stop=lambda: len(nodes) > 3)
    assert result.status == "interrupted"
    assert result.design.bound < 6.69939354 <= result.design.objective + 1e-8
