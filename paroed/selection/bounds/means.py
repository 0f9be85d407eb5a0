"""The bound on a largest variance: it is at least any weighted mean of the variances."""

import numpy as np

from paroed.selection.bounds.stages import bound_by_rank
from paroed.selection.minimax import mean_of
from paroed.selection.pools import sites_of
from paroed.selection.state import Selection

POWERS = 0, 8
"""The weights are the variances that the best layout leaves, to each of these powers in turn."""

ROUND_OFF = 1e-12
"""Margin for round-off, as a share of the prior variance from which the gain is subtracted."""


def bound_by_means(selection: Selection) -> None:
    """Bound the largest variance by the bounds on criterion A for some weights. Collective."""
    objective, whitened = selection.objective, selection.whitened
    constraints = selection.constraints
    if (
        objective is None
        or not objective.kind.minimax
        or selection.gap <= selection.effort.wide_gap
    ):
        return
    layout = sites_of(constraints, selection.chosen)
    origin = objective.constant if whitened is None else whitened.criterion.offset + whitened.unseen
    for power in POWERS:
        mean = Selection(constraints, None, mean_of(objective, layout, power), selection.monitor)
        mean.offer(selection.chosen)
        bound_by_rank(mean, tree=False)
        assert mean.objective is not None
        prior = mean.objective.constant
        if np.isfinite(mean.bound):
            selection.raise_bound(prior + mean.bound - ROUND_OFF * abs(prior) - origin)
        if selection.monitor.stopping():
            return
