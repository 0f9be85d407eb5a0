"""The route for few sensors: greedy and exchange, descent and annealing, then bounds and proof.

Each stage leaves a whole layout behind, so a stop at any time returns the best so far.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from paroed.arrays import Bools, Ints
from paroed.constraints import Constraints
from paroed.constraints.packing import foundation, pack
from paroed.formulation.covariances.objective import TIE, Assessment, Objective
from paroed.monitor import Monitor
from paroed.parallel.select import largest
from paroed.selection.candidates import Candidates
from paroed.selection.pools import MOMENT, Pools
from paroed.selection.proof.root import bound_all, bound_by_sample, bound_last
from paroed.selection.proof.tree import insistent, prove_in_pool
from paroed.selection.search.descent import Descent
from paroed.selection.search.exchange import Search, move_cost
from paroed.selection.search.lockstep import Lockstep
from paroed.solution import Checkpoint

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
        self.pools, self.bound = Pools(self.candidates), -np.inf
        self.sensors, self.count = self.pools.sensors, self.pools.count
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
    def chosen(self) -> Bools:
        """The best layout's local sites."""
        return self.candidates.marks(self.best.sites)

    @property
    def proven(self) -> bool:
        """Whether no layout is better."""
        best = self.best
        return bool(np.isfinite(best.value) and self.bound >= best.loss - best.tie)

    @property
    def _slides(self) -> bool:
        """Whether the sites are dense enough in a kernel's field for a descent."""
        first, *others = self.objective.covariances
        dense = self.count > max(DENSE * self.sensors, 600) and self.candidates.counted
        return dense and not others and first.continuum is not None

    def offer(self, sites: Ints) -> None:
        """Keep the layout of `sites` if it is the best so far."""
        if not np.array_equal(np.sort(sites), self.best.sites):
            found = self.objective.assess(sites)
            self.best = found if self.team.broadcast(found.beats(self.best)) else self.best

    def exchange(self) -> None:
        """Move each sensor to its best place, until none moves or the work is spent."""
        # Pools of scattered sites are dear, and a descent is about to replace this layout.
        self._stage(
            1, self._exchange if self.pools.by_columns or not self._slides else lambda: None
        )

    def improve(self) -> None:
        """Descend and anneal, unless listing every layout is quicker."""
        self.exchange()
        self._stage(2, self._improve)

    def prove(self, tree: bool = True) -> None:
        """Raise `bound`, and with `tree` try to close the gap by branch and bound."""
        monitor, size, best = self.monitor, self.count * self.objective.depth, self.best
        if self.count == self.sensors == len(best.sites) or not self.sensors:
            self.bound = best.loss
            return
        required = int(self.team.sum(np.count_nonzero(self.candidates.required)))
        if self.sensors == required + 1 and self.pools.by_columns and self.count > 500:
            self.bound = max(self.bound, bound_last(self.candidates))
            if self.proven:
                return
        # A's bound from the leading modes is nearly as good as a large pool's, and far cheaper.
        pays = self.objective.criterion == "D" or self.sensors <= 3 or required > 0
        pays |= insistent(monitor.options)
        if self.count <= self.pools.largest and (size <= 500 or (pays and not monitor.stopping())):
            self.best, found = prove_in_pool(self.pools.of(self.pools.allowed), best, monitor, tree)
            self.bound = max(self.bound, found)
            # The same goes where round-off has eaten the pool's bound.
            if self.best.loss - self.bound < self.best.tie / TIE * 0.9:
                return
        limit = self.best.loss - self.best.tie
        found = bound_all(self.candidates, self.best.sites, self.sensors, limit, monitor.stopping)
        modes_told_little = found + self.objective.constant < self.best.value / 2
        if (
            self.objective.criterion == "A"
            and self.count > self.pools.largest
            and modes_told_little
        ):
            some = self._sample or self.pools.spread(self.chosen, self.pools.affordable)
            found = max(found, self.team.on_root(partial(bound_by_sample, some, self.sensors)))
        self.bound = max(self.bound, found)

    def additions(self, count: int) -> Ints:
        """Return about the `count` best sites for one more sensor, whatever the budget."""
        candidates, layout = self.candidates, self.best.sites
        if not self.pools.by_columns:
            candidates = self.pools.spread(self.chosen, 500)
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
        if self.pools.by_columns:
            search = self._search or Search(self.candidates, self.best.sites)
            search.exchange(
                self.monitor.stopping, max(int(4 * MOMENT / (self.pools.sweep_cost + 1)), 4)
            )
            self.offer(search.layout)
        for turn in range(0 if self.pools.by_columns else 4):
            each = max(self.pools.affordable // max(self.sensors, 1), 2)
            reach = max(self.count // max(self.sensors, 1) // 3**turn, each)
            pool = self.pools.around(self.best.sites, each, reach, turn)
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
        polished = int(np.clip(MOMENT / (6 * self.pools.sweep_cost + 1), 1, 3))
        for start in found[:polished]:
            kept, self.best = self.best, start
            # A layout from a sample may win only once it has left it.
            if self.pools.whole is None and (self.pools.by_columns or not unhindered):
                self._exchange()
            self.offer(kept.sites)
        fine = self.pools.whole is None and self.count > DENSE * self.sensors
        if found and fine and self.pools.affordable >= NEAREST * self.sensors:
            pool = self.pools.around(self.best.sites, NEAREST, NEAREST)
            plan = self._plan(pool, ANNEALING / 3, SWEEPS)
            for layout in self._runs(pool, Search.settle, *plan) if plan else []:
                self.offer(layout)

    def _descended(self) -> tuple[list[Ints], bool]:
        """Return layouts from sensors that slide freely, and whether the sites let them be."""
        continuum, candidates = self.objective.covariances[0].continuum, self.candidates
        moving = self.chosen & ~candidates.required
        if continuum is None or not self._slides or not self.team.any(moving.any()):
            return [], False
        descent = Descent(self.team, continuum, self.sensors)
        fixed, start = descent.points(candidates.required), descent.points(moving)
        work = DESCENT * min(self.sensors, 100) + self.pools.sweep_cost / 4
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
            start = foundation(constraints, self.pools.alone().astype(np.float32))
        if not self.pools.by_columns:
            candidates = self._sample = self.pools.spread(start, self.pools.affordable)
        places = np.searchsorted(candidates.numbers, self.candidates.places(start))
        search = Search(
            candidates, self.candidates.places(start) if self.pools.by_columns else places
        )
        # A pass of a few moments is finished even if asked to stop.
        hurried = self.pools.by_columns and self.pools.sweep_cost > 3 * MOMENT
        search.fill(monitor.stopping if hurried else lambda: False)
        self._search = search if self.pools.by_columns else None
        sites = search.layout if self.pools.by_columns else candidates.numbers[search.layout]
        if hurried and monitor.interrupted:  # spread the rest at random: the best would crowd
            priority = np.random.default_rng(self.team.rank).random(constraints.count)
            sites = self.candidates.places(
                pack(constraints, priority, self.candidates.marks(sites))
            )
        return self.objective.assess(self.team.broadcast(sites))

    def _annealed(self) -> list[Ints]:
        """Anneal in a pool of all or of some sites."""
        pools, size = self.pools, self.pools.affordable
        if self.count <= size:
            self._sample = pools.of(pools.allowed)
        elif size >= 8 * self.sensors:
            self._sample = pools.promising(self.chosen, size)
        else:
            return []
        pool = self._sample
        if not (plan := self._plan(pool, ANNEALING, min(self.sensors, SWEEPS) * 1.5)):
            return []
        start, runs, each = plan

        def in_lockstep() -> list[Ints] | None:
            lockstep = Lockstep.of(pool, start)
            return None if lockstep is None else lockstep.anneal(runs, each, self.monitor.asked)

        if layouts := self.team.on_root(in_lockstep):
            return [pool.numbers[layout] for layout in layouts]
        return self._runs(pool, Search.anneal, start, runs, each)

    def _plan(self, pool: Candidates, work: float, length: float) -> tuple[Ints, int, int] | None:
        """Return the best layout's places in a `pool`, how many runs to make, and their sweeps.

        There is `work` for each sensor, and at most `length` sweeps for each of the least runs.
        None if that leaves a run under two sweeps.
        """
        start = np.searchsorted(pool.numbers, self.best.sites)
        sweep_cost = max(len(start), 1) * move_cost(pool, self.sensors)
        sweeps = min(work * min(self.sensors, 100) / sweep_cost, RUNS * length)
        runs = int(np.clip(sweeps // SWEEPS, RUNS, 4 * RUNS))
        return (start, runs, int(sweeps / runs)) if sweeps >= 2 * runs else None

    def _runs(
        self, pool: Candidates, cool: Callable[..., None], start: Ints, runs: int, sweeps: int
    ) -> list[Ints]:
        """Cool the layout `start` from several seeds, which the ranks share."""

        def cooled(seed: int) -> Ints:
            search = Search(pool, start)
            cool(search, seed, sweeps, self.monitor.asked)
            return pool.numbers[search.layout]

        return self.team.dealt(runs, cooled)

    def _exchanged(self, search: Search) -> Ints:
        search.exchange(self.monitor.asked)
        return search.layout
