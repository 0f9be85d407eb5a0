"""The bound that no layout is better than all allowed sites together."""

import numpy as np

from paroed.selection.pools import count_of, sites_of
from paroed.selection.state import Selection

MAX_READINGS = 6000
"""The most readings of all sites that are evaluated together, which takes some seconds."""

GROWTH = 3
"""Each set of sites that is tried is this many times as large as the last."""


def bound_by_all_sites(selection: Selection) -> None:
    """Bound the loss by that of all allowed sites together. Collective.

    Growing random subsets are evaluated first. If one has a loss below the current bound, so do all
    sites, and the stage ends early. It is skipped where there are rows, because the relaxation's
    bound is never worse.
    """
    objective, constraints = selection.objective, selection.constraints
    if objective is None or selection.whitened is not None:
        return
    others = (selection.covariances.allowed | constraints.required) & ~selection.chosen
    layout, count = sites_of(constraints, selection.chosen), count_of(constraints, others)
    if (len(layout) + count) * objective.depth > MAX_READINGS:
        return
    order = np.random.default_rng(0).permutation(sites_of(constraints, others))
    required = count_of(constraints, constraints.required)
    size = max(len(layout) - required, required // 10, 10)
    while not selection.monitor.proof_ended() or (len(layout) + count) * objective.depth < 500:
        size = size * GROWTH if size * GROWTH**2 < 2 * count else count
        found = objective.assess(np.append(layout, order[:size]))
        if not selection.team.broadcast(selection.bound < found.loss < np.inf):
            return
        if size == count:
            selection.raise_bound(selection.team.broadcast(found.loss - found.tie / 2))
            return
