"""Approximate the spectral density of a correlation, for sampling by the spectral method."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
import scipy  # its subpackages load on first use

from paroed.arrays import Floats
from paroed.errors import InputError

WAVES = 1024
"""The number of random cosines in a sample.

The covariance is the same for any number, but more make the distribution closer to Gaussian.
"""

RING_WIDTH = 0.02
"""The standard deviation of a ring of frequencies, as a share of its radius."""

TOLERANCE = 0.01
"""The largest error in the correlation of the samples."""

Spectrum = Callable[[np.random.Generator], Floats]
"""Draws the frequencies of a sample's waves, (dimension, WAVES), in radians per length."""


@lru_cache(16)
def fitted_spectrum(correlation: Callable[[Floats], Floats], dimension: int) -> Spectrum:
    """Fit a mixture of frequencies to a `correlation` of square distances, with weights ≥ 0.

    Each component is uniform on a sphere of frequencies (a ring) and convolved with a normal
    distribution, so its correlation has a closed form. Non-negative least squares fits the weights.
    """
    rings, discs = np.geomspace(0.1, 100, 350), np.geomspace(1e-3, 1e7, 70)
    radii, blurs = np.concatenate([rings, 0 * discs]), np.concatenate([RING_WIDTH * rings, discs])
    distances = np.concatenate([[0], np.geomspace(1e-6, 0.01, 60), np.geomspace(0.01, 100, 1000)])
    phases = np.outer(distances, radii)
    means = {1: np.cos, 2: scipy.special.j0, 3: lambda x: np.sinc(x / np.pi)}[dimension](phases)
    basis = means * np.exp(-np.minimum(np.outer(distances, blurs) ** 2 / 2, 100))
    wanted = correlation(distances**2)
    weights = scipy.optimize.nnls(basis, wanted, maxiter=100 * len(radii))[0]
    weights /= weights.sum()
    if np.abs(basis @ weights - wanted).max() > TOLERANCE:
        raise InputError(
            "samples of this kernel cannot be drawn at so many points: it jumps at distance 0, "
            "or oscillates for too long; draw them on a smaller field"
        )

    def draw(random: np.random.Generator) -> Floats:
        which = random.choice(len(weights), WAVES, p=weights)
        directions, normal = random.standard_normal((2, dimension, WAVES))
        directions /= np.linalg.norm(directions, axis=0)
        return np.asarray(radii[which] * directions + blurs[which] * normal)

    return draw
