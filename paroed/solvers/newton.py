"""The default solver: an interior-point method on the criterion, a working set at a time.

A small problem is one round over all its sites. In a large one, each round solves for a few
thousand sites and is then certified by one pass over all. While more weights are undecided than
a set can hold, the set is a weighted sample and its answer is spread to every site.
"""

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from paroed.arrays import Floats, Ints
from paroed.constraints.witness import witness
from paroed.result import Checkpoint
from paroed.solvers import working_set
from paroed.solvers.certificate import Certified, Relaxation
from paroed.solvers.interior import Iterate
from paroed.solvers.monitor import Monitor
from paroed.solvers.subproblem import Confines, Subproblem
from paroed.solvers.woodbury import Effort

SIZE = 2000
"""The sites in a working set at first. It doubles when rounds stop helping."""

HARDEN = 4.0
"""By how much the band of fractional weights narrows in each sampled round."""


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
        self.size = int(memory.get("size", SIZE))
        self.softness = float(memory.get("softness", 0.0))
        self.rounds = int(memory.get("rounds", 0))
        self.prices = memory.get("prices", state.prices)
        self.effort = Effort()

    def run(self) -> Certified:
        """Return the best weights found."""
        best, waited, attempts = np.inf, 0, 0
        while self.state.gap > self.tolerance and not self.monitor.exhausted() and attempts < 3:
            if self.relaxation.count <= 1.5 * self.size:
                found, attempts = self._whole(attempts), attempts + 1
            elif self._crowded():
                found = self._sampled()
            else:
                found = self._exact()
            self.rounds += 1
            state = self.state
            kept = found is not None and (found.loss < state.loss or found.gap < state.gap)
            if found is not None and kept:
                self.state = found
                self.monitor.record(found.gap)
            best, waited = (
                (self.state.gap, 0) if self.state.gap < 0.7 * best else (best, waited + 1)
            )
            if not self.monitor.interrupted and (not kept or waited >= 3):
                self.size, waited = min(2 * self.size, self.relaxation.count), 0
        return self.state

    def checkpoint(self, weights: Floats | None = None, smoothing: float = 0.0) -> Checkpoint:
        """Return what a later run needs to go on from here, or from other `weights`."""
        memory = {
            "iterations": self.monitor.iterations,
            "rounds": self.rounds,
            "size": self.size,
            "softness": self.softness,
            "prices": self.prices,
            "smoothing": smoothing or self.state.smoothing,
        }
        weights = self.state.weights if weights is None else weights
        return Checkpoint(weights, {key: np.asarray(v, float) for key, v in memory.items()})

    def _crowded(self) -> bool:
        """Tell whether more weights are in play than a set can hold."""
        if self.rounds == 0:
            return self.relaxation.share * self.relaxation.count > self.size / 3
        weights = self.state.weights
        fractional = self.team.sum(np.count_nonzero((weights > 0) & (weights < 1)))
        return bool(fractional > self.size * (0.5 if self.softness else 1.5))

    def _whole(self, attempt: int) -> Certified | None:
        relaxation, state = self.relaxation, self.state
        sites, held = np.flatnonzero(relaxation.free), relaxation.limits.required
        # Weights that are already interior need no push, unless they have stalled.
        interior = not self.team.any(((state.weights[sites] % 1) == 0).any())
        blend = 0.0 if interior and attempt == 0 else 0.1 * 3**attempt
        return self._solve_for(sites, held, blend, 0.5 * self.tolerance, whole=True)

    def _exact(self) -> Certified | None:
        relaxation, state = self.relaxation, self.state
        fresh = self.rounds == 0
        prices = 0 * self.prices if fresh else self.prices
        sites, held = working_set.undecided(
            relaxation, state, prices, self.size, self.monitor.iterations, fresh
        )
        if fresh:
            sites = np.union1d(sites, witness(relaxation.limits, whole=False)[0])
        self.softness = 0.0
        goal = 0.5 * self.tolerance
        if state.gap > 300 * self.tolerance:
            goal = max(goal, min(state.gap, 1.0) * 0.01)
        return self._solve_for(sites, held, 1.0 if fresh else 0.1, goal, whole=False)

    def _solve_for(
        self, sites: Ints, held: np.ndarray, blend: float, goal: float, whole: bool
    ) -> Certified | None:
        """Solve for `sites`, with the `held` ones at 1 and all others at 0."""
        relaxation, state, limits = self.relaxation, self.state, self.relaxation.limits
        problem = Subproblem(relaxation, sites, self._smoothing(blend), self.effort)
        problem.held = relaxation.task.factor.information(held)
        confines = Confines(relaxation, sites, limits.bounds - limits.usage(held))

        def spread(x: Floats) -> Floats:
            weights = held.astype(float)
            weights[sites] = x
            return weights

        prices = None if self.rounds == 0 and not self.monitor.iterations else self.prices
        steps = confines.iterates(problem, state.weights[sites], blend, prices)
        found = self._follow(steps, problem, goal, spread if whole else None)
        if found is None:
            return None
        self.prices = found.prices
        information = problem.information(found.x)
        return relaxation.certify(spread(found.x), found.prices, problem.smoothing, information)

    def _sampled(self) -> Certified | None:
        """Solve a softened problem on a sample, as a correction to the present weights."""
        relaxation, state, limits = self.relaxation, self.state, self.relaxation.limits
        mean = self.team.sum(state.scores @ relaxation.free) / relaxation.count
        width = self.softness or 2 * mean
        softness = width / HARDEN
        seed = self.monitor.iterations
        sites, copies = working_set.representatives(relaxation, state, width, self.size, seed)
        blend, before = 0.3, state.weights[sites]
        problem = Subproblem(
            relaxation, sites, self._smoothing(blend), self.effort, copies, softness
        )
        problem.held = state.information - problem.factor.information(before)
        room = limits.bounds - limits.usage(state.weights)
        room += self.team.sum(limits.columns(sites) @ (copies * before))
        steps = Confines(relaxation, sites, room, copies).iterates(
            problem, before, blend, state.prices
        )
        found = self._follow(steps, problem, 0.003 * min(state.gap, 1.0), None)
        if found is None:
            return None
        slope = relaxation.slope(problem.information(found.x), problem.smoothing)
        if slope is None:
            return None
        scores = relaxation.task.factor.scores(slope.root)
        weights, prices = working_set.softened(relaxation, scores, found.prices, softness)
        del scores
        if not relaxation.feasible(weights):
            return None
        after = relaxation.certify(weights, prices, problem.smoothing)
        if after is not None and (after.loss < state.loss or after.gap < state.gap):
            self.softness, self.prices = softness, prices
        return after

    def _smoothing(self, blend: float) -> float:
        """Return the smoothing of E to begin a round with: more if the start is pushed away."""
        state = self.state
        if not state.smoothing or not blend:
            return state.smoothing
        wanted = 0.3 * min(max(state.gap, 0.1 * blend), 1.0) * state.scale
        return max(state.smoothing, wanted / state.slope.root.shape[1])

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
        for count, step in enumerate(steps):
            monitor.iterations += count > 0
            if step.feasible and (best is None or step.gap < best.gap):
                best, smoothing = step, problem.smoothing
            weights = None
            if spread is not None and step is best:
                monitor.record(step.gap)
                weights, self.prices = spread(step.x), step.prices
            monitor.report("relax")
            monitor.keep(lambda: self.checkpoint(weights, smoothing * (weights is not None)))  # noqa: B023
            if (best is not None and best.gap <= goal) or monitor.exhausted():
                break
        problem.smoothing = smoothing
        return best
