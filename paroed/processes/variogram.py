"""The empirical variogram of a history or a survey, beside that of the fitted model."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy  # its subpackages load on first use

from paroed import checks
from paroed.arrays import Floats, Ints, square_distances
from paroed.problem import PriorKernel, Problem
from paroed.processes.fitting import past_data, with_fit

MAX_PAIRED = 1500
"""The most points that are paired for a variogram. Larger data are subsampled."""

SURVEY_REACH = 0.5
"""A survey's variogram ends at this share of its longest distance, beyond which it is erratic."""


@dataclass(frozen=True)
class Variogram:
    """Half the mean squared difference of two points' residuals, against their distance.

    A history's residuals are about each station's mean, and a survey's about its trend.

    Attributes:
        distance: The mean distance in each bin, (bins,), in the sites' unit, or in km if they are
            geographic.
        empirical: The semivariance of the data in each bin, (bins,), in squared units of the data.
        pairs: The number of pairs of points in each bin, (bins,).
        fitted: The semivariance that the model expects for the same pairs, (bins,). For a survey
            it allows for the variation that the estimated trend absorbs.
        curve_distance: Distances from 0 at which to draw the model. It is `distance` if the
            model's semivariance depends on more than the distance.
        curve: The model's semivariance at `curve_distance`, noise included.
    """

    distance: Floats
    empirical: Floats
    pairs: Ints
    fitted: Floats
    curve_distance: Floats
    curve: Floats


def variogram(problem: Problem, fit: Mapping[str, Any] | None, bins: int = 15) -> Variogram:
    """Return the empirical variogram of a kriging model's data, and that of the `fit`."""
    problem = with_fit(problem, fit or {})
    kernel = problem.prior
    assert isinstance(kernel, PriorKernel) and kernel.variance is not None
    sample, noise_of = past_data(problem, kernel)
    some = np.unique(np.linspace(0, len(sample.points) - 1, MAX_PAIRED).astype(int))
    values, points, noise = sample.values[:, some], sample.points[some], noise_of(some)
    covariance = kernel.variance * kernel.correlation.between(points, points) + noise
    if surveyed := bool(sample.trend.size):
        basis = scipy.linalg.orth(sample.trend[some], 1e-9)
        values = values - values @ basis @ basis.T
        covariance -= covariance @ basis @ basis.T
        covariance -= basis @ (basis.T @ covariance)
    model = np.add.outer(*[np.diag(covariance) / 2] * 2) - covariance

    places = past_data(problem, replace(kernel, length=1.0, angle=None))[0].points[some]
    apart = np.sqrt(square_distances(places, places))
    present, values = 1.0 * ~np.isnan(values), np.nan_to_num(values)
    squares, times = np.square(values).T @ present, present.T @ present
    paired = np.triu(times, 1) > 0
    if surveyed and (near := paired & (apart <= SURVEY_REACH * apart.max())).any():
        paired = near
    halves, distances = ((squares + squares.T) / 2 - values.T @ values)[paired], apart[paired]

    edges = np.quantile(distances, np.linspace(0, 1, min(bins, len(distances)) + 1) ** 1.5)
    which = np.unique(np.searchsorted(edges[1:-1], distances), return_inverse=True)[1]
    weights = np.bincount(which, times[paired])
    distance = np.bincount(which, times[paired] * distances) / weights
    expected = np.bincount(which, times[paired] * model[paired]) / weights
    along, curve = distance, expected
    alike = checks.is_number(problem.noise) and np.ptp(np.diag(noise)) == 0
    length = np.asarray(kernel.length, float)
    if alike and length.ndim == 0:
        along = np.linspace(0, distance[-1], 200)
        curve = np.asarray(kernel.variance) * (1 - kernel.correlation((along / length) ** 2))
        curve += noise[0, 0]
    empirical = np.bincount(which, halves) / weights
    return Variogram(distance, empirical, np.bincount(which), expected, along, curve)
