"""The default solver: Newton steps on the criterion itself, in rounds.

Each round improves the weights by the first of these stages that applies, and one pass over all
sites then certifies them:

1. `_whole` solves for all sites at once, where they are few;
2. `_interpolated` moves all weights by a quadratic model with the Chebyshev Hessian;
3. `_sampled` does the same without nodes, by solving for a weighted sample of the sites;
4. `_exact` solves for a working set, with the clear cases held at 0 or 1.

Stages 2 and 3 narrow the band of undecided weights until a working set can hold it. When rounds
stall, the nodes are given up and the sets double, so that stage 1 takes over in the end.
"""

from collections.abc import Callable, Mapping

import numpy as np

from paroed.arrays import Bools, Floats, Ints
from paroed.factors import Factor
from paroed.factors.rows import subset
from paroed.monitor import Monitor
from paroed.prepare.whitened import WhitenedProblem
from paroed.relaxation import working_set
from paroed.relaxation.band import Band
from paroed.relaxation.certificate import (
    SMOOTHING,
    Certificate,
    certify,
    is_feasible,
    line_search,
    shared_derivatives,
    smoothing_for,
)
from paroed.relaxation.interior import Iterate, Polytope, best_iterate
from paroed.relaxation.nodal import hessian_nodes, nodal_columns
from paroed.relaxation.restricted import RestrictedCriterion, feasible_set, interior_start
from paroed.relaxation.woodbury import DENSE, PreconditionerSize
from paroed.solution import Checkpoint

SIZE = 2000
"""The most sites in a working set at first. It doubles when rounds stall."""

PROGRESS, PATIENCE = 0.7, 4
"""Rounds have stalled when this many in a row leave the gap above that share of its best."""

PUSHES = (0.1, 0.3, 0.9)
"""How far towards even weights each attempt on all sites starts. After the last, it gives up."""

BLEND = {"exact": 0.2, "sampled": 0.3}
"""The same for a set: far enough from the bounds for long steps, yet near the last answer."""

NARROW = {"interpolated": 8.0, "sampled": 4.0}
"""By how much the band of fractional weights narrows in a round."""

HAND_OVER = 1e-3
"""At about this gap the undecided sites are known, and a small set can finish the solve."""

FINISH, FINISH_SMALL = 0.5, 0.003
"""The share of the tolerance that a set aims for. Extra digits are cheap in a small set, and keep
round-off from deciding the layout."""

FORCING = 0.01
"""Far from the optimum a set is soon replaced, so it aims only for this share of the gap."""

MODEL_GAP = 0.1
"""Under this gap a quadratic model holds, so a short step is the fault of too few nodes."""


class Newton:
    """The rounds of one relaxed solve, from a feasible `state` and a checkpoint's `memory`.

    Attributes:
        regularisation: The range of scores over which weights go from 0 to 1; 0 after a set.
        many: Whether the sensors are too many for a first working set.
        reached: The gap that the last set reached.
    """

    def __init__(
        self,
        whitened: WhitenedProblem,
        monitor: Monitor,
        state: Certificate,
        memory: Mapping[str, Floats],
    ) -> None:
        self.whitened, self.monitor, self.state = whitened, monitor, state
        self.team, self.constraints = whitened.team, whitened.constraints
        self.tolerance, self.preconditioner = monitor.options.tolerance, PreconditionerSize()
        self.rounds, self.stalls = int(memory.get("rounds", 0)), int(memory.get("failures", 0))
        self.regularisation = float(memory.get("softness", 0.0))
        self.multipliers = memory.get("prices", state.multipliers)
        self.attempts, self.refinements, self.reached = 0, 0, 0.0
        count = whitened.free_count
        self.many = whitened.even_weight * count > SIZE / 3 and count > 1.5 * SIZE
        self.nodal = hessian_nodes(whitened) if self.many and not self.stalls else None

    def run(self) -> Certificate:
        """Return the best weights found."""
        monitor, best, waited = self.monitor, np.inf, 0
        while self.state.gap > self.tolerance and self.attempts < len(PUSHES):
            if monitor.exhausted():
                break
            # Improve the weights, and keep them if their certificate is better.
            kept = self._keep(self._stage()())
            if monitor.interrupted:
                break
            self.rounds, gap = self.rounds + 1, self.state.gap

            # After a stall, fall back on larger sets and exact Hessians.
            best, waited = (gap, 0) if gap < PROGRESS * best else (best, waited + 1)
            if not kept or waited >= PATIENCE:
                self.nodal, self.stalls, waited = None, self.stalls + 1, 0
        return self.state

    def checkpoint(self, weights: Floats | None = None, smoothing: float = 0.0) -> Checkpoint:
        """Return what a later run needs to go on from here, or from other `weights`."""
        memory = {
            "iterations": self.monitor.iterations,
            "rounds": self.rounds,
            "failures": self.stalls,
            "softness": self.regularisation,
            "prices": self.multipliers,
            "smoothing": smoothing or self.state.smoothing,
        }
        weights = self.state.weights if weights is None else weights
        weights = self.whitened.constraints.per_site(weights)
        return Checkpoint(weights, {key: np.asarray(v, float) for key, v in memory.items()})

    @property
    def size(self) -> int:
        """The most sites in a set. With many sensors, a round may cost as much as its passes."""
        factor, count = self.whitened.factor, self.whitened.free_count
        affordable = count * factor.cost / (100 * factor.depth * factor.rank * (factor.rank + 400))
        return int(np.clip(affordable * self.many, SIZE, 16 * SIZE)) << min(self.stalls, 40)

    @property
    def width(self) -> float:
        """The range of scores over which the present weights go from 0 to 1."""
        return self.regularisation or 2 * self.state.scale / self.team.sum(self.state.weights.sum())

    def _stage(self) -> Callable[[], Certificate | None]:
        if self.whitened.free_count <= 1.5 * self.size and (self.stalls or not self.rounds):
            return self._whole
        if self.regularisation or (self.many and self.rounds <= self.stalls):
            doubtful = working_set.doubtful(self.whitened, self.state)
            # With fewer sites in the band than nodes, the dual is too kinked for Newton's method.
            if self.nodal is not None and doubtful > max(DENSE, len(self.nodal.rows)):
                return self._interpolated
            if self.nodal is None and doubtful > 2 * self.size:
                return self._sampled
        return self._exact

    def _keep(self, found: Certificate | None) -> bool:
        if found is None or not (found.loss < self.state.loss or found.gap < self.state.gap):
            return False
        self.state = found
        self.monitor.record(found.gap)
        self.monitor.report("relax")
        return True

    def _whole(self) -> Certificate | None:
        whitened, sites = self.whitened, np.flatnonzero(self.whitened.free)
        # Weights that are already interior need no push, unless they have stalled.
        interior = not self.team.any((self.state.weights[sites] % 1 == 0).any())
        blend = 0.0 if interior and self.attempts == 0 else PUSHES[self.attempts]
        goal = FINISH * self.tolerance
        if whitened.free_count > DENSE and whitened.criterion.smooth and not self.stalls:
            goal = max(goal, HAND_OVER)
        self.attempts += 1
        return self._solve_for(sites, self.constraints.required, blend, goal, whole=True)

    def _interpolated(self) -> Certificate | None:
        whitened, state = self.whitened, self.state
        assert self.nodal is not None
        regularisation = self.width / NARROW["interpolated"]
        band = Band(whitened, state.scores.copy(), self.multipliers, regularisation)
        if not band.follow(nodal_columns(self.team, self.nodal, state.derivatives), state.weights):
            self.nodal = None
        self.monitor.iterations += 1
        weights, multipliers = band.balanced()
        del band
        found = None
        if is_feasible(whitened, weights):
            found = line_search(whitened, state, weights, multipliers)
        if found is not None and found.weights is weights:
            self.regularisation, self.multipliers = regularisation, multipliers
        elif found is not None:  # the model held for only part of the step, so narrow no further
            self.regularisation, self.multipliers = self.width, found.multipliers
            if self.nodal and found.gap < MODEL_GAP:
                self.refinements += 1
                self.nodal = hessian_nodes(whitened, self.refinements) or self.nodal
        self.monitor.keep(self.checkpoint)
        return found

    def _sampled(self) -> Certificate | None:
        # Solve the regularised problem on a sample, as a correction to the present weights.
        whitened, state, constraints = self.whitened, self.state, self.constraints
        regularisation, seed = self.width / NARROW["sampled"], self.monitor.iterations
        sites, copies = working_set.sampled(whitened, state, self.width, self.size, seed)
        before, sample = state.weights[sites], subset(whitened.factor, sites, copies)
        objective = self._restricted(sample, state.information - sample.information(before))
        objective.regularisation = regularisation * copies
        slack = constraints.bounds - constraints.usage(state.weights)
        slack += self.team.sum(constraints.columns(sites) @ (copies * before))
        blend = BLEND["sampled"] * self.team.min(copies.min(initial=np.inf)) / copies
        band = self.team.sum(np.count_nonzero((state.weights > 0) & (state.weights < 1)))
        goal = min(FINISH_SMALL * regularisation * band / state.scale, FORCING * state.gap)
        polytope = feasible_set(constraints, sites, slack, copies)
        found = self._minimise(objective, polytope, before, blend, state.multipliers, goal)
        if found is None:
            return None

        # Give every site the weight that its score at the sample's answer calls for.
        derivatives = shared_derivatives(whitened, objective.information(found.x), found.smoothing)
        if derivatives is None:
            return None
        factor = whitened.factor
        band = Band(whitened, factor.scores(derivatives.root), found.multipliers, regularisation)
        weights, multipliers = band.balanced()
        del band
        if not is_feasible(whitened, weights):
            return None
        change = weights - state.weights  # zero outside the band, which makes these passes short
        more, less = factor.information(change.clip(0)), factor.information(-change.clip(None, 0))
        del change
        information = state.information + more - less
        after = certify(whitened, weights, multipliers, found.smoothing, information)
        # A gap that does not fall means that the sample's noise fills the band.
        if after is None or after.gap > PROGRESS * state.gap:
            return None
        self.regularisation, self.multipliers = regularisation, multipliers
        return after

    def _exact(self) -> Certificate | None:
        whitened, state, seed = self.whitened, self.state, self.monitor.iterations
        if fresh := self.rounds <= self.stalls and not self.regularisation:
            sites, held = working_set.first(whitened, state, self.size, seed)
        else:
            size = self.size * (5 if self.regularisation else 1)
            reached = self.reached if self.regularisation or not self.stalls else None
            sites, held = working_set.undecided(
                whitened, state, self.multipliers, size, seed, reached
            )
        small = whitened.criterion.smooth and self.team.sum(len(sites)) <= 2 * DENSE
        goal = (FINISH_SMALL if small else FINISH) * self.tolerance
        if state.gap > max(HAND_OVER, self.tolerance) and not self.regularisation:
            goal = max(goal, FORCING * min(state.gap, 1.0))
        self.regularisation = 0.0
        return self._solve_for(sites, held, 1.0 if fresh else BLEND["exact"], goal, whole=False)

    def _solve_for(
        self, sites: Ints, held: Bools, blend: float, goal: float, whole: bool
    ) -> Certificate | None:
        """Solve for `sites`, with the `held` ones at 1 and all others at 0."""

        def spread(x: Floats) -> Floats:
            weights = held.astype(float)
            weights[sites] = x
            return weights

        factor, constraints = self.whitened.factor, self.constraints
        objective = self._restricted(subset(factor, sites), factor.information(held))
        polytope = feasible_set(constraints, sites, constraints.bounds - constraints.usage(held))
        start, shown = self.state.weights[sites], spread if whole else None
        known = self.multipliers if self.monitor.iterations and blend < 1 else None
        found = self._minimise(objective, polytope, start, blend, known, goal, shown)
        if found is None:
            return None
        self.multipliers, self.reached = found.multipliers, found.gap
        information = objective.information(found.x)
        weights = spread(found.x)
        return certify(self.whitened, weights, found.multipliers, found.smoothing, information)

    def _restricted(self, factor: Factor, held: Floats) -> RestrictedCriterion:
        smoothing = self.state.smoothing
        return RestrictedCriterion(self.whitened, factor, held, self.preconditioner, smoothing)

    def _minimise(
        self,
        objective: RestrictedCriterion,
        polytope: Polytope | None,
        start: Floats,
        blend: Floats | float,
        multipliers: Floats | None,
        goal: float,
        spread: Callable[[Floats], Floats] | None = None,
    ) -> Iterate | None:
        """Take steps from `start`, moved by `blend`, until the set's gap meets `goal`.

        `spread` gives all sites' weights, where the set's gap is that of the whole problem.
        """
        if polytope is None:
            return None
        monitor, x = self.monitor, interior_start(polytope, start, blend)
        if not self.whitened.criterion.smooth and (push := self.team.max(np.max(blend, initial=0))):
            # A start that is pushed away needs more smoothing than the last answer did.
            share = SMOOTHING * min(max(self.state.gap, 0.1 * push), 1.0)
            wanted = smoothing_for(self.whitened, objective.information(x), share)
            objective.smoothing = max(objective.smoothing, wanted)

        def stepped(step: Iterate, best: Iterate | None) -> None:
            monitor.iterations += 1
            if spread is not None and step is best:
                monitor.record(step.gap)
                self.multipliers = step.multipliers
            monitor.report("relax")
            if spread is None or best is None:
                monitor.keep(self.checkpoint)
            else:
                monitor.keep(lambda: self.checkpoint(spread(best.x), best.smoothing))

        return best_iterate(objective, polytope, x, multipliers, goal, monitor.exhausted, stepped)
