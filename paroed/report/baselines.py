"""The layouts that one would use without optimising: random and evenly spaced."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from paroed.arrays import Floats, Ints
from paroed.constraints import Constraints
from paroed.constraints.feasibility import feasible_constraints
from paroed.constraints.packing import pack
from paroed.engine.network import Network
from paroed.models.base import as_model
from paroed.parallel import Team
from paroed.problem import Problem
from paroed.report.overlays import missing_sites
from paroed.report.projection import Projection


class Baselines:
    """Makes random and evenly spaced layouts that meet every constraint, in one process.

    The problem must have no sensor types, and its existing sensors must be at sites. A layout lists
    only the new sensors. A site repeats only once every allowed site has a sensor.

    Attributes:
        least: The cost of the required sites.
        most: The cost of one sensor at every allowed site.
        most_repeated: The cost of filling every allowed site up to its `max_per_site`.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, missing = problem, missing_sites(problem, Team())
        self.usable = None if missing is None else ~missing
        self._constraints: dict[float, Constraints] = {}
        constraints = Constraints(self._problem_at(0), Team(), self.usable)
        self.free = np.flatnonzero(constraints.free)
        self.required = np.flatnonzero(constraints.required & ~constraints.existing)
        self.costs = constraints.costs
        self.least = float(self.costs[self.required].sum())
        allowed = np.append(self.required, self.free)
        self.most_repeated = float(self.costs[allowed] @ problem.site_limits[allowed])
        self.most = self.least + float(self.costs[self.free].sum())

    def random(self, budget: float, seed: int) -> Ints:
        """Go through the sites in a random order, and take each that the constraints allow."""
        return self._pack(budget, np.random.default_rng(seed).random(len(self.costs)))

    def even(self, budget: float) -> Ints:
        """Return evenly spaced sites. One that the constraints forbid gives way to a near one."""
        from scipy.spatial import KDTree

        priority = np.zeros(len(self.costs))
        if count := math.floor(self._uniform_weight(budget) * len(self.free) * (1 + 1e-12)):
            picks = evenly_spaced(self._places, count)
            priority[self.free[picks]] = 1
            sites = self._pack(budget, priority)
            if np.array_equal(sites, np.union1d(self.required, self.free[picks])):
                return sites
            priority[self.free] -= KDTree(self._places[picks]).query(self._places)[0]
        return self._pack(budget, priority)

    def equal_weights(self, budget: float) -> Floats | None:
        """Return the weights that treat all free sites alike, unless the regions forbid them."""
        weights = np.zeros(len(self.costs))
        weights[self.free], weights[self.required] = self._uniform_weight(budget), 1
        constraints = self._constraints_at(budget)
        return weights if constraints.admits(weights + constraints.existing, 1e-9) else None

    @cached_property
    def _places(self) -> Floats:
        sites = self.problem.model.sites
        if sites is None or as_model(self.problem.model).beam_wind is not None:
            return self.free[:, None].astype(float)
        projection = Projection.of(Team(), sites)
        places = np.array(projection(sites.at(self.free)))
        places[:, 0] *= projection.narrowing(np.transpose([places.min(0), places.max(0)]))
        return places

    def _problem_at(self, budget: float) -> Problem:
        existing = np.unique(self.problem.existing_sites)
        once: dict[str, Any] = {
            "max_per_site": 1,
            "required": np.setdiff1d(self.problem.required, existing).astype(int),
            "existing": existing,
        }
        return self.problem.with_budget(budget, **once)

    def _constraints_at(self, budget: float) -> Constraints:
        if budget not in self._constraints:
            problem = self._problem_at(min(budget, self.most))
            self._constraints = {budget: feasible_constraints(problem, Team(), self.usable)}
        return self._constraints[budget]

    def _pack(self, budget: float, priority: Floats) -> Ints:
        constraints = self._constraints_at(budget)
        sites = np.flatnonzero(pack(constraints, priority) & ~constraints.existing)
        if budget > self.most and self.problem.costs is None and not self.problem.regions:
            # Every site has a sensor, so add further ones in rounds, at the sites with room.
            limits = self.problem.site_limits[sites]
            rounds = (
                sites[limits > turn] for turn in range(min(int(budget), limits.max(initial=1)))
            )
            return np.sort(np.concatenate(list(rounds))[: int(budget)])
        return sites

    def _uniform_weight(self, budget: float) -> float:
        spare = max(budget - self.least, 0)
        return 1.0 if budget >= self.most else spare / (self.most - self.least)


def baselines_of(problem: Problem) -> dict[str | None, Baselines]:
    """Return the baselines for each sensor type, by its name. Without types, the key is None."""
    sited = Network.of(problem, Team()).sited
    if not problem.types:
        return {None: Baselines(sited)}
    costs = np.zeros(sited.model.site_count) if sited.costs is None else np.asarray(sited.costs[:])
    return {
        kind.name: Baselines(sited.with_budget(0, types=(), costs=costs + (kind.cost or 0.0)))
        for kind in problem.types
    }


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
            return members[_central_positions(places[members], wanted)]
        side = (np.prod(extents[axes]) / wanted) ** (1 / len(axes))
        slabs = int(np.clip(round(extents[axes[0]] / side), 1, wanted))
        before = np.arange(slabs + 1) * wanted // slabs
        parts = np.split(members, before[1:-1] * len(members) // wanted)
        shares = zip(parts, np.diff(before).tolist(), strict=True)
        return np.concatenate([pick(part, share, axes[1:]) for part, share in shares])

    return pick(np.arange(len(places)), count, axes)


def _central_positions(places: Floats, count: int) -> Ints:
    """Cut `places` into `count` runs, and return the position of the most central in each."""
    edges = np.arange(count + 1) * len(places) // count
    starts, sizes = edges[:-1], np.diff(edges)
    centres = np.add.reduceat(places, starts) / sizes[:, None]
    distances = np.square(places - np.repeat(centres, sizes, axis=0)).sum(axis=1)
    nearest = np.flatnonzero(distances == np.repeat(np.minimum.reduceat(distances, starts), sizes))
    return nearest[np.searchsorted(nearest, starts)]
