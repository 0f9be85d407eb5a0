"""Makes pools for the search from a problem's rows, with the sites that the relaxation favours."""

from functools import partial

import numpy as np

from paroed.arrays import Bools, Floats, blocks
from paroed.constraints.packing import keep_spaced, vacancies
from paroed.effort import SECOND, Effort
from paroed.formulation.moves.base import Moves
from paroed.formulation.moves.closed_form import RowMoves
from paroed.formulation.moves.row_pool import RowPool, ridged_root
from paroed.formulation.rows.whitened import WhitenedProblem
from paroed.parallel.select import largest
from paroed.relaxation.certificate import Certificate
from paroed.relaxation.working_set import reduced_scores
from paroed.selection.evaluated import EvaluatedMoves
from paroed.selection.pools import Pool, PoolSource, count_of, marks_of, sampled, sites_of

MAX_POOL_ENTRIES = 2e7
"""The most matrix entries in a pool's rows: 160 MB on each rank."""

MAX_SWAP_ENTRIES = 2.5e5
"""The most pairs of a sensor's reading and a site's in a pool, so that a move stays in cache."""

SMOOTHING = 1.0
"""A nonsmooth criterion is smoothed by this multiple of the loss's scale, to estimate gains.

Adding a whole sensor is a long step. With less smoothing, the estimates for criterion E would see
only the largest eigenvalue.
"""


class RowPools(PoolSource):
    """Pools of the sites that the `relaxed` solution leaves in doubt. Every method is collective.

    Going against the sign of a site's reduced score raises the relaxation's lower bound by the
    score's size. So a better layout differs from a known one only where that size is small.
    """

    def __init__(self, whitened: WhitenedProblem, relaxed: Certificate, effort: Effort) -> None:
        self.whitened, self.relaxed, self.effort = whitened, relaxed, effort
        self.constraints, self.team = whitened.constraints, whitened.team
        self.lower, self.parts = relaxed.loss - relaxed.excess, whitened.parts
        self.multipliers = getattr(relaxed.derivatives, "multipliers", np.ones(1))

    def open_sites(self, chosen: Bools, loss: float) -> tuple[Bools, Floats]:
        """Mark the local sites at which a layout may differ from `chosen` and still reach `loss`.

        Returns the marks, and the local sites' reduced scores.
        """
        reduced = reduced_scores(self.whitened, self.relaxed.scores, self.relaxed.multipliers)
        margin = max(loss - self.lower, 0) + 2 * tie_of(loss, self.relaxed.scale)
        marks = self.whitened.free.copy()
        for part in blocks(len(marks)):
            marks[part] &= np.where(chosen[part], reduced[part], -reduced[part]) <= margin
        return keep_spaced(self.constraints, marks, chosen & ~marks), reduced

    def rows_of(self, chosen: Bools, marks: Bools) -> RowPool:
        """Return a pool of the marked sites' rows, with the other `chosen` sensors held fixed."""
        held = chosen & ~marks
        return RowPool(
            self.whitened, keep_spaced(self.constraints, marks, held), held, self.multipliers
        )

    def around(self, chosen: Bools, turn: int) -> Pool:
        """See `PoolSource.around`."""
        constraints, factor = self.constraints, self.whitened.factor
        marks, reduced = self.open_sites(chosen, self.whitened.loss(chosen))
        most = max(MAX_POOL_ENTRIES // (factor.depth * factor.rank), 64)
        entries = MAX_SWAP_ENTRIES / factor.depth**2
        movable = min(
            count_of(constraints, marks & chosen), int(max(min(entries**0.5, most) / 2, 8))
        )
        size = int(min(max(entries / max(movable, 1), 4 * movable), most))
        complete = count_of(constraints, marks) <= size
        if not complete:  # one more copy of a site is as good as all of them
            marks = constraints.next_copies(marks, chosen)
            if count_of(constraints, marks) > size:
                marks = self._pick_promising(chosen, marks, reduced, movable, size, turn)
        del reduced
        rows = self.rows_of(chosen, marks)
        cost = 0.0 if complete else addition_cost(self.whitened)
        return Pool(constraints, rows.candidates, self._moves(rows), rows.held, complete, cost)

    def _moves(self, rows: RowPool) -> Moves:
        """Return moves by formula if there is one, unless a site's many rows make it slow."""
        if all(
            part.criterion.algebra is not None
            and part.criterion.estimable is None
            and part.factor.depth <= max(part.factor.rank / 4, 1)
            for part in self.parts
        ):
            return RowMoves(rows)
        return EvaluatedMoves(rows, self.effort.trials, SMOOTHING * self.relaxed.scale)

    def _pick_promising(
        self, chosen: Bools, marks: Bools, reduced: Floats, movable: int, size: int, turn: int
    ) -> Bools:
        """Pick `movable` sensors and about `size` other sites, among too many open ones."""
        constraints, team, relaxed = self.constraints, self.team, self.relaxed
        sensors, others = count_of(constraints, chosen), marks & ~chosen
        steps = np.rint(reduced * (1e5 * max(sensors, 1) / relaxed.scale))  # near-ties are ties
        picked = np.zeros_like(marks)
        picked[largest(team, np.where(marks & chosen, -steps, -np.inf), movable)] = True
        movers = np.random.default_rng(turn).permutation(sites_of(constraints, picked))
        picked[largest(team, np.where(others, steps, -np.inf), size // 2)] = True
        del steps
        picked |= sampled(constraints, relaxed.weights * others, size // 4, turn)
        if movable < sensors - count_of(constraints, constraints.required):
            return picked
        # With few sensors the relaxation is a weak guide, so ask where each would best move.
        movers = movers[: int(SECOND / 6 / addition_cost(self.whitened)) + 1]
        for mover in movers:
            rest = chosen & ~marks_of(constraints, np.array([mover]))
            gains = addition_gains(self.whitened, relaxed, rest)
            gains[~(marks & vacancies(constraints, rest))] = -np.inf
            picked[largest(team, gains.astype(np.float32), size // 4 // len(movers) + 1)] = True
        return picked


def tie_of(loss: float, scale: float) -> float:
    """Return how much better than `loss` another must be to count, at the relaxation's `scale`."""
    return max(1e-9 * scale, 1e-13 * abs(loss) if loss < np.inf else 0.0, 1e-300)


def addition_cost(whitened: WhitenedProblem) -> float:
    """Estimate the operations for `addition_gains`."""
    factor, parts = whitened.factor, whitened.parts
    passes = 2 * (whitened.constraints.total * (factor.cost + 1000) + factor.overhead)
    return passes + 20.0 * sum((part.factor.rank + 100) ** 3 for part in parts)


def addition_gains(whitened: WhitenedProblem, relaxed: Certificate, chosen: Bools) -> Floats:
    """Return how far each local site would lower the loss of the layout `chosen`.

    This is exact for one row a site under a trace or a determinant, and an estimate otherwise.
    The worst scenario alone would hide the others, so each one's gain counts until its term has
    fallen to the relaxation's bound.
    """
    parts, aggregate, team = whitened.parts, whitened.aggregate, whitened.team
    smoothings, total = aggregate.smoothings(SMOOTHING * relaxed.scale), np.zeros(len(chosen))
    for at, part in enumerate(parts):
        factor, criterion, root = part.factor, part.criterion, ridged_root(part, chosen)
        derivatives = team.on_root(partial(criterion.derivatives_of_rows, root, smoothings[at]))
        k1 = k2 = factor.scores(derivatives.inverse_root)
        if derivatives.root is not derivatives.inverse_root:
            k2 = factor.scores(derivatives.root)
        need, zero = np.inf, np.zeros(1)
        if aggregate.worst:
            term = aggregate.weights[at] * criterion.loss_of_rows(root) + aggregate.offsets[at]
            need = team.broadcast(max(float(term) - relaxed.loss + relaxed.excess, 0.0))
        for block in blocks(len(total)):
            kernels = ((zero, np.maximum(k[block], 0) / factor.depth, zero) for k in (k1, k2))
            gains = -factor.depth * criterion.pair_change(*kernels)
            total[block] += np.minimum(aggregate.weights[at] * gains, need)
    return total
