"""Layouts built one best site at a time, as the tools without a bound build them."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from paroed.arrays import Bools, Floats, Ints, blocks, upper_factor
from paroed.constraints.packing import affordable, distant, vacancies
from paroed.criteria import Determinant
from paroed.formulation.rows.stacked import parts_of
from paroed.formulation.rows.whitened import WhitenedProblem
from paroed.parallel.select import largest
from paroed.selection.rounding.exchange import TRIALS, first_least
from paroed.selection.rounding.pool import ridged_root

FALL = 1e-6
"""Updated gains are computed afresh once cancellation has left this share of them."""


def gains_cost(whitened: WhitenedProblem) -> float:
    """Estimate the operations for making `JointGains`."""
    factor, (parts, _) = whitened.factor, parts_of(whitened)
    passes = 2 * (whitened.constraints.total * (factor.cost + 1000) + factor.overhead)
    return passes + 20.0 * sum((part.factor.rank + 100) ** 3 for part in parts)


def step_cost(whitened: WhitenedProblem) -> float:
    """Estimate the operations for one step of `greedy`."""
    sites = whitened.constraints.total
    cost = 4000.0 * sites * bool(whitened.constraints.spacing)
    for part in parts_of(whitened)[0]:
        rank, updated = part.factor.rank, part.factor.depth == 1 and part.criterion.updatable
        cost += sites * (8 * rank + 1000) + 200 * (rank + 200) ** 2 if updated else gains_cost(part)
    return cost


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

    def exact(self, sites: Ints) -> Floats:
        """Return the exact gains of all ranks' local `sites`."""
        rows, loss = self.factor.team.join(self.factor.rows(sites)), self.criterion.loss_of_rows
        grown = np.hstack([np.broadcast_to(self.root, (len(rows), *self.root.shape)), rows])
        return np.asarray(np.nan_to_num(loss(self.root) - loss(grown)))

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


class JointGains:
    """The `Gains` of all scenarios together, or of the one model.

    The largest term alone would be blind to all scenarios but one. So each term counts, until it
    has fallen to the `floor` that no layout can pass in all of them.
    """

    def __init__(
        self, whitened: WhitenedProblem, chosen: Bools, smoothing: float, floor: float
    ) -> None:
        (parts, self.aggregate), self.team, self.floor = parts_of(whitened), whitened.team, floor
        pairs = zip(parts, self.aggregate.smoothings(smoothing), strict=True)
        self.parts = [Gains(part, chosen, own) for part, own in pairs]

    def values(self) -> Floats:
        """Return the gains, (local sites,)."""
        return self._joined(part.values() for part in self.parts)

    def exact(self, sites: Ints) -> Floats:
        """Return to every rank the exact gains of all ranks' local `sites`."""
        return self.team.broadcast(self._joined(part.exact(sites) for part in self.parts))

    def add(self, site: Ints) -> None:
        """Add the one `site` that some rank gives."""
        for part in self.parts:
            part.add(self.team.join(part.factor.rows(site))[0])

    def _joined(self, gains: Iterable[Floats]) -> Floats:
        aggregate = self.aggregate
        if not aggregate.worst:
            return np.asarray(sum(map(np.multiply, aggregate.weights, gains)))
        losses = [float(part.criterion.loss_of_rows(part.root)) for part in self.parts]
        needs = self.team.broadcast(np.maximum(aggregate.terms(losses) - self.floor, 0))
        triples = zip(aggregate.weights, gains, needs, strict=True)
        return np.asarray(sum(np.minimum(weight * gain, need) for weight, gain, need in triples))


def greedy(
    whitened: WhitenedProblem,
    start: Bools,
    smoothing: float,
    stop: Callable[[], bool],
    floor: float = -np.inf,
) -> Bools:
    """Add to the feasible layout `start` the site that gains most for its cost, while any fits.

    `floor` is a loss that no layout can pass.
    """
    constraints, team, chosen = whitened.constraints, whitened.team, start.copy()
    gains, trials = JointGains(whitened, chosen, smoothing, floor), 1
    if any(part.factor.depth > 1 or not part.criterion.smooth for part in gains.parts):
        each = sum(8 * (part.factor.rank + part.factor.depth + 15) ** 3 for part in gains.parts)
        trials = max(int(TRIALS / each), 8)
    least_cost, marks = 1e-9 * constraints.budget or 1.0, vacancies(constraints, chosen)
    while not stop() and team.any(marks.any()):
        worth = np.where(marks, gains.values() / np.maximum(constraints.costs, least_cost), -np.inf)
        top = team.max(worth.max(initial=-np.inf))
        # Values within round-off of the top are made equal, so that the first one wins.
        sites = largest(team, np.minimum(worth, top - 1e-9 * abs(top), out=worth), trials)
        if trials > 1:
            worth = gains.exact(sites) / np.maximum(team.join(constraints.costs[sites]), least_cost)
            best = first_least(-worth) - team.sum_before(len(sites))
            sites = sites[np.arange(len(sites)) == best]
        added = np.zeros(len(chosen), bool)
        added[sites] = True
        chosen |= added
        marks = distant(constraints, marks & affordable(constraints, chosen), added)
        gains.add(sites)
    return chosen


def pivoting(whitened: WhitenedProblem, sensors: int) -> WhitenedProblem:
    """Return the problem whose greedy layout is that of pivoted QR on the leading modes."""
    modes = int(np.clip(sensors * whitened.factor.depth, 1, whitened.factor.rank))
    scales = 1e4 / np.sqrt(np.maximum(whitened.strengths[:modes], 1e-200))
    factor = whitened.factor.transformed(np.eye(whitened.factor.rank, modes) * scales)
    return replace(whitened, factor=factor, criterion=Determinant(0.0, prior=True, weak=False))
