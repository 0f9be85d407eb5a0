"""Moves with closed-form gains, for a trace or a determinant, on covariances and on rows."""

import numpy as np

from paroed.arrays import Bools, Floats, Ints
from paroed.criteria.aggregate import Aggregate
from paroed.formulation.moves.base import CALL, TableMoves
from paroed.formulation.moves.covariance_pool import CovarianceCandidates
from paroed.formulation.moves.row_pool import RowPool
from paroed.formulation.moves.tables import CovarianceTable, RowTable
from paroed.parallel import memory

RIDGE = 1e-5
"""The prior precision that replaces a flat prior while a partial layout is refilled."""

HARMLESS_GROWTH = 1e3
"""If no update has changed a variance by more than this factor, cancellation is negligible."""

MAX_GROWTH = 1e7
"""If an update has changed a variance by more than this factor, the tables are rebuilt at once."""

UPDATES_PER_SENSOR = 10
"""The tables are rebuilt after this many updates for each sensor, plus `MIN_UPDATES`."""

MIN_UPDATES = 100
"""The updates between two rebuilds that even a small layout is allowed."""


def _max_updates(layout: Ints) -> int:
    """Return the number of updates after which accumulated round-off calls for a rebuild."""
    return UPDATES_PER_SENSOR * len(layout) + MIN_UPDATES


class CovarianceMoves(TableMoves):
    """Moves among `candidates`. Every method is collective."""

    table_kind = CovarianceTable

    def __init__(self, candidates: CovarianceCandidates) -> None:
        objective, most, team = candidates.objective, candidates.most_sensors, candidates.team
        algebra, scenarios = objective.algebra, len(objective.weights)
        size = (most + 1) * objective.depth**2 * (len(candidates.numbers) + most)
        memory.require(team, 16.0 * (scenarios + 2) * size, f"the search for {most:,} sensors")
        self.own = [
            [
                (sign, self.table_kind(candidates, matrices, most, algebra))
                for sign, matrices in algebra.terms(*pair)
            ]
            for pair in candidates.matrices
        ]
        offsets = objective.terms(np.zeros(scenarios))
        super().__init__(self.own, Aggregate(objective.weights, offsets, objective.worst))
        self._column_cost = sum(
            one.column_cost() for pair in candidates.matrices for one in pair if one
        )
        signals = [terms[0][1].unconditional[0].max(initial=0.0) for terms in self.own]
        self._precise = team.max(max(signals)) > HARMLESS_GROWTH

    def reset(self, layout: Ints, partial: bool = False) -> None:
        """See `Moves.reset`."""
        self.layout, self._updates = layout, 0
        self.losses = [-sum(sign * one.reset(layout) for sign, one in terms) for terms in self.own]
        self._count_work(len(layout) * (4 + len(layout) / 6))
        self.work += 3 * CALL * len(self.own) + self._column_cost * len(layout)

    def refresh(self) -> None:
        """See `Moves.refresh`."""
        if self._updates > (0 if self._precise else _max_updates(self.layout)):
            self.reset(self.layout)

    def add(self, site: int) -> None:
        """See `Moves.add`."""
        super().add(site)
        self._updates += 1
        self.work += self._column_cost

    def removals(self) -> Floats:
        """Return how far the loss would rise without each sensor, (sensors,)."""
        rises = [sum(sign * one.removals() for sign, one in terms) for terms in self.own]
        return self.aggregate.change(self.losses, map(np.asarray, rises))


class RowMoves(TableMoves):
    """Moves in a `pool` of rows, on one rank."""

    def __init__(self, pool: RowPool) -> None:
        self.pool = pool
        self.own = []
        most = pool.candidates.most_sensors
        for part in pool.parts:
            criterion, (sites, depth, _) = part.criterion, part.rows[:-1].shape
            assert criterion.algebra is not None
            # The kernel K2 of `Derivatives` is K1 itself where a determinant has no goal.
            found = part.tangent(np.zeros(0, int), np.zeros(0), 0.0, RIDGE)[0]
            terms = criterion.algebra.terms(
                "K1", None if found.root is found.inverse_root else "K2"
            )
            self.own.append([(sign, RowTable(len(one), sites, depth, most)) for sign, one in terms])
        super().__init__(self.own, pool.aggregate)
        self._ridged = False

    def reset(self, layout: Ints, partial: bool = False) -> None:
        """See `Moves.reset`."""
        self.layout = layout
        self.losses = []
        self._updates = 0
        self._ridged = False
        for part, terms in zip(self.pool.parts, self.own, strict=True):
            ridge = RIDGE if partial and not part.criterion.prior else 0.0
            derivatives, loss = part.tangent(layout, np.ones(len(layout)), 0.0, ridge)
            # In these coordinates the layout's posterior covariance is the identity.
            rows = part.rows[:-1].reshape(-1, part.rows.shape[2]) @ derivatives.inverse_root
            unit, goal = np.eye(rows.shape[1]), None
            if derivatives.root is not derivatives.inverse_root:
                root = np.linalg.solve(derivatives.inverse_root, derivatives.root)
                goal = root @ root.T
            if len(terms) == 2 and goal is not None:
                terms[1][1].reset(layout, rows, unit - goal, None)
            terms[0][1].reset(layout, rows, unit, goal if len(terms) == 1 else None)
            self.losses.append(loss)
            self._ridged |= ridge > 0
            self._count_work(len(layout) * 3 + len(unit) * (8 + (len(unit) + len(layout)) / 6))
            self.work += 8 * CALL + 8.0 * len(unit) ** 3

    def refresh(self) -> None:
        """See `Moves.refresh`."""
        if (
            self._ridged
            or self._growth > HARMLESS_GROWTH
            or self._updates > _max_updates(self.layout)
        ):
            self.reset(self.layout)

    def additions(self, barred: Bools) -> Floats:
        """See `Moves.additions`."""
        if self._growth > MAX_GROWTH:
            self.reset(self.layout, self._ridged)
        return super().additions(barred)

    def swaps(self, barred: Bools) -> Floats:
        """See `Moves.swaps`."""
        self.refresh()
        return super().swaps(barred)

    def add(self, site: int) -> None:
        """See `Moves.add`."""
        super().add(site)
        self._updates += 1
        self._count_work(self.pool.parts[0].rows.shape[2] / self.pool.parts[0].rows.shape[1])

    @property
    def _growth(self) -> float:
        return max(terms[0][1].growth for terms in self.own)
