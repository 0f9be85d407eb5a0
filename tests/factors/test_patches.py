"""Passes by patches, against NumPy's own Chebyshev polynomials."""

import numpy as np
import pytest
from numpy.polynomial.chebyshev import chebval2d, chebvander

from paroed.factors.polynomials import patches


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


@pytest.mark.parametrize("decay", [0.95, 0.7, 0.3])
def test_falling_coefficients_need_less_and_hold_as_well(decay, monkeypatch):
    monkeypatch.setattr(patches, "POINTS", 2)
    rng = np.random.default_rng(1)
    points = np.cos(np.pi * rng.random((3000, 2)))
    coefficients = rng.normal(size=(70, 60)) * decay ** np.indices((70, 60)).sum(axis=0)
    found = patches.Patches(points.__getitem__, *points.shape)
    sizes = [patches.local_sizes((70, 60), found.side, given) for given in (coefficients, None)]
    assert np.prod(sizes[0]) < np.prod(sizes[1])
    error = found.values(coefficients) - chebval2d(*points.T, coefficients)
    assert np.abs(error).max() < 1e-14 * np.abs(coefficients).sum()
