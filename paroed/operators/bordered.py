"""A kernel's covariance between a field and sites that are its own points plus a few others."""

import numpy as np

from paroed.arrays import Floats
from paroed.operators.stationary import KernelCovariance, KernelCrossCovariance


class BorderedCross(KernelCrossCovariance):
    """The covariance of local `sites`, in units of the kernel's length, with a `field`.

    The first sites are the field's points in their order. Products with those rows use the field's
    own operator, which on a grid is a fast convolution. The remaining sites form the `border`.
    Collective.
    """

    def __init__(self, field: KernelCovariance, sites: Floats) -> None:
        team, correlation = field.team, field.correlation
        super().__init__(team, correlation, field.scale, sites, field.points)
        self.field, self.stores = field, False
        others = team.join(sites[max(field.count - self.share.start, 0) :])
        own = team.share(len(others))
        self.border = KernelCrossCovariance(
            team, correlation, field.scale, others[own.start : own.stop], field.points
        )

    def times(self, fields: Floats) -> Floats:
        """See `CrossCovariance.times`."""
        parts = self.field.times(fields).T, self.border.times(fields).T
        return np.ascontiguousarray(self._stacked(*parts).T)

    def transposed_times(self, values: Floats) -> Floats:
        """See `CrossCovariance.transposed_times`."""
        first, rest = np.split(self.team.join(values.T).T, [self.field.count], axis=1)
        inner, outer = self.field.share, self.border.share
        images = self.field.times(np.ascontiguousarray(first[:, inner.start : inner.stop]))
        return images + self.border.transposed_times(rest[:, outer.start : outer.stop])

    def squared_diagonal(self, weights: Floats) -> Floats:
        """See `CrossCovariance.squared_diagonal`."""
        parts = (part.squared_diagonal(weights) for part in (self.field, self.border))
        return self._stacked(*parts)

    def times_cost(self, fields: int) -> float:
        """See `CrossCovariance.times_cost`."""
        return self.field.times_cost(fields) + self.border.times_cost(fields)

    def _stacked(self, first: Floats, rest: Floats) -> Floats:
        """Return this rank's rows, given its rows of each of the two parts."""
        whole = np.concatenate([self.team.join(first), self.team.join(rest)])
        return whole[self.share.start : self.share.stop]
