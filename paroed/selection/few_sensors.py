"""The route for few sensors: greedy first, then exchange and annealing, then bounds and proof.

Each stage leaves a whole layout behind, so a stop at any time returns the best so far.
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import chain

import numpy as np

from paroed.arrays import Bools, Floats, Ints, blocks
from paroed.constraints import Constraints
from paroed.constraints.packing import foundation, pack
from paroed.monitor import Monitor
from paroed.parallel.select import largest, sample
from paroed.selection.candidates import Candidates
from paroed.selection.objective import TIE, Assessment, Objective
from paroed.selection.proof.root import bound_all, bound_by_sample
from paroed.selection.proof.tree import insistent, prove_in_pool
from paroed.selection.search.conditioning import site_gains
from paroed.selection.search.descent import Descent
from paroed.selection.search.exchange import Search, most_sensors, move_cost
from paroed.solution import Checkpoint

POOL = 2500
"""The most readings in a pool, whose matrices every rank holds whole."""

MOMENT = 3e10
"""About a second, in operations. A greedy pass this short is finished even if asked to stop."""

ANNEALING = 1e9
"""The operations that annealing may take for each sensor, up to a hundred of them."""

RUNS, SWEEPS = 4, 20
"""It is run at least this many times, and more often where runs would pass this many sweeps."""

DENSE, DESCENT = 30, 3e9
"""With that many sites for each sensor they may slide freely, for this many operations each."""

SNAP = 0.005
"""If moving them to real sites adds less than this share to the variance, annealing is left out."""

NEAREST = 12
"""At last each sensor settles among this many sites around it."""


class FewSensors:
    """One search under `constraints`. Every method is collective.

    If `kept`, each finished stage offers a checkpoint, from which a later search may `start`.

    Attributes:
        best: The best layout so far.
        bound: No layout has a lower loss.
    """

    def __init__(
        self,
        objective: Objective,
        constraints: Constraints,
        monitor: Monitor,
        start: Checkpoint | None = None,
        kept: bool = False,
    ) -> None:
        self.objective, self.constraints, self.monitor = objective, constraints, monitor
        self.team, self.candidates = constraints.team, Candidates.of(objective, constraints)
        self.sensors, self.bound = most_sensors(self.candidates), -np.inf
        self.allowed = self.candidates.free | self.candidates.required
        self.count = int(self.team.sum(np.count_nonzero(self.allowed)))
        self.pool_size = max(POOL // objective.depth, 2 * self.sensors)
        self.sweep_cost = self.sensors * move_cost(self.candidates, self.sensors)
        self._whole: Candidates | None = None
        self._sample: Candidates | None = None
        self._search: Search | None = None
        state = {} if start is None else start.state
        self._kept, self._done = kept, int(state.get("stage", 0))
        sites = np.asarray(state.get("layout", []), int)
        if self._done and constraints.admits(self.candidates.marks(sites)):
            self.best = objective.assess(sites)
        else:
            self._done, self.best = 0, self._greedy()

    @property
    def by_columns(self) -> bool:
        """Whether to search all sites. Among many scattered ones a column is as dear as a pool."""
        return self.sweep_cost <= 10 * MOMENT + self.candidates.pool_cost(POOL)

    @property
    def chosen(self) -> Bools:
        """The best layout's local sites."""
        return self.candidates.marks(self.best.sites)

    @property
    def proven(self) -> bool:
        """Whether no layout is better."""
        best = self.best
        return bool(np.isfinite(best.value) and self.bound >= best.loss - best.tie)

    def offer(self, sites: Ints) -> None:
        """Keep the layout of `sites` if it is the best so far."""
        if not np.array_equal(np.sort(sites), self.best.sites):
            found = self.objective.assess(sites)
            self.best = found if self.team.broadcast(found.beats(self.best)) else self.best

    def exchange(self) -> None:
        """Move each sensor to its best place, until none moves or the work is spent."""
        self._stage(1, self._exchange)

    def improve(self) -> None:
        """Anneal, unless listing every layout is quicker."""
        self.exchange()
        self._stage(2, self._improve)

    def prove(self, tree: bool = True) -> None:
        """Raise `bound`, and with `tree` try to close the gap by branch and bound."""
        monitor, size, best = self.monitor, self.count * self.objective.depth, self.best
        if self.count == self.sensors == len(best.sites) or not self.sensors:
            self.bound = best.loss
            return
        # A's bound from the leading modes is nearly as good as a large pool's, and far cheaper.
        whole = self.objective.criterion == "D" or self.sensors <= 3 or insistent(monitor.options)
        whole |= self.team.any(self.candidates.required.any())
        whole = self.count <= self.pool_size and (size <= 500 or (whole and not monitor.stopping()))
        if whole:
            self.best, self.bound = prove_in_pool(self._pool(self.allowed), best, monitor, tree)
            # The same goes where round-off has eaten the pool's bound.
            if self.best.loss - self.bound < self.best.tie / TIE * 0.9:
                return
        limit = self.best.loss - self.best.tie
        found = bound_all(self.candidates, self.best.sites, self.sensors, limit, monitor.stopping)
        modes_told_little = found + self.objective.constant < self.best.value / 2
        if self.objective.criterion == "A" and self.count > self.pool_size and modes_told_little:
            sampled = partial(bound_by_sample, self._sample or self._spread(), self.sensors)
            found = max(found, self.team.on_root(sampled))
        self.bound = max(self.bound, found)

    def additions(self, count: int) -> Ints:
        """Return about the `count` best sites for one more sensor, whatever the budget."""
        candidates, layout = self.candidates, self.best.sites
        if not self.by_columns:
            candidates = self._pool(self.chosen | self._sampled(self.allowed * 1.0, 500, 0))
            layout = np.searchsorted(candidates.numbers, layout)
        worth = -Search(candidates, layout).losses(within_budget=False)
        return candidates.team.join(candidates.numbers[largest(candidates.team, worth, count)])

    def _stage(self, number: int, work: Callable[[], None]) -> None:
        if self._done < number:
            work()
            self._done = self._done if self.monitor.stopping() else number
        if self._kept and self._done == number:
            state = {"stage": np.array(number, float), "layout": self.best.sites * 1.0}
            weights = self.constraints.per_site(self.chosen * 1.0)
            self.monitor.keep(lambda: Checkpoint(weights, state))

    def _exchange(self) -> None:
        if self.monitor.stopping():
            return
        if self.by_columns:
            search = self._search or Search(self.candidates, self.best.sites)
            search.exchange(self.monitor.stopping, max(int(4 * MOMENT / (self.sweep_cost + 1)), 4))
            self.offer(search.layout)
        for turn in range(0 if self.by_columns else 4):
            each = max(self._affordable() // max(self.sensors, 1), 2)
            reach = max(self.count // max(self.sensors, 1) // 3**turn, each)
            pool = self._pool(self._neighbours(each, reach, turn))
            search = Search(pool, np.searchsorted(pool.numbers, self.best.sites))
            self.offer(pool.numbers[self.team.on_root(partial(self._exchanged, search))])
            if self.monitor.stopping():
                break
        self._search = None

    def _improve(self) -> None:
        listable = self.count <= 200 and math.comb(self.count, self.sensors) < 1e5
        listable &= self.constraints.counted and self.monitor.options.max_nodes > 100
        if listable or self.monitor.stopping():
            return
        layouts, unhindered = self._descended()
        layouts += [] if unhindered or self.monitor.stopping() else self._annealed()
        found = [self.objective.assess(layout) for layout in layouts]
        found.sort(key=lambda one: float(f"{one.loss:.9e}"))  # mirror images keep their order
        kept, polished = self.best, int(np.clip(MOMENT / (6 * self.sweep_cost + 1), 1, 3))
        for self.best in found[:polished]:
            if self._whole is None:  # a layout from a sample may win only once it has left it
                self._exchange()
            self.offer(kept.sites)
            kept = self.best
        fine = self._whole is None and self.count > DENSE * self.sensors
        if found and fine and self._affordable() >= NEAREST * self.sensors:
            pool = self._pool(self._neighbours(NEAREST, NEAREST))
            for layout in self._runs(pool, Search.settle, ANNEALING / 3, SWEEPS):
                self.offer(layout)

    def _descended(self) -> tuple[list[Ints], bool]:
        """Return layouts from sensors that slide freely, and whether the sites let them be."""
        [covariance, *others], candidates = self.objective.covariances, self.candidates
        dense = self.count > max(DENSE * self.sensors, 600) and candidates.counted
        moving = self.chosen & ~candidates.required
        if others or covariance.continuum is None or not dense or not self.team.any(moving.any()):
            return [], False
        descent = Descent(self.team, covariance.continuum, self.sensors)
        fixed, start = descent.points(candidates.required), descent.points(moving)
        work = DESCENT * min(self.sensors, 100) + self.sweep_cost / 4
        layouts, unhindered = [], False
        for value, points in descent.optima(fixed, start, work, self.monitor.asked)[:4]:
            near = descent.nearest(points, candidates.free & ~candidates.required, candidates.first)
            marks = pack(self.constraints, candidates.marks(near) * 1.0)
            layouts.append(candidates.places(marks))
            unhindered |= descent.left(descent.points(marks))[0] < (1 + SNAP) * value
        return layouts, self.team.broadcast(unhindered)

    def _greedy(self) -> Assessment:
        candidates, constraints, monitor = self.candidates, self.constraints, self.monitor
        start = candidates.required
        if (constraints.slack < 0).any():
            start = foundation(constraints, self._alone().astype(np.float32))
        if not self.by_columns:
            candidates = self._sample = self._pool(
                start | self._sampled(self.allowed * 1.0, self._affordable(), 0)
            )
        places = np.searchsorted(candidates.numbers, self.candidates.places(start))
        search = Search(candidates, self.candidates.places(start) if self.by_columns else places)
        hurried = self.by_columns and self.sweep_cost > 3 * MOMENT
        search.fill(monitor.stopping if hurried else lambda: False)
        self._search = search if self.by_columns else None
        sites = search.layout if self.by_columns else candidates.numbers[search.layout]
        if hurried and monitor.interrupted:  # spread the rest at random: the best would crowd
            priority = np.random.default_rng(self.team.rank).random(constraints.count)
            sites = self.candidates.places(
                pack(constraints, priority, self.candidates.marks(sites))
            )
        return self.objective.assess(self.team.broadcast(sites))

    def _alone(self) -> Floats:
        """Return what each local site would gain alone; or else a measure of what it sees."""
        criterion, total = self.objective.criterion, np.zeros(self.constraints.count)
        for weight, (readings, judged) in zip(
            self.objective.weights, self.candidates.matrices, strict=True
        ):
            if self.by_columns:
                own = None if judged is None else judged.diagonal()
                total += weight * site_gains(criterion, readings.diagonal(), own)
            else:
                total += weight * site_gains("D", readings.diagonal(), None)
        return total.clip(0)

    def _annealed(self) -> list[Ints]:
        """Anneal in a pool of all or of some sites."""
        size, team = self._affordable(), self.team
        marks = self.allowed
        if self.count > size:
            if size < 8 * self.sensors:
                return []
            alone = self._alone()
            importance = self.allowed * (alone / (team.max(alone.max(initial=0.0)) or 1.0) + 0.05)
            marks = self.chosen | self._sampled(importance.round(3), size, 0)
        self._sample = self._pool(marks)
        return self._runs(self._sample, Search.anneal, ANNEALING, min(self.sensors, SWEEPS) * 1.5)

    def _runs(
        self, pool: Candidates, cool: Callable[..., None], work: float, length: float
    ) -> list[Ints]:
        """Cool the best layout from several seeds, which the ranks share.

        There is `work` for each sensor, and at most `length` sweeps for each of the least runs.
        """
        start, team = np.searchsorted(pool.numbers, self.best.sites), self.team
        sweeps = (
            work * min(self.sensors, 100) / (max(len(start), 1) * move_cost(pool, self.sensors))
        )
        sweeps = min(sweeps, RUNS * length)
        runs = int(np.clip(sweeps // SWEEPS, RUNS, 4 * RUNS))
        if sweeps < 2 * runs:
            return []
        found = []
        with team.together():
            for seed in range(team.rank, runs, team.size):
                search = Search(pool, start)
                cool(search, seed, int(sweeps / runs), self.monitor.asked)
                found.append((seed, search.layout))
        ordered = sorted(chain(*team.everyone(found)), key=lambda pair: pair[0])
        return [pool.numbers[layout] for _, layout in ordered]

    def _exchanged(self, search: Search) -> Ints:
        search.exchange(self.monitor.asked)
        return search.layout

    def _affordable(self) -> int:
        """Return the size of a pool that is large enough to matter, and not too dear."""
        size = min(self.pool_size, max(60 * self.sensors, 600))
        most = MOMENT + 0.3 * self.sweep_cost if self.by_columns else 10 * MOMENT
        while self.candidates.pool_cost(size) > most and size > 6 * self.sensors:
            size = size * 9 // 10
        return size

    def _neighbours(self, each: int, reach: int, seed: int = 0) -> Bools:
        """Mark the layout and, for every sensor, `each` of the `reach` sites most like it."""
        marks, depth, readings = self.chosen, self.objective.depth, self.candidates.matrices[0][0]
        variances = np.einsum("iaa->i", readings.diagonal())
        for part in blocks(len(self.best.sites), self.candidates.total // 64):
            columns = readings.columns(self.best.sites[part])
            shape = (part.stop - part.start, depth, len(marks), depth)
            for alike in np.square(columns).reshape(shape).sum(axis=(1, 3)) / variances:
                near = np.zeros(len(marks))
                alike = np.where(self.allowed, alike, -np.inf).astype(np.float32)
                near[largest(self.team, alike, reach)] = 1
                marks |= self._sampled(near, each, seed)
        return marks

    def _spread(self) -> Candidates:
        return self._pool(self.chosen | self._sampled(self.allowed * 1.0, self._affordable(), 0))

    def _sampled(self, importance: Floats, count: int, seed: int) -> Bools:
        marks = np.zeros(len(importance), bool)
        marks[sample(self.team, importance, count, seed, exact=True)[0]] = True
        return marks

    def _pool(self, marks: Bools) -> Candidates:
        places = self.candidates.places(marks)
        if len(places) < self.count:
            return self.candidates.pool(places)
        self._whole = self._whole or self.candidates.pool(places)
        return self._whole
