"""The linx bound, against enumeration and against the factorization bound."""

import itertools

import numpy as np
import pytest

import paroed
from paroed.parallel import Team
from paroed.proofs import linx
from paroed.proofs.determinant import DeterminantBound
from paroed.proofs.knapsack import Knapsack


@pytest.mark.parametrize("seed", range(12))
def test_no_layout_beats_the_bound_or_its_reduced_scores(seed):
    rng, depth = np.random.default_rng(seed), 1 + seed % 2
    rows = rng.standard_normal((8 * depth, 12)) * 10 ** rng.uniform(-1, seed / 4, (8 * depth, 1))
    readings = rows @ rows.T + np.eye(8 * depth)
    costs = np.ones(8) if seed % 3 else rng.uniform(0.5, 1.5, 8)
    knapsack = Knapsack(Team(), costs[None], np.array([4.0]), bool(seed % 3))
    layouts = np.array([w for w in itertools.product((0, 1), repeat=8) if costs @ w <= 4], bool)
    each = np.repeat(layouts, depth, axis=1)
    losses = np.array([-np.linalg.slogdet(readings[one][:, one])[1] for one in each])
    terms = DeterminantBound.of(readings, None, depth, 8)
    found = linx.linx_bound(terms, knapsack, lambda gain: -gain, losses.min())
    against = (layouts != (found.reduced > 0)) @ np.abs(found.reduced)
    assert (found.floor + against <= losses + 1e-9).all()
    assert found.loss > 1.3 * losses.min()


def test_it_halves_the_gap_with_half_the_sites_chosen(monkeypatch):
    rng = np.random.default_rng(0)
    places = rng.random((124, 2))
    root = np.linalg.cholesky(np.exp(-np.linalg.norm(places[:, None] - places, axis=2) / 0.3))
    history = rng.standard_normal((160, 124)) @ root.T * np.exp(0.5 * rng.standard_normal(124))
    solver = paroed.Solver(max_nodes=0, validation=False)
    problem = paroed.Problem(
        paroed.Snapshots(history), 62, criterion="D", noise=1e-3, solver=solver
    )
    with_it = paroed.solve(problem).design
    monkeypatch.setattr(linx, "MAX_READINGS", 0)
    without = paroed.solve(problem).design
    assert 0 < with_it.gain_bound - with_it.gain < 0.6 * (without.gain_bound - without.gain)
