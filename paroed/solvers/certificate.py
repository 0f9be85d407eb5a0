"""The relaxed problem over all sites, and the lower bound that any weights give."""

from dataclasses import dataclass

import numpy as np

from paroed.arrays import Bools, Floats, blocks
from paroed.constraints import Limits
from paroed.criteria import Slope
from paroed.parallel.select import threshold
from paroed.prepare import Task

FEASIBLE = 1e-10
"""By how much, relatively, relaxed weights may miss a limit."""

BACKTRACK = 0.5
"""The paper's factor for a step that is too long."""

SUFFICIENT = 1e-3
"""The paper's ξ: the share of the predicted decrease that a step must achieve."""


@dataclass(frozen=True)
class Certified:
    """Relaxed weights with their certificate.

    Attributes:
        weights: (local sites,).
        information: What they give, (rank, rank).
        scores: Minus the gradient, (local sites,).
        prices: The multipliers of the limits' rows.
        smoothing: What the slope of E was taken with.
        excess: No design has a loss below `loss` − `excess`.
    """

    weights: Floats
    information: Floats
    loss: float
    slope: Slope
    scores: Floats
    prices: Floats
    smoothing: float
    scale: float
    excess: float

    @property
    def gap(self) -> float:
        """The excess relative to the scale."""
        return self.gap_of(self.loss)

    def gap_of(self, loss: float) -> float:
        """Return the gap of any design with this `loss`."""
        above = max(loss - self.loss + self.excess, 0.0)
        if self.scale > 0:
            return above / self.scale
        return np.inf if above > 0 else 0.0


class Relaxation:
    """A task under its limits, with weights from 0 to 1.

    Attributes:
        free: The free sites that the limits let have any weight.
        room: The limits' `room`.
        share: The weight that spends the budget evenly on the free sites.
    """

    def __init__(self, task: Task, limits: Limits, free: Bools) -> None:
        self.task, self.limits, self.team = task, limits, limits.team
        self.room, self.free = limits.room, free
        self.count = int(self.team.sum(np.count_nonzero(self.free)))
        total = limits.usage(self.free)[0]
        self.share = float(np.clip(self.room[0] / total, 0, 1)) if total > 0 else 1.0

    def slope(self, information: Floats, smoothing: float) -> Slope | None:
        """Return the criterion's derivatives, in the same basis on every rank."""
        criterion = self.task.criterion
        found = criterion.slope(information, smoothing) if self.team.is_root else None
        return self.team.broadcast(found)

    def feasible(self, weights: Floats) -> bool:
        """Tell whether `weights` meet every row."""
        return self.limits.admits(weights, 2 * FEASIBLE)

    def certify(
        self,
        weights: Floats,
        prices: Floats | None = None,
        smoothing: float | None = None,
        information: Floats | None = None,
    ) -> Certified | None:
        """Bound all designs by the tangent at `weights`; None if the objective is infinite there.

        The regions' rows enter at the given `prices`. The budget's price is then found exactly.
        """
        task, limits, team = self.task, self.limits, self.team
        information = task.factor.information(weights) if information is None else information
        if smoothing is None:
            smoothing = self.smoothing(information, 0.3)
        if (slope := self.slope(information, smoothing)) is None:
            return None
        scores = task.factor.scores(slope.root)
        prices = np.zeros(len(self.room)) if prices is None else np.maximum(prices, 0)
        prices[0] = self._budget_price(scores, prices)
        sums = np.zeros(2)
        for part in blocks(limits.count):
            reduced = scores[part] - limits.charges(prices, part)
            best = np.maximum(reduced, 0, out=reduced) @ self.free[part]
            sums += best + scores[part] @ limits.required[part], scores[part] @ weights[part]
        best, scale = team.sum(sums)
        excess = max(best + prices @ self.room - scale, 0.0) + slope.slack + task.unseen
        if not self.count:  # there is no other design
            excess = 0.0
        loss, excess = team.broadcast((task.criterion.loss(information), float(excess)))
        return Certified(
            weights, information, loss, slope, scores, prices, smoothing, float(scale), excess
        )

    def toward(self, state: Certified, target: Floats, prices: Floats) -> Certified | None:
        """Certify the weights that backtracking from `target` to `state` accepts, if any."""
        team, information = self.team, self.task.factor.information(target)
        change = information - state.information  # it is linear along the way
        predicted = team.broadcast(-state.slope.along(change))
        length, noise = 1.0, 1e-14 * abs(state.loss)
        while predicted < 0 and length > 1e-10:
            loss = team.broadcast(self.task.criterion.loss(information))
            if loss <= state.loss + SUFFICIENT * length * predicted + noise:
                if length < 1:
                    target = (state.weights + length * (target - state.weights)).clip(0, 1)
                return self.certify(target, prices, state.smoothing, information)
            length *= BACKTRACK
            information = state.information + length * change
        return None

    def _budget_price(self, scores: Floats, prices: Floats) -> float:
        """Return the worth per cost of the last site that fits when the best go first."""
        limits, worth = self.limits, scores
        if len(prices) > 1 or not limits.counted or self.count < limits.total:
            worth = np.full(limits.count, -np.inf)
            for part in blocks(limits.count):
                net = scores[part] - limits.charges(np.append(0, prices[1:]), part)
                priced = self.free[part] & (limits.costs[part] > 0)
                np.divide(net, limits.costs[part], out=worth[part], where=priced)
        sizes = None if limits.counted else limits.costs
        return max(threshold(self.team, worth, self.room[0], sizes), 0.0)

    def smoothing(self, information: Floats, share: float) -> float:
        """Return the smoothing of E whose slack is about a `share` of the scale; else 0."""
        slope = None if self.task.criterion.smooth else self.slope(information, 0.0)
        if slope is None:
            return 0.0
        return self.team.broadcast(share * slope.along(information) / slope.root.shape[1])
