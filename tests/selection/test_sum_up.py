"""Sum-up rounding and its curve."""

import itertools

import numpy as np
import pytest

import paroed
from paroed.constraints import Constraints
from paroed.parallel import Team
from paroed.selection.sum_up import hilbert, sum_up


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
