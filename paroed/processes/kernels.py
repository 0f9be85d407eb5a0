"""The covariance operator of a stationary kernel on the sites or the field of a model."""

from collections.abc import Sequence

import numpy as np

from paroed.arrays import Floats
from paroed.errors import InputError
from paroed.geometry import Grid
from paroed.models.domain import Domain
from paroed.operators.base import MAX_HELD
from paroed.operators.grids import GridCovariance, ZonalCovariance
from paroed.operators.stationary import KernelCovariance


class Metric:
    """The map from a `domain`'s coordinates to those in which a kernel has length 1.

    `length` is one number, or one for each axis. Error messages call it `key`.
    """

    def __init__(self, domain: Domain, length: float | Sequence[float] | None, key: str) -> None:
        self.domain, self.lengths = domain, np.array(length, float).ravel()
        if len(self.lengths) > 1 and domain.geographic:
            raise InputError(f"{key} must be one number, in km, where coordinates are geographic")
        if len(self.lengths) not in (1, domain.dimension):
            raise InputError(
                f"{key} has {len(self.lengths)} values, but the coordinates have "
                f"{domain.dimension} axes"
            )
        self.centre = 0.0 if domain.geographic else domain.box.mean(axis=1)

    def __call__(self, coordinates: Floats) -> Floats:
        """Return the points at `coordinates`, (some, dimension), in lengths."""
        return np.asarray((self.domain.cartesian(coordinates) - self.centre) / self.lengths)


def kernel_covariance(
    domain: Domain, name: str, variance: float, metric: Metric
) -> KernelCovariance:
    """Return the covariance of kernel `name` on a `domain`, in the form that is fastest there."""
    team, grid = domain.team, domain.geometry
    points = metric(domain.local(np.arange(len(domain.share))))
    if isinstance(grid, Grid) and not domain.geographic:
        return GridCovariance(team, name, variance, points, grid.shape, grid.steps / metric.lengths)
    if isinstance(grid, Grid) and grid.count * grid.shape[1] <= 3 * MAX_HELD * team.size:
        return ZonalCovariance(team, name, variance, points, grid.shape)
    return KernelCovariance(team, name, variance, points)
