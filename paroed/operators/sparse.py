"""A covariance that is sparse, or whose inverse is. Every rank holds the matrix and its factor."""

import math
from abc import abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from paroed.arrays import Floats, Ints, blocks, normal_rows, numbers_of
from paroed.operators import validation
from paroed.operators.base import MAX_FACTORED, TOUCH, CovarianceOperator, Reader
from paroed.operators.dense import DenseCovariance
from paroed.operators.selected_inverse import inverse_diagonal
from paroed.operators.subspace import Basis, PriorSubspace, split_root
from paroed.parallel import Team, memory

JITTER = 1e-12
"""The share of its diagonal that is added to a singular covariance, in its factor only."""

SMALL_PIVOT = 1e-6
"""With a pivot under this share of its variance, `JITTER` may have spoilt the factor."""


class _Factored(CovarianceOperator):
    """A symmetric sparse `matrix` M and its SuperLU `factors`, which give a root M = S·Sᵀ."""

    singular = False

    def __init__(self, team: Team, matrix: Any, factors: Any) -> None:
        super().__init__(team, matrix.shape[0])
        self.matrix, self.factors = matrix, factors
        self.order, self.pivots = factors.perm_c, factors.U.diagonal()
        self.own = slice(self.share.start, self.share.stop)

    def draw(self, count: int, seed: int) -> Floats:
        """See `CovarianceOperator.draw`."""
        return self._own_root_times(normal_rows(range(self.size), count, seed)).T

    def subspace(self, basis: Basis, width: int) -> PriorSubspace:
        """See `CovarianceOperator.subspace`."""
        team, rows = self.team, basis(numbers_of(self.share))
        memory.require(team, 48.0 * self.size * width, "the prior's products with the model")
        norms = np.sqrt(team.sum(self.variance() @ rows**2)) if self.singular else None
        whole = team.join(rows)

        def split() -> tuple[Floats, Floats, Floats]:
            image = self.factors.L.T @ self._to_covariance(whole)[np.argsort(self.order)]
            return split_root(image * np.sqrt(self.pivots)[:, None], norms)

        axes, whiten, readout = team.on_root(split)
        lifted = self._own_root_times(axes).copy()
        return PriorSubspace(
            whiten,
            readout,
            lambda numbers: lifted[numbers - self.share.start],
            axes.shape[1] == self.size,
            log_determinant=self.log_determinant,
        )

    @abstractmethod
    def _to_covariance(self, columns: Floats) -> Floats:
        """Multiply whole `columns` by the symmetric A for which A·S is a root of the covariance."""

    def _own_root_times(self, white: Floats) -> Floats:
        """Return this rank's rows of A·S·`white`."""
        columns = self.factors.L @ (white * np.sqrt(self.pivots)[:, None])
        return self._to_covariance(columns[self.order])[self.own]


class SparseCovariance(_Factored):
    """The covariance C itself is the sparse matrix."""

    entry_cost = TOUCH

    def __init__(self, team: Team, matrix: Any, factors: Any) -> None:
        super().__init__(team, matrix, factors)
        self.own_columns = matrix[:, self.own].tocsr()
        self.singular = (self.pivots[self.order] <= SMALL_PIVOT * matrix.diagonal() + 1e-290).any()

    def times(self, fields: Floats) -> Floats:
        """See `CrossCovariance.times`."""
        return np.asarray(self.own_columns.T @ self.team.join(fields.T)).T

    def columns(self, sites: Ints) -> Floats:
        """See `CovarianceOperator.columns`."""
        return np.asarray(self.own_columns[sites].toarray())

    def reader(self, sites: Ints) -> Reader:
        """See `CrossCovariance.reader`."""
        rows = self.own_columns[sites].tocsc()
        return lambda part: np.asarray(rows[:, part].toarray(order="C"))

    def block(self, sites: Ints) -> Floats:
        """See `CovarianceOperator.block`."""
        return np.asarray(self.matrix[:, sites][sites].toarray())

    def diagonal(self) -> Floats:
        """See `CovarianceOperator.diagonal`."""
        return np.array(self.matrix.diagonal()[self.own, None, None])

    def squared_diagonal(self, weights: Floats) -> Floats:
        """See `CrossCovariance.squared_diagonal`."""
        return np.asarray(self.own_columns.power(2).T @ self.team.join(weights))[:, None, None]

    def log_determinant(self, trend: Floats | None = None) -> float | None:
        """See `CovarianceOperator.log_determinant`."""
        if self.singular:
            return super().log_determinant(trend)
        terms = self._whole_trend(trend)
        inner = terms.T @ self.factors.solve(terms) if terms.size else np.zeros((0, 0))
        return float(np.log(self.pivots).sum() + np.linalg.slogdet(inner)[1])

    def subspace(self, basis: Basis, width: int) -> PriorSubspace:
        """See `CovarianceOperator.subspace`.

        The sparse factor does not reveal the rank of a singular matrix, so a dense factorisation is
        used if it is affordable.
        """
        if self.singular and self.size <= MAX_FACTORED:
            memory.require(self.team, 40.0 * self.size**2, "factoring the prior")
            return DenseCovariance(self.team, self.own_columns.T.toarray()).subspace(basis, width)
        return super().subspace(basis, width)

    def times_cost(self, fields: int) -> float:
        """See `CrossCovariance.times_cost`."""
        return float(TOUCH * fields * self.matrix.nnz)

    def _to_covariance(self, columns: Floats) -> Floats:
        return columns


class SparsePrecision(_Factored):
    """The covariance C = Q⁻¹ for a sparse precision Q.

    A column takes one solve, and the diagonal comes from a selected inversion.
    """

    _last_squared: tuple[Floats, Floats] = np.zeros(0), np.zeros(0)
    """The last weights given to `squared_diagonal`, and the result."""

    def times(self, fields: Floats) -> Floats:
        """See `CrossCovariance.times`. The ranks share out the solves."""
        team, result = self.team, np.empty(fields.shape)
        for part in blocks(len(fields), self.size // 16, least=team.size):
            whole = team.join(fields[part].T)
            whole = whole[:, numbers_of(team.share(whole.shape[1]))]
            result[part] = team.join(self._to_covariance(whole).T)[:, self.own]
        return result

    def columns(self, sites: Ints) -> Floats:
        """See `CovarianceOperator.columns`."""
        memory.require(self.team, 16.0 * len(sites) * len(self.share), "the sensors' covariances")
        return super().columns(sites)

    def diagonal(self) -> Floats:
        """See `CovarianceOperator.diagonal`."""
        return self._inverse_diagonal[self.own, None, None].copy()

    def squared_diagonal(self, weights: Floats) -> Floats:
        """Differentiate −(Q + t·W)⁻¹ by a complex step, since its derivative at 0 is C·W·C."""
        whole = self.team.join(weights)
        step = 1e-20 * self.matrix.diagonal().min() / whole.max()

        def derivative() -> Floats:
            factors = _factor(self.matrix + sparse.diags_array(1j * step * whole))
            return np.maximum(-inverse_diagonal(factors).imag / step, 0)

        if not np.array_equal(self._last_squared[0], whole):
            self._last_squared = whole.copy(), self.team.on_root(derivative)
        return self._last_squared[1][self.own, None, None].copy()

    def trace_with(self, matrix: Any) -> float | None:
        """Differentiate log det(Q + t·M) by a complex step, since that gives tr(M·C) at 0."""
        step = 1e-20 * self.matrix.diagonal().min() / matrix.diagonal().max()

        def derivative() -> float:
            pivots = _factor(self.matrix + 1j * step * matrix).U.diagonal()
            return float((pivots.imag / pivots.real).sum() / step)

        return self.team.on_root(derivative)

    def log_determinant(self, trend: Floats | None = None) -> float | None:
        """See `CovarianceOperator.log_determinant`."""
        terms = self._whole_trend(trend)
        inner = terms.T @ (self.matrix @ terms)
        return float(np.linalg.slogdet(inner)[1] - np.log(self.pivots).sum())

    def round_off(self) -> float:
        """See `CovarianceOperator.round_off`. A solve loses the digits of Q's condition number."""
        condition = self.matrix.diagonal().max() * self._inverse_diagonal.sum()
        return max(super().round_off(), float(1e-16 * condition))

    def times_cost(self, fields: int) -> float:
        """See `CrossCovariance.times_cost`."""
        return float(2 * TOUCH * fields * self.factors.nnz)

    def squared_diagonal_cost(self) -> float:
        """Estimate the cost as 200 solves, or as 0 once cached, since the weights seldom change."""
        return 0.0 if len(self._last_squared[0]) else self.times_cost(200)

    @cached_property
    def _inverse_diagonal(self) -> Floats:
        return self.team.on_root(lambda: inverse_diagonal(self.factors))

    def _to_covariance(self, columns: Floats) -> Floats:
        return self.factors.solve(columns) if columns.size else columns


def sparse_covariance(
    team: Team, name: str, values: Any, definite: bool = False
) -> SparseCovariance | None:
    """Check and factor a sparse covariance. Collective.

    Returns None if it has negative eigenvalues so small that only the dense check can judge them.
    """
    matrix = _symmetric(team, name, values)
    with team.together():
        if (factors := _definite_factors(matrix, 0.0)) is None and definite:
            raise validation.not_definite(name)
        validation.check_variances(name, matrix)
        if factors is None and (factors := _definite_factors(matrix, JITTER)) is None:
            _check_nearly_semidefinite(name, matrix)
    return None if team.any(factors is None) else SparseCovariance(team, matrix, factors)


def sparse_precision(team: Team, name: str, values: Any) -> SparsePrecision:
    """Check and factor a sparse precision. Collective."""
    matrix = _symmetric(team, name, values)
    with team.together():
        if (factors := _definite_factors(matrix, 0.0)) is None:
            raise validation.not_definite(name)
    return SparsePrecision(team, matrix, factors)


def _symmetric(team: Team, name: str, values: Any) -> Any:
    # The memory estimate assumes the fill-in of a two-dimensional mesh.
    memory.require(team, 60.0 * values.nnz * math.log2(values.shape[0]), f"factoring {name}")
    with team.together():
        return validation.sparse_symmetric(name, values)


def _check_nearly_semidefinite(name: str, matrix: Any) -> None:
    """Refuse a matrix that the dense check would refuse for certain."""
    variances = matrix.diagonal()
    scales = sparse.diags_array(np.where(variances > 0, variances, abs(matrix).max()) ** -0.5)
    scaled = scales @ matrix @ scales
    allowance = validation.rounding_allowance(len(variances), abs(scaled).sum(axis=0).max())
    if _definite_factors(scaled + allowance * sparse.eye_array(len(variances)), 0.0) is None:
        raise validation.not_semidefinite(name)


def _definite_factors(matrix: Any, jitter: float) -> Any:
    """Return the factors of M + `jitter`·diag M, or None if that is not positive definite."""
    diagonal = matrix.diagonal()
    # With a jitter, an unknown of variance 0 gets a pivot too.
    factors = _factor(matrix + sparse.diags_array(jitter * diagonal + 1e-300) if jitter else matrix)
    if factors is None:
        return None
    small = factors.U.diagonal()[factors.perm_c] <= validation.LEAST_PIVOT * abs(diagonal)
    return None if small.any() else factors


def _factor(matrix: Any) -> Any:
    """Return SuperLU's factors with the pivots on the diagonal, or None if there are none."""
    try:
        factors = splu(
            matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
        )
    except RuntimeError:  # exactly singular
        return None
    return factors if (factors.perm_r == factors.perm_c).all() else None
