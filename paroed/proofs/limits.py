"""Branch and bound on rows, for a trace or a determinant. A node limits each site's weight.

A node is one vector: its bound, the lower limits, the upper limits, the weights to start from, and
the multipliers of the scenarios and the regions. The last site has no rows, and takes up the budget
that is not spent. A site that may take several sensors appears once, with a wider range.
"""

from dataclasses import dataclass

import numpy as np

from paroed.arrays import Floats
from paroed.formulation.moves.row_pool import RowPool
from paroed.proofs.nodes import Outcome
from paroed.proofs.terms import rules_of, terms_of
from paroed.relaxation.certificate import Certificate

SAMPLE_NODES = 8
"""The nodes of each level that estimate the size of the tree."""

STACK_SIZE = 64
"""The most open nodes of one depth-first search."""

ENTRY_COST = 22.0
"""The operations for one entry of the rows in one step of a node's relaxation."""

CALL_COST = 3e6
"""The operations that the interpreter takes for one search, or to evaluate one layout."""


@dataclass(frozen=True)
class LimitNode:
    """A node, as the `vector` that the compiled search works on."""

    vector: Floats

    @property
    def bound(self) -> float:
        """No layout of the node has a lower loss."""
        return float(self.vector[0])


def node_cost(sites: int, terms: int, depth: int, rank: int) -> float:
    """Estimate the operations for one node, whose relaxation takes a few steps for each unknown."""
    return 3.0 * rank * (sites + 4 * rank + 50) * _step_cost(terms, depth, rank)


def _step_cost(terms: int, depth: int, rank: int) -> float:
    """Estimate the operations for each site in one step of a node's relaxation."""
    return ENTRY_COST * terms * depth * (rank + 4.0)


class LimitTree:
    """The layouts with up to `most` sensors at each site of a `pool`.

    The search starts from the sites' `weights` in the `relaxed` solution. Any one rank can work on
    a node alone.
    """

    def __init__(self, pool: RowPool, most: Floats, weights: Floats, relaxed: Certificate) -> None:
        self.pool = pool
        sites, aggregate = pool.candidates, pool.aggregate
        mean_score, count = float(relaxed.scale / max(weights.sum(), 1.0)), len(pool.parts)
        binding = np.append(True, (sites.columns.clip(0) @ most > sites.bounds)[1:])
        self.terms = terms_of(pool, weights, mean_score)
        self.rules = rules_of(sites, binding, mean_score)
        mix = pool.multipliers if aggregate.worst and count > 1 else [1.0]
        duals = *mix, *relaxed.multipliers[binding][1:]
        lower, start = np.zeros(len(most) + 1), np.append(weights, 0)
        bound = relaxed.loss - relaxed.excess
        self.root = LimitNode(np.concatenate([[bound], lower, most, [1e30], start, duals]))
        terms, _, depth, rank = self.terms.rows.shape
        self.unit = _step_cost(terms, depth, rank) + 2.0 * len(self.rules.bounds)

    def expand(
        self, node: LimitNode, best: float, tie: float, work: float, nodes: int
    ) -> Outcome[LimitNode]:
        """Search depth first below `node` for layouts that beat or tie the loss `best`.

        The search ends after `work` operations or `nodes` nodes, or when it finds a better layout.
        The nodes that are still open become the outcome's children.
        """
        from paroed.proofs.kernels import dive  # importing Numba is slow

        stack, height = np.empty((STACK_SIZE, len(node.vector))), 1
        stack[0], outcome = node.vector, Outcome[LimitNode](CALL_COST, nodes=0)
        while True:
            left = max(work - outcome.work, 1) / self.unit, nodes - outcome.nodes
            height, count, spent, found = dive(
                self.terms, self.rules, stack, height, best + tie, *left
            )
            outcome.nodes, outcome.work = outcome.nodes + count, outcome.work + spent * self.unit
            if not found:
                break
            counts = stack[height, 1 : 1 + self.pool.dummy_site].astype(int)
            layout, none = np.repeat(np.arange(len(counts)), counts), np.zeros((1, 0), int)
            loss = float(self.pool.losses(none[0], none, layout[None])[0])
            outcome.work += CALL_COST + self.pool.cost(len(layout), len(layout))
            if loss <= best + tie:
                outcome.layouts.append((loss, counts))
            if loss < best - tie or outcome.work > work:
                break
        outcome.children = [LimitNode(one.copy()) for one in stack[:height] if one[0] <= best + tie]
        return outcome

    def estimate(self, best: float, tie: float, enough: float) -> float:
        """Estimate the operations for the whole tree, or stop counting once they pass `enough`.

        This is Knuth's estimate: of each level only a sample is expanded, and each node of the
        sample stands for several. Nodes with a wide gap have large subtrees, and are preferred.
        """
        level: list[LimitNode] = [self.root]
        counts, total = np.ones(1), 0.0
        while level and total <= enough:
            outcomes = [self.expand(node, best, tie, 0.0, 1) for node in level]
            total += float(counts @ [one.work - CALL_COST for one in outcomes])
            counts = np.repeat(counts, [len(one.children) for one in outcomes])
            level = [child for one in outcomes for child in one.children]
            if len(level) > SAMPLE_NODES:
                gaps = np.array([min(best + 2 * tie - node.bound, 1e300) for node in level])
                order, sizes = np.argsort(gaps, kind="stable"), (gaps / gaps.max()) ** 2 + 1e-6
                ends = np.cumsum((counts * sizes)[order])
                drawn = np.searchsorted(
                    ends, (np.arange(SAMPLE_NODES) + 0.5) * ends[-1] / SAMPLE_NODES
                )
                kept, times = np.unique(order[drawn], return_counts=True)
                level, counts = (
                    [level[at] for at in kept],
                    times * ends[-1] / SAMPLE_NODES / sizes[kept],
                )
        return total
