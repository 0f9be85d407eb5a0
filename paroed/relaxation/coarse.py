"""The problem on its strong axes: a reduced-rank surrogate for the Newton directions.

Along the weak axes the criterion is nearly linear in the weights, so they matter to the gradient
but hardly to the Hessian. No certificate comes from the surrogate.
"""

from dataclasses import replace

import numpy as np

from paroed.arrays import Floats, upper_factor
from paroed.criteria import Criterion
from paroed.formulation.rows.whitened import WhitenedProblem

WEAK = 1e-3
"""The share of the scores that the weak axes hold. With ten times as much, steps fail."""

BLUR = 1e-3
"""The relative error of the rows, where fewer Chebyshev nodes make them cheaper."""

LEAST_RANK = 60
"""Below this rank the algebra costs less than the calls."""


def on_strong_axes(
    whitened: WhitenedProblem, weak: float = WEAK, blur: float = BLUR
) -> WhitenedProblem:
    """Return the problem on its leading axes, or the problem itself if that saves little."""
    criterion, rank = whitened.criterion, whitened.factor.rank
    if not criterion.reducible or not criterion.prior or rank < LEAST_RANK:
        return whitened
    strengths = whitened.strengths * whitened.even_weight
    found = whitened.team.on_root(lambda: _strong(criterion, strengths, weak))
    if found is None:
        return whitened
    criterion, roots = found
    count = len(roots[0])
    factor = whitened.factor.transformed(np.eye(rank, count)).trimmed(roots, blur)
    strengths = whitened.strengths[:count]
    return replace(whitened, factor=factor, criterion=criterion, strengths=strengths, nodal=None)


def _strong(
    criterion: Criterion, strengths: Floats, weak: float
) -> tuple[Criterion, list[Floats]] | None:
    """Return the criterion on the axes that carry K1 and K2 at even weights, and their roots."""
    if (derivatives := criterion.derivatives(np.diag(strengths))) is None:
        return None
    count, roots = 1, (derivatives.inverse_root, derivatives.root)
    for root in roots:
        scaled = root * np.sqrt(strengths)[:, None]
        form = scaled @ scaled.T
        # A goal couples weak axes to strong ones, which changes the scores to first order.
        coupled = np.sqrt(np.cumsum(np.square(np.tril(form, -1)).sum(axis=1)[::-1]))
        tails = np.maximum(np.cumsum(np.diag(form)[::-1]), coupled)
        count = max(count, int(np.count_nonzero(tails > weak * np.trace(form))))
    # Cutting between equal strengths would break a symmetry, at the whim of round-off.
    count = int(np.count_nonzero(strengths >= 0.99 * strengths[count - 1]))
    if count > 0.8 * len(strengths):
        return None
    return criterion.leading(count), [upper_factor(root[:count].T).T for root in roots]
