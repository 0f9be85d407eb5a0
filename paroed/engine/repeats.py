"""Covariances for designs that may put several sensors at one site.

Each site is replaced by several copies, which take one sensor each. The copies read the same
signal, with independent noise.
"""

from dataclasses import replace

import numpy as np

from paroed.arrays import Floats, Ints
from paroed.constraints import Constraints
from paroed.constraints.copies import copied
from paroed.criteria.gains import DETERMINANT
from paroed.errors import InputError
from paroed.formulation.covariances.base import Modes, ReadingCovariance, Variances
from paroed.operators.base import CovarianceOperator
from paroed.problem import NoiseKernel, SiteCovariance


class RepeatedMatrix(CovarianceOperator):
    """The matrix `base`, with its rows and columns repeated for each copy of a site.

    The diagonal blocks of `base` include `noise`·I. That term is left out between different copies
    of one site, because their noise is independent.
    """

    def __init__(
        self, base: CovarianceOperator, constraints: Constraints, depth: int, noise: float
    ) -> None:
        self.base, self.depth, self.noise = base, depth, noise
        self.copies, self.share = constraints.copies, constraints.share

    def diagonal(self) -> Floats:
        """See `CovarianceOperator.diagonal`."""
        return np.repeat(self.base.diagonal(), self.copies, axis=0)

    def columns(self, sites: Ints) -> Floats:
        """See `CovarianceOperator.columns`."""
        distinct, which = np.unique(sites // self.copies, return_inverse=True)
        shape = (len(distinct), self.depth, len(self.share) // self.copies, self.depth)
        values = np.repeat(self.base.columns(distinct).reshape(shape)[which], self.copies, axis=2)
        return self._remove_shared_noise(
            values, sites, np.arange(self.share.start, self.share.stop)
        )

    def block(self, sites: Ints) -> Floats:
        """See `CovarianceOperator.block`."""
        distinct, which = np.unique(sites // self.copies, return_inverse=True)
        values = self.base.block(distinct).reshape((len(distinct), self.depth) * 2)
        return self._remove_shared_noise(values[which][:, :, which], sites, sites)

    def column_cost(self) -> float:
        """See `CovarianceOperator.column_cost`."""
        return self.base.column_cost()

    def block_cost(self, sites: int) -> float:
        """See `CovarianceOperator.block_cost`."""
        return self.base.block_cost(sites)

    def _remove_shared_noise(self, values: Floats, rows: Ints, columns: Ints) -> Floats:
        """Take the noise out between different copies of a site, and flatten the blocks."""
        twins = rows[:, None] // self.copies == columns // self.copies
        first, second = np.nonzero(twins & (rows[:, None] != columns))
        values[first, :, second] -= self.noise * np.eye(self.depth)
        return values.reshape(len(rows) * self.depth, len(columns) * self.depth)


def repeated(covariance: ReadingCovariance, constraints: Constraints) -> ReadingCovariance:
    """Return a `covariance` of the model's sites as one of the sites that `constraints` count."""
    copies, depth = constraints.copies, covariance.depth
    if copies == 1:
        return covariance
    if isinstance(constraints.problem.noise, NoiseKernel | SiteCovariance):
        raise InputError(
            "design.max_per_site needs repeats whose noise is independent, so it cannot go with "
            "noise.kernel or noise.site_covariance"
        )

    def modes(count: int) -> Modes:
        found = covariance.modes(count)
        return replace(found, loadings=np.repeat(found.loadings, copies, axis=0))

    # The second matrix of a determinant includes the noise, and that of a trace does not.
    judged_noise = float(covariance.kind.algebra is DETERMINANT)
    if (own := covariance.variances) is not None:
        variances = Variances(
            own.prior,
            lambda sites: own.given(sites // copies),
            lambda sites, quantities: own.cross(sites // copies, quantities),
            lambda weights: repeated(own.weighted(weights), constraints),
        )
        covariance = replace(covariance, variances=variances)
    return replace(
        covariance,
        team=constraints.team,
        readings=RepeatedMatrix(covariance.readings, constraints, depth, 1.0),
        judged=RepeatedMatrix(covariance.judged, constraints, depth, judged_noise),
        evaluate=lambda sites: covariance.evaluate(sites // copies),
        modes=modes,
        continuum=None,
        usable=None if covariance.usable is None else copied(covariance.usable, copies),
    )
