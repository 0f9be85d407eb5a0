"""The sites that a search may choose among: all of them across ranks, or a pool on each rank."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from paroed.arrays import Bools, Floats, Ints, numbers_of
from paroed.constraints.linear import Constraints
from paroed.parallel import Team


@dataclass(frozen=True)
class Candidates:
    """Candidate sites with their constraints. A "place" is an index among all the candidates.

    Attributes:
        first: The place of this rank's first candidate.
        numbers: The local candidates' numbers among all sites, ascending.
        free: Marks the local candidates that may be chosen or dropped.
        required: Marks the local candidates that every layout contains.
        columns: The candidates' entries in the constraints' rows, (rows, local candidates).
        bounds: The rows' bounds, including their tolerance, (rows,).
        counted: Whether the budget is a count of sensors.
        points: The positions, (local candidates, dimension), if there is a `spacing`.
        copies: How many consecutive numbers are repeats of one site.
    """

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

    @staticmethod
    def everywhere(constraints: Constraints) -> Candidates:
        """Return all sites, split across ranks."""
        share, spacing = constraints.share, constraints.spacing
        return Candidates(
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
        )

    @staticmethod
    def pool(constraints: Constraints, marks: Bools, held: Bools | None = None) -> Candidates:
        """Gather the marked sites on every rank, and subtract what `held` sensors use."""
        team, sites = constraints.team, np.flatnonzero(marks)
        used = 0.0 if held is None else constraints.usage(held)
        return Candidates(
            Team(),
            0,
            team.join(sites + constraints.share.start),
            team.join(constraints.reachable[sites]),
            team.join(constraints.required[sites]),
            np.ascontiguousarray(team.join(constraints.columns(sites).T).T),
            constraints.bounds + constraints.tolerance - used,
            constraints.counted,
            constraints.positions(sites) if constraints.spacing else None,
            constraints.spacing,
            constraints.copies,
        )

    @cached_property
    def total(self) -> int:
        """The number of candidates on all ranks. The first access is collective."""
        return int(self.team.sum(len(self.numbers)))

    @cached_property
    def most_sensors(self) -> int:
        """The most sensors that fit within the budget. The first access is collective."""
        allowed, budget = self.free | self.required, self.bounds[0]
        if self.counted:
            return min(int(budget), int(self.team.sum(np.count_nonzero(allowed))))
        costs = np.sort(self.columns[0, allowed])
        cheapest = np.sort(self.team.join(costs[np.cumsum(costs) <= budget]))
        return int(np.count_nonzero(np.cumsum(cheapest) <= budget * (1 + 1e-12)))

    @cached_property
    def by_site(self) -> Floats:
        """`columns` with each candidate's entries together, (local candidates, rows)."""
        return np.ascontiguousarray(self.columns.T)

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
        """Mark the local candidates too close to the one at `place`, except its own copies."""
        assert self.points is not None
        point, number = (self.gather(a, np.array([place]))[0] for a in (self.points, self.numbers))
        close = np.square(self.points - point).sum(axis=1) < self.spacing**2
        return np.asarray(close & (self.numbers // self.copies != number // self.copies))
