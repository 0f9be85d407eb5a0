"""The work on one node of branch and bound on covariances.

A small subtree is enumerated. Otherwise the node is bounded, sites are fixed by their reduced
scores, and the node is split on the undecided site with the largest weight.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Generic, Protocol, TypeVar

import numpy as np

from paroed.arrays import Floats, Ints, square_distances
from paroed.effort import Effort
from paroed.formulation.moves.covariance_pool import CovarianceCandidates
from paroed.operators.indexing import readings_of
from paroed.parallel import Team
from paroed.proofs import linx
from paroed.proofs.bound import Bound, eigen_cost, tighten
from paroed.proofs.determinant import DeterminantBound
from paroed.proofs.enumeration import Enumeration, Partials
from paroed.proofs.families import FAMILIES
from paroed.proofs.knapsack import Knapsack

LEAF_COST = 1500.0
"""The operations for one layout of an enumeration, with one reading a site."""

MAX_NODE_STEPS = 50
"""The most tangents at a node below the root."""

EPSILON = float(np.finfo(float).eps)


@dataclass(frozen=True)
class Node:
    """The set of layouts that have all the `taken` sites and any of the `open` ones.

    None of them has a loss below `bound`. The iteration for the node's own bound starts from
    `weights`, (open sites,).
    """

    bound: float
    taken: Ints
    open: Ints
    weights: Floats


class Bounded(Protocol):
    """Any node with a lower bound: a `Node` on covariances, or `Limits` on rows."""

    @property
    def bound(self) -> float:
        """No layout of the node has a lower loss."""


N = TypeVar("N", bound=Bounded)


@dataclass
class Outcome(Generic[N]):
    """The result of expanding a node.

    Attributes:
        work: The operations spent.
        children: The nodes that remain to be searched.
        layouts: Pairs of a loss and a layout, for the layouts that may beat or tie the best.
        unlisted: A lower bound on the loss of layouts that were neither returned nor excluded.
        nodes: The number of nodes visited.
    """

    work: float = 0.0
    children: list[N] = field(default_factory=list)
    layouts: list[tuple[float, Ints]] = field(default_factory=list)
    unlisted: float = np.inf
    nodes: int = 1


class Brancher:
    """Bounds, enumerates and splits the nodes of a `pool` that holds every allowed site.

    Its construction is collective. After that, any one rank can work on a node alone.

    Attributes:
        margin: How much round-off may have changed the loss of a layout.
        bound_margin: How much round-off may have changed a bound, which involves all open sites.
        original: The site of which each candidate is a copy, (candidates,).
        conflicts: Which pairs of candidates are closer than the minimum spacing.
        enumeration_limit: A subtree that takes at most this many operations is enumerated.
        linx: Whether the nodes below the root use the linx bound.
    """

    def __init__(self, pool: CovarianceCandidates, team: Team, effort: Effort) -> None:
        self.pool, self.objective, self.depth = pool, pool.objective, pool.objective.depth
        self.columns, self.original = pool.columns.T, pool.numbers // pool.copies
        self.matrices: list[tuple[Floats, Floats | None]] = [
            (k.values, j and j.values)  # type: ignore[attr-defined, misc]
            for k, j in pool.matrices
        ]
        self.conflicts = np.zeros((len(self.original),) * 2, bool)
        if pool.points is not None:
            self.conflicts = square_distances(pool.points, pool.points) < pool.spacing**2
            self.conflicts &= self.original != self.original[:, None]
        self.plain = pool.plain and not self.conflicts.any()
        readings = max(pool.most_sensors * self.depth, 1)
        self.family = FAMILIES[self.objective.algebra]
        self.linx = False
        self.enumeration_limit = effort.subtree if self.family.sharp else effort.loose_subtree
        errors = team.on_root(lambda: [self._round_off(*pair) for pair in self.matrices])
        self.margin = (
            4 * readings**2 * (float(self.objective.weights @ errors) + self.objective.round_off)
        )
        self.bound_margin = self.margin * max(len(self.original) * self.depth / readings, 1)

    def root(self, layout: Ints) -> Node:
        """Return the whole tree, with weights that lean towards a good `layout`."""
        open_sites = np.flatnonzero(self.pool.free)
        weights = np.isin(open_sites, layout) + len(layout) / max(len(open_sites), 1) + 1e-3
        return Node(-np.inf, np.flatnonzero(self.pool.required), open_sites, weights)

    def listing_cost(self, node: Node) -> float:
        """Estimate the operations for listing every layout of `node`."""
        node, _, most = self._drop_infeasible(node)
        sites = len(node.open)
        sizes = [most] if self.plain else range(most + 1)
        # The count includes the partial layouts, which dominate when most sites are chosen.
        layouts = sum(math.comb(sites + 1, size) for size in sizes)
        each = LEAF_COST * (1 if self.depth == 1 else 10 * self.depth**2) * (1 if self.plain else 3)
        each *= 1 + 12 * most / (sites + 1)
        return float(min(layouts, 1e100)) * each * len(self.matrices)

    def bounded(
        self, node: Node, target: float, stop: Callable[[], bool] | None = None
    ) -> tuple[Bound, float]:
        """Return a lower bound for `node`, and the operations spent.

        Only the root passes `stop`. It then tries both bounds, each to a tighter tolerance.
        """
        node, slack, most = self._drop_infeasible(node)
        no_bound = Bound(-np.inf, -np.inf, np.zeros(len(node.open)), node.weights, 0)
        try:
            gains, matrices = self._condition_on_taken(node)
            if not most:
                return no_bound._replace(loss=float(self.objective.loss(gains)) - self.margin), 0.0
            bounds = [self.family.in_pool(*pair, self.depth, most) for pair in matrices]
        except np.linalg.LinAlgError:
            return no_bound, eigen_cost(len(node.open) * self.depth)
        knapsack = Knapsack(Team(), self.columns[node.open].T, slack, self.pool.counted)
        margin, steps = self.bound_margin, MAX_NODE_STEPS if stop is None else None
        work, found = 2 * len(bounds) * eigen_cost(len(node.open) * self.depth), no_bound
        suits = len(bounds) == 1 and linx.suits(most, len(node.open), self.depth)
        if suits and isinstance(bounds[0], DeterminantBound) and (self.linx or stop is not None):
            found = linx.linx_bound(
                bounds[0],
                knapsack,
                lambda gain: float(self.objective.loss(gains + gain)),
                target + margin,
                stop,
            )
            work += found.work
        if stop is not None or not found.linx:  # the root tries both
            other = tighten(
                self.objective, bounds, gains, knapsack, node.weights, steps, target + margin, stop
            )
            found, work = other if other.loss >= found.loss else found, work + other.work
        return found._replace(loss=found.loss - margin, floor=found.floor - margin), work

    def expand(self, node: Node, best: float, tie: float, listing: bool) -> Outcome[Node]:
        """Look for layouts that beat or tie the loss `best`. With `listing`, bound nothing."""
        node, slack, most = self._drop_infeasible(node)
        columns, target = self.columns[node.open], best + tie
        best_relief = np.maximum(np.minimum(columns, 0).sum(axis=0), -most)
        if (slack < best_relief).any() or self.conflicts[np.ix_(node.taken, node.taken)].any():
            return Outcome(1e6)
        cost = self.listing_cost(node)
        if most <= 2 or cost <= self.enumeration_limit:
            return self._enumerate(node, slack, most, target, tie, cost + 1e7)
        found = Bound(-np.inf, -np.inf, np.zeros(len(node.open)), node.weights, 0)
        work = 3e6
        if not listing:
            found, work = self.bounded(node, target)
        bound, reduced, weights = max(node.bound, found.loss), found.reduced, found.weights
        if bound > target:
            return Outcome(work)
        # Reduced-cost fixing: a site is decided if going against its score cannot tie the best.
        undecided = found.floor + np.abs(reduced) <= target
        taken = np.append(node.taken, node.open[~undecided & (reduced > 0)])
        if len(taken) > len(node.taken) or not undecided.any():
            return Outcome(work, [Node(bound, taken, node.open[undecided], weights[undecided])])
        at = int(np.where(undecided, weights, -1).astype(np.float32).argmax())
        site, children = node.open[at], []
        # Copies of a site are interchangeable, so leaving one out leaves out all that are open.
        for extra, others, against in (
            ([site], node.open != site, -reduced[at]),
            ([], self.original[node.open] != self.original[site], reduced[at]),
        ):
            kept, floor = others & undecided, max(bound, found.floor + max(against, 0))
            sites = np.append(taken, extra).astype(int)
            children.append(Node(floor, sites, node.open[kept], weights[kept].astype(np.float32)))
        return Outcome(work, children)

    def _drop_infeasible(self, node: Node) -> tuple[Node, Floats, int]:
        """Drop the open sites that no longer fit the constraints.

        Returns the smaller node, the constraints' slack, and the most sites that can be added.
        """
        slack, columns = self.pool.bounds - self.columns[node.taken].sum(0), self.columns[node.open]
        kept = np.asarray(((columns <= slack) | (columns <= 0)).all(axis=1))
        kept &= ~self.conflicts[np.ix_(node.taken, node.open)].any(axis=0)
        most = int(np.count_nonzero(np.cumsum(np.sort(columns[kept, 0])) <= slack[0]))
        weights = node.weights[kept].astype(float)
        return Node(node.bound, node.taken, node.open[kept], weights), slack, most

    def _condition_on_taken(self, node: Node) -> tuple[Floats, list[tuple[Floats, Floats | None]]]:
        """Return each scenario's gain from the taken sites, and the open ones' matrices."""
        order, size = np.append(node.taken, node.open), len(node.taken) * self.depth
        order, gains, matrices = readings_of(order, self.depth), [], []

        for readings, judged in self.matrices:
            judged = None if judged is None else judged[order][:, order]
            readings = readings[order][:, order]
            gain, readings, judged = self.objective.algebra.condition(readings, judged, size)
            gains.append(gain)
            matrices.append((readings, judged))
        return np.array(gains), matrices

    def _enumerate(
        self, node: Node, slack: Floats, most: int, target: float, tie: float, work: float
    ) -> Outcome[Node]:
        """Enumerate all layouts of `node`, and return the best ones that reach `target`."""
        sites, original = node.open, self.original[node.open]
        # Of a site's copies, a layout takes the first ones.
        later_copy = np.append(False, original[1:] == original[:-1])[: len(sites)]
        compatible = np.triu(~self.conflicts[np.ix_(sites, sites)], 1)
        listing = Enumeration(
            self.objective, self.columns[sites], compatible, later_copy, most, self.plain
        )
        precise = self.objective.proper and self.margin < tie
        window = tie + 2 * self.margin if self.objective.proper else np.inf
        try:
            gains, matrices = self._condition_on_taken(node)
            readings, judged = zip(*matrices, strict=True)
            root = Partials(
                np.zeros((1, 0), int),
                gains[:, None],
                np.array(readings)[:, None],
                None
                if all(one is None for one in judged)
                else _stack_scenarios(judged, readings[0]),
                np.ones((1, len(sites)), bool),
                slack[None],
            )
            listing.run(root, target + self.margin, window, tie, 16 if precise else 500)
        except np.linalg.LinAlgError:
            return Outcome(work, unlisted=node.bound)
        layouts = [np.append(node.taken, sites[one[one < len(sites)]]) for one in listing.picks]
        found = list(zip((listing.losses - self.margin).tolist(), layouts, strict=True))
        return Outcome(work, [], found, max(listing.dropped - self.margin, node.bound))

    def _round_off(self, readings: Floats, judged: Floats | None) -> float:
        """Return how far a relative error of ε in each entry can move one reading's gain."""

        def amplification(matrix: Floats) -> float:
            deviations = np.sqrt(np.diag(matrix))
            least = np.linalg.eigvalsh(matrix / np.outer(deviations, deviations)).min(initial=1.0)
            return float(1 / max(least, EPSILON))

        if judged is not None and not self.objective.kind.logarithmic:
            largest = (np.diag(judged) / np.diag(readings)).max(initial=0.0)
            return EPSILON * amplification(readings) * float(largest)
        return EPSILON * sum(amplification(one) for one in (readings, judged) if one is not None)


def _stack_scenarios(judged: tuple[Floats | None, ...], like: Floats) -> Floats:
    """Stack the scenarios' matrices as (scenarios, 1, readings, readings), with I for None."""
    return np.array([np.eye(len(like)) if one is None else one for one in judged])[:, None]
