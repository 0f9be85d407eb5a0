"""Greedy additions by an incremental Cholesky factorisation, at a third of the cost of sweeps."""

import numpy as np

from paroed.arrays import Floats, Ints
from paroed.formulation.moves.closed_form import CovarianceMoves
from paroed.formulation.moves.lazy import kernels
from paroed.formulation.moves.tables import CovarianceTable, inverse_root


class CholeskyTable(CovarianceTable):
    """A term that supports only additions. Its `table` holds the factors of an `Elimination`.

    Adding a site reads those rows once, and changes none of them.
    """

    def reset(self, layout: Ints) -> float:
        """See `CovarianceTable.reset`."""
        self.size, self.diagonal[:] = 0, self.unconditional
        return self._extend(layout) if len(layout) else 0.0

    def add(self, layout: Ints, site: int) -> float:
        """See `SweepTable.add`."""
        return self._extend(np.array([site]))

    def _extend(self, sites: Ints) -> float:
        """Append the Cholesky rows of `sites`, and return the increase in the gain."""
        rows, known = self._rows(sites), self.table[:, : self.size]
        if self.size:
            own = np.array([self._entries(layer[None], sites)[0].T for layer in known])
            rows -= (own.reshape(-1, self.size) @ known[0]).reshape(rows.shape)
            if len(rows) == 2:
                rows[1] -= own[0] @ known[1]
        pivots = self._entries(rows, sites)
        root, new = inverse_root(pivots[0]), self.table[:, self.size : self.size + len(pivots[0])]
        self.size += len(root)
        np.matmul(root, rows, out=new)
        self.diagonal[0] -= self._blocks(new[0], new[0])
        if len(rows) == 1:
            return float(-2 * np.log(np.abs(root.diagonal())).sum())
        inner = root @ pivots[1] @ root.T
        new[1] -= inner / 2 @ new[0]
        change = self._blocks(new[0], new[1])
        self.diagonal[1] -= change + change.swapaxes(0, 1)
        return float(inner.trace())

    def _entries(self, rows: Floats, sites: Ints) -> Floats:
        return np.asarray(self.team.sum(kernels.entries(rows, sites, self.first, self.depth)))


class GrowingMoves(CovarianceMoves):
    """Moves for greedy choice: `reset`, `additions` and `add`, but no swap and no removal."""

    table_kind = CholeskyTable
