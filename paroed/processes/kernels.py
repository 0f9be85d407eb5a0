"""The covariance operator of a stationary kernel on the sites or the field of a model."""

import math

import numpy as np

from paroed.arrays import Floats
from paroed.errors import InputError
from paroed.geometry import Grid, map_order
from paroed.models.domain import Domain
from paroed.operators.base import MAX_STORED
from paroed.operators.grids import GridCovariance, ZonalCovariance
from paroed.operators.stationary import KernelCovariance
from paroed.problem.kernels import StationaryKernel

CHECKED_POINTS = 400
"""The most points at which a user's correlation function is tested for positive definiteness."""


class Metric:
    """The map from a `domain`'s coordinates to those in which `kernel` is isotropic with length 1.

    A length that is still to be fitted is taken as 1.

    Attributes:
        matrix: Multiplying a row of coordinate differences by it gives the differences along the
            kernel's own axes, in correlation lengths.
    """

    def __init__(self, domain: Domain, kernel: StationaryKernel) -> None:
        self.domain, table = domain, kernel.table
        lengths = np.array(kernel.length or 1.0, float).ravel()
        if kernel.angle is not None and (domain.geographic or domain.dimension == 1):
            raise InputError(f"{table}.angle needs plane coordinates with two or more axes")
        if len(lengths) > 1 and domain.geographic:
            raise InputError(
                f"{table}.length must be one number, in km, where coordinates are geographic"
            )
        if len(lengths) not in (1, domain.dimension):
            raise InputError(
                f"{table}.length has {len(lengths)} values, but the coordinates have "
                f"{domain.dimension} axes"
            )
        self.centre = 0.0 if domain.geographic else domain.box.mean(axis=1)
        self.lengths, self.rotation = lengths, np.eye(3 if domain.geographic else domain.dimension)
        if kernel.angle:
            cos, sin = math.cos(math.radians(kernel.angle)), math.sin(math.radians(kernel.angle))
            self.rotation[:2, :2] = np.round([[cos, -sin], [sin, cos]], 15)  # 90° gives exactly 0
        # The angle is measured from the east, whatever the order of the axes.
        if kernel.angle is not None:
            self.rotation = self.rotation[np.argsort(map_order(domain.geometry.roles))]
        self.matrix = self.rotation / lengths

    def __call__(self, coordinates: Floats) -> Floats:
        """Return `coordinates`, (points, dimension), in units of the correlation length."""
        offsets = self.domain.cartesian(coordinates) - self.centre
        return np.asarray(offsets @ self.rotation / self.lengths)


def check_kernel(kernel: StationaryKernel, domain: Domain) -> None:
    """Raise `InputError` if a user's function is not a correlation on `domain`. Collective."""
    some = Metric(domain, kernel)(domain.anywhere(domain.spread_sample(CHECKED_POINTS, 0)))
    domain.team.on_root(lambda: kernel.correlation.check(some, domain.dimension))


def kernel_covariance(
    domain: Domain, kernel: StationaryKernel, variance: float, metric: Metric | None = None
) -> KernelCovariance:
    """Return the covariance of a `kernel` on a `domain`, in the form that is fastest there.

    Two domains of one field must share a `metric`. Collective.
    """
    team, grid, correlation = domain.team, domain.geometry, kernel.correlation
    scale = metric or Metric(domain, kernel)
    check_kernel(kernel, domain)
    points = scale(domain.local(np.arange(len(domain.share))))
    if isinstance(grid, Grid) and not domain.geographic:
        steps = grid.steps[:, None] * scale.matrix
        return GridCovariance(team, correlation, variance, points, grid.shape, steps)
    if isinstance(grid, Grid) and grid.count * grid.shape[1] <= 3 * MAX_STORED * team.size:
        return ZonalCovariance(team, correlation, variance, points, grid.shape)
    return KernelCovariance(team, correlation, variance, points)
