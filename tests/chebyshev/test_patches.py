"""Passes by patches, against NumPy's own Chebyshev polynomials."""

import numpy as np
import pytest
from numpy.polynomial.chebyshev import chebvander

from paroed.chebyshev import patches


@pytest.mark.parametrize("sizes", [(301,), (69, 41), (1, 30), (5, 25, 3)])
def test_moments_and_values_hold_to_round_off(sizes, monkeypatch):
    monkeypatch.setattr(patches, "POINTS", 2)
    rng = np.random.default_rng(0)
    points = np.cos(np.pi * rng.random((3000, len(sizes))))
    points[:2] = [[-1], [1]]
    rows = np.ones((3000, 1))
    for along, size in zip(points.T, sizes, strict=True):
        rows = (rows[:, :, None] * chebvander(along, size - 1)[:, None]).reshape(3000, -1)
    weights, coefficients = rng.random(3000) * (rng.random(3000) < 0.5), rng.normal(size=sizes)
    found = patches.Patches(points.__getitem__, *points.shape)
    assert np.prod(patches.local_sizes(sizes, found.side)) < np.prod(sizes)
    moments = found.moments(weights, sizes).ravel()
    assert moments == pytest.approx(weights @ rows, rel=0, abs=1e-14 * weights.sum())
    values, size = found.values(coefficients), np.abs(coefficients).sum()
    assert values == pytest.approx(
        rows @ coefficients.ravel(), rel=0, abs=1e-15 * max(sizes) * size
    )
