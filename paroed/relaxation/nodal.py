"""The Hessian interpolated from Chebyshev nodes, as V·Vᵀ with polynomial columns V."""

import math

import numpy as np

from paroed.criteria import Derivatives
from paroed.factors import Factor
from paroed.models.base import Nodal
from paroed.parallel import Team
from paroed.prepare.principal_axes import gram_root
from paroed.prepare.whitened import WhitenedProblem
from paroed.relaxation.curvature import Curvature

TRUNCATE = 1e-12
"""Directions of the nodal Hessian under this share of the largest are dropped."""

FEW_NODES, MAX_NODES = 600, 4000


def hessian_nodes(whitened: WhitenedProblem, finer: int = 0) -> Nodal | None:
    """Return nodes for the Hessian, where a quadratic model over all sites is likely to pay.

    A Hessian needs fewer digits than the kernel, and so fewer nodes, unless the data are strong.
    Each step `finer` adds a quarter, up to the 2N − 1 an axis that make it exact.
    """
    nodes = whitened.approximation.nodes
    if not (whitened.nodal and nodes and whitened.criterion.smooth) or whitened.fixed_nodes:
        return None
    digits = math.log10(max(whitened.strengths[0] * whitened.even_weight, 1.0))
    free = (FEW_NODES / math.prod(nodes)) ** (1 / len(nodes))
    ratio = max(min(0.45 + 0.1 * digits, 1.0), 2 / 3, free) * 1.25**finer
    sizes = [min(math.ceil(ratio * size), 2 * size - 1) for size in nodes]
    affordable = math.prod(sizes) <= min(whitened.free_count, MAX_NODES)
    return whitened.nodal(sizes) if affordable else None


def nodal_columns(
    team: Team, nodal: Nodal, derivatives: Derivatives, eigen: bool = False
) -> Factor:
    """Return V, by a pivoted Cholesky factor or, as the paper has it, by eigenvectors."""

    def factored() -> np.ndarray:
        curvature = Curvature.of(Team(), nodal.rows, derivatives)
        hessian = curvature.block(curvature)
        if not eigen:
            return gram_root(hessian, TRUNCATE**0.75).T
        values, vectors = np.linalg.eigh(hessian)
        kept = values >= TRUNCATE * values[-1]
        return np.asarray(vectors[:, kept] * np.sqrt(values[kept].clip(0)))

    return nodal.spread(team.on_root(factored))
