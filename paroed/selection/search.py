"""The search for a layout: large-neighbourhood search (Shaw, 1998), also called iterated greedy.

One iteration removes some sensors, adds one site at random, refills the layout greedily, and swaps
sensors for other sites until no swap helps. Some iterations then go on by tabu search (Glover,
1989). The problem enters only through `Moves`, and the constraints only through a `Mask`.
"""

from collections.abc import Callable

import numpy as np

from paroed.arrays import Floats, Ints
from paroed.constraints.candidates import Candidates
from paroed.constraints.mask import Mask
from paroed.formulation.moves.base import Moves

TABU_CHANCE = 0.3
"""The share of iterations that go on by tabu search, which crosses ridges between local optima."""

TABU_STEPS = 2
"""Tabu search ends after this many swaps for each sensor that find no better layout."""

TABU_TENURE = np.array([0.4, 0.1])
"""How long a swap may not be undone, at most, in swaps for each sensor.

The first number is for the site that left the layout, and the second for the site that entered.
"""


class Search:
    """Improves a layout among `candidates` by local search, until `stop` returns true.

    `moves` holds the current layout, and computes how much each addition or swap would lower its
    loss. `mask` tells which of them the constraints forbid. Losses within `tie` count as equal, and
    of moves that tie the first is made, so that round-off decides nothing. `fill` and `exchange`
    are collective. `explore` runs on one rank, so its candidates must be a pool.
    """

    def __init__(
        self, candidates: Candidates, moves: Moves, tie: float, stop: Callable[[], bool]
    ) -> None:
        self.candidates, self.moves, self.mask = candidates, moves, Mask(candidates)
        self.team, self.tie, self.stop = candidates.team, tie, stop
        self.costs = np.maximum(candidates.columns[0], 1e-9 * candidates.bounds[0] or 1.0)

    def start(self, layout: Ints, partial: bool = False) -> None:
        """Start from `layout`, which is `partial` if `fill` is about to add to it."""
        self.moves.reset(layout, partial)
        self.mask.reset(layout)

    def fill(self, power: float = 1.0, enough: float = -np.inf) -> None:
        """Greedily add the site with the largest gain / cost**`power`, while any site fits.

        It ends early once the loss is at most `enough`.
        """
        while (barred := self.mask.additions()) is not None and not self.stop():
            if enough > -np.inf and self.team.broadcast(self.moves.loss <= enough):
                return
            gains = self.moves.additions(barred)
            if not self.candidates.counted:
                gains /= self.costs**power
            if (best := self._best_move(gains[None], -np.inf)) is None:
                return
            self._add(best[1])

    def exchange(self, work: float) -> None:
        """Make the best swap repeatedly, until no swap helps or `work` operations are spent."""
        moves, before, limit = self.moves, np.inf, self.moves.work + work
        while len(moves.layout):
            # The loss must really fall between two checks, so round-off cannot cause a cycle.
            moves.refresh()
            if self.team.broadcast(before < np.inf and not moves.loss < before - self.tie):
                return
            before = min(moves.loss, 1e300)
            for _ in range(len(moves.layout) + 20):
                if moves.work >= limit or self.stop():
                    return
                best = self._best_move(moves.swaps(self.mask.swaps(moves.layout)), self.tie)
                if best is None:
                    return
                self._swap(*best)

    def explore(
        self, layout: Ints, random: np.random.Generator, work: float, patience: float
    ) -> tuple[Ints, int]:
        """Run one chain of large-neighbourhood search from `layout`.

        The chain ends after `work` operations, or after `patience` iterations without improvement.
        Returns its best layout, and the number of iterations since the last improvement.
        """
        moves, idle = self.moves, 0
        moves.work = 0.0
        self.start(layout)
        self.exchange(work)
        best_loss, layout, couplings = moves.loss, moves.layout, moves.couplings()
        while moves.work < work and idle < patience and not self.stop():
            idle += 1
            self.start(_remove_some(layout, couplings, random), partial=True)
            if (barred := self.mask.additions()) is not None:
                self._add(int(random.choice(np.flatnonzero(~barred))))
            # A low power trades several cheap sensors for an expensive one.
            self.fill(power=random.random())
            if not self.mask.feasible:
                continue
            self.exchange(work - moves.work)
            if random.random() < TABU_CHANCE:
                self._tabu_search(random, work)
            if moves.loss < best_loss - self.tie:
                moves.reset(moves.layout)  # recompute, in case the improvement is only round-off
            if moves.loss <= best_loss + self.tie:
                idle = 0 if moves.loss < best_loss - self.tie else idle
                best_loss = min(best_loss, moves.loss)
                layout, couplings = moves.layout, moves.couplings()
        return layout, idle

    def _tabu_search(self, random: np.random.Generator, limit: float) -> None:
        """Make the best swap that undoes no recent one, even if it raises the loss, and repeat.

        The search ends on the best layout that it visited.
        """
        moves, sensors = self.moves, len(self.moves.layout)
        best_loss, layout = moves.loss, moves.layout
        step, last = 0, TABU_STEPS * sensors
        fixed_until = np.zeros(self.candidates.total, int)
        while (step := step + 1) <= last and moves.work < limit and not self.stop():
            fixed = fixed_until > step
            barred = self.mask.swaps(moves.layout) | fixed | fixed[moves.layout, None]
            if (swap := self._best_move(moves.swaps(barred), -np.inf)) is None:
                break
            tenures = step + 2 + sensors * TABU_TENURE * random.random(2)
            fixed_until[moves.layout[swap[0]]], fixed_until[swap[1]] = tenures
            self._swap(*swap)
            if moves.loss < best_loss - self.tie:
                best_loss, layout = moves.loss, moves.layout
                last = step + TABU_STEPS * sensors
        self.start(layout)

    def _best_move(self, gains: Floats, threshold: float) -> tuple[int, int] | None:
        """Return the row and the candidate of the largest of `gains`, if it exceeds `threshold`.

        `gains` is (rows, local candidates). Of the gains that tie, the first on any rank wins.
        """
        team, flat, total = self.team, gains.ravel(), self.candidates.total
        at = flat.argmax() if len(flat) else 0
        top = team.max(flat[at] if len(flat) else -np.inf)
        if not top > threshold:
            return None
        tied = flat[: at + 1] >= top - 1e-7 * abs(top) - self.tie / 4
        key = len(gains) * total  # beyond every move, for a rank that has none of the best
        if len(flat) and tied[at]:
            row, local = divmod(int(tied.argmax()), gains.shape[1])
            key = row * total + self.candidates.first + local
        return divmod(int(team.min(key)), total)

    def _add(self, site: int) -> None:
        self.moves.add(site)
        self.mask.change(site, 1)

    def _swap(self, position: int, site: int) -> None:
        """Replace the sensor at `position` by `site`, and spend any budget that this frees."""
        self._add(site)  # first, so that the layout is not singular in between
        self.mask.change(int(self.moves.layout[position]), -1)
        self.moves.remove(position)
        self.fill()


def _remove_some(layout: Ints, couplings: Floats, random: np.random.Generator) -> Ints:
    """Return `layout` without some sensors: usually a few, and occasionally many.

    Half of the time they are drawn at random. Otherwise they are those that interact most with one
    random sensor, according to `couplings`, (sensors, sensors).
    """
    count = 1 + int(len(layout) * random.random() ** 2)
    order = random.permutation(len(layout))
    if len(layout) and random.random() < 0.5:
        order = np.argsort(-couplings[order[0]].astype(np.float32), kind="stable")
    return layout[order[count:]]
