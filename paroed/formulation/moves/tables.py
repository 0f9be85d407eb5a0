"""The gains of all additions and swaps for one term of a criterion, kept current by sweeps."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack

from paroed.arrays import Floats, Ints
from paroed.constraints.candidates import Candidates
from paroed.criteria.gains import DETERMINANT, TRACE, GainAlgebra
from paroed.formulation.moves.covariance_pool import diagonal_blocks
from paroed.formulation.moves.lazy import kernels
from paroed.operators.base import CovarianceOperator
from paroed.operators.indexing import readings_of
from paroed.parallel import Team


class SweepTable(ABC):
    """The term log det K_SS, or tr(K_SS⁻¹·G_SS), of a layout S with up to `most` sites.

    With P = K_SS⁻¹, W = P·K_S: and d_j = K_jj − K_jS·W_j, adding site j multiplies det K_SS by d_j,
    and swapping sensor i for it by P_ii·d_j + W_ij² (Fedorov, 1972). A trace is the derivative of
    the log-determinant in the direction G. With −H, V and e the derivatives of P, W and d, it gains

        e_j / d_j    and    (P_ii·e_j + 2·W_ij·V_ij − H_ii·d_j) / (P_ii·d_j + W_ij²).

    Adding or removing a reading is one step of the sweep operator (Goodnight, 1979), a change of
    rank one in O(sensors × sites). Subclasses say only where the rows of K and G come from.
    """

    def __init__(self, team: Team, layers: int, sites: int, depth: int, most: int) -> None:
        room = (most + 1) * depth
        self.team, self.depth = team, depth
        self.size = 0  # the number of readings in the layout
        self.first = 0  # the index of this rank's first candidate
        self.table = np.empty((layers, room, sites * depth))
        self.square = np.empty((layers, room, room))
        self.diagonal = np.empty((layers, depth, depth, sites))
        self.gives_ratios = layers == 1 == depth

    def additions(self) -> Floats:
        """Return the gain of adding each local site."""
        if self.depth > 1:
            return kernels.block_moves(self.table, self.square, self.diagonal, 0)[0]
        variances = np.maximum(self.diagonal[0, 0, 0], kernels.TINY)
        return np.log(variances) if self.gives_ratios else self.diagonal[1, 0, 0] / variances

    def swaps(self) -> Floats:
        """Return each swap's gain, or its exponential if `gives_ratios`, (sensors, local sites)."""
        kernel = kernels.single_swaps if self.depth == 1 else kernels.block_moves
        return kernel(self.table, self.square, self.diagonal, self.size // self.depth)

    def removals(self) -> Floats:
        """Return the decrease in the gain from removing each sensor, (sensors,)."""
        blocks = diagonal_blocks(self.square[:, : self.size, : self.size], self.depth)
        if len(blocks) == 1:
            return -DETERMINANT.site_gains(-blocks[0], None)
        return TRACE.site_gains(-blocks[0], blocks[1])

    def add(self, layout: Ints, site: int) -> float:
        """Add `site` to `layout`, and return the change in the gain."""
        rows = self._conditional_rows(layout, site)
        edge = kernels.border(self.table, self.diagonal, self.size, site - self.first)
        self.size += self.depth
        return kernels.insert(self.table, self.square, self.diagonal, rows, self.team.sum(edge))

    def remove(self, layout: Ints, position: int) -> float:
        """Remove the sensor at `position`, move the last there, and return the change in gain."""
        self.size -= self.depth
        size = self.size + self.depth
        return kernels.delete(self.table, self.square, self.diagonal, size, position)

    @abstractmethod
    def _conditional_rows(self, layout: Ints, site: int) -> Floats:
        """Return the rows of `site` given `layout`, (layers, depth, local readings)."""

    def _blocks(self, first: Floats, second: Floats) -> Floats:
        """Return each site's block of firstᵀ·second, for two arrays (any, local readings)."""
        shape = (len(first), self.diagonal.shape[-1], self.depth)
        return np.asarray(np.einsum("kia,kib->abi", first.reshape(shape), second.reshape(shape)))


class CovarianceTable(SweepTable):
    """A term with explicit `matrices`: K, and G for a trace. Every method is collective.

    A reading's noise is raised to the `algebra`'s floor, where it is less.
    """

    def __init__(
        self,
        candidates: Candidates,
        matrices: Sequence[CovarianceOperator],
        most: int,
        algebra: GainAlgebra,
    ) -> None:
        own = np.array([matrix.diagonal() for matrix in matrices])
        super().__init__(candidates.team, len(own), own.shape[1], own.shape[2], most)
        self.matrices, self.first = matrices, candidates.first
        self.ridge = algebra.ridge(np.einsum("iaa->ia", own[0]))
        self.ridged = bool(self.ridge.any())
        own[0] += self.ridge[:, :, None] * np.eye(self.depth)
        self.unconditional = own.transpose(0, 2, 3, 1).copy()

    def reset(self, layout: Ints) -> float:
        """Compute everything afresh for `layout`, and return its gain."""
        size = self.size = len(layout) * self.depth
        self.diagonal[:] = self.unconditional
        if not size:
            return 0.0
        rows = self._rows(layout)
        blocks = self.team.sum(kernels.entries(rows, layout, self.first, self.depth))
        root = inverse_root(blocks[0])
        seen = root @ rows[0]
        weights = np.matmul(root.T, seen, out=self.table[0, :size])
        self.diagonal[0] -= self._blocks(seen, seen)
        precision = root.T @ root
        self.square[0, :size, :size] = -precision
        if len(rows) == 1:
            return float(-2 * np.log(root.diagonal()).sum())
        residual = np.subtract(rows[1], np.matmul(blocks[1], weights, out=seen), out=seen)
        np.matmul(precision, residual, out=self.table[1, :size])
        self.diagonal[1] -= self._blocks(weights, residual) + self._blocks(rows[1], weights)
        inner = root @ blocks[1] @ root.T
        self.square[1, :size, :size] = root.T @ inner @ root
        return float(inner.trace())

    def _conditional_rows(self, layout: Ints, site: int) -> Floats:
        rows = self._rows(np.array([site]))
        cross = kernels.entries(rows, layout, self.first, self.depth)
        kernels.condition(self.table, rows, self.team.sum(cross))
        return rows

    def _rows(self, sites: Ints) -> Floats:
        rows = np.array([matrix.columns(sites) for matrix in self.matrices])
        if self.ridged:
            local = readings_of(sites - self.first, self.depth)
            (mine,) = ((local >= 0) & (local < rows.shape[2])).nonzero()
            rows[0, mine, local[mine]] += self.ridge.ravel()[local[mine]]
        return rows


class RowTable(SweepTable):
    """A term for rows Z of unit noise, on one rank: K = Z·Σ·Zᵀ + I given the layout.

    It needs no prior, since it keeps the posterior covariance Σ of the unknowns and not K itself.

    Attributes:
        growth: The largest factor by which one update has changed a variance since the last reset.
    """

    def __init__(self, layers: int, sites: int, depth: int, most: int) -> None:
        super().__init__(Team(), layers, sites, depth, most)
        self.growth = 1.0

    def reset(self, layout: Ints, rows: Floats, covariance: Floats, goal: Floats | None) -> None:
        """Start from Σ, the `covariance` given `layout`. A trace is tr(`goal`·Σ).

        `rows` is Z, (readings, rank), and the two matrices are (rank, rank).
        """
        size = self.size = len(layout) * self.depth
        self.rows, self.covariance, self.goal, self.growth = rows, covariance, goal, 1.0
        self.columns, own = rows.T.copy(), readings_of(layout, self.depth)
        for layer, matrix in enumerate([covariance] if goal is None else [covariance, goal]):
            image = matrix @ self.columns
            np.matmul(rows[own], image, out=self.table[layer, :size])
            self.square[layer, :size, :size] = self.table[layer][:size, own]
            self.diagonal[layer] = self._blocks(self.columns, image)
        self.square[0, :size, :size] -= np.eye(size)
        self.diagonal[0] += np.eye(self.depth)[:, :, None]
        # A sensor's own readings are known exactly.
        self.table[:, :size, own], self.diagonal[..., layout] = 0, 0
        self.table[0, np.arange(size), own] = 1

    def add(self, layout: Ints, site: int) -> float:
        """See `SweepTable.add`."""
        gain = super().add(layout, site)
        self._update(site, 1.0)
        return gain

    def remove(self, layout: Ints, position: int) -> float:
        """See `SweepTable.remove`."""
        self._update(layout[position], -1.0)
        return super().remove(layout, position)

    def _update(self, site: int, sign: float) -> None:
        rows = self.rows[site * self.depth : (site + 1) * self.depth]
        self.growth = max(self.growth, kernels.update_covariance(self.covariance, rows, sign))

    def _conditional_rows(self, layout: Ints, site: int) -> Floats:
        goal = self.covariance[:0] if self.goal is None else self.goal
        return kernels.posterior_rows(self.columns, self.covariance, goal, layout, site, self.depth)


def inverse_root(matrix: Floats) -> Floats:
    """Return the inverse of the lower Cholesky factor, adding a small ridge if one is needed."""
    if not len(matrix):
        return matrix
    lower, failed = lapack.dpotrf(matrix, lower=True)
    for ridge in np.logspace(-12, 0, 7) if failed else ():
        lower, failed = lapack.dpotrf(matrix + np.diag(ridge * matrix.diagonal()), lower=True)
        if not failed:
            break
    return np.asarray(lapack.dtrtri(lower, lower=True)[0])
