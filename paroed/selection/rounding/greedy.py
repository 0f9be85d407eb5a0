"""Layouts built one best site at a time, as the tools without a bound build them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from paroed.arrays import Bools, Floats, blocks, upper_factor
from paroed.constraints.packing import affordable, distant, vacancies
from paroed.criteria import Determinant
from paroed.parallel.select import largest
from paroed.prepare.whitened import WhitenedProblem
from paroed.selection.rounding.exchange import TRIALS
from paroed.selection.rounding.pool import ridged_root

FALL = 1e-6
"""Updated gains are computed afresh once cancellation has left this share of them."""


def gains_cost(whitened: WhitenedProblem) -> float:
    """Estimate the operations for making `Gains`."""
    factor, constraints = whitened.factor, whitened.constraints
    passes = 2 * (constraints.total * (factor.cost + 1000) + factor.overhead)
    return passes + 20.0 * (factor.rank + 100) ** 3


def step_cost(whitened: WhitenedProblem) -> float:
    """Estimate the operations for one step of `greedy`."""
    constraints = whitened.constraints
    rank, spacing = whitened.factor.rank, 4000.0 * constraints.total * bool(constraints.spacing)
    if whitened.factor.depth == 1 and whitened.criterion.updatable:
        return spacing + constraints.total * (8.0 * rank + 1000) + 200.0 * (rank + 200) ** 2
    return spacing + gains_cost(whitened)


class Gains:
    """How far each local site would lower the loss of the layout `chosen`.

    This is exact for one row a site under A and D, and an estimate otherwise.
    """

    def __init__(self, whitened: WhitenedProblem, chosen: Bools, smoothing: float) -> None:
        self.factor, self.criterion, self.smoothing = whitened.factor, whitened.criterion, smoothing
        self.root = ridged_root(whitened, chosen)
        self._compute()

    def values(self) -> Floats:
        """Return the gains, (local sites,)."""
        depth, zero, result = self.factor.depth, np.zeros(1), np.empty(len(self.k1))
        for part in blocks(len(result)):
            k1, k2 = ((zero, np.maximum(k[part], 0) / depth, zero) for k in (self.k1, self.k2))
            result[part] = -depth * self.criterion.pair_change(k1, k2)
        return result

    def add(self, rows: Floats) -> None:
        """Add a site's `rows`, (depth, rank), by Sherman-Morrison where that applies."""
        factor = self.factor
        self.root = np.vstack([self.root, rows])
        if len(self.root) > 2 * factor.rank:
            self.root = upper_factor(self.root)
        if len(rows) == 1 and self.criterion.updatable:
            u, v = self.z1 @ rows[0], self.z2 @ rows[0]
            step = u / (1 + rows[0] @ u)
            along = factor.times(step)
            if self.k2 is not self.k1:
                v -= step * (rows[0] @ v) / 2
                self.k2 -= 2 * along * factor.times(v)
                self.z2 -= np.outer(step, v) + np.outer(v, step)
            self.k1 -= along**2 * (1 + rows[0] @ u)
            self.z1 -= np.outer(step, u)
            if (self._peaks() > FALL * self.peaks).all():
                return
        self._compute()

    def _compute(self) -> None:
        factor = self.factor
        derivatives = factor.team.on_root(
            lambda: self.criterion.derivatives_of_rows(self.root, self.smoothing)
        )
        self.k1 = self.k2 = factor.scores(derivatives.inverse_root)
        self.z1 = self.z2 = derivatives.inverse_root @ derivatives.inverse_root.T
        if derivatives.root is not derivatives.inverse_root:
            self.k2 = factor.scores(derivatives.root)
            self.z2 = derivatives.root @ derivatives.root.T
        self.peaks = self._peaks()

    def _peaks(self) -> Floats:
        peaks = [self.k1.max(initial=0.0), self.k2.max(initial=0.0)]
        return np.asarray(self.factor.team.max(np.array(peaks)))


def greedy(
    whitened: WhitenedProblem, start: Bools, smoothing: float, stop: Callable[[], bool]
) -> Bools:
    """Add to the feasible layout `start` the site that gains most for its cost, while any fits."""
    constraints, team = whitened.constraints, whitened.team
    factor, criterion, chosen = whitened.factor, whitened.criterion, start.copy()
    gains = Gains(whitened, chosen, smoothing)
    trials = 1
    if factor.depth > 1 or not criterion.smooth:
        trials = max(int(TRIALS / (8 * (factor.rank + factor.depth + 15) ** 3)), 8)
    least_cost, marks = 1e-9 * constraints.budget or 1.0, vacancies(constraints, chosen)
    while not stop() and team.any(marks.any()):
        worth = np.where(marks, gains.values() / np.maximum(constraints.costs, least_cost), -np.inf)
        top = team.max(worth.max(initial=-np.inf))
        # Values within round-off of the top are made equal, so that the first one wins.
        sites = largest(team, np.minimum(worth, top - 1e-9 * abs(top), out=worth), trials)
        rows, costs = team.join(factor.rows(sites)), team.join(constraints.costs[sites])
        best = 0
        if len(rows) > 1 and team.is_root:
            root = gains.root
            grown = np.hstack([np.broadcast_to(root, (len(rows), *root.shape)), rows])
            fall = np.nan_to_num(criterion.loss_of_rows(root) - criterion.loss_of_rows(grown))
            best = int((fall / np.maximum(costs, least_cost)).astype(np.float32).argmax())
        best = team.broadcast(best)
        added = np.zeros(len(chosen), bool)
        if 0 <= (mine := best - team.sum_before(len(sites))) < len(sites):
            added[sites[mine]] = True
        chosen |= added
        marks = distant(constraints, marks & affordable(constraints, chosen), added)
        gains.add(rows[best])
    return chosen


def pivoting(whitened: WhitenedProblem, sensors: int) -> WhitenedProblem:
    """Return the problem whose greedy layout is that of pivoted QR on the leading modes."""
    modes = int(np.clip(sensors * whitened.factor.depth, 1, whitened.factor.rank))
    scales = 1e4 / np.sqrt(np.maximum(whitened.strengths[:modes], 1e-200))
    factor = whitened.factor.transformed(np.eye(whitened.factor.rank, modes) * scales)
    return replace(whitened, factor=factor, criterion=Determinant(0.0, prior=True, weak=False))
