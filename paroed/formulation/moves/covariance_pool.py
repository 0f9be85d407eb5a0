"""Candidate sites with their covariances."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from paroed.arrays import Bools, Floats, Ints
from paroed.constraints import Constraints
from paroed.constraints.candidates import Candidates
from paroed.constraints.packing import keep_spaced
from paroed.formulation.covariances.objective import Objective
from paroed.operators.base import CovarianceOperator
from paroed.operators.indexing import readings_of


@dataclass(frozen=True)
class CovarianceCandidates(Candidates):
    """Candidates with their covariances.

    Attributes:
        matrices: For each scenario, K and the criterion's matrix G or R, with None for R = I.
    """

    objective: Objective
    matrices: Sequence[tuple[CovarianceOperator, CovarianceOperator | None]]

    @classmethod
    def of(
        cls, objective: Objective, constraints: Constraints, marks: Bools | None = None
    ) -> CovarianceCandidates:
        """Return all sites, or the pool of the marked ones with their whole matrices.

        Where the objective is conditioned on the required sites, those are not candidates.
        """
        held = constraints.required if len(objective.held) else None
        pairs = [(one.readings, None if one.plain else one.judged) for one in objective.covariances]
        if marks is None:
            sites = Candidates.everywhere(constraints)
            if held is not None:
                sites = replace(
                    sites,
                    free=keep_spaced(constraints, sites.free.copy(), held),
                    required=np.zeros_like(held),
                    bounds=sites.bounds - constraints.usage(held),
                )
        else:
            sites = Candidates.pool(constraints, marks if held is None else marks & ~held, held)

            def whole(matrix: CovarianceOperator) -> CovarianceOperator:
                return Block(matrix.block(sites.numbers), objective.depth)

            pairs = [(whole(readings), judged and whole(judged)) for readings, judged in pairs]
        return cls(**vars(sites), objective=objective, matrices=pairs)


class Block(CovarianceOperator):
    """The covariance matrix `values` of a pool, stored densely on every rank."""

    def __init__(self, values: Floats, depth: int) -> None:
        self.values, self.depth = values, depth

    def diagonal(self) -> Floats:
        """See `CovarianceOperator.diagonal`."""
        return diagonal_blocks(self.values, self.depth)

    def columns(self, sites: Ints) -> Floats:
        """See `CovarianceOperator.columns`."""
        return self.values.take(readings_of(sites, self.depth), axis=0)

    def block(self, sites: Ints) -> Floats:
        """See `CovarianceOperator.block`."""
        return self.values[np.ix_(*[readings_of(sites, self.depth)] * 2)]

    def column_cost(self) -> float:
        """See `CovarianceOperator.column_cost`."""
        return 0.0

    def block_cost(self, sites: int) -> float:
        """See `CovarianceOperator.block_cost`."""
        return 0.0


def diagonal_blocks(matrices: Floats, depth: int) -> Floats:
    """Return each site's own block, (..., sites, depth, depth), of (..., readings, readings)."""
    shape = (*matrices.shape[:-2], *(matrices.shape[-1] // depth, depth) * 2)
    return np.asarray(np.einsum("...iaib->...iab", matrices.reshape(shape)))
