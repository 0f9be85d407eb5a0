"""The stages that raise the lower bound on all layouts. Every function is collective.

There are three kinds of branch and bound. On rows, the compiled tree on limits (`proofs/limits.py`)
serves traces and determinants, and the tree on tangents (`proofs/branch.py`) serves any criterion.
On covariances, `proofs/tree.py` searches with the rank-aware bounds.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from paroed.arrays import Ints
from paroed.effort import SECOND
from paroed.formulation.covariances.objective import TIE, Assessment
from paroed.formulation.moves.row_pool import RowPool
from paroed.proofs.bound import eigen_cost
from paroed.proofs.branch import TangentTree, worth_trying
from paroed.proofs.families import FAMILIES
from paroed.proofs.limits import LimitNode, LimitTree, node_cost
from paroed.proofs.root import bound_all, bound_by_sample, bound_last
from paroed.proofs.tree import Tree, branch_and_bound, prove_in_pool, wants_long_proof
from paroed.selection.pools import count_of, marks_of, sites_of
from paroed.selection.state import Selection

MAX_TREE_SITES = 2000
"""The most open sites for the tree on tangents."""

MIN_AFFORDABLE_NODES = 15_000
"""The tree on limits is tried only if the effort pays for this many nodes of the root's size."""

MAX_ESTIMATED_SHARE = 0.3
"""The tree on limits is searched in full if its estimated work is at most this share of the effort.
"""

FIRST_ROUND = 1e9
"""The operations for the first round of the tree on limits."""

LONG_PROOF_FACTOR = 20
"""With a time limit or a raised `max_nodes`, nodes may be this many times as expensive."""

FEW_READINGS = 500
"""Up to this many readings at all sites, the bound from their whole covariance is cheap."""

FEW_LAYOUTS = 1e5
"""Up to this many layouts, listing them on covariances is quicker than a search."""


def list_layouts(selection: Selection) -> None:
    """Prove the best layout at once, where listing all layouts is quicker than a search."""
    constraints, options = selection.constraints, selection.monitor.options
    if _can_branch(selection):
        _branch_on_tangents(selection, selection.effort.listing)
    if selection.proven or not selection.has_algebra or options.max_nodes <= 100:
        return
    pools, required = selection.covariances, _count_unconditioned(selection)
    sites, sensors = pools.count - required, pools.sensors - required
    if constraints.counted and sites <= 200 and math.comb(sites, min(sensors, sites)) < FEW_LAYOUTS:
        _bound_covariances(selection, tree=True)


def branch(selection: Selection) -> None:
    """Search a tree on the rows of the sites that the relaxation leaves open."""
    if not _can_branch(selection):
        return
    parts, constraints = selection.rows.parts, selection.constraints
    readings = count_of(constraints, selection.chosen) * parts[0].factor.depth
    few = readings <= max(part.factor.rank for part in parts)
    if (
        few
        and selection.has_algebra
        and selection.pools is not selection.rows
        and _gap_is_wide(selection)
    ):
        return  # the rank-aware bounds on covariances are tighter here
    # A subclass of a built-in criterion inherits its algebra, but may have another loss.
    built_in = all(part.criterion.algebra and part.criterion.reducible for part in parts)
    tried = built_in and _branch_on_limits(selection)
    # Few readings leave the relaxation weak, and then tangents exclude layouts more cheaply.
    if not tried or (few and not selection.proven and not selection.monitor.proof_ended()):
        _branch_on_tangents(selection, np.inf)


def _can_branch(selection: Selection) -> bool:
    relaxed, monitor = selection.relaxed, selection.monitor
    if relaxed is None or selection.best is None or relaxed.scale <= 0:
        return False
    return monitor.options.max_nodes > 0 and not monitor.stopping()


def _branch_on_limits(selection: Selection) -> bool:
    """Run the compiled tree, or return False if the effort would pay for too few of its nodes."""
    constraints, effort = selection.constraints, selection.effort
    relaxed, best = selection.relaxed, selection.best
    assert relaxed is not None and best is not None
    marks, _ = selection.rows.open_sites(selection.chosen, best.loss)
    held, copies = selection.chosen & ~marks, marks.reshape(-1, constraints.copies)
    order = copies.cumsum(axis=1, dtype=np.int32)
    first, whole = (copies & (order == 1)).ravel(), selection.rows.whitened.factor
    count, parts = count_of(constraints, first), len(selection.rows.parts)
    rank = max(part.factor.rank for part in selection.rows.parts)
    cost = node_cost(count, parts, whole.depth, rank)
    allowed = effort.tree * (
        LONG_PROOF_FACTOR if wants_long_proof(selection.monitor.options) else 1
    )
    if not count or cost * MIN_AFFORDABLE_NODES > allowed:
        return False
    pool = RowPool(selection.rows.whitened, first, held, selection.rows.multipliers)
    sites = np.flatnonzero(first) // constraints.copies
    most, weights = (
        selection.team.join(constraints.per_site(marks * values)[sites])
        for values in (1.0, relaxed.weights)
    )
    limits, start = LimitTree(pool, most, weights, relaxed), selection.team.sum_before(len(sites))

    allowed = effort.tree
    if not wants_long_proof(selection.monitor.options):
        limit = MAX_ESTIMATED_SHARE * allowed
        if selection.team.on_root(lambda: limits.estimate(best.loss, best.tie, limit)) > limit:
            allowed = effort.hopeless

    def assess(counts: Ints) -> Assessment:
        wanted = np.zeros((len(copies), 1), int)
        wanted[sites, 0] = counts[start : start + len(sites)]
        return selection.offer(held | (copies & (order <= wanted)).ravel())

    tree = Tree[LimitNode](
        lambda node, best, *most: limits.expand(node, best.loss, best.tie, *most),
        assess,
        allowed,
        trial=np.inf,
        first_round=min(FIRST_ROUND, allowed / 4),
        ties=True,
    )
    _, bound = branch_and_bound(tree, limits.root, best, selection.monitor)
    assert selection.best is not None
    loss, tie = selection.loss, selection.best.tie
    selection.raise_bound(min(bound, loss - 2 * tie), bound >= loss - tie)
    return True


def _branch_on_tangents(selection: Selection, operations: float) -> None:
    """Run the tree that serves any criterion, if listing its leaves takes no more `operations`."""
    relaxed, monitor, best = selection.relaxed, selection.monitor, selection.best
    max_nodes, constraints = monitor.options.max_nodes, selection.constraints
    assert relaxed is not None and best is not None
    marks, reduced = selection.rows.open_sites(selection.chosen, best.loss)
    count, members = count_of(constraints, marks), count_of(constraints, marks & selection.chosen)
    # In this order, since counting the layouts of many sites is slow.
    if count > MAX_TREE_SITES or not worth_trying(count, members, max_nodes, constraints.copies):
        return
    each = sum((part.factor.rank + 30) ** 3 for part in selection.rows.parts)
    if math.comb(count, members) * each > operations:
        return
    pool = selection.rows.rows_of(selection.chosen, marks)
    tree = TangentTree(pool, relaxed, reduced, best.tie)
    start = np.flatnonzero(pool.gather(selection.chosen))
    found, proven = selection.team.on_root(lambda: tree.run(start, max_nodes, monitor.asked))
    monitor.stopping()
    selection.offer(pool.held | marks_of(constraints, pool.candidates.numbers[found]))
    selection.raise_bound(-np.inf, proven)


def bound_by_rank(selection: Selection, tree: bool = True) -> None:
    """Bound all layouts on covariances, and with `tree` try to close the gap by branching."""
    if not selection.has_algebra:
        return
    if _gap_is_wide(selection) or wants_long_proof(selection.monitor.options) or not tree:
        _bound_covariances(selection, tree)


def _count_unconditioned(selection: Selection) -> int:
    """Count the required sites that the covariances are not conditioned on."""
    constraints = selection.constraints
    return count_of(constraints, constraints.required & ~selection.covariances.held)


def _gap_is_wide(selection: Selection) -> bool:
    return selection.gap > selection.effort.wide_gap


def _bound_covariances(selection: Selection, tree: bool) -> None:
    """Bound all layouts on covariances, and record the bound and any better layout."""
    objective, whitened = selection.objective, selection.whitened
    constraints = selection.constraints
    assert objective is not None and selection.best is not None
    best = selection.best
    if whitened is not None:
        best = objective.assess(sites_of(constraints, selection.chosen))
    pools = selection.covariances
    best = replace(best, sites=np.setdiff1d(best.sites, pools.objective.held))
    best, bound = _best_and_bound(selection, best, tree)
    selection.offer(pools.held | marks_of(constraints, best.sites))
    # Losses on covariances are measured from the prior's, and leave out no weak direction.
    shift = 0.0 if whitened is None else (whitened.prior_loss or 0.0) - whitened.unseen
    proven = bool(np.isfinite(best.value) and bound >= best.loss - best.tie)
    selection.raise_bound(min(bound, best.loss - 2 * best.tie) + shift, proven)


def _best_and_bound(selection: Selection, best: Assessment, tree: bool) -> tuple[Assessment, float]:
    """Return the best layout on covariances, and a loss there that no layout is below."""
    pools, monitor, bound = selection.covariances, selection.monitor, -np.inf
    objective, sensors, count = pools.objective, pools.sensors, pools.count
    if count == sensors == len(best.sites) or not sensors:
        return best, best.loss
    if objective.round_off == np.inf:
        return best, bound
    required = _count_unconditioned(selection)
    if sensors == required + 1 and pools.can_scan_all_sites and count > FEW_READINGS:
        bound = bound_last(pools.sites)
        if bound >= best.loss - best.tie:
            return best, bound
    # A trace's bound from the leading modes is nearly as good as a large pool's, and far cheaper.
    sharp = FAMILIES[objective.algebra].sharp
    pool_is_useful = (
        sharp
        or (sensors <= 3 and not len(objective.held))
        or required > 0
        or wants_long_proof(monitor.options)
    )
    cheap = count * objective.depth <= FEW_READINGS
    # A pool's decompositions cannot be cut short, so they begin only if there is time for them.
    pool_is_useful = pool_is_useful and monitor.has_time(
        3 * eigen_cost(count * objective.depth) / SECOND
    )
    if count <= pools.largest and (cheap or (pool_is_useful and not monitor.proof_ended())):
        best, found = prove_in_pool(pools.whole, best, monitor, tree)
        bound = max(bound, found)
        # The bound from the modes is tried only if round-off has made the pool's useless.
        if best.loss - bound < best.tie / TIE * 0.9:
            return best, bound
    found = bound_all(pools.sites, best.sites, sensors, best.loss - best.tie, monitor.proof_ended)
    bound_is_weak = found + objective.constant < best.value / 2
    if objective.kind.logarithmic or monitor.proof_ended():
        return best, max(bound, found)
    if count > pools.largest and bound_is_weak:
        sample = pools.sample(selection.chosen)
        found = max(found, selection.team.on_root(partial(bound_by_sample, sample, sensors)))
    return best, max(bound, found)
