"""The relaxed problem over all sites, and the lower bound that any weights give."""

from dataclasses import dataclass

import numpy as np

from paroed.arrays import Floats, blocks
from paroed.criteria import Criterion, Derivatives
from paroed.formulation.rows.whitened import WhitenedProblem
from paroed.parallel import Team
from paroed.parallel.select import threshold

FEASIBLE = 1e-10
"""By how much, relatively, relaxed weights may miss a constraint."""

ADDED = 1e-4
"""Gaps are relative to at least this share of the whole network's scale, to clear round-off."""

BACKTRACK = 0.5
"""The paper's factor for a step that is too long."""

SUFFICIENT = 1e-3
"""The paper's ξ: the share of the predicted decrease that a step must achieve."""

SMOOTHING = 0.3
"""E is first smoothed by this share of the scale: enough for long steps."""


@dataclass(frozen=True)
class Certificate:
    """Relaxed weights with their certificate.

    Attributes:
        weights: (local sites,).
        information: What they give, (rank, rank).
        scores: Minus the gradient, (local sites,).
        multipliers: The multipliers of the constraints' rows.
        smoothing: What the derivatives of E were taken with.
        excess: No design has a loss below `loss` − `excess`.
    """

    weights: Floats
    information: Floats
    loss: float
    derivatives: Derivatives
    scores: Floats
    multipliers: Floats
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


def shared_derivatives(
    team: Team, criterion: Criterion, information: Floats, smoothing: float = 0.0
) -> Derivatives | None:
    """Return the criterion's derivatives, in the same basis on every rank."""
    return team.on_root(lambda: criterion.derivatives(information, smoothing))


def is_feasible(whitened: WhitenedProblem, weights: Floats) -> bool:
    """Tell whether `weights` meet every row."""
    return whitened.constraints.admits(weights, 2 * FEASIBLE)


def certify(
    whitened: WhitenedProblem,
    weights: Floats,
    multipliers: Floats | None = None,
    smoothing: float | None = None,
    information: Floats | None = None,
) -> Certificate | None:
    """Bound all designs by the tangent at `weights`; None if the objective is infinite there.

    The regions' rows enter at the given `multipliers`. The budget's is then found exactly.
    """
    constraints, team, criterion = whitened.constraints, whitened.team, whitened.criterion
    information = whitened.factor.information(weights) if information is None else information
    if smoothing is None:
        smoothing = smoothing_for(whitened, information, SMOOTHING)
    if (derivatives := shared_derivatives(team, criterion, information, smoothing)) is None:
        return None
    scores = whitened.factor.scores(derivatives.root)
    multipliers = np.maximum(0 * constraints.slack if multipliers is None else multipliers, 0.0)
    multipliers[0] = _budget_multiplier(whitened, scores, multipliers)
    sums = np.zeros(2)
    for part in blocks(constraints.count):
        reduced = scores[part] - constraints.charges(multipliers, part)
        best = np.maximum(reduced, 0, out=reduced) @ whitened.free[part]
        sums += best + scores[part] @ constraints.required[part], scores[part] @ weights[part]
    best, scale = map(float, team.sum(sums))
    excess = max(best + float(multipliers @ constraints.slack) - scale, 0.0)
    if criterion.smooth and constraints.problem.existing_count:  # gaps are of what is added
        scale = max(scale - float(team.sum(scores[constraints.existing].sum())), ADDED * scale)
    excess = excess + derivatives.slack + whitened.unseen
    if not whitened.free_count:  # there is no other design
        excess = 0.0
    loss, excess = team.on_root(
        lambda: (criterion.loss_with(derivatives, information), float(excess))
    )
    return Certificate(
        weights, information, loss, derivatives, scores, multipliers, smoothing, scale, excess
    )


def line_search(
    whitened: WhitenedProblem, state: Certificate, target: Floats, multipliers: Floats
) -> Certificate | None:
    """Certify the weights that backtracking from `target` to `state` accepts, if any."""
    team, information = whitened.team, whitened.factor.information(target)
    change = information - state.information  # it is linear along the way
    predicted = team.broadcast(-state.derivatives.along(change))
    length, noise = 1.0, 1e-14 * abs(state.loss)
    while predicted < 0 and length > 1e-10:
        loss = team.broadcast(whitened.criterion.loss(information))
        if loss <= state.loss + SUFFICIENT * length * predicted + noise:
            if length < 1:
                target = (state.weights + length * (target - state.weights)).clip(0, 1)
            return certify(whitened, target, multipliers, state.smoothing, information)
        length *= BACKTRACK
        information = state.information + length * change
    return None


def _budget_multiplier(whitened: WhitenedProblem, scores: Floats, multipliers: Floats) -> float:
    """Return the worth per cost of the last site that fits when the best go first."""
    constraints, worth = whitened.constraints, scores
    if len(multipliers) > 1 or not constraints.counted or whitened.free_count < constraints.total:
        worth = np.full(constraints.count, -np.inf)
        for part in blocks(constraints.count):
            net = scores[part] - constraints.charges(np.append(0, multipliers[1:]), part)
            costly = whitened.free[part] & (constraints.costs[part] > 0)
            np.divide(net, constraints.costs[part], out=worth[part], where=costly)
    sizes = None if constraints.counted else constraints.costs
    return max(threshold(whitened.team, worth, constraints.slack[0], sizes), 0.0)


def smoothing_for(whitened: WhitenedProblem, information: Floats, share: float) -> float:
    """Return the smoothing of E whose slack is about a `share` of the scale; else 0."""
    team, criterion = whitened.team, whitened.criterion
    if criterion.smooth or not (exact := shared_derivatives(team, criterion, information)):
        return 0.0
    return team.broadcast(share * exact.along(information) / exact.root.shape[-1])
