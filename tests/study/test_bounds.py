"""The paper's error bounds hold, and their terms are what they claim to be."""

from dataclasses import replace

import numpy as np
import pytest

import paroed
from paroed.study.bounds import check_bounds
from paroed.study.lab import QUICK, Lab, dense_rows


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    sizes = replace(QUICK, checked=10, nodes=(3, 6, 9, 12))
    return check_bounds(Lab(tmp_path_factory.mktemp("bounds"), sizes))


def test_the_objectives_differ_by_less_than_the_bound(found):
    assert len(found) == 8
    for check in found:
        assert 0 < check.difference <= check.bound


def test_the_loss_is_under_twice_the_difference(found):
    for check in found:
        assert -1e-9 <= check.loss < 2 * check.difference


def test_the_difference_falls_geometrically_with_the_error(found):
    for criterion in "AD":
        own = np.array([(c.error, c.difference) for c in found if c.criterion == criterion])
        assert (own[1:] < own[:-1] / 5).all()
        assert (own[:, 1] < 10 * own[:, 0]).all()


def test_the_dense_matrix_is_the_series():
    model = paroed.Lidar(sectors=4, radii=2, grid=3, times=2, velocity=(0.3, -0.2), order=2)
    x = 0.75 * np.array([np.cos(model.angles[1]), np.sin(model.angles[1])])
    y, c, k = model.field.at(np.arange(9)), np.array(model.velocity), np.array([1, 2])
    waves = np.sin(np.pi / 2 * np.multiply.outer(x + 1, k)) * np.exp(-((np.pi * k) ** 2) / 8)
    series = (waves * np.sin(np.pi / 2 * np.multiply.outer(y + 1, k))).sum(axis=2).prod(axis=1)
    kernel = np.exp((x - y) @ c / 2 - c @ c / 8) * series  # at t = 1/2
    np.testing.assert_allclose(dense_rows(model)[1, 2], kernel * (2 / 3) ** 2, atol=1e-15)
