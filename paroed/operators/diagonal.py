"""Diagonal and block-diagonal covariances.

In the `block` of these operators, a site that is listed twice counts as two independent sites.
"""

import math
from dataclasses import replace

import numpy as np

from paroed.arrays import Floats, Ints, blocks, normal_rows
from paroed.operators.base import TOUCH, CovarianceOperator
from paroed.operators.indexing import gather, locate
from paroed.operators.subspace import Basis, PriorSubspace, split_root, subspace_from_axes
from paroed.parallel import Team, memory
from paroed.parallel.qr import tall_qr


class Diagonal(CovarianceOperator):
    """Independent unknowns, of which this rank has the variances `own`, (local unknowns,).

    A variance is 0 for an unknown that is known, and infinite for one that is `flat`.
    """

    entry_cost = TOUCH

    def __init__(self, team: Team, count: int, own: Floats) -> None:
        super().__init__(team, count)
        self.largest = float(team.max(own.max(initial=0.0)))
        self.flat = np.flatnonzero(own == math.inf) + self.share.start
        self._variances = np.where(own == math.inf, 0.0, own)

    def times(self, fields: Floats) -> Floats:
        """See `CrossCovariance.times`."""
        return fields * self._variances

    def block(self, sites: Ints) -> Floats:
        """See `CovarianceOperator.block`."""
        return np.diag(gather(self.team, self.share, sites, self._variances.__getitem__))

    def diagonal(self) -> Floats:
        """See `CovarianceOperator.diagonal`."""
        return self.variance()[:, None, None]

    def squared_diagonal(self, weights: Floats) -> Floats:
        """See `CrossCovariance.squared_diagonal`."""
        return (self._variances**2 * weights)[:, None, None]

    def log_determinant(self, trend: Floats | None = None) -> float | None:
        """See `CovarianceOperator.log_determinant`."""
        if trend is not None and trend.shape[1]:
            return super().log_determinant(trend)
        own = self._variances
        return float(self.team.sum(np.log(own[(own > 0) & (own < math.inf)]).sum()))

    def draw(self, count: int, seed: int) -> Floats:
        """See `CovarianceOperator.draw`."""
        return normal_rows(self.share, count, seed).T * np.sqrt(self._variances)

    def subspace(self, basis: Basis, width: int) -> PriorSubspace:
        """See `CovarianceOperator.subspace`."""
        team, flat = self.team, self.team.join(self.flat)
        proper = np.flatnonzero(self._variances) + self.share.start
        if team.sum(len(proper)) > width:
            return self._project(basis, width, proper, flat)
        # There are no more uncertain unknowns than directions, so each becomes one entry of ξ.
        mine = np.union1d(proper, self.flat)
        scales = np.sqrt(self.variance(mine)) + np.isin(mine, flat)
        memory.require(team, 24.0 * width * (width + len(flat)), "the prior's variances")
        whiten = team.join(basis(mine) * scales[:, None]).T
        every, lengths = team.join(mine), team.join(scales)
        return PriorSubspace(
            whiten,
            np.zeros_like(whiten),
            lambda numbers: (numbers[:, None] == every) * lengths,
            True,
            lengths,
            np.isin(every, flat) if len(flat) else None,
            self.log_determinant,
        )

    def times_cost(self, fields: int) -> float:
        """See `CrossCovariance.times_cost`."""
        return TOUCH * fields * self.size

    def _project(self, basis: Basis, width: int, proper: Ints, flat: Ints) -> PriorSubspace:
        """Return what the basis observes of the `proper` unknowns, and all the `flat` ones.

        `proper` lists the local unknowns that have a finite, positive variance.
        """
        team = self.team
        parts = (proper[part] for part in blocks(len(proper), width, 4 * width))
        rows = (basis(at) * np.sqrt(self.variance(at))[:, None] for at in parts)
        triangle = tall_qr(team, rows, width)
        norms = np.linalg.norm(triangle, axis=0)
        _, whiten, readout = team.on_root(lambda: split_root(triangle, norms))

        def lift(numbers: Ints) -> Floats:
            seen = self.variance(numbers)[:, None] * basis(numbers) @ readout
            return np.hstack([seen, numbers[:, None] == flat])

        return PriorSubspace(
            np.hstack([whiten, team.join(basis(self.flat)).T]),
            np.pad(readout, [(0, 0), (0, len(flat))]),
            lift,
            False,
            flat=np.repeat([False, True], [whiten.shape[1], len(flat)]) if len(flat) else None,
            log_determinant=self.log_determinant,
        )


class ScaledIdentity(Diagonal):
    """One `variance` in every direction. An infinite one stands for no prior at all."""

    def __init__(self, team: Team, count: int, variance: float) -> None:
        CovarianceOperator.__init__(self, team, count)
        self.largest, self._variances = variance, np.broadcast_to(variance, len(self.share))

    def subspace(self, basis: Basis, width: int) -> PriorSubspace:
        """Keep the basis itself, since every direction is a principal axis."""
        proper = self.largest < math.inf
        variance = self.largest if proper else 1.0
        return replace(
            subspace_from_axes(basis, np.full(width, math.sqrt(variance))),
            complete=width == self.size,
            flat=None if proper else np.ones(width, bool),
            log_determinant=lambda: self.size * math.log(variance),
        )


class BlockDiagonal(CovarianceOperator):
    """The same `own` block, (depth, depth), at each of `count` sites, and 0 between sites."""

    entry_cost = TOUCH

    def __init__(self, team: Team, count: int, own: Floats) -> None:
        super().__init__(team, count, len(own))
        self.own = own

    def columns(self, sites: Ints) -> Floats:
        """See `CovarianceOperator.columns`."""
        depth, (places, local) = self.depth, locate(self.share, sites)
        columns = np.zeros((len(sites), depth, len(self.share), depth))
        columns[places, :, local, :] = self.own
        return columns.reshape(len(sites) * depth, len(self.unknowns))

    def block(self, sites: Ints) -> Floats:
        """See `CovarianceOperator.block`."""
        return np.kron(np.eye(len(sites)), self.own)

    def diagonal(self) -> Floats:
        """See `CovarianceOperator.diagonal`."""
        return np.tile(self.own, (len(self.share), 1, 1))

    def column_cost(self) -> float:
        """Count nothing for a column, which is nearly all zeros."""
        return 0.0
