"""A reduced-rank surrogate of the problem, from which the Newton directions are computed.

An axis is strong if evenly spread weights give much information along it, and weak otherwise. Along
the weak axes the criterion is nearly linear in the weights, so they matter to the gradient but
hardly to the Hessian. The surrogate drops them. No certificate comes from it.
"""

from dataclasses import replace

import numpy as np

from paroed.arrays import Floats, upper_factor
from paroed.criteria import Criterion
from paroed.formulation.rows.whitened import WhitenedProblem

WEAK = 1e-3
"""The share of the scores that the dropped axes may carry. With ten times as much, steps fail."""

ROW_ERROR = 1e-3
"""The relative error allowed in the rows when they are interpolated from fewer Chebyshev nodes."""

LEAST_RANK = 60
"""The least rank worth reducing. Below it, the overhead of calls outweighs the arithmetic."""


def on_strong_axes(
    whitened: WhitenedProblem, weak: float = WEAK, blur: float = ROW_ERROR
) -> WhitenedProblem:
    """Return the problem on its leading axes, or the problem itself if that saves little."""
    criterion, rank = whitened.criterion, whitened.factor.rank
    if not criterion.reducible or not criterion.prior or rank < LEAST_RANK:
        return whitened
    strengths = whitened.strengths * whitened.even_weight
    found = whitened.team.on_root(lambda: _reduce_criterion(criterion, strengths, weak))
    if found is None:
        return whitened
    criterion, roots = found
    count = len(roots[0])
    factor = whitened.factor.transformed(np.eye(rank, count)).trimmed(roots, blur)
    strengths = whitened.strengths[:count]
    return replace(whitened, factor=factor, criterion=criterion, strengths=strengths, nodal=None)


def _reduce_criterion(
    criterion: Criterion, strengths: Floats, weak: float
) -> tuple[Criterion, list[Floats]] | None:
    """Return the criterion on the leading axes, and its two roots there; None if that saves little.

    The axes that are kept carry all but a share `weak` of the kernels K1 and K2 of `Derivatives`,
    at even weights.
    """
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
    # Cutting between equal strengths would break a symmetry in a way that round-off decides.
    count = int(np.count_nonzero(strengths >= 0.99 * strengths[count - 1]))
    if count > 0.8 * len(strengths):
        return None
    return criterion.leading(count), [upper_factor(root[:count].T).T for root in roots]
