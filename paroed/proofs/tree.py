"""Best-first branch and bound, in which the lower bound on all layouts only ever rises.

Each round distributes a batch of nodes among the ranks. The batches do not depend on the number of
ranks, and work is counted in operations, so the answer does not depend on the ranks either.
"""

import heapq
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic

import numpy as np

from paroed.arrays import Ints
from paroed.effort import effort_of
from paroed.formulation.covariances.objective import TIE, Assessment
from paroed.formulation.moves.covariance_pool import CovarianceCandidates
from paroed.monitor import Monitor
from paroed.problem import Solver
from paroed.proofs.bound import eigen_cost
from paroed.proofs.nodes import Brancher, N, Node, Outcome

CHEAP_ENUMERATION = 1e9
"""A tree that takes fewer operations than this to enumerate is searched without a root bound."""

MAX_ROUND_OFF = 0.01
"""No tree is searched if round-off may move a loss by this share of its scale."""

TRIAL_SHARE = 0.04
"""On covariances, progress is first extrapolated after about this share of the allowed work."""

ASSESSMENT_COST = 3e7
"""The operations for evaluating one layout under the true model."""

FIRST_ROUND = 3e9
"""The operations for a first round on covariances."""

LONGEST_ROUND = 1.5e10
"""The most operations in a round, so that the clock is looked at about twice a second."""

SUBTREES = 16
"""A depth-first search below one node takes at most 1 / `SUBTREES` of a round's operations."""


@dataclass(frozen=True)
class Tree(Generic[N]):
    """What branch and bound needs to know of a problem, whether on rows or on covariances.

    Attributes:
        expand: Searches below a node on one rank. Its arguments are the node, the best layout, and
            the most operations and nodes that it should take.
        assess: Evaluates a layout from an outcome under the true model. Collective.
        allowed: The operations for the whole search. It is ignored if the user has set a time limit
            or raised `max_nodes`.
        trial: After this many operations, and after each doubling of them, the search ends if the
            gap is closing too slowly for it to finish.
        first_round: The operations for an early round. Later rounds take a twentieth of the work so
            far.
        ties: Whether to go on after the proof, to find the tied layout with the lowest sites.
    """

    expand: Callable[[N, Assessment, float, int], Outcome[N]]
    assess: Callable[[Ints], Assessment]
    allowed: float
    trial: float
    first_round: float
    ties: bool


def prove_in_pool(
    pool: CovarianceCandidates, best: Assessment, monitor: Monitor, tree: bool
) -> tuple[Assessment, float]:
    """Bound all layouts of a `pool` of every allowed site. Search the `tree` if it may finish.

    Returns the best layout, and a loss that no other is below. Collective.
    """
    team, options, objective = monitor.team, monitor.options, pool.objective
    brancher = Brancher(pool, team, effort_of(options))
    root = brancher.root(np.searchsorted(pool.numbers, best.sites))
    cost, limit = brancher.listing_cost(root), best.loss - best.tie
    tree = tree and options.max_nodes > 0 and not monitor.proof_ended()
    if tree and cost < CHEAP_ENUMERATION:
        return _search_pool(brancher, root, best, monitor)
    found = team.on_root(lambda: brancher.bounded(root, limit, monitor.asked)[0])
    brancher.linx = found.linx
    # D's bound prunes nearly all of a tree, and A's only a little. Nodes below the root hold
    # only the sites that its reduced scores leave open.
    bound, left = found.loss, np.count_nonzero(found.floor + np.abs(found.reduced) <= best.loss)
    node_cost = eigen_cost(int(left) * objective.depth)
    allowed = effort_of(options).tree
    may_finish = cost <= 30 * allowed or (brancher.family.sharp and 200 * node_cost < allowed)
    may_finish &= brancher.margin < MAX_ROUND_OFF * best.tie / TIE
    if tree and bound < limit and (may_finish or wants_long_proof(options)):
        return _search_pool(brancher, replace(root, bound=bound), best, monitor)
    return best, bound


def _search_pool(
    brancher: Brancher, root: Node, best: Assessment, monitor: Monitor
) -> tuple[Assessment, float]:
    """Run branch and bound on covariances. If all layouts can be listed, no bound is computed."""
    allowed = effort_of(monitor.options).tree
    listing = brancher.listing_cost(root) <= allowed and not brancher.family.sharp
    tree = Tree[Node](
        lambda node, best, *_: brancher.expand(node, best.loss, best.tie, listing),
        lambda layout: brancher.objective.assess(brancher.pool.numbers[layout]),
        allowed=np.inf if listing else allowed,
        trial=TRIAL_SHARE * allowed / 2,
        first_round=FIRST_ROUND,
        ties=listing,
    )
    return branch_and_bound(tree, root, best, monitor)


def branch_and_bound(
    tree: Tree[N], root: N, best: Assessment, monitor: Monitor
) -> tuple[Assessment, float]:
    """Return the best layout found, and a loss that no other layout is below. Collective."""
    team, options = monitor.team, monitor.options
    allowed = np.inf if wants_long_proof(options) else tree.allowed

    def expand_one(batch: list[N], work: float, nodes: int, at: int) -> Outcome[N]:
        return tree.expand(batch[at], best, work, nodes)

    serial = itertools.count()
    heap = [(root.bound, next(serial), root)]
    nodes, expansions, work, unlisted = 0, 0, 0.0, np.inf
    trial, last_gap = tree.trial, np.inf
    while heap and heap[0][0] <= best.loss + best.tie * (1 if tree.ties else -1):
        if nodes >= options.max_nodes or work > allowed or monitor.proof_ended():
            break
        if work > trial:
            gap = best.loss - heap[0][0]
            # The gap falls about evenly with the logarithm of the work.
            hopeless = not gap <= (last_gap - gap) * math.log2(8 * allowed / work)
            if allowed < np.inf and hopeless and last_gap < np.inf:
                break
            trial, last_gap = 2 * work, min(gap, 1e300)
        share = min(max(tree.first_round, work / 20), LONGEST_ROUND)
        size = min(share * expansions / max(work, 1) + 1, options.max_nodes - nodes, len(heap))
        batch = [heapq.heappop(heap)[2] for _ in range(int(size))]
        each = share / SUBTREES, (options.max_nodes - nodes) // len(batch)
        outcomes = team.map(len(batch), partial(expand_one, batch, *each))
        for outcome in outcomes:
            nodes, work = nodes + outcome.nodes, work + outcome.work
            expansions, unlisted = expansions + 1, min(unlisted, outcome.unlisted)
            for child in outcome.children:
                heapq.heappush(heap, (child.bound, next(serial), child))
            for loss, layout in outcome.layouts:
                if loss <= best.loss + best.tie:
                    work += ASSESSMENT_COST
                    found = tree.assess(layout)
                    best = found if team.broadcast(found.beats(best)) else best
    return best, min(unlisted, heap[0][0] if heap else np.inf)


def wants_long_proof(options: Solver) -> bool:
    """Tell whether the user asked for a longer proof, by a time limit or a higher `max_nodes`."""
    return options.time_limit is not None or options.max_nodes > Solver.max_nodes
