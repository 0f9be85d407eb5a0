"""The default solver: Newton steps on the criterion itself, in rounds.

A small problem is one round of the interior-point method over all its sites. In a large one, each
round improves the weights in one of three ways, and one pass over all sites then certifies them:

- `_exact` solves for a working set, with the clear cases held at 0 or 1;
- `_interpolated` moves all weights at once, by a quadratic model with the Chebyshev Hessian;
- `_sampled` does the same without nodes, by solving for a weighted sample of the sites.

The last two narrow the band of undecided weights until a working set can hold it.
"""

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from paroed.arrays import Bools, Floats, Ints
from paroed.constraints.witness import witness
from paroed.models.base import Nodal
from paroed.result import Checkpoint
from paroed.solvers import working_set
from paroed.solvers.band import Band
from paroed.solvers.certificate import Certified, Relaxation
from paroed.solvers.interior import Iterate
from paroed.solvers.monitor import Monitor
from paroed.solvers.nodal import hessian_nodes, nodal_columns
from paroed.solvers.subproblem import Confines, Subproblem
from paroed.solvers.woodbury import DENSE, Effort

SIZE = 2000
"""The most sites in a working set at first. It doubles when rounds stop helping."""

BLEND = 0.2
"""How far towards even weights a working set starts from the last answer."""

HAND_OVER = 1e-3
"""At about this gap the undecided sites are known, and a small set can finish the solve."""

NARROW = {"interpolated": 8.0, "sampled": 4.0}
"""By how much the band of fractional weights narrows in a round."""


class Newton:
    """The rounds of one relaxed solve, from a feasible `state` and a checkpoint's `memory`."""

    def __init__(
        self,
        relaxation: Relaxation,
        monitor: Monitor,
        state: Certified,
        memory: Mapping[str, Floats],
    ) -> None:
        self.relaxation, self.monitor, self.state = relaxation, monitor, state
        self.team, self.tolerance = relaxation.team, monitor.options.tolerance
        self.rounds, self.failures = int(memory.get("rounds", 0)), int(memory.get("failures", 0))
        self.softness = float(memory.get("softness", 0.0))
        self.prices = memory.get("prices", state.prices)
        self.effort, self.attempts, self.finer, self.reached = Effort(), 0, 0, 0.0
        self.many = relaxation.share * relaxation.count > SIZE / 3 and relaxation.count > 1.5 * SIZE
        self.nodal = hessian_nodes(relaxation) if self.many and not self.failures else None

    @property
    def size(self) -> int:
        """The most sites in a set. With many sensors, a round may cost as much as its passes."""
        factor, count = self.relaxation.task.factor, self.relaxation.count
        affordable = count * factor.cost / (100 * factor.depth * factor.rank * (factor.rank + 400))
        return int(np.clip(affordable * self.many, SIZE, 16 * SIZE)) << min(self.failures, 40)

    def run(self) -> Certified:
        """Return the best weights found."""
        monitor, best, waited = self.monitor, np.inf, 0
        while self.state.gap > self.tolerance and self.attempts < 3 and not monitor.exhausted():
            kept = self._keep(self._round())
            self.rounds += not monitor.interrupted
            gap = self.state.gap
            best, waited = (gap, 0) if gap < 0.7 * best else (best, waited + 1)
            if not monitor.interrupted and (not kept or waited >= 4):
                waited = 0
                self.nodal, self.failures = None, self.failures + 1
        return self.state

    def checkpoint(self, weights: Floats | None = None, smoothing: float = 0.0) -> Checkpoint:
        """Return what a later run needs to go on from here, or from other `weights`."""
        memory = {
            "iterations": self.monitor.iterations,
            "rounds": self.rounds,
            "failures": self.failures,
            "softness": self.softness,
            "prices": self.prices,
            "smoothing": smoothing or self.state.smoothing,
        }
        weights = self.state.weights if weights is None else weights
        return Checkpoint(weights, {key: np.asarray(v, float) for key, v in memory.items()})

    def _round(self) -> Certified | None:
        relaxation = self.relaxation
        if relaxation.count <= 1.5 * self.size and (self.failures or not self.rounds):
            return self._whole()
        if self.softness or (self.many and self.rounds <= self.failures):
            doubtful = working_set.doubtful(relaxation, self.state)
            # With fewer sites in the band than nodes, the dual is too kinked for Newton's method.
            if self.nodal is not None and doubtful > max(DENSE, len(self.nodal.rows)):
                return self._interpolated(self.nodal)
            if self.nodal is None and doubtful > 2 * self.size:
                return self._sampled()
        return self._exact()

    def _keep(self, found: Certified | None) -> bool:
        state = self.state
        if found is None or not (found.loss < state.loss or found.gap < state.gap):
            return False
        self.state = found
        self.monitor.record(found.gap)
        self.monitor.report("relax")
        return True

    def _whole(self) -> Certified | None:
        relaxation = self.relaxation
        sites, held = np.flatnonzero(relaxation.free), relaxation.limits.required
        # Weights that are already interior need no push, unless they have stalled.
        interior = not self.team.any((self.state.weights[sites] % 1 == 0).any())
        blend = 0.0 if interior and self.attempts == 0 else 0.1 * 3**self.attempts
        goal = 0.5 * self.tolerance
        if relaxation.count > DENSE and relaxation.task.criterion.smooth and not self.failures:
            goal = max(goal, HAND_OVER)
        self.attempts += 1
        return self._solve_for(sites, held, blend, goal, whole=True)

    def _exact(self) -> Certified | None:
        relaxation, state, seed = self.relaxation, self.state, self.monitor.iterations
        if fresh := self.rounds <= self.failures and not self.softness:
            sites, held = working_set.first(relaxation, state, self.size, seed)
            sites = np.union1d(sites, witness(relaxation.limits, whole=False)[0])
        else:
            # An interior point leaves every weight a little loose, the more so the wider its gap.
            lean = min(max(2 * self.reached**0.5, 3e-3), working_set.MAX_LEAN)
            lean *= bool(self.softness) or not self.failures
            sites, held = working_set.undecided(
                relaxation, state, self.prices, self.size * (5 if self.softness else 1), seed, lean
            )
        # Extra digits are cheap in a small set, and keep round-off from deciding the layout.
        small = relaxation.task.criterion.smooth and self.team.sum(len(sites)) <= 2 * DENSE
        goal = (0.003 if small else 0.5) * self.tolerance
        if state.gap > max(HAND_OVER, self.tolerance) and not self.softness:
            goal = max(goal, 0.01 * min(state.gap, 1.0))
        self.softness = 0.0
        return self._solve_for(sites, held, 1.0 if fresh else BLEND, goal, whole=False)

    def _solve_for(
        self, sites: Ints, held: Bools, blend: float, goal: float, whole: bool
    ) -> Certified | None:
        """Solve for `sites`, with the `held` ones at 1 and all others at 0."""
        relaxation, state, limits = self.relaxation, self.state, self.relaxation.limits
        problem = self._subproblem(sites, blend)
        problem.held = relaxation.task.factor.information(held)
        confines = Confines(relaxation, sites, limits.bounds - limits.usage(held))

        def spread(x: Floats) -> Floats:
            weights = held.astype(float)
            weights[sites] = x
            return weights

        prices = self.prices if self.monitor.iterations and blend < 1 else None
        steps = confines.iterates(problem, state.weights[sites], blend, prices)
        found = self._follow(steps, problem, goal, spread if whole else None)
        if found is None:
            return None
        self.prices, self.reached = found.prices, found.gap
        return relaxation.certify(
            spread(found.x),
            found.prices,
            problem.smoothing,
            problem.information(found.x),
        )

    def _interpolated(self, nodal: Nodal) -> Certified | None:
        relaxation, state = self.relaxation, self.state
        softness = self._width() / NARROW["interpolated"]
        band = Band(relaxation, state.scores.copy(), self.prices, softness)
        if not band.follow(nodal_columns(self.team, nodal, state.slope), state.weights):
            self.nodal = None
        self.monitor.iterations += 1
        weights, prices = band.balanced()
        del band
        found = relaxation.toward(state, weights, prices) if relaxation.feasible(weights) else None
        if found is not None and found.weights is weights:
            self.softness, self.prices = softness, prices
        elif found is not None:  # the model held for only part of the step, so narrow no further
            self.softness, self.prices = self._width(), found.prices
            if self.nodal and found.gap < 0.1:  # this near, it is the interpolation that failed
                self.finer += 1
                self.nodal = hessian_nodes(relaxation, self.finer) or self.nodal
        self.monitor.keep(self.checkpoint)
        return found

    def _sampled(self) -> Certified | None:
        """Solve a softened problem on a sample, as a correction to the present weights."""
        relaxation, state, limits = self.relaxation, self.state, self.relaxation.limits
        softness, seed = self._width() / NARROW["sampled"], self.monitor.iterations
        sites, copies = working_set.sampled(relaxation, state, self._width(), self.size, seed)
        before, problem = state.weights[sites], self._subproblem(sites, 0.3)
        problem.soften(copies, softness)
        problem.held = state.information - problem.factor.information(before)
        room = limits.bounds - limits.usage(state.weights)
        room += self.team.sum(limits.columns(sites) @ (copies * before))
        blend = 0.3 * self.team.min(copies.min(initial=np.inf)) / copies
        steps = Confines(relaxation, sites, room, copies).iterates(
            problem, before, blend, state.prices
        )
        band = self.team.sum(np.count_nonzero((state.weights > 0) & (state.weights < 1)))
        goal = min(0.003 * softness * band / state.scale, 0.01 * state.gap)
        if (found := self._follow(steps, problem, goal, None)) is None:
            return None
        if (slope := relaxation.slope(problem.information(found.x), problem.smoothing)) is None:
            return None
        scores = relaxation.task.factor.scores(slope.root)
        weights, prices = Band(relaxation, scores, found.prices, softness).balanced()
        del scores
        if not relaxation.feasible(weights):
            return None
        change = weights - state.weights  # zero outside the band, which makes these passes short
        factor = relaxation.task.factor
        more, less = factor.information(change.clip(0)), factor.information(-change.clip(None, 0))
        del change
        information = state.information + more - less
        after = relaxation.certify(weights, prices, problem.smoothing, information)
        # A gap that does not fall means that the sample's noise fills the band.
        if after is None or after.gap > 0.7 * state.gap:
            return None
        self.softness, self.prices = softness, prices
        return after

    def _width(self) -> float:
        """Return the range of scores over which the present weights go from 0 to 1."""
        state = self.state
        return self.softness or 2 * state.scale / self.team.sum(state.weights.sum())

    def _subproblem(self, sites: Ints, blend: float) -> Subproblem:
        """Return the criterion on `sites`. E is smoothed more if the start is pushed away."""
        state, rough = self.state, bool(blend) and not self.relaxation.task.criterion.smooth
        roughness = 0.3 * min(max(state.gap, 0.1 * blend), 1.0) * rough
        return Subproblem(self.relaxation, sites, state.smoothing, roughness, self.effort)

    def _follow(
        self,
        steps: Iterator[Iterate],
        problem: Subproblem,
        goal: float,
        spread: Callable[[Floats], Floats] | None,
    ) -> Iterate | None:
        """Take steps until the set's gap meets `goal`, and return the best feasible one.

        `spread` gives all sites' weights, where the set's gap is that of the whole problem.
        """
        monitor, best, smoothing = self.monitor, None, problem.smoothing

        def checkpoint() -> Checkpoint:
            if spread is None or best is None:
                return self.checkpoint()
            self.prices = best.prices
            return self.checkpoint(spread(best.x), smoothing)

        for count, step in enumerate(steps):
            if step.feasible and (best is None or step.gap < best.gap):
                best, smoothing = step, problem.smoothing
            if count:
                monitor.iterations += 1
                if spread is not None and step is best:
                    monitor.record(step.gap)
                monitor.report("relax")
                monitor.keep(checkpoint)
            if (best is not None and best.gap <= goal) or monitor.exhausted():
                break
        problem.smoothing = smoothing
        return best
