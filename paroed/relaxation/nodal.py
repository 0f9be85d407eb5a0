"""The Hessian interpolated from Chebyshev nodes, as V·Vᵀ with polynomial columns V.

If the rows are smooth in a site's position, so is H(i, j) in the positions of sites i and j. It is
then enough to factor H at the nodes and interpolate that factor to the sites.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from paroed.arrays import Floats, site_products
from paroed.criteria import Derivatives
from paroed.factors import Factor
from paroed.factors.polynomials.basis import analysis
from paroed.formulation.rows.principal_axes import gram_root
from paroed.formulation.rows.whitened import WhitenedProblem
from paroed.models.base import Nodal
from paroed.parallel import Team
from paroed.relaxation.curvature import Curvature


class Resolution(NamedTuple):
    """How accurately V·Vᵀ approximates the Hessian.

    Attributes:
        errors: The interpolant's relative error: the preferred one, and a fallback for when that
            needs more than `max_nodes`.
        max_nodes: The most nodes in all. Every rank stores a square matrix of that size.
        truncate: The share of each node's diagonal entry that V may leave out.
        dtype: The precision in which V is computed, after the nodes' rows are scaled to unit norm.
    """

    errors: tuple[float, float]
    max_nodes: int
    truncate: float
    dtype: type[np.floating[Any]]


ROUGH = Resolution((3e-5, 1e-3), 4500, 1e-4, np.float32)
"""The default resolution. The barrier's diagonal term usually dominates its error."""

PRECISE = Resolution((1e-9, 1e-7), 1500, 1e-13, np.float64)
"""The resolution that is used after steps have failed.

Where the optimal scores are flat over a wide region, the Hessian's smallest eigenvalues decide the
weights. V then has nearly one column for each node.
"""

STALE = 0.3
"""V is rebuilt when the posterior precision has changed by this share in some direction."""

AGEING = 0.85
"""The factor by which `STALE` shrinks with each use of V, so that a slow solve rebuilds V."""

SITE_COST = 5000
"""The operations that take as long as an interior-point step's vector work on one site."""

PAPER_TRUNCATE = 1e-12
"""Yu and Anitescu drop the nodal Hessian's eigenvalues below this share of the largest."""


class NodalHessian:
    """The interpolated Hessian of the problem `coarse`, rebuilt as the weights change.

    Attributes:
        sizes: The number of nodes on each axis. It grows if the Hessian turns out to need more.
    """

    def __init__(
        self, coarse: WhitenedProblem, sizes: Sequence[int], resolution: Resolution = ROUGH
    ) -> None:
        self.coarse, self.sizes, self.resolution = coarse, list(sizes), resolution
        self._cached: tuple[Floats, Floats, Factor] | None = None
        self._allowed_change = STALE

    @classmethod
    def of(cls, coarse: WhitenedProblem, resolution: Resolution = ROUGH) -> "NodalHessian | None":
        """Return the Hessian of `coarse`; None if it is not smooth or needs too many nodes."""
        if not (coarse.criterion.smooth and getattr(coarse.factor, "nodes", None)):
            return None
        even = np.diag(coarse.strengths * coarse.even_weight)
        sizes = coarse.team.on_root(
            lambda: _resolving_sizes(coarse, coarse.criterion.derivatives(even), resolution)
        )
        if not sizes or math.prod(sizes) > coarse.free_count:
            return None
        return cls(coarse, sizes, resolution)

    @property
    def affordable(self) -> float:
        """The number of sites at which their cost in a step about equals the nodes' cost."""
        node_cost = 1.2 * math.prod(self.sizes) ** 3 + 6e8  # dense algebra, and a fixed overhead
        site_cost = SITE_COST + 5 * self.coarse.factor.cost
        return float(np.clip(node_cost / site_cost, 3e4, 1e6))

    def columns(self, information: Floats) -> Factor:
        """Return V over all sites, at the `information` of the whole problem or the coarse one."""
        factor = self.coarse.factor
        information = information[: factor.rank, : factor.rank]
        if fresh := factor.team.on_root(lambda: self._rebuild_if_stale(information)):
            (self.sizes, inverse_root, values), self._allowed_change = fresh, STALE
            self._cached = information, inverse_root, factor.at_nodes(self.sizes)[1](values)
        self._allowed_change *= AGEING
        assert self._cached is not None
        return self._cached[2]

    def _rebuild_if_stale(self, information: Floats) -> tuple[list[int], Floats, Floats] | None:
        """Return new sizes, the precision's inverse root, and V at the nodes.

        Returns None if the information has changed so little that the current V can be kept.
        """
        if self._cached is not None:
            before, root, _ = self._cached
            change = np.linalg.eigvalsh(root.T @ (information - before) @ root)
            if np.abs(change).max() < self._allowed_change:
                return None
        derivatives = self.coarse.criterion.derivatives(information)
        assert derivatives is not None
        needed = _resolving_sizes(self.coarse, derivatives, self.resolution)
        sizes = np.maximum(self.sizes, needed or 0).tolist()
        sizes = sizes if math.prod(sizes) <= self.resolution.max_nodes else self.sizes
        curvature = Curvature.of(Team(), self.coarse.factor.at_nodes(sizes)[0], derivatives)
        return sizes, derivatives.inverse_root, _truncated_root(curvature, self.resolution)


def nodal_columns(team: Team, nodal: Nodal, derivatives: Derivatives) -> Factor:
    """Return V as Yu and Anitescu do, from the Hessian's eigenvectors at the model's own nodes."""

    def factor_at_nodes() -> Floats:
        curvature = Curvature.of(Team(), nodal.rows, derivatives)
        values, vectors = np.linalg.eigh(curvature.block(curvature))
        kept = values >= PAPER_TRUNCATE * values[-1]
        return np.asarray(vectors[:, kept] * np.sqrt(values[kept].clip(0)))

    return nodal.spread(team.on_root(factor_at_nodes))


def _truncated_root(curvature: Curvature, resolution: Resolution) -> Floats:
    """Return V at the nodes, (nodes, columns), from the Hessian with its rows normalised."""
    sides = curvature.left, curvature.right
    norms = [np.sqrt(site_products(side, side)).clip(1e-150)[:, None, None] for side in sides]
    left, right = (scaled.astype(resolution.dtype) for scaled in map(np.divide, sides, norms))
    unit = replace(curvature, left=left, right=left if sides[0] is sides[1] else right)
    root = gram_root(unit.block(unit), resolution.truncate)
    return np.asarray(root.T * (norms[0] * norms[1])[:, 0])


def _resolving_sizes(
    coarse: WhitenedProblem, derivatives: Derivatives | None, resolution: Resolution
) -> list[int] | None:
    """Return how many nodes on each axis resolve the Hessian; None if that is too many.

    If the rows need N nodes on an axis, the Hessian is exact on 2N − 1. A few of its columns are
    sampled there, and the decay of their Chebyshev coefficients shows what fewer nodes would miss.
    """
    if derivatives is None:
        return None
    own, tails = coarse.factor.nodes or (), []
    for axis, size in enumerate(own):
        sizes = [min(other, 5 if len(own) == 2 else 3) for other in own]
        sizes[axis] = 2 * size - 1
        lines = Curvature.of(Team(), coarse.factor.at_nodes(sizes)[0], derivatives)
        probes = lines.gathered(slice(None, None, max(math.prod(sizes) // 32, 1) | 1))
        columns = lines.block(probes) / np.maximum(probes.diagonal, 1e-300)
        along = np.moveaxis(columns.reshape(*sizes, -1), axis, 0).reshape(sizes[axis], -1)
        tails.append(np.cumsum(np.square(analysis(len(along)) @ along).sum(axis=1)[::-1]))
    for error in resolution.errors:
        sizes = [max(int(np.count_nonzero(tail > error**2 * tail[-1])), 1) for tail in tails]
        if math.prod(sizes) <= resolution.max_nodes:
            return sizes
    return None
