"""A covariance that is sparse, or whose inverse is. Every rank holds the matrix and its factor."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from paroed import checks
from paroed.arrays import Floats, Ints, blocks, normal_rows, numbers_of
from paroed.errors import InputError
from paroed.operators.base import TOUCH, CovarianceOperator, Reader
from paroed.operators.selected_inverse import inverse_diagonal
from paroed.parallel import Team, memory


class _Factored(CovarianceOperator):
    """A symmetric sparse `matrix` M with the factors of M + `allowance`·diag M."""

    def __init__(self, team: Team, name: str, matrix: Any, allowance: float) -> None:
        super().__init__(team, matrix.shape[0])
        self.own = slice(self.share.start, self.share.stop)
        # The fill of a mesh in the plane; only the factorisation itself can tell more.
        memory.require(team, 60.0 * matrix.nnz * math.log2(self.size), f"factoring {name}")
        with team.together():
            self.matrix = _symmetric(name, matrix)
            sizes = self.matrix.diagonal()
            self.factors = _factors(self.matrix + sparse.diags_array(allowance * sizes + 1e-300))
            if self.factors is not None:
                self.order, self.pivots = self.factors.perm_c, self.factors.U.diagonal()
            if self.factors is None or (self.pivots[self.order] <= 1e-13 * abs(sizes)).any():
                raise InputError(f"{name} is not positive definite")

    def _coloured(self, count: int, seed: int) -> Floats:
        """Return `count` columns whose covariance is M."""
        white = normal_rows(range(self.size), count, seed) * np.sqrt(self.pivots)[:, None]
        return np.asarray(self.factors.L @ white)[self.order]


class SparseCovariance(_Factored):
    """C itself is sparse."""

    def __init__(self, team: Team, name: str, matrix: Any, allowance: float) -> None:
        super().__init__(team, name, matrix, allowance)
        self.part = self.matrix[:, self.own].tocsr()

    def diagonal(self) -> Floats:
        """See `SiteMatrix.diagonal`."""
        return np.array(self.matrix.diagonal()[self.own, None, None])

    def reader(self, sites: Ints) -> Reader:
        """See `Cross.reader`."""
        rows = self.part[sites].tocsc()
        return lambda part: np.asarray(rows[:, part].toarray(order="C"))

    def block(self, sites: Ints) -> Floats:
        """See `SiteMatrix.block`."""
        return np.asarray(self.matrix[:, sites][sites].toarray())

    def times(self, fields: Floats) -> Floats:
        """See `Cross.times`."""
        return np.asarray(self.part.T @ self.team.join(fields.T)).T

    def squares(self, weights: Floats) -> Floats:
        """See `Cross.squares`."""
        return np.asarray(self.part.power(2).T @ self.team.join(weights))[:, None, None]

    def times_cost(self, fields: int) -> float:
        """See `Cross.times_cost`."""
        return float(TOUCH * fields * self.matrix.nnz)

    def log_determinant(self, trend: Floats) -> float | None:
        """See `CovarianceOperator.log_determinant`."""
        if (self.pivots[self.order] <= 1e-6 * self.matrix.diagonal() + 1e-290).any():
            return None
        terms = self.team.join(trend)
        inner = terms.T @ self.factors.solve(terms) if terms.size else np.zeros((0, 0))
        return float(np.log(self.pivots).sum() + np.linalg.slogdet(inner)[1])

    def draw(self, count: int, seed: int) -> Floats:
        """See `CovarianceOperator.draw`."""
        return self._coloured(count, seed)[self.own].T


class SparsePrecision(_Factored):
    """C is the inverse of a sparse Q: a column is one solve, its diagonal a selected inverse."""

    def __init__(self, team: Team, name: str, matrix: Any) -> None:
        super().__init__(team, name, matrix, 0.0)
        self.entry_cost = self.times_cost(1) / self.size
        self._squares: tuple[Floats, Floats] = np.zeros(0), np.zeros(0)

    def diagonal(self) -> Floats:
        """See `SiteMatrix.diagonal`."""
        return self._variances[self.own, None, None].copy()

    def reader(self, sites: Ints) -> Reader:
        """See `Cross.reader`."""
        memory.require(self.team, 16.0 * len(sites) * len(self.share), "the sensors' covariances")
        units = np.zeros((len(sites), len(self.share)))
        units[np.nonzero(sites[:, None] == numbers_of(self.share))] = 1
        rows = self.times(units)
        return lambda part: rows[:, part].copy()

    def times(self, fields: Floats) -> Floats:
        """See `Cross.times`. The ranks deal the fields out among them."""
        team, result = self.team, np.empty(fields.shape)
        for part in blocks(len(fields), self.size // 16, least=team.size):
            whole = team.join(fields[part].T)
            whole = whole[:, numbers_of(team.share(whole.shape[1]))]
            result[part] = team.join((self.factors.solve(whole) if whole.size else whole).T)[
                :, self.own
            ]
        return result

    def squares(self, weights: Floats) -> Floats:
        """See `Cross.squares`. C·W·C is the derivative of −(Q + t·W)⁻¹, taken by a complex step."""
        whole = self.team.join(weights)
        step = 1e-20 * self.matrix.diagonal().min() / whole.max()

        def derivative() -> Floats:
            factors = _factors(self.matrix + sparse.diags_array(1j * step * whole))
            return np.maximum(-inverse_diagonal(factors).imag / step, 0)

        if not np.array_equal(self._squares[0], whole):
            self._squares = whole, self.team.on_root(derivative)
        return self._squares[1][self.own, None, None].copy()

    def times_cost(self, fields: int) -> float:
        """See `Cross.times_cost`."""
        return float(2 * TOUCH * fields * self.factors.nnz)

    def round_off(self) -> float:
        """See `CovarianceOperator.round_off`. A solve loses the digits of Q's condition number."""
        return max(
            super().round_off(), 1e-16 * self.matrix.diagonal().max() * self._variances.sum()
        )

    def squares_cost(self) -> float:
        """See `Cross.squares_cost`. The search has as a rule asked for them already."""
        return 0.0 if len(self._squares[0]) else self.times_cost(200)

    def block_cost(self, sites: int) -> float:
        """See `SiteMatrix.block_cost`."""
        return self.times_cost(sites)

    def log_determinant(self, trend: Floats) -> float | None:
        """See `CovarianceOperator.log_determinant`."""
        terms = self.team.join(trend)
        inner = terms.T @ (self.matrix @ terms)
        return float(np.linalg.slogdet(inner)[1] - np.log(self.pivots).sum())

    def draw(self, count: int, seed: int) -> Floats:
        """See `CovarianceOperator.draw`."""
        return np.asarray(self.factors.solve(self._coloured(count, seed))[self.own].T)

    @cached_property
    def _variances(self) -> Floats:
        return self.team.on_root(lambda: inverse_diagonal(self.factors))


def _factors(matrix: Any) -> Any:
    """Return SuperLU's factors with the pivots on the diagonal, or None if they cannot be."""
    try:
        factors = splu(
            matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
        )
    except RuntimeError:  # exactly singular
        return None
    return factors if (factors.perm_r == factors.perm_c).all() else None


def _symmetric(name: str, given: Any) -> Any:
    """Return a sparse matrix that must be finite and symmetric, with its round-off evened."""
    entries = sparse.coo_array(given)
    if len(bad := np.flatnonzero(~(np.abs(checks.real(name, entries.data)) <= checks.LARGEST))):
        checks.finite(name, entries.data[bad[:1], None], entries.row[bad[0]], entries.col[bad[0]])
    matrix = sparse.csc_array(entries, dtype=float)
    sizes, skew = np.sqrt(abs(matrix.diagonal())), (matrix - matrix.T).tocoo()
    if len(bad := np.flatnonzero(abs(skew.data) > 1e-6 * sizes[skew.row] * sizes[skew.col])):
        i, j = skew.row[bad[0]], skew.col[bad[0]]
        raise InputError(
            f"{name} is not symmetric: entry ({i}, {j}) is {matrix[i, j]:g} "
            f"but entry ({j}, {i}) is {matrix[j, i]:g}"
        )
    return ((matrix + matrix.T) / 2).tocsc()
