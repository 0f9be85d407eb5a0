"""Anstreicher's linx bound on D, which suits layouts of about half the sites.

For any γ > 0, ½ log det(γ·K·W·K + I − W) − ½ tr W·log γ is concave in the weights W, and equals
log det K_SS at every layout S. So its tangent at any weights bounds all layouts.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from paroed.arrays import Floats
from paroed.proofs.bound import Bound
from paroed.proofs.determinant import DeterminantBound
from paroed.proofs.knapsack import Knapsack

MIN_SHARE = 0.2
"""The bound is tried only if a layout has at least this share of the open sites."""

MAX_SHARE = 0.95
"""The bound is tried only if a layout has at most this share of the open sites."""

MAX_READINGS = 600
"""With more readings at the open sites, its Newton steps would cost more than the search."""

MAX_STEPS = 40
"""The most Newton steps."""

TOLERANCE = 0.02
"""The steps end when they could close only this share of the gap."""


def suits(sensors: int, sites: int, depth: int) -> bool:
    """Tell whether the bound is worth trying for that many `sensors` among open `sites`."""
    return MIN_SHARE <= sensors / sites <= MAX_SHARE and sites * depth <= MAX_READINGS


def linx_bound(
    terms: DeterminantBound,
    knapsack: Knapsack,
    loss: Callable[[float], float],
    target: float,
    stop: Callable[[], bool] | None = None,
) -> Bound:
    """Bound all layouts of the sites in `terms`, whose `loss` falls linearly with their gain.

    An interior-point method finds weights that spend the budget, and the best γ beside them. The
    regions enter through the multipliers of the tangent alone. It ends once past the `target`.
    """
    depth, size, costs = terms.depth, len(terms.signal), knapsack.columns[0]
    readings, count, slope = terms.signal + np.eye(size), len(costs), loss(0.0) - loss(1.0)
    weights = np.full(count, np.clip(knapsack.slack[0] / max(costs.sum(), 1e-300), 0.01, 0.99))
    best = Bound(-np.inf, -np.inf, np.zeros(count), weights, 0, linx=True)
    # γ starts at the inverse square of a typical eigenvalue.
    log_scale = -2 * float(np.linalg.slogdet(readings)[1]) / size
    barrier, work = 0.1, 0.0

    def sum_by_site(blocks: Floats) -> Floats:
        return np.asarray(blocks.reshape(count, depth, count, depth).sum(axis=(1, 3)))

    for _ in range(MAX_STEPS):
        each, scaled = np.repeat(weights, depth), readings * np.exp(log_scale / 2)
        matrix = scaled * each @ scaled + np.diag(1 - each)
        work += 1e7 + 25.0 * size**3
        lower, failed = linalg.lapack.dpotrf(matrix, lower=True)
        if failed:
            break
        root = linalg.lapack.dtrtri(lower, lower=True)[0]
        image = root @ scaled
        taken, cross, left = image.T @ image, image.T @ root, root.T @ root
        scores = (taken.diagonal() - left.diagonal() - log_scale).reshape(count, depth).sum(1) / 2
        gain = np.log(lower.diagonal()).sum() - each.sum() * log_scale / 2
        error = 1e-15 * size * matrix.diagonal().max() * left.trace()
        constant, scores = gain + error - scores @ weights, scores + terms.linear
        knapsack.price_regions(scores)
        most, charges = knapsack.maximum(scores)
        if (floor := loss(constant + most)) > best.floor:
            best = Bound(floor, floor, slope * (scores - charges), weights, 0, linx=True)
        # The bound is convex in log γ, with these first two derivatives.
        first = each @ (taken.diagonal() - 1) / 2
        second = max(each @ taken.diagonal() - each @ taken**2 @ each, 1e-9) / 2
        excess = most - scores @ weights + first**2 / second
        if best.loss > target or slope * excess < TOLERANCE * (target - floor) or (stop and stop()):
            break
        log_scale -= np.clip(first / second, -1, 1) / 2
        barrier = min(barrier, max(excess / count / 10, barrier / 5))
        hessian = sum_by_site(taken**2 + left**2 - cross**2 - cross.T**2) / 2
        weights = _newton_step(weights, scores, hessian, costs, barrier)
    return best._replace(work=work)


def _newton_step(
    weights: Floats, scores: Floats, hessian: Floats, costs: Floats, barrier: float
) -> Floats:
    """Step towards the maximum with a logarithmic `barrier` at 0 and 1, at the same cost."""
    gradient = scores + barrier * (1 / weights - 1 / (1 - weights))
    hessian = hessian + np.diag(barrier * (1 / weights**2 + 1 / (1 - weights) ** 2))
    step, along = np.linalg.solve(hessian, np.column_stack([gradient, costs])).T
    step = step - along * (costs @ step) / max(costs @ along, 1e-300)
    reach = np.maximum(step / (1 - weights), -step / weights).max()
    return np.asarray(weights + step * 0.9 / max(reach, 0.9))
