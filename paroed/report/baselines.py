"""The layouts that one would use without optimising: random and evenly spaced."""

import math
from functools import cached_property

import numpy as np

from paroed.arrays import Floats, Ints
from paroed.constraints.linear import Constraints
from paroed.models import Lidar, Snapshots
from paroed.models.base import Accuracy
from paroed.parallel import Team
from paroed.problem import Problem


class Baselines:
    """Makes layouts that keep to the budget, the costs and the required and forbidden sites.

    They ignore regions and spacing. One process holds all the sites.
    """

    def __init__(self, problem: Problem) -> None:
        self.model, team, usable = problem.model, Team(), None
        if isinstance(self.model, Snapshots):
            usable = self.model.low_rank(team, Accuracy(1.0, 0.0)).usable
        constraints = Constraints(problem, team, usable)
        self.free = np.flatnonzero(constraints.free)
        self.required = np.flatnonzero(constraints.required)
        self.costs = constraints.costs
        self.least = float(self.costs[self.required].sum())
        self.most = self.least + float(self.costs[self.free].sum())

    def random(self, budget: float, seed: int) -> Ints:
        """Return the sites, taken in a random order, that come before `budget` runs out."""
        order, spare = np.random.default_rng(seed).permutation(self.free), self._spare(budget)
        order = order[self.costs[order] <= spare]
        return np.union1d(self.required, order[np.cumsum(self.costs[order]) <= spare])

    def even(self, budget: float) -> Ints:
        """Return as many evenly spaced sites as `budget` pays for."""
        count = math.floor(self._share(budget) * len(self.free) * (1 + 1e-12))
        while count:
            sites = self.free[evenly_spaced(self._places, count)]
            cost = self.costs[sites].sum()
            if cost <= self._spare(budget):
                return np.union1d(self.required, sites)
            count = min(count - 1, math.floor(count * self._spare(budget) / cost))
        return self.required

    def equal_weights(self, budget: float) -> Floats:
        """Return the relaxed weights that spend `budget` and treat all free sites alike."""
        weights = np.zeros(self.model.site_count)
        weights[self.free], weights[self.required] = self._share(budget), 1
        return weights

    @cached_property
    def _places(self) -> Floats:
        if self.model.sites is None or isinstance(self.model, Lidar):
            return self.free[:, None].astype(float)
        return self.model.sites.at(self.free)

    def _spare(self, budget: float) -> float:
        return max(budget * (1 + 1e-12) - self.least, 0.0)

    def _share(self, budget: float) -> float:
        spare = max(budget - self.least, 0)
        return 1.0 if budget >= self.most else spare / (self.most - self.least)


def evenly_spaced(places: Floats, count: int) -> Ints:
    """Return the positions in `places`, (candidates, dimension), of `count` evenly spaced ones.

    The candidates are cut along each axis in turn into near-square cells of equal numbers, and
    each cell gives the one that is nearest its middle. On a grid that is a lattice.
    """
    extents = np.ptp(places, axis=0)
    axes = [int(axis) for axis in np.argsort(-extents, kind="stable") if extents[axis] > 0] or [0]

    def pick(members: Ints, wanted: int, axes: list[int]) -> Ints:
        members = members[np.argsort(places[members, axes[0]], kind="stable")]
        if len(axes) == 1:
            return members[_middles(places[members], wanted)]
        side = (np.prod(extents[axes]) / wanted) ** (1 / len(axes))
        slabs = int(np.clip(round(extents[axes[0]] / side), 1, wanted))
        before = np.arange(slabs + 1) * wanted // slabs
        parts = np.split(members, before[1:-1] * len(members) // wanted)
        shares = zip(parts, np.diff(before).tolist(), strict=True)
        return np.concatenate([pick(part, share, axes[1:]) for part, share in shares])

    return pick(np.arange(len(places)), count, axes)


def _middles(places: Floats, count: int) -> Ints:
    """Cut `places` into `count` runs, and return the position of the most central in each."""
    edges = np.arange(count + 1) * len(places) // count
    starts, sizes = edges[:-1], np.diff(edges)
    centres = np.add.reduceat(places, starts) / sizes[:, None]
    distances = np.square(places - np.repeat(centres, sizes, axis=0)).sum(axis=1)
    nearest = np.flatnonzero(distances == np.repeat(np.minimum.reduceat(distances, starts), sizes))
    return nearest[np.searchsorted(nearest, starts)]
