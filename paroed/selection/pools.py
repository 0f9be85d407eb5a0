"""Which sites to put into a pool, whose matrices every rank holds whole."""

from functools import cached_property

import numpy as np

from paroed.arrays import Bools, Floats, Ints, blocks
from paroed.parallel import memory
from paroed.parallel.select import largest, sample
from paroed.selection.candidates import Candidates
from paroed.selection.search.conditioning import site_gains
from paroed.selection.search.exchange import most_sensors, move_cost

POOL = 2500
"""The most readings in a pool."""

MOMENT = 3e10
"""About a second, in operations."""


class Pools:
    """Pools of the allowed `candidates`, and what they cost. Every method is collective.

    Attributes:
        sensors: The most that a layout can have.
        count: The allowed sites of all ranks.
        largest: The most sites in a pool.
        sweep_cost: The operations for moving each sensor once among all sites.
        whole: The pool of all allowed sites, once it has been made.
    """

    def __init__(self, candidates: Candidates) -> None:
        self.candidates, self.team = candidates, candidates.team
        self.sensors, self.allowed = most_sensors(candidates), candidates.free | candidates.required
        self.count = int(self.team.sum(np.count_nonzero(self.allowed)))
        self.largest = max(POOL // candidates.objective.depth, 2 * self.sensors)
        self.sweep_cost = self.sensors * move_cost(candidates, self.sensors)
        self.whole: Candidates | None = None
        # Pools would spare the memory, but not where judging one layout already takes minutes.
        readings = self.sensors * candidates.objective.depth
        if candidates.total * readings * (readings + 400.0) > 100 * MOMENT * self.team.size:
            need = 16.0 * readings * candidates.objective.depth * len(self.allowed)
            memory.require(self.team, need, f"the search for {self.sensors:,} sensors")

    @cached_property
    def by_columns(self) -> bool:
        """Whether to search all sites. Among many scattered ones a column is as dear as a pool."""
        return self.sweep_cost <= 10 * MOMENT + self.candidates.pool_cost(POOL)

    @cached_property
    def affordable(self) -> int:
        """The size of a pool that is large enough to matter, and not too dear."""
        size = min(self.largest, max(60 * self.sensors, 600))
        most = MOMENT + 0.3 * self.sweep_cost if self.by_columns else 10 * MOMENT
        while self.candidates.pool_cost(size) > most and size > 6 * self.sensors:
            size = size * 9 // 10
        return size

    def of(self, marks: Bools) -> Candidates:
        """Return the pool of the marked local sites."""
        places = self.candidates.places(marks)
        if len(places) < self.count:
            return self.candidates.pool(places)
        self.whole = self.whole or self.candidates.pool(places)
        return self.whole

    def spread(self, marks: Bools, size: int) -> Candidates:
        """Return the marked sites with an even sample of about `size` others."""
        return self.of(marks | self._sampled(self.allowed * 1.0, size))

    def promising(self, marks: Bools, size: int) -> Candidates:
        """Return the same with a sample that favours the sites which gain most alone."""
        alone = self.alone()
        importance = self.allowed * (alone / (self.team.max(alone.max(initial=0.0)) or 1.0) + 0.05)
        return self.of(marks | self._sampled(importance.round(3), size))

    def around(self, layout: Ints, each: int, reach: int, seed: int = 0) -> Candidates:
        """Return a `layout` and, for every sensor, `each` of the `reach` sites most like it."""
        candidates, depth = self.candidates, self.candidates.objective.depth
        marks, readings = candidates.marks(layout), candidates.matrices[0][0]
        variances = np.einsum("iaa->i", readings.diagonal())
        for part in blocks(len(layout), candidates.total // 64):
            columns = readings.columns(layout[part])
            shape = (part.stop - part.start, depth, len(marks), depth)
            for alike in np.square(columns).reshape(shape).sum(axis=(1, 3)) / variances:
                near = np.zeros(len(marks))
                alike = np.where(self.allowed, alike, -np.inf).astype(np.float32)
                near[largest(self.team, alike, reach)] = 1
                marks |= self._sampled(near, each, seed)
        return self.of(marks)

    def alone(self) -> Floats:
        """Return what each local site would gain alone; or else a measure of what it sees."""
        objective, total = self.candidates.objective, np.zeros(len(self.allowed))
        pairs = zip(objective.weights, self.candidates.matrices, strict=True)
        for weight, (readings, judged) in pairs:
            if self.by_columns:
                own = None if judged is None else judged.diagonal()
                total += weight * site_gains(objective.criterion, readings.diagonal(), own)
            else:
                total += weight * site_gains("D", readings.diagonal(), None)
        return total.clip(0)

    def _sampled(self, importance: Floats, count: int, seed: int = 0) -> Bools:
        marks = np.zeros(len(importance), bool)
        marks[sample(self.team, importance, count, seed, exact=True)[0]] = True
        return marks
