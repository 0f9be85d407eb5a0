"""A layout that improves one site at a time: greedy additions, exchange and annealing."""

from collections.abc import Callable

import numpy as np

from paroed.arrays import Floats, Ints
from paroed.formulation.covariances.objective import TIE
from paroed.parallel import memory
from paroed.selection.candidates import Candidates
from paroed.selection.search.conditioning import Conditioning, Residual

CALL = 5e6
"""What the interpreter costs in one move, in operations."""

STREAM = 12.0
"""What reading one number of the layout's columns costs, in operations."""

LEVEL = 1e-3
"""The worst scenario alone would leave most moves tied, so this share of the mean counts too."""

HOT, COLD = (0.05, 0.1, 0.02), 0.003
"""Annealing starts at one of these shares of the worth of a typical sensor, and ends at that."""


def most_sensors(candidates: Candidates) -> int:
    """Return the most sensors that a layout within the budget can have."""
    team, allowed = candidates.team, candidates.free | candidates.required
    budget = candidates.bounds[0]
    if candidates.counted:
        return min(int(budget), int(team.sum(np.count_nonzero(allowed))))
    costs = np.sort(candidates.columns[0, allowed])
    cheapest = np.sort(team.join(costs[np.cumsum(costs) <= budget]))
    return int(np.count_nonzero(np.cumsum(cheapest) <= budget * (1 + 1e-12)))


def move_cost(candidates: Candidates, sensors: int) -> float:
    """Estimate the operations for taking one of `sensors` out and putting one in."""
    depth, pairs = candidates.objective.depth, candidates.matrices
    algebra = candidates.total * (STREAM * 3 * sensors * depth**2 + 400 + 1e4 * (depth - 1))
    fetching = sum(one.column_cost() for pair in pairs for one in pair if one)
    return len(pairs) * (CALL + algebra + (sensors * depth) ** 3 / 2) + fetching


class Search:
    """A layout among `candidates`, from a feasible `start`. Every method is collective.

    Attributes:
        layout: The places of its sites, in no order.
        turns: The same, in the order in which a sweep tries them.
    """

    def __init__(self, candidates: Candidates, start: Ints) -> None:
        self.candidates, self.objective, self.team = (
            candidates,
            candidates.objective,
            candidates.team,
        )
        most, count = most_sensors(candidates), len(candidates.numbers)
        self.total = candidates.total
        columns = 2 * len(candidates.matrices) * most * self.objective.depth**2
        memory.require(self.team, 8.0 * (columns + 16) * (count + most), "the search for a layout")
        self.scenarios = [Conditioning(candidates, *pair, most) for pair in candidates.matrices]
        self.layout: Ints = np.zeros(0, int)
        self.turns: list[int] = []
        self.slack, self.blocked = candidates.bounds.copy(), (~candidates.free).astype(np.int16)
        self.locked = set(candidates.places(candidates.required).tolist())
        self._add(start)

    @property
    def loss(self) -> float:
        """The layout's loss under the matrices."""
        gains = np.array([one.residual.gain for one in self.scenarios])
        return self.team.broadcast(float(self.objective.loss(gains)))

    def losses(self, residuals: list[Residual] | None = None, within_budget: bool = True) -> Floats:
        """Return the loss with each local candidate added; infinite where it may not be."""
        residuals = residuals or [one.residual for one in self.scenarios]
        gains = np.array([one.gains(r) for one, r in zip(self.scenarios, residuals, strict=True)])
        losses = self.objective.loss(gains)
        if self.objective.worst:
            losses = (1 - LEVEL) * losses + LEVEL * self.objective.terms(gains).mean(axis=0)
        barred = self.blocked > 0
        if within_budget and (not self.candidates.plain or self.slack[0] < 1):
            barred |= (self.candidates.columns > self.slack[:, None]).any(axis=0)
        np.putmask(losses, barred, np.inf)
        return losses

    def removals(self) -> Floats:
        """Return how far the loss would rise without each site of the layout."""
        gains = [[one.without(at).gain for at in range(len(self.layout))] for one in self.scenarios]
        return self.objective.loss(np.array(gains)) - self.loss

    def fill(self, stop: Callable[[], bool] = lambda: False, thrift: float = 1.0) -> None:
        """Add the site that gains most for its cost to the power `thrift`, while any fits."""
        candidates = self.candidates
        while not (self.candidates.plain and self.slack[0] < 1) and not stop():
            losses = self.losses()
            if not candidates.counted:
                costs = np.maximum(candidates.columns[0], 1e-9 * candidates.bounds[0] or 1.0)
                losses = (losses - self.loss) / costs**thrift
            if (site := self._least(losses)) is None:
                return
            self._add(np.array([site]))

    def sweep(
        self,
        stop: Callable[[], bool],
        random: np.random.Generator | None = None,
        temperature: float = 0.0,
    ) -> int:
        """Take each sensor out in turn and put it where it does best. Return how many moved.

        At a `temperature`, on one rank, its place is drawn from Boltzmann's distribution instead.
        """
        moved = 0
        for turn, site in enumerate(self.turns.copy()):
            if site in self.locked or stop():
                continue
            position = int((self.layout == site).argmax())
            residuals = [one.without(position) for one in self.scenarios]
            self._occupy(site, -1)
            losses = self.losses(residuals)
            if random is None:
                found = self._least(losses, site)
            else:
                odds = np.exp((losses.min() - losses) / temperature).cumsum()
                found = int(odds.searchsorted(random.random() * odds[-1], "right"))
            if found is None or found == site:
                self._occupy(site, 1)
                continue
            self._drop(position, residuals)
            self._add(np.array([found]))
            self.turns[turn] = self.turns.pop()
            moved += 1
            if not self.candidates.plain or self.candidates.spacing:
                self.fill()
        for one in self.scenarios if moved else ():
            one.refresh()
        return moved

    def exchange(self, stop: Callable[[], bool], sweeps: int = 100) -> None:
        """Sweep until no sensor moves."""
        for _ in range(sweeps):
            before = self.loss
            if not self.sweep(stop) or self.loss > before:
                return

    def anneal(self, seed: int, sweeps: int, stop: Callable[[], bool]) -> None:
        """Replace some of the sensors, let all wander while it cools, and exchange. One rank."""
        random, typical = np.random.default_rng(seed), self._typical()
        # No exchange of one for one trades several cheap sensors for a dear one.
        for site in random.permutation(self.layout)[: random.integers(len(self.layout) // 2 + 2)]:
            spare = (self.slack + self.candidates.columns[:, site] >= 0).all()
            if spare and site not in self.locked:
                position = int((self.layout == site).argmax())
                self._occupy(site, -1)
                self.turns.remove(site)
                self._drop(position, [one.without(position) for one in self.scenarios])
        self.fill(thrift=random.uniform(0, 1.5))
        self._cool(random, HOT[seed % len(HOT)] * typical, COLD * typical, sweeps, stop)

    def settle(self, seed: int, sweeps: int, stop: Callable[[], bool]) -> None:
        """Cool on from where annealing ends, so that neighbours can shift together. One rank."""
        warm = COLD * self._typical()
        self._cool(np.random.default_rng(seed), warm, warm / 100, sweeps, stop)

    def _cool(
        self,
        random: np.random.Generator,
        hot: float,
        cold: float,
        sweeps: int,
        stop: Callable[[], bool],
    ) -> None:
        for temperature in np.geomspace(hot, cold, sweeps) if cold > 0 else ():
            self.sweep(stop, random, temperature)
        self.exchange(stop)

    def _typical(self) -> float:
        """Return the worth of a typical sensor that may move."""
        worth = self.removals()[~np.isin(self.layout, list(self.locked))]
        return float(np.median(worth)) if len(worth) else 0.0

    def _least(self, losses: Floats, keep: int | None = None) -> int | None:
        """Return the place of the least loss: `keep` if it ties, or else the first that does."""
        team, first = self.team, self.candidates.first
        least = float(team.min(losses.min(initial=np.inf)))
        if not least < np.inf:
            return None
        reference = abs(least)
        if self.objective.criterion == "A" and not self.objective.worst and self.candidates.plain:
            reference = min(reference, abs(self.objective.constant + least))
        # What stands in for an unknown trend is large, and takes digits with it.
        round_off = (1e-14 if self.objective.proper else 1e-11) * abs(least)
        tied, mine = losses <= least + TIE * reference + round_off, self.total
        if keep is not None and 0 <= keep - first < len(tied) and tied[keep - first]:
            mine = -1
        elif tied.any():
            mine = first + int(tied.argmax())
        return keep if (found := int(team.min(mine))) < 0 else found

    def _add(self, sites: Ints) -> None:
        self.layout = np.append(self.layout, sites)
        self.turns += sites.tolist()
        for site in sites.tolist():
            self._occupy(site, 1)
        for one in self.scenarios if len(sites) else ():
            one.add(self.layout, len(sites))

    def _drop(self, position: int, residuals: list[Residual]) -> None:
        self.layout[position] = self.layout[-1]
        self.layout = self.layout[:-1]
        for one, residual in zip(self.scenarios, residuals, strict=True):
            one.drop(position, residual)

    def _occupy(self, site: int, count: int) -> None:
        """Enter (1) or strike out (−1) a sensor in the slack and in what it blocks."""
        candidates = self.candidates
        if self.candidates.plain:
            self.slack[0] -= count
        else:
            self.slack -= count * candidates.gather(candidates.columns.T, np.array([site]))[0]
        if candidates.points is not None:
            self.blocked += count * candidates.near(site)
        if 0 <= site - candidates.first < len(self.blocked):
            self.blocked[site - candidates.first] += count
