"""A mass matrix M, which makes criterion A tr(M·Γ), the integral of the variance over a mesh."""

from typing import Any

import numpy as np

from paroed.arrays import Floats, Ints, blocks, normal_rows, numbers_of
from paroed.errors import InputError
from paroed.operators import krylov, validation
from paroed.operators.action import (
    BATCH,
    MAX_EXACT,
    PROBES,
    checked_action,
    eigenvalue_bound,
    is_action,
    shared_products,
)
from paroed.operators.base import TOUCH, CovarianceOperator, CrossCovariance
from paroed.operators.explicit import MAX_DENSIFIED
from paroed.operators.indexing import locate, readings_of
from paroed.parallel import Team

MAX_TRACE_WORK = 2e11
"""The most operations that the exact tr(M·C) may take, some tens of seconds."""


class Mass:
    """A symmetric positive semidefinite `matrix`: dense, sparse or a `LinearOperator`. Collective.

    Every rank has all of it. Messages call it `name`.

    Attributes:
        sparse: The matrix in CSR format, if it is sparse.
        bound: Weights w, (size,), with M ⪯ diag(w). For finite elements, the lumped mass.
    """

    def __init__(self, team: Team, name: str, matrix: Any, size: int) -> None:
        if tuple(matrix.shape) != (size, size):
            raise InputError(
                f"{name} has shape {tuple(matrix.shape)}, but there are {size} unknowns"
            )
        self.team, self.size, self.sparse = team, size, None
        self.product: krylov.Product
        with team.together():
            if is_action(matrix):
                self.product = checked_action(name, matrix)
            else:
                if hasattr(matrix, "tocsr"):
                    self.sparse = matrix = validation.sparse_symmetric(name, matrix).tocsr()
                else:
                    matrix = validation.symmetric(name, matrix)
                self.product = matrix.__matmul__
                _check_entries(name, matrix)
        largest = team.on_root(lambda: eigenvalue_bound(name, self.product, size))
        self.bound: Floats = np.full(size, largest)
        if not is_action(matrix):
            self.bound = np.asarray(abs(matrix).sum(axis=1)).ravel()

    def times(self, fields: Floats, own: range) -> Floats:
        """Return M·f for `fields`, (some, local unknowns), which are those in `own`."""
        return shared_products(self.team, self.product, fields, own)

    def trace_with(self, covariance: CovarianceOperator, known: Floats) -> tuple[float, bool]:
        """Return tr(M·C), and whether that is an estimate.

        `known` is this rank's part of Uᵀ, (any, local unknowns), for a U with U·Uᵀ ⪯ C. The term
        tr(M·U·Uᵀ) is exact, so an estimate is better the more of C that U accounts for.
        """
        team, own = self.team, covariance.unknowns
        if self.sparse is not None and (exact := covariance.trace_with(self.sparse)) is not None:
            return exact, False
        work = covariance.count * covariance.column_cost()
        if not covariance.estimated and work <= MAX_TRACE_WORK and self.size**2 <= 10 * MAX_EXACT:
            total = 0.0
            for part in blocks(covariance.count, self.size * covariance.depth, BATCH * team.size):
                images = self.times(covariance.columns(numbers_of(part)), own)
                total += images[locate(own, readings_of(numbers_of(part), covariance.depth))].sum()
            return float(team.sum(total)), False

        def times_remainder(rows: Floats) -> Floats:
            return self.times(covariance.times(rows) - team.sum(rows @ known.T) @ known, own)

        # Hutch++: the leading directions of M·(C − U·Uᵀ) exactly, and random signs for the others.
        first, signs = (np.sign(normal_rows(own, PROBES, seed)).T for seed in (2, 3))
        images = times_remainder(first)
        gram = team.sum(images @ images.T)
        values, axes = team.on_root(lambda: np.linalg.eigh(gram))
        kept = values > 1e-10 * values[-1]
        leading = (axes[:, kept] / np.sqrt(values[kept])).T @ images
        signs -= team.sum(signs @ leading.T) @ leading
        left = (
            np.vdot(leading, times_remainder(leading))
            + np.vdot(signs, times_remainder(signs)) / PROBES
        )
        seen, left = team.sum(np.array([np.vdot(known, self.times(known, own)), left]))
        return float(seen + max(left, 0.0)), True


class SquaredWithMass(CovarianceOperator):
    """X·M·Xᵀ for a cross-covariance X."""

    def __init__(self, cross: CrossCovariance, mass: Mass) -> None:
        super().__init__(cross.team, cross.count, cross.depth)
        self.cross, self.mass = cross, mass
        self._diagonal: Floats | None = None

    def columns(self, sites: Ints) -> Floats:
        """See `CovarianceOperator.columns`."""
        return self.cross.times(self.mass.times(self.cross.rows(sites), self.cross.unknowns))

    def block(self, sites: Ints) -> Floats:
        """See `CovarianceOperator.block`."""
        rows = self.cross.rows(sites)
        block = self.team.sum(rows @ self.mass.times(rows, self.cross.unknowns).T)
        return np.asarray(block + block.T) / 2

    def diagonal(self) -> Floats:
        """See `CovarianceOperator.diagonal`. It is cached, since it costs a pass over all of X."""

        def own_blocks(sites: Ints) -> Floats:
            rows = self.cross.rows(sites)
            images = self.mass.times(rows, self.cross.unknowns)
            shape = len(sites), self.depth, rows.shape[1]
            return np.asarray(self.team.sum(rows.reshape(shape) @ images.reshape(shape).mT))

        if self._diagonal is None:
            self._diagonal = self.cross._per_site(own_blocks, (self.depth, self.depth))
        return self._diagonal.copy()

    def column_cost(self) -> float:
        """See `CovarianceOperator.column_cost`."""
        return self.block_cost(1) + self.cross.times_cost(self.depth)

    def block_cost(self, sites: int) -> float:
        """See `CovarianceOperator.block_cost`."""
        readings = sites * self.depth
        return sites * self.cross.row_cost() + self.mass.size * readings * (10 * TOUCH + readings)


def _check_entries(name: str, matrix: Any) -> None:
    if len(rows := np.flatnonzero(matrix.diagonal() < 0)):
        cause = f"its diagonal is negative in row {rows[0]} (counted from 0)"
        raise validation.not_semidefinite(name, cause)
    if not abs(matrix).max():
        raise InputError(f"{name} is all zeros, so there is nothing to judge")
    if matrix.shape[0] <= MAX_DENSIFIED:
        validation.semidefinite(name, matrix.toarray() if hasattr(matrix, "tocsr") else matrix)
