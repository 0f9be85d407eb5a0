"""The best of many linear bounds on the gain, found by multiplicative updates of the weights."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from paroed.arrays import Floats
from paroed.formulation.covariances.objective import Objective
from paroed.proofs.knapsack import Knapsack

STEPS = 8, 300
"""The least and the most steps of a bound that still rises."""

WORK = 2.5e10
"""The operations that the steps after the least may take."""

REPRICE = 8
"""The regions' multipliers are found anew once in this many steps."""

SETTLED, COARSE = 4e-3, 0.02
"""The steps end when they could close only this share of the gap, at the root and below it."""

PEAKED = 3
"""A's bound at the root has one peak, so the steps end after this many that do not raise it."""

NATS = 0.15
"""Below the root, D's steps may leave this much more, up to half the gap: branching is cheaper."""


class TangentBound(NamedTuple):
    """No layout gains more than `constant` + Σ (`scores` + `linear`) over its sites.

    Later tangents at the same weights may be lower by about `slack`.
    """

    constant: float
    scores: Floats
    linear: float = 0.0
    slack: float = 0.0


class RankBound(Protocol):
    """A family of tangents for one scenario.

    Attributes:
        ceiling: No layout gains more, whatever the weights.
        power: The exponent of the multiplicative update that suits it.
        cost: The operations for the last tangent.
    """

    ceiling: float
    power: float
    cost: float

    def tangent(self, weights: Floats) -> TangentBound:
        """Return the tangent that is tight at the open sites' `weights`."""


class Bound(NamedTuple):
    """No layout has a lower `loss`.

    A layout's loss is also at least `floor`, plus |`reduced`| for each site that it takes at a
    negative reduced score or leaves out at a positive one. The `weights` are the last ones tried,
    after that many operations of `work`. `linx` tells whether the linx bound gave it.
    """

    loss: float
    floor: float
    reduced: Floats
    weights: Floats
    work: float
    linx: bool = False


def tighten(
    objective: Objective,
    bounds: Sequence[RankBound],
    gains: Floats,
    knapsack: Knapsack,
    weights: Floats,
    steps: int | None,
    target: float,
    stop: Callable[[], bool] | None = None,
) -> Bound:
    """Bound the loss of all layouts that add open sites to one with these `gains`, (scenarios,).

    It ends once the bound passes `target`, or never can. With a `stop` to ask, it goes on while
    the bound rises.
    """
    team, count = knapsack.team, len(bounds)
    ceiling = float(objective.loss(gains + [one.ceiling for one in bounds]))
    best = Bound(ceiling, -np.inf, np.zeros(len(weights)), weights, 0)
    mix = np.full(count, 1 / count if objective.worst else 1.0)
    work = spare = 0.0
    least = 1 if objective.kind.logarithmic else STEPS[0]  # only a trace starts slowly
    peaks, risen = stop is not None and not objective.kind.logarithmic and count == 1, STEPS[0]
    for step in range(steps or STEPS[1]):
        weights = knapsack.project(weights)
        tangents = [one.tangent(weights) for one in bounds]
        cost = sum(one.cost for one in bounds) + 1e7 * (len(knapsack.slack) > 1)
        work, spare = work + cost, spare + cost * (step + 1 >= least)
        terms = objective.terms(gains + [one.constant for one in tangents])
        each = np.array([one.scores for one in tangents]) * objective.weights[:, None]
        linear = objective.weights * [one.linear for one in tangents]
        reached = terms - team.sum(each @ weights + linear * weights.sum())
        slack = objective.weights * [one.slack for one in tangents]
        if not team.broadcast(np.isfinite(reached).all()):
            break
        if objective.worst:  # any mean lies below the worst; move it towards those that bind
            spread = max(target - best.loss, 1e-300) if step else np.ptp(reached) + 1e-300
            mix = mix * np.exp(np.maximum((reached - reached.max()) / spread, -1)) + 1e-6
            mix /= mix.sum()
        scores, shift = mix @ each, float(mix @ linear)
        if step % REPRICE == 0:
            knapsack.price_regions(scores + shift)
        most, charges = knapsack.maximum(scores + shift)
        floor, reach = team.broadcast(
            (float(mix @ terms) - most, objective.combined(reached + slack))
        )
        if floor > best.floor:
            best = Bound(max(floor, ceiling), floor, scores + shift - charges, weights, 0)
            risen = max(step, risen)
        best = best._replace(weights=weights, work=work)
        gap = target - best.floor
        coarse = min(COARSE * gap + NATS * objective.kind.logarithmic, gap / 2)
        settled = reach - best.floor < (coarse if stop is None else SETTLED * gap)
        settled |= peaks and len(knapsack.slack) == 1 and step >= risen + PEAKED
        if best.loss > target or settled or spare > WORK or (stop is not None and stop()):
            break
        ratio = scores / np.maximum(charges - shift, 0.1 * scores + 1e-300)
        weights = np.maximum(weights * np.maximum(ratio, 0.1) ** bounds[0].power, 1e-6)
    return best


def eigen_cost(size: float) -> float:
    """Estimate the operations, the interpreter's included, for one eigendecomposition."""
    return 2e6 + 3e3 * size**2 + 3.0 * size**3
