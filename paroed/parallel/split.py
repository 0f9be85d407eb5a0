"""A long vector cut into consecutive parts of any lengths, one for each rank."""

from collections.abc import Sequence
from itertools import accumulate, pairwise

import numpy as np

from paroed.arrays import Floats
from paroed.parallel.team import Team


class Split:
    """Parts of these `lengths`, in the order of the ranks.

    Attributes:
        size: The length of the whole.
        own: This rank's entries.
    """

    def __init__(self, team: Team, lengths: Sequence[int]) -> None:
        self.team, self.lengths, self.size = team, tuple(lengths), sum(lengths)
        self.parts = [range(*ends) for ends in pairwise([0, *accumulate(lengths)])]
        self.own = self.parts[team.rank]

    @classmethod
    def even(cls, team: Team, size: int) -> "Split":
        """Return the parts that `team.share` gives."""
        return cls(team, [len(team.share(size, rank)) for rank in range(team.size)])

    def part_of(self, whole: Floats) -> Floats:
        """Return this rank's entries of the last axis."""
        return whole[..., self.own.start : self.own.stop]

    def moved(self, values: Floats, target: "Split") -> Floats:
        """Return `values`, whose last axis is split in this way, split as `target`. Collective."""
        if self.lengths == target.lengths:
            return values
        result = np.empty((*values.shape[:-1], len(target.own)))
        for sender, held in enumerate(self.parts):
            for receiver, wanted in enumerate(target.parts):
                start, stop = max(held.start, wanted.start), min(held.stop, wanted.stop)
                if start < stop:
                    piece = values[..., start - held.start : stop - held.start]
                    piece = piece if sender == receiver else self.team.broadcast(piece, sender)
                    if receiver == self.team.rank:
                        result[..., start - wanted.start : stop - wanted.start] = piece
        return result
