"""Solve the Newton system of an interior-point step.

H is the Hessian and D the barrier's diagonal. (H + D)⁻¹ comes from a dense factorisation or the
Woodbury identity, and the constraints enter through their Schur complement.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.linalg import lapack

from paroed.arrays import Floats, factored
from paroed.factors import Factor, RowFactor
from paroed.parallel import Team
from paroed.parallel.select import sample
from paroed.relaxation.curvature import Curvature

DENSE = 500
"""Up to this many sites, the Hessian is formed and factored whole."""

MAX_PIVOTS = 4000
"""The most columns of the Hessian that a preconditioner may take."""

RESIDUAL = 0.02
"""Conjugate gradients stop at this share of the step, in the preconditioner's norm."""

Inverse = Callable[[Floats], Floats]

System = tuple[Inverse, Callable[[Floats], Floats] | None]
"""(H + D)⁻¹ on local vectors and, if that is only approximate, the product with H."""


class Hessian(Protocol):
    """A positive semidefinite matrix over sites that are split across ranks."""

    def product(self, vector: Floats) -> Floats:
        """Return H·vector."""

    def shifted(self, diagonal: Floats) -> System:
        """Factor H + diag(`diagonal`)."""


def woodbury(columns: Factor, diagonal: Floats) -> Inverse:
    """Return a function that applies (V·Vᵀ + D)⁻¹, for `columns` V of depth 1.

    The inverse is D⁻¹ − D⁻¹V·(I + VᵀD⁻¹V)⁻¹·VᵀD⁻¹, so the ranks exchange only arrays whose size is
    the number of columns.
    """
    core = columns.information(1 / diagonal) + np.eye(columns.rank)
    solve = factored(core)

    def inverse(vector: Floats) -> Floats:
        scaled = vector / diagonal
        return scaled - columns.times(solve(columns.transposed_times(scaled))) / diagonal

    return inverse


@dataclass(frozen=True)
class LowRankHessian:
    """H = V·Vᵀ, for `columns` V of depth 1."""

    columns: Factor

    def product(self, vector: Floats) -> Floats:
        """See `Hessian.product`."""
        return self.columns.times(self.columns.transposed_times(vector))

    def shifted(self, diagonal: Floats) -> System:
        """See `Hessian.shifted`."""
        return woodbury(self.columns, diagonal), None


@dataclass
class PreconditionerSize:
    """How many columns the preconditioner takes. It grows while conjugate gradients are slow."""

    pivots: int = 150
    products: int = 0

    def adapt(self, product_cost: float, entry_cost: float) -> None:
        """Take more columns if the products since the last factorisation cost more than it did."""
        refining = self.products * (product_cost + 5000)
        factoring = self.pivots * (entry_cost + 3 * self.pivots)
        if self.products > 2 and (refining > 1.5 * factoring or self.products > 25):
            self.pivots = min(self.pivots * 3 // 2, MAX_PIVOTS)
        self.products = 0


@dataclass(frozen=True)
class ExactHessian:
    """A criterion's exact Hessian.

    A small one is factored whole. A large one is solved by conjugate gradients with a Nyström
    preconditioner.
    """

    curvature: Curvature
    preconditioner: PreconditionerSize

    def product(self, vector: Floats) -> Floats:
        """See `Hessian.product`."""
        self.preconditioner.products += 1
        return self.curvature.product(vector)

    def shifted(self, diagonal: Floats) -> System:
        """See `Hessian.shifted`."""
        self.preconditioner.adapt(*self.curvature.costs)
        if self.curvature.team.sum(len(diagonal)) <= max(DENSE, 1.6 * self.preconditioner.pivots):
            return self._dense(diagonal), None
        return self._nystrom(diagonal), self.product

    def _dense(self, diagonal: Floats) -> Inverse:
        team, whole = self.curvature.team, self.curvature.gathered(slice(None))
        matrix, first = whole.block(whole), int(team.sum_before(len(diagonal)))
        matrix.flat[:: len(matrix) + 1] += team.join(diagonal)
        solve = factored(matrix)
        return lambda vector: solve(team.join(vector))[first : first + len(diagonal)]

    def _nystrom(self, diagonal: Floats) -> Inverse:
        """Return the inverse of a Nyström approximation of H + D.

        Its columns are sampled with a preference for sites where H's diagonal is large against D.
        The part of H's diagonal that they miss is added to D.
        """
        curvature, team = self.curvature, self.curvature.team
        importance = curvature.diagonal / (curvature.diagonal + diagonal)
        picked = sample(team, importance, self.preconditioner.pivots, seed=0, exact=True)[0]
        pool = curvature.gathered(picked)
        if not len(pool.diagonal):
            return lambda vector: vector / diagonal
        block = curvature.block(pool)
        corner = team.join(block[picked])
        order, inverse_root = team.on_root(lambda: _pivoted_cholesky(corner))
        columns = block[:, order] @ inverse_root
        missed = curvature.diagonal - np.einsum("ij,ij->i", columns, columns)
        floor = 1e-11 * curvature.diagonal  # avoids cancellation where D is tiny beside H
        return woodbury(RowFactor(team, columns[:, None]), diagonal + np.maximum(missed, floor))


class Saddle:
    """Solves (H + D)·x + Cᵀ·y = r and C·x − regularisation·y = q, for the few rows C.

    With the budget as the only row, this is the Sherman-Morrison formula.
    """

    def __init__(
        self, team: Team, system: System, diagonal: Floats, rows: Floats, regularisation: Floats
    ) -> None:
        self.team, self.diagonal, self.rows = team, diagonal, rows
        self.inverse, self.product = system
        self.images = np.array([self.inverse(row) for row in rows]).reshape(rows.shape)
        self.schur = factored(team.sum(rows @ self.images.T) + np.diag(regularisation))

    def estimate(self, r: Floats, q: Floats) -> tuple[Floats, Floats]:
        """Return (x, y) from the factorisation alone. They satisfy the second equation exactly."""
        free = self.inverse(r)
        y = self.schur(self.team.sum(self.rows @ free) - q)
        return free - y @ self.images, y

    def solve(self, r: Floats, q: Floats) -> tuple[Floats, Floats]:
        """Return (x, y), refined by conjugate gradients if the factorisation is approximate."""
        x, y = self.estimate(r, q)
        product, team = self.product, self.team
        if product is None:
            return x, y

        def apply(x: Floats, y: Floats) -> Floats:
            return product(x) + self.diagonal * x + y @ self.rows

        enough = RESIDUAL**2 * abs(team.sum((r - y @ self.rows) @ x))
        residual, along, previous = r - apply(x, y), (0 * x, 0 * y), np.inf
        for _ in range(50):
            zx, zy = self.estimate(residual, 0 * q)
            size = team.sum(residual @ zx)
            if size <= enough:
                return x + zx, y + zy
            along = zx + size / previous * along[0], zy + size / previous * along[1]
            change = apply(*along)
            curvature_along = team.sum(along[0] @ change)
            if not curvature_along > 0:
                break
            length, previous = size / curvature_along, size
            x, y = x + length * along[0], y + length * along[1]
            residual = residual - length * change
        return x, y


def _pivoted_cholesky(matrix: Floats) -> tuple[np.ndarray, Floats]:
    """Return independent columns of a semidefinite matrix, and their inverse Cholesky factor."""
    norms = np.sqrt(np.maximum(np.diag(matrix), 1e-300))
    upper, order, rank, _ = lapack.dpstrf(matrix / np.outer(norms, norms), tol=1e-11)
    if rank == 0:
        return order[:1] - 1, np.zeros((1, 1))
    order = order[:rank] - 1
    return order, np.triu(lapack.dtrtri(upper[:rank, :rank])[0]) / norms[order, None]
