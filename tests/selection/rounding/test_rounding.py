"""Rounding and the search for layouts."""

import itertools

import numpy as np
import pytest
from scipy import linalg
from scipy.spatial.distance import pdist
from support.dense import Dense, coordinates

import paroed
from paroed.constraints import Constraints
from paroed.engine.pipeline import whitened_problem
from paroed.parallel import Team
from paroed.selection.rounding.greedy import greedy
from paroed.selection.rounding.sum_up import hilbert, sum_up


@pytest.mark.parametrize(("dimension", "bits"), [(1, 4), (2, 1), (2, 4), (3, 3)])
def test_the_curve_visits_every_cell_by_single_steps(dimension, bits):
    cells = np.array(list(itertools.product(range(2**bits), repeat=dimension)))
    numbers = hilbert(cells, bits)
    assert sorted(numbers) == list(range(len(cells)))
    assert (abs(np.diff(cells[np.argsort(numbers)], axis=0)).sum(axis=1) == 1).all()


def test_sum_up_rounding_is_the_papers_rule():
    weights, expected = np.random.default_rng(0).random(200), []
    for count in range(1, 201):
        expected.append(weights[:count].sum() - sum(expected) >= 0.5)
    constraints = Constraints(paroed.Problem(paroed.Matrix(np.ones((200, 1))), 1), Team(), None)
    assert sum_up(constraints, weights, ordered=True).tolist() == expected


def test_every_block_of_a_grid_keeps_its_share():
    grid, weights = paroed.Grid([[0, 1], [0, 1]], [64, 64]), np.random.default_rng(0).random(4096)
    constraints = Constraints(paroed.Problem(paroed.Kernel("gravity", grid, grid), 1), Team(), None)
    missed = (sum_up(constraints, weights, ordered=False) - weights).reshape(64, 64)
    for width in (2, 4, 8, 16, 32):
        assert abs(missed.reshape(64 // width, width, -1, width).sum(axis=(1, 3))).max() < 1


@pytest.mark.parametrize("criterion", "AD")
@pytest.mark.parametrize("seed", range(4))
def test_few_sensors_are_never_worse_than_the_greedy_tools(seed, criterion):
    rng = np.random.default_rng(seed)
    values = rng.standard_normal((25, 12)) * 0.8 ** np.arange(12) @ rng.standard_normal((12, 130))
    problem = paroed.Problem(paroed.Snapshots(values), 5, criterion=criterion, noise=0.05)
    dense = Dense(problem)
    modes = np.linalg.svd(values - values.mean(axis=0))[2][:5]
    rivals = dense.greedy(5), linalg.qr(modes, pivoting=True)[2][:5]
    best = min(dense.objective(dense.layout(sites)) for sites in rivals)
    assert paroed.solve(problem).design.objective <= best + 1e-9


@pytest.mark.parametrize("noise", [1.0, 1e-5])
@pytest.mark.parametrize("criterion", "AD")
@pytest.mark.parametrize("goal", [None, paroed.Goal(np.eye(2, 6))])
def test_the_greedy_start_is_the_plain_greedy_layout(criterion, noise, goal):
    rows = np.random.default_rng(2).standard_normal((40, 6)) * 0.7 ** np.arange(6)
    problem = paroed.Problem(paroed.Matrix(rows), 14, criterion=criterion, noise=noise, goal=goal)
    whitened = whitened_problem(problem, Team())
    chosen = greedy(whitened, np.zeros(40, bool), 0.0, lambda: False)
    assert np.flatnonzero(chosen).tolist() == sorted(Dense(problem).greedy(14))


@pytest.mark.parametrize("depth", [1, 3])
def test_no_single_swap_improves_the_layout(depth):
    rows = np.random.default_rng(1).standard_normal((60, depth, 9))
    problem = paroed.Problem(paroed.Matrix(rows), 12, solver=paroed.Solver(max_nodes=0))
    result, dense = paroed.solve(problem), Dense(problem)
    chosen = set(result.selected.tolist())
    for out, into in itertools.product(chosen, set(range(60)) - chosen):
        swapped = dense.objective(dense.layout(list(chosen - {out} | {into})))
        assert swapped > result.design.objective - 1e-8 * result.scale
    assert not result.design.proven_optimal


@pytest.mark.parametrize("rounding", ["exchange", "sum-up"])
def test_a_large_layout_meets_every_kind_of_constraint(rounding):
    sites, field = (paroed.Grid([[0, 1], [0, 1]], [n, n]) for n in (70, 6))
    problem = paroed.Problem(
        paroed.Kernel("gravity", sites, field, {"depth": 0.6}),
        40,
        required=[2000],
        forbidden=range(70),
        costs=np.linspace(0.5, 1.5, 4900),
        min_spacing=0.08,
        regions=[
            paroed.Region([[0.7, 1], [0, 0.5]], min=9),
            paroed.Region([[0, 0.4], [0, 1]], max=7),
        ],
        rounding=rounding,
    )
    result = paroed.solve(problem)
    assert Dense(problem).feasible(result.selected)
    assert pdist(coordinates(sites)[result.selected]).min() >= 0.08
    assert 38.5 < result.design.cost <= 40
    assert result.lower_bound < result.design.objective
