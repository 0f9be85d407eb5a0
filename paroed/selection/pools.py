"""Pools: subsets of the sites that every rank holds in full, so that a search needs no messages."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from paroed.arrays import Bools, Floats, Ints
from paroed.constraints import Constraints
from paroed.constraints.candidates import Candidates
from paroed.formulation.moves.base import Moves
from paroed.parallel.select import sample


@dataclass(frozen=True)
class Pool:
    """A subset of the sites, with what a search needs to move sensors among them.

    Attributes:
        constraints: The constraints of the whole problem.
        candidates: The pool's sites. A "place" is an index into them.
        moves: Computes the gains of additions and swaps among them.
        held: Marks the local sites whose sensors stay fixed during the search.
        complete: Whether the pool has every site at which a better layout could differ.
        cost: The operations for making another pool of this size.
    """

    constraints: Constraints
    candidates: Candidates
    moves: Moves
    held: Bools
    complete: bool
    cost: float

    def holds(self, chosen: Bools) -> bool:
        """Tell whether `chosen` differs from the held sensors only within the pool. Collective."""
        outside = (chosen != self.held) & ~marks_of(self.constraints, self.candidates.numbers)
        return not self.constraints.team.any(outside.any())

    def places(self, chosen: Bools) -> Ints:
        """Return the places of the `chosen` local sites that are not held. Collective."""
        sites = sites_of(self.constraints, chosen & ~self.held)
        return np.searchsorted(self.candidates.numbers, sites)

    def marks(self, places: Ints) -> Bools:
        """Mark the local sites that are held, or are at `places` in the pool."""
        return self.held | marks_of(self.constraints, self.candidates.numbers[places])


class PoolSource(ABC):
    """Makes pools for the search, from a problem's rows or from its covariances."""

    @abstractmethod
    def around(self, chosen: Bools, turn: int) -> Pool | None:
        """Return a pool in which to improve the layout `chosen`, if one is affordable. Collective.

        Where no pool can be complete, each value of `turn` gives a different sample of the sites.
        """


def marks_of(constraints: Constraints, sites: Ints) -> Bools:
    """Mark the local sites among `sites`, which are numbers out of all sites."""
    marks = np.zeros(constraints.count, bool)
    marks[constraints.team.own(sites, constraints.total)] = True
    return marks


def sites_of(constraints: Constraints, marks: Bools) -> Ints:
    """Return to every rank the numbers of all ranks' marked sites."""
    return constraints.team.join(np.flatnonzero(marks) + constraints.share.start)


def count_of(constraints: Constraints, marks: Bools) -> int:
    """Count the marked sites of all ranks."""
    return int(constraints.team.sum(np.count_nonzero(marks)))


def sampled(constraints: Constraints, importance: Floats, count: int, seed: int) -> Bools:
    """Mark about `count` sites of all ranks, drawn in proportion to their local `importance`."""
    marks = np.zeros(constraints.count, bool)
    marks[sample(constraints.team, importance, max(count, 1), seed, exact=True)[0]] = True
    return marks
