"""Branch and bound with cutting planes, for any criterion on rows, among few sites.

The loss is convex in the weights, so each of its tangent planes lies below it. A node's bound is
the highest of the tangents, each minimised over the sites that are still open. The tree is searched
by repeated beam search: a pass keeps a limited number of nodes on each level, and then adds
tangents near the leaves whose bounds were loosest. The beam widens until a pass drops no node,
which proves that the best layout found is optimal.
"""

import math
from collections.abc import Callable

import numpy as np

from paroed.arrays import Floats, Ints, image, site_products, square_distances
from paroed.formulation.moves.row_pool import RowPool
from paroed.relaxation.certificate import Certificate

MAX_OPEN_SITES = 96
"""With more open sites, the search is tried only if every layout could be listed."""

NODE_COST = 3e4
"""Operations spent on evaluating losses exactly that count as one node against `max_nodes`."""

NODES_PER_TANGENT = 50
"""The nodes that one tangent counts as, for each scenario after the first."""

GIVE_UP_RATIO = 20
"""The search gives up when the whole tree looks this many times larger than the nodes left."""

MAX_ROOT_TANGENTS = 8
"""The most scenarios that give a tangent of their own at the root."""

MAX_CUTS = 24
"""The most tangents that one pass adds for the next."""


def worth_trying(sites: int, members: int, max_nodes: int, copies: int = 1) -> bool:
    """Tell whether a search among this many open sites, or copies of sites, might finish."""
    if copies > 1:
        sites = -(-sites // copies)
        return sites <= MAX_OPEN_SITES or math.comb(sites + members - 1, members) <= max_nodes
    return max_nodes > 0 and (sites <= MAX_OPEN_SITES or math.comb(sites, members) <= max_nodes)


class TangentTree:
    """The search among the sites of a `pool`. Its construction is collective, and one rank runs it.

    `relaxed` is the solution of the relaxation, and `reduced` the local sites' reduced scores
    there. Taking a site of negative reduced score, or leaving out one of positive score, raises the
    relaxation's bound by the score's magnitude. Losses within `tie` count as equal.
    """

    def __init__(self, pool: RowPool, relaxed: Certificate, reduced: Floats, tie: float) -> None:
        self.pool, self.tie, sites = pool, tie, pool.candidates
        self.columns, self.slack = np.pad(sites.columns.T, [(0, 1), (0, 0)]), sites.bounds
        originals, self.conflicts = sites.numbers // sites.copies, None
        if sites.points is not None:
            close = square_distances(sites.points, sites.points) < sites.spacing**2
            self.conflicts = np.pad(close & (originals[:, None] != originals), (0, 1))
        self.weights, self.reduced = pool.gather(relaxed.weights), pool.gather(reduced)
        self.lower, self.smoothing = relaxed.loss - relaxed.excess, relaxed.smoothing
        # A site's copies are decided together: it matters only how many are taken.
        _, site, copies = np.unique(originals, return_inverse=True, return_counts=True)
        ranking = np.argsort(-np.bincount(site, self.weights), kind="stable")
        self.order = np.argsort(np.argsort(ranking)[site], kind="stable")
        self.levels = np.append(0, np.cumsum(copies[ranking]))
        self.scores, self.heights = np.zeros((0, pool.dummy_site)), np.zeros(0)

    def run(self, members: Ints, max_nodes: int, stop: Callable[[], bool]) -> tuple[Ints, bool]:
        """Improve the layout `members`, and tell whether the answer is proven to be the best."""
        self.members, self.loss = members, float(self._losses(members[None])[0])
        self.nodes_left, width = float(max_nodes), 128
        self._add_tangents(self.weights, self.pool.multipliers)
        parts = len(self.pool.parts)
        # For the worst case over scenarios, the first few scenarios exclude most leaves.
        node = (
            NODE_COST
            * min(parts**0.5, 3.0)
            * (max(parts / 4, 1) if self.pool.aggregate.worst else 1)
        )
        while not stop():
            before = self.nodes_left
            leaves, bounds, subsampling = self._beam_search(width)
            self.nodes_left -= len(leaves) * self.pool.cost(*[leaves.shape[1]] * 2) / node
            if self.nodes_left < 0:
                break
            losses = self._losses(leaves, self.loss + self.tie)
            self._keep_best(leaves, losses)
            if subsampling == 1:
                return self.members, True
            if subsampling * (before - self.nodes_left) > GIVE_UP_RATIO * self.nodes_left:
                break
            self._add_cuts(leaves, losses, bounds)
            width *= 6
        return self.members, False

    def _losses(self, leaves: Ints, ceiling: float = np.inf) -> Floats:
        return self.pool.losses(np.zeros(0, int), leaves[:, :0], leaves, ceiling)

    def _add_tangents(self, weights: Floats, multipliers: Floats | None = None) -> None:
        """Add the tangent at `weights`; for a worst case, those of the worst scenarios there.

        Any weighted mean of the scenarios' tangents lies below the worst case, so the scenarios'
        `multipliers` give one more tangent.
        """
        pool, aggregate = self.pool, self.pool.aggregate
        derivatives, losses = pool.tangents(np.arange(len(weights)), weights, self.smoothing)
        pairs = zip(pool.parts, derivatives, strict=True)
        rights = (image(part.rows[:-1], own.root) for part, own in pairs)
        scores = np.array([site_products(right, right) for right in rights])
        scores *= aggregate.weights[:, None]
        terms = aggregate.terms(losses - [own.slack for own in derivatives])
        if not np.isfinite(terms).all():
            return
        means = np.ones((1, len(terms)))
        if aggregate.worst:
            binding = np.argsort(-terms)[: 1 if multipliers is None else MAX_ROOT_TANGENTS]
            means = (binding[:, None] == np.arange(len(terms))).astype(float)
            means = means if multipliers is None else np.vstack([means, multipliers])
        scores = means @ scores
        heights = means @ terms + scores @ weights - 1e-12 * scores.sum(axis=1)
        finite = np.isfinite(heights)
        self.scores = np.vstack([self.scores, scores[finite]])
        self.heights = np.append(self.heights, heights[finite])

    def _add_cuts(self, leaves: Ints, losses: Floats, bounds: Floats) -> None:
        """Add tangents that exclude the `leaves` whose `bounds` are furthest below their losses.

        The deepest cut touches the set of better designs, on the way from the relaxed weights to
        the leaf. The loss grows about as the square of the distance along it.
        """
        left = np.flatnonzero(losses > self.loss + self.tie)
        for _ in range(MAX_CUTS):
            if not len(left):
                break
            self.nodes_left -= NODES_PER_TANGENT * (len(self.pool.parts) - 1)
            worst = left[np.argmax(losses[left] - bounds[left])]
            share = max(self.loss - self.lower, 0) / max(losses[worst] - self.lower, self.tie)
            step = np.isin(np.arange(self.pool.dummy_site), leaves[worst]) - self.weights
            self._add_tangents(self.weights + np.clip(np.sqrt(share), 0.2, 0.9) * step)
            left = left[left != worst]
            if len(self.heights):
                cut = self.heights[-1] - np.append(self.scores[-1], 0)[leaves[left]].sum(axis=1)
                left = left[cut <= self.loss + self.tie]

    def _keep_best(self, leaves: Ints, losses: Floats) -> None:
        """Keep the best layout; of those that tie, the one with the lowest sites."""
        least = min(self.loss, losses.min(initial=np.inf))
        tied = [np.sort(leaf).tolist() for leaf in leaves[losses <= least + self.tie]]
        if self.loss <= least + self.tie:
            tied.append([*self.members.tolist(), self.pool.dummy_site])
        best = np.array(min(tied), int)
        self.members, self.loss = best[best < self.pool.dummy_site], least

    def _beam_search(self, width: int) -> tuple[Ints, Floats, float]:
        """Search the tree once, keeping the `width` nodes of lowest bound on each level.

        Returns the leaves that no bound excludes, their bounds, and the product of the factors by
        which the levels were subsampled. That product is 1 if no node was dropped.
        """
        pool, reduced, subsampling = self.pool, self.reduced, 1.0
        most = int(self._count_affordable(self.order, self.slack[:1])[0])
        picked, counts = np.full((1, most), pool.dummy_site), np.zeros(1, int)
        slack, heights = self.slack[None], self.heights[None]
        floor = np.array([self.lower])
        leaves, leaf_bounds = [picked[:0]], [floor[:0]]
        for level, after in zip(self.levels, [*self.levels[1:], 0], strict=True):
            rest = self.order[level:]
            fitting = self._count_affordable(rest, slack[:, 0])
            tops = np.zeros((len(rest) + 1, len(self.scores)))
            np.sort(self.scores[:, rest])[:, ::-1].cumsum(axis=1, out=tops[1:].T)
            bounds = np.maximum((heights - tops[fitting]).max(axis=1, initial=-np.inf), floor)
            best_relief = np.minimum(self.columns[rest], 0).sum(axis=0)
            alive = (bounds <= self.loss + self.tie) & (slack >= best_relief).all(axis=1)
            if len(self.slack) == 1 and self.conflicts is None and len(rest) < pool.dummy_site:
                # A layout with room for a site that it passed over is not the best.
                cheapest = self.columns[self.order[:level], 0].max()
                alive &= (counts == level) | (slack[:, 0] - self.columns[rest, 0].sum() < cheapest)
            done = alive & (fitting == 0) & (slack >= 0).all(axis=1)
            leaves.append(picked[done])
            leaf_bounds.append(bounds[done])
            (parents,) = (alive & (fitting > 0)).nonzero()
            if len(parents) > width:
                subsampling *= len(parents) / width
                parents = parents[np.argpartition(bounds[parents], width)[:width]]
            self.nodes_left -= len(parents)
            if not len(parents) or self.nodes_left < 0:
                break
            # Branch: each node goes on without the next site, and with each number that fits.
            copies, column = rest[: after - level], self.columns[rest[0]]
            numbers = np.arange(len(copies), -1, -1)
            fits = (slack[parents] >= numbers[:, None, None] * column) | (column <= 0)
            fits = fits.all(axis=2)
            if self.conflicts is not None:
                fits &= ~self.conflicts[rest[0]][picked[parents]].any(axis=1)
            fits[-1] = True
            which, node = np.nonzero(fits)
            taken, both = numbers[which], parents[node]
            picked, counts, slack, heights = (
                kept.take(both, axis=0) for kept in (picked, counts, slack, heights)
            )
            against = reduced[rest[0]]
            floor = floor[both] + max(against, 0) * len(copies) - against * taken
            for number, copy in enumerate(copies):
                (new,) = (taken > number).nonzero()
                picked[new, counts[new] + number] = copy
            counts += taken
            slack -= taken[:, None] * column
            heights -= taken[:, None] * self.scores[:, rest[0]]
        return np.concatenate(leaves), np.concatenate(leaf_bounds), subsampling

    def _count_affordable(self, sites: Ints, budgets: Floats) -> Ints:
        """Return the most of `sites` that each of the `budgets` can pay for."""
        totals = np.cumsum(np.sort(self.columns[sites, 0]))
        return np.searchsorted(totals * (1 - 1e-14), budgets, side="right")
