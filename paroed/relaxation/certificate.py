"""The lower bound on all designs that any relaxed weights give, and a line search between them.

The loss is convex in the weights, so it lies above its tangent. Lagrangian duality bounds the
tangent's minimum over the constraints, and so the loss of every design.
"""

from dataclasses import dataclass

import numpy as np

from paroed.arrays import Floats, blocks
from paroed.criteria import Criterion, Derivatives
from paroed.formulation.rows.whitened import WhitenedProblem
from paroed.parallel import Team
from paroed.parallel.select import threshold

FEASIBLE = 1e-10
"""The relative amount by which relaxed weights may violate a constraint."""

MIN_SCALE_SHARE = 1e-4
"""The least scale of a gap, as a share of the scale with the existing sensors included.

Gaps are relative to what the new sensors add, and this floor keeps that above round-off.
"""

BACKTRACK = 0.5
"""The factor by which the line search shortens a rejected step, as in Yu and Anitescu's paper."""

SUFFICIENT_DECREASE = 1e-3
"""The share of the predicted decrease that a step must achieve (Armijo's rule; the paper's ξ)."""

SMOOTHING = 0.3
"""The initial smoothing of the E criterion, as a share of the scale. It allows long steps."""


@dataclass(frozen=True)
class Certificate:
    """Relaxed weights, with a proof of how far any design can improve on them.

    Attributes:
        weights: The weight of each site, (local sites,).
        information: The information matrix Σ w_k·A_kᵀA_k of the weights, (rank, rank).
        loss: The criterion's loss at the weights.
        derivatives: The criterion's derivatives at the weights.
        scores: Minus the gradient, (local sites,).
        multipliers: The Lagrange multipliers of the constraints' rows, the budget's first.
        smoothing: The smoothing with which the derivatives of a nonsmooth criterion were taken.
        scale: What gaps are relative to: Σ w_k·score_k, less the existing sensors' part if the
            criterion is smooth.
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
    """Tell whether `weights` satisfy every constraint, to within round-off."""
    return whitened.constraints.admits(weights, 2 * FEASIBLE)


def certify(
    whitened: WhitenedProblem,
    weights: Floats,
    multipliers: Floats | None = None,
    smoothing: float | None = None,
    information: Floats | None = None,
) -> Certificate | None:
    """Bound all designs by the tangent at `weights`; None if the objective is infinite there.

    The regions' constraints use the `multipliers` that are passed in. The budget's multiplier is
    then chosen to give the best bound.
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
    if criterion.smooth and constraints.problem.existing_count:  # count only the new sensors
        scale = max(
            scale - float(team.sum(scores[constraints.existing].sum())), MIN_SCALE_SHARE * scale
        )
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
    """Backtrack from `target` towards `state` until the loss falls enough, and certify there.

    Returns None if no step length gives a sufficient decrease.
    """
    team, information = whitened.team, whitened.factor.information(target)
    change = information - state.information  # the information is linear in the weights
    predicted = team.broadcast(-state.derivatives.along(change))
    length, noise = 1.0, 1e-14 * abs(state.loss)
    while predicted < 0 and length > 1e-10:
        loss = team.broadcast(whitened.criterion.loss(information))
        if loss <= state.loss + SUFFICIENT_DECREASE * length * predicted + noise:
            if length < 1:
                target = (state.weights + length * (target - state.weights)).clip(0, 1)
            return certify(whitened, target, multipliers, state.smoothing, information)
        length *= BACKTRACK
        information = state.information + length * change
    return None


def _budget_multiplier(whitened: WhitenedProblem, scores: Floats, multipliers: Floats) -> float:
    """Return the budget's optimal multiplier, as in the continuous knapsack problem.

    With the sites sorted by net score per unit cost, it is that ratio for the last site that fits
    in the budget.
    """
    constraints, ratios = whitened.constraints, scores
    if len(multipliers) > 1 or not constraints.counted or whitened.free_count < constraints.total:
        ratios = np.full(constraints.count, -np.inf)
        for part in blocks(constraints.count):
            net = scores[part] - constraints.charges(np.append(0, multipliers[1:]), part)
            costly = whitened.free[part] & (constraints.costs[part] > 0)
            np.divide(net, constraints.costs[part], out=ratios[part], where=costly)
    sizes = None if constraints.counted else constraints.costs
    return max(threshold(whitened.team, ratios, constraints.slack[0], sizes), 0.0)


def smoothing_for(whitened: WhitenedProblem, information: Floats, share: float) -> float:
    """Return the smoothing that costs the bound about a `share` of the scale; 0 if smooth."""
    team, criterion = whitened.team, whitened.criterion
    if criterion.smooth or not (exact := shared_derivatives(team, criterion, information)):
        return 0.0
    return team.broadcast(share * exact.along(information) / exact.root.shape[-1])
