"""The gain against the budget, and the plain layouts beside it."""

import itertools

import numpy as np
import pytest

import paroed
from paroed.report.baselines import Baselines, evenly_spaced
from paroed.report.budgets import compare_budgets

ROWS = np.random.default_rng(0).standard_normal((10, 3))


def dense_gain(sites):
    rows = ROWS[list(sites)]
    return 3 - np.trace(np.linalg.inv(np.eye(3) + rows.T @ rows))


def compared(budgets=None, budget=4, **options):
    result = paroed.solve(paroed.Problem(paroed.Matrix(ROWS), budget, **options))
    return compare_budgets(result, budgets, lambda line: None)


def test_the_curves_are_dense_gains_under_the_bound():
    comparisons, notes = compared()
    assert [at.budget for at in comparisons] == [1, 2, 3, 4, 6, 8, 10] and not notes
    plain = Baselines(paroed.Problem(paroed.Matrix(ROWS), 4))
    for at in comparisons:
        best = max(map(dense_gain, itertools.combinations(range(10), int(at.budget))))
        assert at.ours == pytest.approx(best) and best <= at.bound * (1 + 1e-12)
        assert at.even == pytest.approx(dense_gain(plain.even(at.budget)))
        drawn = [dense_gain(plain.random(at.budget, seed)) for seed in range(len(at.random))]
        assert at.median == pytest.approx(np.median(drawn))


def test_a_budget_that_cannot_be_met_is_left_out_with_its_reason():
    comparisons, notes = compared([2, 5, 11], prior=np.inf)
    assert [at.budget for at in comparisons] == [4, 5]
    assert "budget 2 is left out" in notes[0] and "budget 11 is left out" in notes[1]
    assert all(at.bound <= at.ours <= at.median for at in comparisons)


def test_weights_are_compared_with_equal_weights():
    (half, whole), _ = compared([0.5], 1, prior=np.inf, rounding="none")
    assert whole.even == pytest.approx(np.trace(np.linalg.inv(ROWS.T @ ROWS / 10)))
    assert half.even == pytest.approx(2 * whole.even) and not whole.random


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_even_spacing_on_a_grid_is_a_lattice(dimension):
    places = paroed.Grid([(0, 9)] * dimension, [9] * dimension).at(np.arange(9**dimension))
    lattice = set(itertools.product([1.5, 4.5, 7.5], repeat=dimension))
    assert set(map(tuple, places[evenly_spaced(places, 3**dimension)])) == lattice


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_even_spacing_gives_any_count_among_repeated_places(dimension):
    places = np.random.default_rng(0).integers(0, 3, (40, dimension)).astype(float)
    for count in range(1, 41):
        assert len(set(evenly_spaced(places, count))) == count


def test_plain_layouts_keep_to_costs_and_fixed_sites():
    costs = np.linspace(0.5, 3, 10)
    plain = Baselines(
        paroed.Problem(paroed.Matrix(ROWS), 8, costs=costs, required=[9], forbidden=[0, 1])
    )
    for sites in [plain.even(8), *(plain.random(8, seed) for seed in range(20))]:
        assert 8 - costs.max() < costs[sites].sum() <= 8
        assert 9 in sites and not {0, 1} & set(sites)
    assert costs @ plain.equal_weights(8) == pytest.approx(8)


def test_plain_layouts_avoid_sites_without_data():
    history = ROWS.T.copy()
    history[0, :5] = np.nan
    plain = Baselines(paroed.Problem(paroed.Snapshots(history, missing="drop-sites"), 5))
    assert plain.even(5).tolist() == plain.random(5, 0).tolist() == [5, 6, 7, 8, 9]
