"""The sites that a search may choose among: all of them across ranks, or a pool on each rank."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from paroed.arrays import Bools, Floats, Ints, numbers_of
from paroed.constraints import Constraints
from paroed.formulation.covariances.objective import Objective
from paroed.operators.base import SiteMatrix
from paroed.parallel import Team


@dataclass(frozen=True)
class Candidates:
    """Sites with their covariances and constraints. A layout lists their places among them.

    Attributes:
        first: The place of this rank's first candidate.
        numbers: The local candidates' numbers among all sites.
        free: Which of them may be chosen or dropped.
        columns: Their entries in the constraints' rows, (rows, local candidates).
        bounds: Those rows' bounds, with their tolerance.
        points: Their positions, (local candidates, dimension), if there is a `spacing`.
        copies: How many consecutive numbers are repeats of one site.
        matrices: For each scenario, K and what is judged; None for R = I.
    """

    objective: Objective
    team: Team
    first: int
    numbers: Ints
    free: Bools
    required: Bools
    columns: Floats
    bounds: Floats
    counted: bool
    points: Floats | None
    spacing: float
    copies: int
    matrices: Sequence[tuple[SiteMatrix, SiteMatrix | None]]

    @classmethod
    def of(cls, objective: Objective, constraints: Constraints) -> Candidates:
        """Return all sites, split across ranks."""
        share, spacing = constraints.share, constraints.spacing
        return cls(
            objective,
            constraints.team,
            share.start,
            numbers_of(share),
            constraints.reachable,
            constraints.required,
            constraints.columns(slice(None)),
            constraints.bounds + constraints.tolerance,
            constraints.counted,
            constraints.local_positions(np.arange(len(share))) if spacing else None,
            spacing,
            constraints.copies,
            [(one.readings, None if one.plain else one.judged) for one in objective.covariances],
        )

    @cached_property
    def total(self) -> int:
        """The candidates of all ranks. Every rank must ask first at the same time."""
        return int(self.team.sum(len(self.numbers)))

    @property
    def plain(self) -> bool:
        """Whether the constraints' only row is a count of sensors."""
        return self.counted and len(self.bounds) == 1

    def places(self, marks: Bools) -> Ints:
        """Return to every rank the places of the marked local candidates."""
        return self.team.join(np.flatnonzero(marks) + self.first)

    def marks(self, places: Ints) -> Bools:
        """Mark the local candidates among `places`."""
        marks, local = np.zeros(len(self.numbers), bool), places - self.first
        marks[local[(local >= 0) & (local < len(marks))]] = True
        return marks

    def gather(self, values: np.ndarray, places: Ints) -> np.ndarray:
        """Return to every rank the rows of local `values` at `places`."""
        if self.team.size == 1:
            return values[places]
        local = places - self.first
        mine = (local >= 0) & (local < len(self.numbers))
        found = np.zeros((len(places), *values.shape[1:]), np.result_type(values, int))
        found[mine] = values[local[mine]]
        return np.asarray(self.team.sum(found), values.dtype)

    def near(self, place: int) -> Bools:
        """Mark the local candidates too close to the one at `place`, but for its copies."""
        assert self.points is not None
        point, number = (self.gather(a, np.array([place]))[0] for a in (self.points, self.numbers))
        close = np.square(self.points - point).sum(axis=1) < self.spacing**2
        return np.asarray(close & (self.numbers // self.copies != number // self.copies))

    def pool_cost(self, sites: int) -> float:
        """Estimate the operations for a `pool` of this many sites."""
        return sum(one.block_cost(sites) for pair in self.matrices for one in pair if one)

    def pool(self, places: Ints) -> Candidates:
        """Give every rank the candidates at ascending `places`, with their whole matrices."""

        def whole(matrix: SiteMatrix) -> Block:
            return Block(matrix.block(places), self.objective.depth)

        return Candidates(
            self.objective,
            Team(),
            0,
            self.gather(self.numbers, places),
            self.gather(self.free, places),
            self.gather(self.required, places),
            self.gather(self.columns.T, places).T,
            self.bounds,
            self.counted,
            None if self.points is None else self.gather(self.points, places),
            self.spacing,
            self.copies,
            [(whole(readings), judged and whole(judged)) for readings, judged in self.matrices],
        )


class Block(SiteMatrix):
    """A pool's matrix `values`, held whole."""

    def __init__(self, values: Floats, depth: int) -> None:
        self.values, self.depth = values, depth

    def diagonal(self) -> Floats:
        """See `SiteMatrix.diagonal`."""
        return diagonal_blocks(self.values, self.depth)

    def columns(self, sites: Ints) -> Floats:
        """See `SiteMatrix.columns`."""
        return self.values[readings_of(sites, self.depth)]

    def block(self, sites: Ints) -> Floats:
        """See `SiteMatrix.block`."""
        return self.values[np.ix_(*[readings_of(sites, self.depth)] * 2)]

    def column_cost(self) -> float:
        """See `SiteMatrix.column_cost`."""
        return 0.0

    def block_cost(self, sites: int) -> float:
        """See `SiteMatrix.block_cost`."""
        return 0.0


def readings_of(sites: Ints, depth: int) -> Ints:
    """Return the numbers of the readings of `sites`."""
    return sites if depth == 1 else (sites[:, None] * depth + np.arange(depth)).ravel()


def diagonal_blocks(matrices: Floats, depth: int) -> Floats:
    """Return each site's own block, (..., sites, depth, depth), of (..., readings, readings)."""
    shape = (*matrices.shape[:-2], *(matrices.shape[-1] // depth, depth) * 2)
    return np.asarray(np.einsum("...iaib->...iab", matrices.reshape(shape)))
