"""Criterion E, the largest eigenvalue, on covariances: its pools, and its interlacing bound."""

import numpy as np

from paroed.arrays import Bools, Floats, Ints
from paroed.constraints.candidates import Candidates
from paroed.formulation.covariances.objective import Objective
from paroed.formulation.moves.spectrum import SpectrumMoves
from paroed.formulation.moves.tables import inverse_root
from paroed.operators.indexing import flat, gather
from paroed.selection.covariance_pools import CovariancePools
from paroed.selection.pools import Pool, PoolSource, count_of, marks_of, sites_of

MODES_PER_SENSOR = 4
"""The search tracks this many of the prior's leading modes for each sensor."""

EXTRA_MODES = 30
"""Further modes that the search tracks, whatever the number of sensors."""


class SpectrumPools(PoolSource):
    """Pools for criterion E. Their sites are those that `total` picks for the total variance."""

    def __init__(self, objective: Objective, total: CovariancePools) -> None:
        self.total, self.constraints = total, total.constraints
        (self.covariance,) = objective.covariances
        assert self.covariance.spectrum is not None
        self.required = sites_of(self.constraints, self.constraints.required)
        self.sensors = total.sensors + count_of(self.constraints, total.held)
        count = MODES_PER_SENSOR * self.sensors + EXTRA_MODES
        self.prior, self.cross = self.covariance.spectrum.leading(count)

    def around(self, chosen: Bools, turn: int) -> Pool | None:
        """See `PoolSource.around`. Collective."""
        constraints, held = self.constraints, self.constraints.required
        if (sites := self.total.around(chosen, turn)) is None:
            return None
        marks = marks_of(constraints, sites.candidates.numbers) & ~held
        moves = SpectrumMoves(*self._given_required(sites_of(constraints, marks)))
        candidates = Candidates.pool(constraints, marks, held)
        return Pool(constraints, candidates, moves, held, sites.complete, sites.cost)

    def bound(self) -> float:
        """Return a lower bound on the objective of every layout. Collective.

        k readings lower the covariance by a matrix of rank k, so by interlacing its largest
        eigenvalue is still at least the prior's eigenvalue k + 1. Restricting the prior to its
        computed modes can only lower that eigenvalue, so the bound holds even if they are inexact.
        """
        values = np.linalg.eigvalsh(self._given_required(np.zeros(0, int))[2])[::-1]
        signal = max(self.total.signal, 1.0) if len(self.required) else 1.0
        left = values[self.sensors - len(self.required) :].max(initial=0.0)
        return self.constraints.team.broadcast(left - 1e-13 * signal * self.prior.trace())

    def _given_required(self, sites: Ints) -> tuple[Floats, Floats, Floats]:
        """Return the covariances of `sites`, of those with the modes, and of the modes."""
        constraints, size = self.constraints, len(self.required)
        order = np.append(self.required, sites)
        if not len(order):
            return np.zeros((0, 0)), self.prior[:0], self.prior
        readings = self.covariance.readings.block(order)
        cross = flat(gather(constraints.team, constraints.share, order, self.cross.__getitem__))
        root = inverse_root(readings[:size, :size]) if size else np.zeros((0, 0))
        known, seen = root @ readings[:size, size:], root @ cross[:size]
        return (
            readings[size:, size:] - known.T @ known,
            cross[size:] - known.T @ seen,
            self.prior - seen.T @ seen,
        )
