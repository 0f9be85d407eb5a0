"""Branch and bound, lowest bound first, so that the bound on all layouts only ever rises.

Each round deals a batch of nodes out among the ranks. The batches do not depend on their number,
and effort is counted in operations, so neither does the answer.
"""

import heapq
import itertools
import math
from dataclasses import replace
from functools import partial

import numpy as np

from paroed.formulation.covariances.objective import TIE, Assessment
from paroed.formulation.moves.covariance_pool import CovarianceCandidates
from paroed.monitor import Monitor
from paroed.problem import Solver
from paroed.selection.effort import effort_of
from paroed.selection.proof.bound import eigen_cost
from paroed.selection.proof.nodes import Brancher, Node, Outcome

AT_ONCE = 1e9
"""A tree that takes fewer operations to list needs no bound."""

BLURRED = 0.01
"""Where round-off may move a loss by this share of its scale, too many layouts seem to tie."""

TRIAL = 0.04
"""After this share of them, and at each doubling, it gives up if the rest could not be enough."""

ASSESSMENT = 3e7
"""The operations for evaluating one layout under the true model."""

ROUND = 3e9
"""A round takes about this many operations at first, and later a twentieth of those so far."""


def prove_in_pool(
    pool: CovarianceCandidates, best: Assessment, monitor: Monitor, tree: bool
) -> tuple[Assessment, float]:
    """Bound all layouts of a `pool` of every allowed site, and search the `tree` if there is hope.

    Returns the best layout, and a loss that no other is below. Collective.
    """
    team, options, objective = monitor.team, monitor.options, pool.objective
    brancher = Brancher(pool, team, effort_of(options))
    root = brancher.root(np.searchsorted(pool.numbers, best.sites))
    cost, limit = brancher.listing_cost(root), best.loss - best.tie
    tree = tree and options.max_nodes > 0 and not monitor.stopping()
    if tree and cost < AT_ONCE:
        return branch_and_bound(brancher, root, best, monitor)
    bound = team.on_root(lambda: brancher.bounded(root, limit, monitor.asked)[0].loss)
    # D's bound prunes nearly all of a tree, and A's only a little.
    node_cost = eigen_cost(len(pool.numbers) * objective.depth)
    allowed = effort_of(options).tree
    hopeful = cost <= 30 * allowed or (brancher.family.sharp and 200 * node_cost < allowed)
    hopeful &= brancher.margin < BLURRED * best.tie / TIE
    if tree and bound < limit and (hopeful or insistent(options)):
        return branch_and_bound(brancher, replace(root, bound=bound), best, monitor)
    return best, bound


def branch_and_bound(
    brancher: Brancher, root: Node, best: Assessment, monitor: Monitor
) -> tuple[Assessment, float]:
    """Return the best layout found, and a loss that no other layout is below."""
    team, options, objective = monitor.team, monitor.options, brancher.objective
    allowed = effort_of(options).tree
    listing = brancher.listing_cost(root) <= allowed and not brancher.family.sharp
    patience = np.inf if listing or insistent(options) else allowed

    def expanded(batch: list[Node], at: int) -> Outcome:
        return brancher.expand(batch[at], best.loss, best.tie, listing)

    serial = itertools.count()
    heap = [(root.bound, next(serial), root)]
    nodes, work, unlisted, trial = 0, 0.0, np.inf, (TRIAL * patience / 2, np.inf)
    while heap and heap[0][0] <= best.loss + best.tie * (1 if listing else -1):
        if nodes >= options.max_nodes or work > patience or monitor.proof_ended():
            break
        if work > trial[0]:
            # The gap falls about evenly with the logarithm of the work.
            gap = best.loss - heap[0][0]
            if not gap <= (trial[1] - gap) * math.log2(8 * patience / work) and trial[1] < np.inf:
                break
            trial = 2 * work, min(gap, 1e300)
        size = min(max(ROUND, work / 20) * nodes / max(work, 1), options.max_nodes - nodes)
        batch = [heapq.heappop(heap)[2] for _ in range(min(int(size) + 1, len(heap)))]
        outcomes = team.dealt(len(batch), partial(expanded, batch))
        nodes, work = nodes + len(batch), work + sum(outcome.work for outcome in outcomes)
        for outcome in outcomes:
            unlisted = min(unlisted, outcome.unlisted)
            for child in outcome.children:
                heapq.heappush(heap, (child.bound, next(serial), child))
            for loss, layout in outcome.layouts:
                if loss <= best.loss + best.tie:
                    work += ASSESSMENT
                    found = objective.assess(brancher.pool.numbers[layout])
                    best = found if team.broadcast(found.beats(best)) else best
    return best, min(unlisted, heap[0][0] if heap else np.inf)


def insistent(options: Solver) -> bool:
    """Tell whether the user has asked for more than the default effort."""
    return options.time_limit is not None or options.max_nodes > Solver.max_nodes
