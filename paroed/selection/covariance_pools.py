"""Makes pools for the search from a problem's covariances, and estimates what they cost."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from paroed.arrays import Bools, Floats, Ints, blocks
from paroed.constraints import Constraints
from paroed.constraints.mask import Mask
from paroed.constraints.packing import keep_spaced
from paroed.effort import SECOND, Effort
from paroed.formulation.covariances.conditioning import MAX_DENSE, condition_objective
from paroed.formulation.covariances.objective import Objective
from paroed.formulation.moves.base import CALL, ENTRY
from paroed.formulation.moves.closed_form import CovarianceMoves
from paroed.formulation.moves.covariance_pool import CovarianceCandidates
from paroed.parallel.select import largest
from paroed.selection.pools import Pool, PoolSource, count_of, sampled, sites_of

MIN_SITES_PER_SENSOR = 6
"""A pool with fewer sites than this for each sensor is not worth making."""


class CovariancePools(PoolSource):
    """Pools of the sites that the `constraints` allow. Every method is collective.

    Attributes:
        objective: The problem's objective, conditioned on the required sites unless that would lose
            too many digits.
        held: Marks the local sites that it is conditioned on. No count below includes them.
        sites: All sites as candidates, split across ranks.
        sensors: The most sensors that a layout can have.
        allowed: Marks the local sites that are required, or that the constraints allow with those.
        count: The number of allowed sites on all ranks.
        largest: The most sites in a pool.
    """

    def __init__(self, objective: Objective, constraints: Constraints, effort: Effort) -> None:
        self.constraints, self.effort, self.team = constraints, effort, constraints.team
        required = constraints.required
        others = keep_spaced(constraints, constraints.reachable.copy(), required)
        few = count_of(constraints, others) <= MAX_DENSE
        listed = sites_of(constraints, others) if few else None
        self.objective = condition_objective(
            objective, constraints.total, sites_of(constraints, required), listed
        )
        self.held = required & bool(len(self.objective.held))
        self.sites = CovarianceCandidates.of(self.objective, constraints)
        self.sensors, self.allowed = self.sites.most_sensors, (required | others) & ~self.held
        self.count = count_of(constraints, self.allowed)
        self.largest = max(effort.pool_readings // objective.depth, 2 * self.sensors)
        self._sample: CovarianceCandidates | None = None
        self._matrices = [one for pair in self.sites.matrices for one in pair if one]

    @cached_property
    def pass_cost(self) -> float:
        """The operations for one greedy pass over all sites."""
        entries = self.sensors * self.objective.depth**3 * self.sites.total
        each = len(self._matrices) * (CALL + ENTRY * entries)
        return self.sensors * (each + sum(one.column_cost() for one in self._matrices))

    @cached_property
    def can_scan_all_sites(self) -> bool:
        """Whether a greedy pass over all sites is affordable, or a sample must stand in for them.

        Among very many scattered sites, one column of covariances can cost as much as a whole pool.
        """
        if self.count <= MIN_SITES_PER_SENSOR * self.sensors:  # no sample could be much smaller
            return True
        cost = self.objective.setup_cost + self.pass_cost
        return cost <= self.effort.all_sites + self.block_cost(self.largest)

    @cached_property
    def size(self) -> int:
        """The sites in a pool that cannot hold all: enough to matter, and not too expensive."""
        return self._affordable_size(SECOND + 0.3 * min(self.pass_cost, self.effort.all_sites))

    @cached_property
    def whole(self) -> CovarianceCandidates:
        """The pool of all allowed sites."""
        return CovarianceCandidates.of(self.objective, self.constraints, self.allowed)

    def sample(self, chosen: Bools) -> CovarianceCandidates:
        """Return a uniform sample of the sites plus those `chosen` at the first call."""
        if self._sample is None:
            size = (
                self.size
                if self.can_scan_all_sites
                else self._affordable_size(self.effort.all_sites)
            )
            marks = chosen | sampled(self.constraints, self.allowed * 1.0, size, 0)
            self._sample = CovarianceCandidates.of(self.objective, self.constraints, marks)
        return self._sample

    @property
    def fits_whole(self) -> bool:
        """Whether one pool can hold all allowed sites at a fair cost."""
        cheap = self.block_cost(self.count) <= max(SECOND, 2 * self.block_cost(self.size))
        return self.count <= self.size or (self.count <= self.largest and cheap)

    @property
    def affordable(self) -> bool:
        """Whether a pool can hold enough sites for each sensor."""
        return self.fits_whole or self.size >= MIN_SITES_PER_SENSOR * self.sensors

    @cached_property
    def signal(self) -> float:
        """The largest variance of a reading, in units of its noise."""
        own = [readings.diagonal().max(initial=0.0) for readings, _ in self.sites.matrices]
        return float(self.team.max(max(own)))

    def block_cost(self, sites: int) -> float:
        """Estimate the operations for a pool of this many sites."""
        return sum(one.block_cost(sites) for one in self._matrices)

    def around(self, chosen: Bools, turn: int) -> Pool | None:
        """Return a pool of all sites if it fits, and otherwise a sample around the layout `chosen`.

        A third of the sample is uniform. The rest are promising replacements for each sensor.
        """
        if self.fits_whole:
            return self._whole_pool
        if not self.affordable:
            return None
        layout = sites_of(self.constraints, chosen & ~self.constraints.required)
        each = self.size * 2 // 3 // max(len(layout), 1)
        marks = chosen | sampled(self.constraints, self.allowed * 1.0, self.size // 3, turn + 1)
        # Each turn looks closer to the sensors, until it has their nearest sites.
        reach = max(self.count // max(self.sensors, 1) // 4 ** (turn + 1), each)
        for merit in (
            self._best_swaps(chosen) if self.can_scan_all_sites else self._correlations(layout)
        ):
            # In single precision, so that the order of the ranks' sums decides no tie.
            ranking = np.where(self.allowed, merit, -np.inf).astype(np.float32)
            near = np.zeros(len(marks))
            near[largest(self.team, ranking, reach)] = 1
            ranking[near == 0] = -np.inf
            marks[largest(self.team, ranking, each // 2)] = True
            marks |= sampled(self.constraints, near, each // 2, turn)
        candidates = CovarianceCandidates.of(self.objective, self.constraints, marks)
        cost = self.block_cost(self.size) + self.pass_cost / 2 * self.can_scan_all_sites
        return Pool(
            self.constraints, candidates, CovarianceMoves(candidates), self.held, False, cost
        )

    def single_sensor_gains(self) -> Floats:
        """Return each local site's gain as the only sensor, (local sites,).

        If that is too expensive, the variance of the site's readings stands in for it.
        """
        total = np.zeros(len(self.allowed))
        pairs = zip(self.objective.weights, self.sites.matrices, strict=True)
        for weight, (readings, judged) in pairs:
            if self.can_scan_all_sites:
                own = None if judged is None else judged.diagonal()
                total += weight * self.objective.algebra.site_gains(readings.diagonal(), own)
            else:
                total += weight * np.einsum("iaa->i", readings.diagonal())
        return total.clip(0)

    def best_additions(self, chosen: Bools, count: int) -> Ints:
        """Return about the `count` best sites for one more sensor, whatever the budget."""
        constraints = self.constraints
        free = keep_spaced(constraints, constraints.free & ~chosen, chosen)
        chosen = chosen & ~self.held
        if self.can_scan_all_sites:
            candidates, layout, barred = self.sites, sites_of(constraints, chosen), ~free
        else:
            marks = chosen | sampled(constraints, free * 1.0, 500, 0)
            candidates = CovarianceCandidates.of(self.objective, constraints, marks)
            barred = self.team.join(chosen[marks])
            layout = np.flatnonzero(barred)
        moves = CovarianceMoves(candidates)
        moves.reset(layout)
        best = largest(candidates.team, moves.additions(barred), count)
        return candidates.team.join(candidates.numbers[best])

    def _affordable_size(self, work: float) -> int:
        """Return the size of a pool, reduced until making it takes about `work` operations."""
        effort, least = self.effort, max(MIN_SITES_PER_SENSOR * self.sensors, 1)
        size = min(self.largest, max(effort.pool_per_sensor * self.sensors, effort.least_pool))
        while self.block_cost(size) > work and size * 9 // 10 >= least:
            size = size * 9 // 10
        return size

    @cached_property
    def _whole_pool(self) -> Pool:
        return Pool(self.constraints, self.whole, CovarianceMoves(self.whole), self.held, True, 0.0)

    def _best_swaps(self, chosen: Bools) -> Floats:
        """Return the gain of moving each sensor to each local site, (free sensors, local sites)."""
        layout = sites_of(self.constraints, chosen & ~self.held)
        moves, mask = CovarianceMoves(self.sites), Mask(self.sites)
        moves.reset(layout)
        mask.reset(layout)
        return moves.swaps(mask.swaps(layout))[~np.isin(layout, mask.required)]

    def _correlations(self, layout: Ints) -> Iterator[Floats]:
        """Yield how strongly each local site is correlated with each sensor of `layout`."""
        readings, depth = self.sites.matrices[0][0], self.objective.depth
        variances = np.einsum("iaa->i", readings.diagonal())
        for part in blocks(len(layout), self.sites.total // 64):
            shape = (part.stop - part.start, depth, len(variances), depth)
            columns = readings.columns(layout[part]).reshape(shape)
            yield from np.square(columns).sum(axis=(1, 3)) / variances
