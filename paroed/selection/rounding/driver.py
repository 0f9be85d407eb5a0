"""The order in which layouts are tried, and when to stop trying."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from paroed.arrays import Bools, Floats, Ints, blocks, normal_rows
from paroed.constraints.packing import distant, foundation, pack, vacancies
from paroed.formulation.rows.stacked import parts_of
from paroed.formulation.rows.whitened import WhitenedProblem
from paroed.monitor import Monitor
from paroed.parallel.select import largest, sample
from paroed.relaxation.certificate import Certificate
from paroed.relaxation.coarse import on_strong_axes
from paroed.relaxation.working_set import reduced_scores
from paroed.selection.rounding import branch
from paroed.selection.rounding.exchange import exchange
from paroed.selection.rounding.greedy import JointGains, gains_cost, greedy, pivoting, step_cost
from paroed.selection.rounding.pool import Pool, capacity, patience
from paroed.selection.rounding.sum_up import sum_up

TIE = 1e-9
"""Losses that differ by less than this share of the scale count as equal."""

WORK = 2e11
"""The operations that all exchanges together may take."""

QUICK = 5e8
"""A tree whose leaves could all be listed in this many operations is searched before any swap."""

PASSES, LAST_PASSES = 300, 8
"""A greedy layout may take as much, or this many passes over the sites if that is more.

After a stop it may take a tenth as much, or the last few passes.
"""

MANY, UNSEEN = 100, 1e-5
"""With that many sensors, swaps are compared without the axes that hold that share of the scores.
The layout that they end in is judged on all."""

GREEDY_GAP = 2e-5
"""Greedy starts are tried while the gap is above this for each sensor."""

RESTARTS, RESTART_GAP = 16, 1e-2
"""Up to this many random starts are tried while the gap is above that.

The first half lie near the relaxed weights. The others do not, since very few sensors may do best
where the relaxation puts none.
"""


@dataclass(frozen=True)
class Layout:
    """The `chosen` local sites, their loss, and whether no layout is better."""

    chosen: Bools
    loss: float
    proven: bool = False
    warnings: Sequence[str] = ()


def round_weights(
    whitened: WhitenedProblem,
    relaxed: Certificate,
    monitor: Monitor,
    start: Bools | None = None,
    search: bool = True,
) -> Layout:
    """Return a layout that meets every constraint, as good as the problem's `rounding` makes it.

    Exchange also goes on from the feasible layout `start`, which takes the greedy one's place.
    Without `search`, no further start is tried, and no proof.
    """
    rounder, constraints = Rounder(whitened, relaxed, monitor), whitened.constraints
    best = rounder.rounded()
    if constraints.problem.rounding == "exchange":
        best = rounder.improved(best, start, search)
    warnings = []
    sensors = rounder.sensors(best.chosen)
    if constraints.counted and sensors < constraints.budget:
        warnings.append(
            f"the layout has {sensors} sensors of the {constraints.budget:g} allowed: "
            "the constraints leave no place for another"
        )
    if best.loss == np.inf:
        warnings.append("the layout leaves an unknown undetermined, so its objective is infinite")
    proven = best.proven or best.loss <= rounder.lower + rounder.tie(best)
    return replace(best, proven=bool(proven and best.loss < np.inf), warnings=warnings)


class Rounder:
    """The ways to a layout, from one relaxed solution."""

    def __init__(self, whitened: WhitenedProblem, relaxed: Certificate, monitor: Monitor) -> None:
        self.whitened, self.relaxed, self.monitor = whitened, relaxed, monitor
        self.constraints, self.team = whitened.constraints, whitened.team
        self.lower, self.smoothing = relaxed.loss - relaxed.excess, 1e-3 * relaxed.scale
        self.multipliers = getattr(relaxed.derivatives, "multipliers", np.ones(1))
        self.operations = self.allowed = WORK * patience(len(self.multipliers))

    @cached_property
    def _leading(self) -> WhitenedProblem:
        """The problem in which swaps are compared. With few sensors, every axis is kept."""
        whitened = self.whitened
        many = whitened.even_weight * whitened.free_count >= MANY
        return on_strong_axes(whitened, UNSEEN, UNSEEN) if many else whitened

    def sensors(self, chosen: Bools) -> int:
        """Count the marked sites of all ranks."""
        return int(self.team.sum(np.count_nonzero(chosen)))

    def tie(self, layout: Layout) -> float:
        """Return how much better than `layout` another must be to count."""
        size = abs(layout.loss) if layout.loss < np.inf else 0.0
        return max(TIE * self.relaxed.scale, 1e-13 * size, 1e-300)

    def rounded(self) -> Layout:
        """Return sum-up rounding, repaired and filled where the constraints need that."""
        constraints, relaxed = self.constraints, self.relaxed
        chosen = sum_up(constraints, relaxed.weights, self.whitened.ordered)
        valid = not constraints.spacing and constraints.admits(chosen)
        if not (valid and constraints.counted and self.sensors(chosen) == constraints.budget):
            top = self.team.max(relaxed.scores.max(initial=0.0)) or 1.0
            priority = relaxed.scores * (1e-3 / top)
            priority += relaxed.weights
            priority += chosen
            chosen = pack(constraints, priority.round(9, out=priority), chosen if valid else None)
        return self._judged(chosen)

    def improved(self, best: Layout, start: Bools | None, search: bool) -> Layout:
        """Exchange from `best` and from other starts, and search the tree where it is small."""
        whitened, constraints, weights = self.whitened, self.constraints, self.relaxed.weights
        best = self._polished(self._branched(best, QUICK) if search else best)
        if start is not None:
            best = self._better(best, start)
        if not search or self.relaxed.scale <= 0:
            return best
        best = first = self._branched(best)
        sensors = self.sensors(best.chosen)
        if self._wide(best, GREEDY_GAP * sensors):
            best = self._greedy(best, whitened) if start is None else best
            if len(self.multipliers) == 1 and not self.monitor.stopping():
                best = self._greedy(best, pivoting(parts_of(whitened)[0][0], sensors))
        # A restart costs about what the exchanges so far did, so it is for small problems.
        for seed in range(RESTARTS):
            if self.allowed - self.operations < 0.03 * WORK and self._improvable(best, RESTART_GAP):
                noise = np.exp(normal_rows(constraints.share, 1, seed)[:, 0])
                near = (weights + 0.2 * whitened.even_weight).round(6) if seed < RESTARTS / 2 else 1
                best = self._better(best, pack(constraints, near * noise))
        return best if best is first else self._branched(best)

    def _wide(self, best: Layout, gap: float) -> bool:
        least = max(gap, self.monitor.options.tolerance)
        return self.relaxed.scale > 0 and not best.proven and self.relaxed.gap_of(best.loss) > least

    def _improvable(self, best: Layout, gap: float) -> bool:
        return self._wide(best, gap) and not self.monitor.stopping()

    def _greedy(self, best: Layout, guide: WhitenedProblem) -> Layout:
        """Try the greedy layout of `guide`. One that takes only a moment outlasts a stop."""
        cost, one_pass = self.sensors(best.chosen) * step_cost(guide), gains_cost(guide)
        quick = cost <= max(WORK / 10, LAST_PASSES * one_pass)
        if cost > max(WORK, PASSES * one_pass) or (not quick and self.monitor.stopping()):
            return best
        start = foundation(self.constraints, self.relaxed.weights)
        stop = (lambda: False) if quick else self.monitor.stopping
        chosen = greedy(guide, start, self.smoothing, stop, self.lower)
        return best if stop() else self._better(best, chosen)

    def _better(self, best: Layout, start: Bools) -> Layout:
        found = self._polished(self._judged(start))
        return found if found.loss < best.loss - self.tie(best) else best

    def _judged(self, chosen: Bools) -> Layout:
        return Layout(chosen, self.whitened.loss(chosen))

    def _open(self, layout: Layout) -> tuple[Bools, Floats]:
        """Mark the sites where a better layout could differ, and return all reduced scores.

        Going against the sign of a reduced score raises the lower bound by its size.
        """
        reduced = reduced_scores(self.whitened, self.relaxed.scores, self.relaxed.multipliers)
        margin = max(layout.loss - self.lower, 0) + 2 * self.tie(layout)
        marks = self.whitened.free.copy()
        for part in blocks(len(marks)):
            marks[part] &= np.where(layout.chosen[part], reduced[part], -reduced[part]) <= margin
        return distant(self.constraints, marks, layout.chosen & ~marks), reduced

    def _polished(self, layout: Layout) -> Layout:
        """Exchange within a pool, and within new ones while those gain much."""
        monitor = self.monitor
        for turn in range(50):
            if self.operations <= 0 or not self._improvable(layout, 0.0):
                break
            marks, reduced = self._open(layout)
            whole = self.sensors(marks) <= capacity(self.whitened) // 2
            if not whole:  # one more copy of a site is as good as all of them
                marks = self.constraints.next_copies(marks, layout.chosen)
                if self.sensors(marks) > capacity(self.whitened) // 2:
                    marks = self._promising(layout, marks, reduced, turn)
            del reduced
            pool, members = self._pool(self._leading, layout, marks)
            found, self.operations = self.team.on_root(
                partial(exchange, pool, members, self.tie(layout), self.operations, monitor.asked)
            )
            if np.array_equal(found, members):
                break
            before, layout = layout, self._judged(pool.layout(found))
            if layout.loss > before.loss:  # the weak axes lost more than the others gained
                layout = before
                break
            if whole or before.loss - layout.loss < self._enough(before):
                break
        monitor.stopping()
        return layout

    def _enough(self, layout: Layout) -> float:
        """Return the gain below which another pool is not worth its passes over the sites."""
        if self.relaxed.gap_of(layout.loss) > GREEDY_GAP * self.sensors(layout.chosen):
            return 1e-4 * self.relaxed.scale
        return 0.5 * (layout.loss - self.lower)

    def _pool(self, problem: WhitenedProblem, layout: Layout, marks: Bools) -> tuple[Pool, Ints]:
        held = layout.chosen & ~marks
        sites = np.flatnonzero(distant(self.constraints, marks, held))
        pool = Pool(problem, sites, held, self.multipliers)
        return pool, np.flatnonzero(pool.gather(layout.chosen))

    def _promising(self, layout: Layout, marks: Bools, reduced: Floats, turn: int) -> Bools:
        """Pick a pool among too many open sites: those that the relaxation is least sure of."""
        team, constraints, size = self.team, self.constraints, capacity(self.whitened) // 6
        sensors, cost = self.sensors(layout.chosen), gains_cost(self.whitened)
        ones, zeros = np.flatnonzero(marks & layout.chosen), np.flatnonzero(marks & ~layout.chosen)
        step = 1e-5 * self.relaxed.scale / (sensors or 1)  # so that near-ties are ties
        ones = ones[largest(team, -np.rint(reduced[ones] / step), size)]
        picks: list[Ints] = [ones, zeros[largest(team, np.rint(reduced[zeros] / step), size)]]
        picks.append(
            zeros[sample(team, self.relaxed.weights[zeros], size // 2, turn, exact=True)[0]]
        )
        if sensors <= size and self.relaxed.gap_of(layout.loss) > GREEDY_GAP * sensors:
            # With few sensors the relaxation is a weak guide: ask where each would best move.
            movers = team.join(ones + constraints.share.start)
            movers = np.random.default_rng(turn).permutation(movers)[: int(WORK / 40 / cost) + 1]
            self.operations -= 3 * cost * len(movers)
            for mover in movers:
                others = layout.chosen.copy()
                others[team.own(np.array([mover]), constraints.total)] = False
                worth = JointGains(self.whitened, others, self.smoothing, self.lower).values()
                worth[~(marks & vacancies(constraints, others))] = -np.inf
                picks.append(largest(team, worth, 3 * size // len(movers)))
        picked = np.zeros_like(marks)
        picked[np.concatenate(picks)] = True
        return picked

    def _branched(self, layout: Layout, operations: float = np.inf) -> Layout:
        """Search the tree, if listing all its leaves would take no more `operations`."""
        max_nodes = self.monitor.options.max_nodes
        if layout.proven or not max_nodes or self.relaxed.scale <= 0 or self.monitor.stopping():
            return layout
        marks, reduced = self._open(layout)
        count, members = self.sensors(marks), self.sensors(marks & layout.chosen)
        if count > capacity(self.whitened):  # first: counting the layouts of many sites is slow
            return layout
        if not branch.worth_trying(count, members, max_nodes, self.constraints.copies):
            return layout
        each = sum((part.factor.rank + 30) ** 3 for part in parts_of(self.whitened)[0])
        if math.comb(count, members) * each > operations:
            return layout
        pool, start = self._pool(self.whitened, layout, marks)
        tree = branch.Search(pool, self.relaxed, reduced, self.tie(layout))
        found, proven = self.team.on_root(lambda: tree.run(start, max_nodes, self.monitor.asked))
        self.monitor.stopping()
        same = np.array_equal(found, start)
        return replace(layout if same else self._judged(pool.layout(found)), proven=proven)
