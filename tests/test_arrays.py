"""Products that skip zeros, against plain ones."""

import numpy as np
import pytest

from paroed.arrays import product


@pytest.mark.parametrize("shape", [(100, 100), (130, 100), (100, 130)])
@pytest.mark.parametrize("band", [(0, 0), (0, 200), (200, 0), (1, 200), (0, 1)])
@pytest.mark.parametrize("order", "CF")
def test_a_product_is_the_plain_one_whatever_its_zeros(shape, band, order):
    rng = np.random.default_rng(0)
    left = np.array(rng.normal(size=(110, shape[0])), order=order)
    right = np.array(np.tril(np.triu(rng.normal(size=shape), -band[0]), band[1]), order=order)
    expected = left @ right
    np.testing.assert_allclose(product(left, right), expected, rtol=0, atol=1e-12)
    assert np.array_equal(left @ right, expected)


@pytest.mark.parametrize("height", [100, 120])
@pytest.mark.parametrize("beside", [0.0, 1e-3])
def test_so_is_one_with_a_diagonal_on_the_left(height, beside):
    rng = np.random.default_rng(0)
    left = np.eye(height, 100) * rng.normal(size=100) + beside * np.eye(height, 100, 7)
    right = np.triu(rng.normal(size=(100, 100)))
    np.testing.assert_allclose(product(left, right), left @ right, rtol=0, atol=1e-12)
