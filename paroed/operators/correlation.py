"""Stationary correlation functions, of distances in units of the kernel's length.

Only `correlation` and `waves` look at a kernel's name.
"""

import math
from collections.abc import Sequence

import numpy as np

from paroed.arrays import Floats, blocks, square_distances

SMOOTHNESS = {"matern12": 0.5, "exponential": 0.5, "matern32": 1.5, "matern52": 2.5}
"""Matérn's ν. The Gaussian is its limit."""

WAVES = 1024
"""The random waves in a sample. Its covariance is exact for any number; more make it Gaussian."""

MAX_EXPONENT = 300.0
"""A correlation stops falling at exp(−MAX_EXPONENT), since products that underflow are slow."""


def correlation(name: str, square: Floats) -> Floats:
    """Return the correlation at `square` distances, which are overwritten."""
    nu = SMOOTHNESS.get(name)
    square *= 0.5 if nu is None else 2 * nu
    r = np.minimum(square if nu is None else np.sqrt(square, out=square), MAX_EXPONENT, out=square)
    values = np.negative(r)
    np.exp(values, out=values)
    if nu == 2.5:
        r *= 1 + r / 3
    if nu in (1.5, 2.5):
        r += 1
        values *= r
    return values


def between(name: str, first: Floats, second: Floats) -> Floats:
    """Return the correlations, (a, b), of points (a, dimension) with points (b, dimension)."""
    values = np.empty((len(first), len(second)))
    for columns in blocks(len(second), 2):
        for rows in blocks(len(first), 2 * (columns.stop - columns.start)):
            values[rows, columns] = correlation(
                name, square_distances(first[rows], second[columns])
            )
    return values


def at_offsets(name: str, shape: Sequence[int], steps: Floats) -> Floats:
    """Return the correlation of a grid's first cell with each, if they are `steps` lengths wide."""
    offsets = (np.arange(size) * step for size, step in zip(shape, steps, strict=True))
    return correlation(name, np.asarray(sum(axis**2 for axis in np.ix_(*offsets))))


def waves(name: str, points: Floats, count: int, seed: int) -> Floats:
    """Draw `count` fields of variance 1 at `points`, (points, count), from the kernel's spectrum.

    One seed gives the same fields at any points.
    """
    random, nu = np.random.default_rng(seed), SMOOTHNESS.get(name)
    samples = np.empty((len(points), count))
    for sample in samples.T:
        frequencies = random.standard_normal((points.shape[1], WAVES))
        if nu is not None:
            frequencies /= np.sqrt(random.gamma(nu, 1 / nu, WAVES))
        phases = random.uniform(0, 2 * np.pi, WAVES)
        for part in blocks(len(points), WAVES):
            sample[part] = np.cos(points[part] @ frequencies + phases).sum(axis=1)
    return samples * math.sqrt(2 / WAVES)
