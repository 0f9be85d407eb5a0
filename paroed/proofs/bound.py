"""Bounds the loss of all layouts by maximising linear upper bounds on the gain.

Each choice of fractional weights gives a linear function of the layout that is never below its
gain. The maximum of that function under the constraints is a fractional knapsack problem, and gives
a lower bound on the loss. Multiplicative updates of the weights look for the best such bound.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from paroed.arrays import Floats
from paroed.formulation.covariances.objective import Objective
from paroed.proofs.knapsack import Knapsack

WARM_UP_STEPS = 8
"""Steps that the bound on criterion A always gets, because it rises slowly at first."""

MAX_STEPS = 300
"""The most updates of the weights, unless the caller sets a limit."""

MAX_WORK = 2.5e10
"""The most operations for the steps after the warm-up."""

REPRICE_INTERVAL = 8
"""Steps between two updates of the regions' Lagrange multipliers, each a linear programme."""

ROOT_TOLERANCE = 4e-3
"""At the root of the tree, stop once more steps could close only this fraction of the gap."""

NODE_TOLERANCE = 0.02
"""Below the root, stop once more steps could close only this fraction of the gap."""

STALL_STEPS = 3
"""The root bound on criterion A rises and then falls, so stop after this many steps with no rise.
"""

NODE_TOLERANCE_NATS = 0.15
"""Extra tolerance for criterion D below the root, in nats, since branching is then cheaper."""


class TangentBound(NamedTuple):
    """A linear upper bound on the gain: `constant` + Σ (`scores` + `linear`) over a layout's sites.

    Attributes:
        constant: The value for the empty layout.
        scores: The slope for each local site, (sites,).
        linear: A further slope that is the same for every site.
        slack: About how much lower a later tangent at the same weights may be.
    """

    constant: float
    scores: Floats
    linear: float = 0.0
    slack: float = 0.0


class RankBound(Protocol):
    """Linear upper bounds on one scenario's gain, which use that k readings have rank k at most.

    Attributes:
        ceiling: An upper bound on the gain that does not depend on the weights.
        power: The exponent for the multiplicative update of the weights.
        cost: The operations that the last call of `tangent` took.
    """

    ceiling: float
    power: float
    cost: float

    def tangent(self, weights: Floats) -> TangentBound:
        """Return the tangent that is tight at the open sites' `weights`."""


class Bound(NamedTuple):
    """A lower bound on the loss of a set of layouts, with the reduced scores that go with it.

    Attributes:
        loss: No layout in the set has a lower loss.
        floor: The bound from the best tangent alone, which is at most `loss`.
        reduced: Each open site's score minus its charge for the constraints. A layout's loss is at
            least `floor`, plus |`reduced`| for each site that it takes at a negative reduced score
            or leaves out at a positive one.
        weights: The last weights that were tried, (open sites,).
        work: The operations spent.
        linx: Whether this is the linx bound.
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
    """Return a lower bound on the loss of all layouts that add open sites to a partial layout.

    Args:
        objective: Combines the scenarios' gains into a loss.
        bounds: The source of tangents for each scenario.
        gains: The partial layout's gain in each scenario, (scenarios,).
        knapsack: The constraints on the open sites.
        weights: Positive weights to start from, (local open sites,).
        steps: The most steps, or None for `MAX_STEPS`.
        target: The iteration ends once the bound exceeds this loss, or has converged below it.
        stop: Returns true to end early. Only the root of a tree passes it, and the iteration then
            runs to the tighter `ROOT_TOLERANCE`.
    """
    team, count = knapsack.team, len(bounds)
    ceiling = float(objective.loss(gains + [one.ceiling for one in bounds]))
    best = Bound(ceiling, -np.inf, np.zeros(len(weights)), weights, 0)
    mix = np.full(count, 1 / count if objective.worst else 1.0)
    work = extra_work = 0.0
    least = 1 if objective.kind.logarithmic else WARM_UP_STEPS
    single_peak = stop is not None and not objective.kind.logarithmic and count == 1
    last_rise = WARM_UP_STEPS
    for step in range(steps or MAX_STEPS):
        weights = knapsack.project(weights)
        tangents = [one.tangent(weights) for one in bounds]
        cost = sum(one.cost for one in bounds) + 1e7 * (len(knapsack.slack) > 1)
        work += cost
        if step + 1 >= least:
            extra_work += cost
        terms = objective.terms(gains + [one.constant for one in tangents])
        each = np.array([one.scores for one in tangents]) * objective.weights[:, None]
        linear = objective.weights * [one.linear for one in tangents]
        reached = terms - team.sum(each @ weights + linear * weights.sum())
        slack = objective.weights * [one.slack for one in tangents]
        if not team.broadcast(np.isfinite(reached).all()):
            break
        if objective.worst:
            # Any weighted mean of the scenarios' losses is at most the largest one. Shift the
            # weights of the mean towards the scenarios with the largest losses.
            spread = max(target - best.loss, 1e-300) if step else np.ptp(reached) + 1e-300
            mix = mix * np.exp(np.maximum((reached - reached.max()) / spread, -1)) + 1e-6
            mix /= mix.sum()
        scores, shift = mix @ each, float(mix @ linear)
        if step % REPRICE_INTERVAL == 0:
            knapsack.price_regions(scores + shift)
        most, charges = knapsack.maximum(scores + shift)
        floor, attainable = team.broadcast(
            (float(mix @ terms) - most, objective.combined(reached + slack))
        )
        if floor > best.floor:
            best = Bound(max(floor, ceiling), floor, scores + shift - charges, weights, 0)
            last_rise = max(step, last_rise)
        best = best._replace(weights=weights, work=work)
        gap = target - best.floor
        coarse = min(
            NODE_TOLERANCE * gap + NODE_TOLERANCE_NATS * objective.kind.logarithmic, gap / 2
        )
        converged = attainable - best.floor < (coarse if stop is None else ROOT_TOLERANCE * gap)
        converged |= single_peak and len(knapsack.slack) == 1 and step >= last_rise + STALL_STEPS
        if (
            best.loss > target
            or converged
            or extra_work > MAX_WORK
            or (stop is not None and stop())
        ):
            break
        # A site's weight grows if its score exceeds what the constraints charge for it.
        ratio = scores / np.maximum(charges - shift, 0.1 * scores + 1e-300)
        weights = np.maximum(weights * np.maximum(ratio, 0.1) ** bounds[0].power, 1e-6)
    return best


def eigen_cost(size: float) -> float:
    """Estimate the operations, the interpreter's included, for one eigendecomposition."""
    return 2e6 + 3e3 * size**2 + 3.0 * size**3
