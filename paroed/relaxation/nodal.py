"""The Hessian interpolated from Chebyshev nodes, as V·Vᵀ with polynomial columns V."""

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
    """How closely V·Vᵀ follows the Hessian.

    Attributes:
        errors: The interpolant's relative error: the first, or the second if that takes more than
            `max_nodes`. Every rank holds a square matrix of that size.
        truncate: V leaves out this share of each node's own entry.
        dtype: The precision in which V is found, once the nodes' rows have unit size.
    """

    errors: tuple[float, float]
    max_nodes: int
    truncate: float
    dtype: type[np.floating[Any]]


ROUGH = Resolution((3e-5, 1e-3), 4500, 1e-4, np.float32)
"""Mostly the barrier hides what this misses."""

PRECISE = Resolution((1e-9, 1e-7), 1500, 1e-13, np.float64)
"""Where the optimal scores are flat over a wide region, the Hessian's least eigenvalues decide the
weights. V then has nearly a column for each node."""

STALE = 0.3
"""V is rebuilt when the precision has changed by this share in some direction."""

AGEING = 0.85
"""That share shrinks by this factor with each use, so that a slow solve gets a new V."""

SITE_COST = 5000
"""The operations that take as long as an interior-point step's vector work on one site."""

PAPER_TRUNCATE = 1e-12
"""The paper drops the eigenvalues of the nodal Hessian under this share of the largest."""


class NodalHessian:
    """The Hessian of `coarse`, whose factor has nodes, following the weights as they change.

    Attributes:
        sizes: The nodes on each axis. They grow where the Hessian turns out to need more.
    """

    def __init__(
        self, coarse: WhitenedProblem, sizes: Sequence[int], resolution: Resolution = ROUGH
    ) -> None:
        self.coarse, self.sizes, self.resolution = coarse, list(sizes), resolution
        self._made: tuple[Floats, Floats, Factor] | None = None
        self._allowed = STALE

    @classmethod
    def of(cls, coarse: WhitenedProblem, resolution: Resolution = ROUGH) -> "NodalHessian | None":
        """Return it, if the problem is smooth and affordably few nodes resolve its Hessian."""
        if not (coarse.criterion.smooth and getattr(coarse.factor, "nodes", None)):
            return None
        even = np.diag(coarse.strengths * coarse.even_weight)
        sizes = coarse.team.on_root(
            lambda: _sizes(coarse, coarse.criterion.derivatives(even), resolution)
        )
        if not sizes or math.prod(sizes) > coarse.free_count:
            return None
        return cls(coarse, sizes, resolution)

    @property
    def affordable(self) -> float:
        """The most sites whose part in an interior-point step costs about what the nodes' does."""
        nodes = 1.2 * math.prod(self.sizes) ** 3 + 6e8
        return float(np.clip(nodes / (SITE_COST + 5 * self.coarse.factor.cost), 3e4, 1e6))

    def columns(self, information: Floats) -> Factor:
        """Return V over all sites, at the `information` of the whole problem or the coarse one."""
        factor = self.coarse.factor
        information = information[: factor.rank, : factor.rank]
        if fresh := factor.team.on_root(lambda: self._fresh(information)):
            (self.sizes, inverse_root, values), self._allowed = fresh, STALE
            self._made = information, inverse_root, factor.at_nodes(self.sizes)[1](values)
        self._allowed *= AGEING
        assert self._made is not None
        return self._made[2]

    def _fresh(self, information: Floats) -> tuple[list[int], Floats, Floats] | None:
        """Return new sizes, M's inverse root and V at the nodes; None if the last will do."""
        if self._made is not None:
            before, root, _ = self._made
            change = np.linalg.eigvalsh(root.T @ (information - before) @ root)
            if np.abs(change).max() < self._allowed:
                return None
        derivatives = self.coarse.criterion.derivatives(information)
        assert derivatives is not None
        needed = _sizes(self.coarse, derivatives, self.resolution)
        sizes = np.maximum(self.sizes, needed or 0).tolist()
        sizes = sizes if math.prod(sizes) <= self.resolution.max_nodes else self.sizes
        curvature = Curvature.of(Team(), self.coarse.factor.at_nodes(sizes)[0], derivatives)
        return sizes, derivatives.inverse_root, _truncated_root(curvature, self.resolution)


def nodal_columns(team: Team, nodal: Nodal, derivatives: Derivatives) -> Factor:
    """Return V as the paper has it: from the eigenvectors at the model's own nodes."""

    def factored() -> Floats:
        curvature = Curvature.of(Team(), nodal.rows, derivatives)
        values, vectors = np.linalg.eigh(curvature.block(curvature))
        kept = values >= PAPER_TRUNCATE * values[-1]
        return np.asarray(vectors[:, kept] * np.sqrt(values[kept].clip(0)))

    return nodal.spread(team.on_root(factored))


def _truncated_root(curvature: Curvature, resolution: Resolution) -> Floats:
    """Return V at the nodes."""
    sides = curvature.left, curvature.right
    norms = [np.sqrt(site_products(side, side)).clip(1e-150)[:, None, None] for side in sides]
    left, right = (scaled.astype(resolution.dtype) for scaled in map(np.divide, sides, norms))
    unit = replace(curvature, left=left, right=left if sides[0] is sides[1] else right)
    root = gram_root(unit.block(unit), resolution.truncate)
    return np.asarray(root.T * (norms[0] * norms[1])[:, 0])


def _sizes(
    coarse: WhitenedProblem, derivatives: Derivatives | None, resolution: Resolution
) -> list[int] | None:
    """Return the nodes that resolve the Hessian, from the decay of its columns along a few lines.

    On 2N − 1 nodes it is exact, so their coefficients show what fewer would miss.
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
