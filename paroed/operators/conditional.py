"""Covariances given the readings of some sites: Schur complements, and their derivatives."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack

from paroed.arrays import Floats, Ints, blocks
from paroed.operators.base import CovarianceOperator
from paroed.operators.indexing import flat, gather, locate, readings_of
from paroed.parallel import Team, memory
from paroed.stopping import check_stop

BATCH = 1 << 22
"""The most numbers in one batch of columns, which bounds the temporary memory."""


class Elimination:
    """Conditioning on the readings R of `sites`, by block Gaussian elimination.

    `matrices` has the readings' covariance K, and optionally a direction G in which to
    differentiate. With K_RR = L·Lᵀ, S = K_:R·L⁻ᵀ and T = G_:R·L⁻ᵀ − S·L⁻¹·G_RR·L⁻ᵀ/2, the Schur
    complement of K is K − S·Sᵀ, and its derivative in the direction G is G − S·Tᵀ − T·Sᵀ.

    To guard against round-off, each diagonal entry k of K_RR is raised by max(`floor`·k − ½, 0).
    Every method is collective.

    Attributes:
        inverse_root: L⁻¹.
        gain: log det K_RR, or tr(K_RR⁻¹·G_RR) if there is a direction.
        largest: The largest diagonal entry of each matrix at `sites`.

    Raises:
        LinAlgError: If K_RR is singular to round-off.
    """

    def __init__(
        self,
        team: Team,
        count: int,
        matrices: Sequence[CovarianceOperator],
        sites: Ints,
        floor: float = 0.0,
    ) -> None:
        self.team, self.count, self.matrices, self.sites = team, count, matrices, sites
        self.share, self.depth = team.share(count), matrices[0].depth
        self.size = len(sites) * self.depth
        memory.require(team, 48.0 * self.size**2, f"the covariance of {self.size:,} readings")
        own = [matrix.block(sites) for matrix in matrices]
        self.largest = [float(block.diagonal().max()) for block in own]
        own[0].flat[:: self.size + 1] += np.maximum(floor * own[0].diagonal() - 0.5, 0)
        root, failed = team.on_root(lambda: lapack.dpotrf(own[0], lower=True))
        if failed:
            raise np.linalg.LinAlgError("the readings' covariance is singular to round-off")
        self.inverse_root: Floats = lapack.dtrtri(root, lower=True)[0]
        self.gain = 2 * float(np.log(root.diagonal()).sum())
        if len(own) == 2:
            self._inner = self._whiten(self._whiten(own[1]).T)
            self.gain = team.broadcast(float(self._inner.trace()))

    @cached_property
    def factors(self) -> list[Floats]:
        """S, and T if G is present, each (local sites, depth, readings eliminated)."""
        width = len(self.share) * self.depth
        memory.require(self.team, 32.0 * width * self.size, "conditioning on design.required")
        columns = np.empty((len(self.matrices), width, self.size))
        for part in self.batches():
            if part.start:  # one batch is brief, and is always finished
                check_stop("conditioning on the required sites", self.team)
            own = slice(part.start * self.depth, part.stop * self.depth)
            for layer, matrix in zip(columns, self.matrices, strict=True):
                layer[:, own] = matrix.columns(self.sites[part]).T
        return [one.reshape(-1, self.depth, self.size) for one in self._factors_from(list(columns))]

    @property
    def cost(self) -> float:
        """The operations that `factors` take."""
        products = 2.0 * len(self.matrices) * self.size**2 * self.count * self.depth
        return products + len(self.sites) * sum(one.column_cost() for one in self.matrices)

    @property
    def stored(self) -> bool:
        """Whether `factors` have been computed."""
        return "factors" in vars(self)

    def batches(self) -> list[slice]:
        """Cut the eliminated sites into batches whose columns are of a moderate size."""
        step = max(BATCH // (self.count * self.depth**2), 1)
        return [
            slice(at, min(at + step, len(self.sites))) for at in range(0, len(self.sites), step)
        ]

    def at(self, sites: Ints) -> list[Floats]:
        """Return to all ranks the rows of `factors` at `sites`, (readings, readings eliminated)."""
        return [flat(gather(self.team, self.share, sites, one.__getitem__)) for one in self.factors]

    def block(self, layer: int, sites: Ints) -> Floats:
        """Return the block at `sites` of the Schur complement (`layer` 0) or its derivative (1).

        This needs no pass over all sites.
        """
        if self.stored:
            block, factors = self.matrices[layer].block(sites), self.at(sites)
        else:
            joined, places = np.unique(np.append(self.sites, sites), return_inverse=True)
            given, own = np.split(readings_of(places, self.depth), [self.size])
            whole = [matrix.block(joined) for matrix in self.matrices[: layer + 1]]
            block = whole[layer][np.ix_(own, own)]
            factors = self._factors_from([one[np.ix_(own, given)] for one in whole])
        product = factors[0] @ factors[layer].T
        block -= product + product.T if layer else product
        return block

    def _whiten(self, columns: Floats) -> Floats:
        """Return `columns`·L⁻ᵀ."""
        if not columns.size:
            return columns
        return np.asarray(blas.dtrmm(1.0, self.inverse_root, columns.T, lower=True).T)

    def _factors_from(self, columns: list[Floats]) -> list[Floats]:
        factors = [self._whiten(one) for one in columns]
        if len(factors) == 2:
            factors[1] -= factors[0] @ (self._inner / 2)
        return factors


class Conditional(CovarianceOperator):
    """The Schur complement of an `elimination` (`layer` 0), or its derivative (`layer` 1).

    Both are zero at the eliminated sites. There, `diagonal` returns identity blocks for layer 0, so
    that they can be inverted.
    """

    def __init__(self, elimination: Elimination, layer: int) -> None:
        super().__init__(elimination.team, elimination.count, elimination.depth)
        self.elimination, self.layer, self.base = elimination, layer, elimination.matrices[layer]

    def diagonal(self) -> Floats:
        """See `CovarianceOperator.diagonal`."""
        return self._diagonal.copy()

    def columns(self, sites: Ints) -> Floats:
        """See `CovarianceOperator.columns`."""
        columns, own = self.base.columns(sites), self.elimination.at(sites)
        for layer in range(self.layer + 1):
            columns -= own[self.layer - layer] @ flat(self.elimination.factors[layer]).T
        return columns

    def block(self, sites: Ints) -> Floats:
        """See `CovarianceOperator.block`."""
        return self.elimination.block(self.layer, sites)

    def column_cost(self) -> float:
        """See `CovarianceOperator.column_cost`."""
        products = (self.layer + 1) * self.size * self.elimination.size * (6.0 + 2 * self.depth)
        return self.base.column_cost() + products

    def block_cost(self, sites: int) -> float:
        """See `CovarianceOperator.block_cost`."""
        products = (self.layer + 1) * (sites * self.depth) ** 2 * self.elimination.size
        return self.base.block_cost(sites) + products

    @cached_property
    def _diagonal(self) -> Floats:
        factors, diagonal = self.elimination.factors, self.base.diagonal()
        for part in blocks(len(diagonal), self.depth * self.elimination.size):
            product = factors[0][part] @ factors[self.layer][part].mT
            diagonal[part] -= product + product.mT if self.layer else product
        eliminated = locate(self.share, self.elimination.sites)[1]
        diagonal[eliminated] = np.eye(self.depth) * (1 - self.layer)
        return diagonal
