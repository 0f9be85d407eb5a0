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
from paroed.models.base import Nodal
from paroed.monitor import Monitor
from paroed.prepare.whitened import WhitenedProblem
from paroed.relaxation import working_set
from paroed.relaxation.band import Band
from paroed.relaxation.certificate import (
    Certificate,
    certify,
    is_feasible,
    line_search,
    shared_derivatives,
)
from paroed.relaxation.interior import Iterate
from paroed.relaxation.nodal import hessian_nodes, nodal_columns
from paroed.relaxation.subproblem import Subproblem, SubsetConstraints
from paroed.relaxation.woodbury import DENSE, PreconditionerSize
from paroed.solution import Checkpoint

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
        whitened: WhitenedProblem,
        monitor: Monitor,
        state: Certificate,
        memory: Mapping[str, Floats],
    ) -> None:
        self.whitened, self.monitor, self.state = whitened, monitor, state
        self.team, self.tolerance = whitened.team, monitor.options.tolerance
        self.rounds, self.failures = int(memory.get("rounds", 0)), int(memory.get("failures", 0))
        self.regularisation = float(memory.get("softness", 0.0))
        self.multipliers = memory.get("prices", state.multipliers)
        self.preconditioner, self.attempts, self.finer, self.reached = (
            PreconditionerSize(),
            0,
            0,
            0.0,
        )
        self.many = (
            whitened.even_weight * whitened.free_count > SIZE / 3
            and whitened.free_count > 1.5 * SIZE
        )
        self.nodal = hessian_nodes(whitened) if self.many and not self.failures else None

    @property
    def size(self) -> int:
        """The most sites in a set. With many sensors, a round may cost as much as its passes."""
        factor, count = self.whitened.factor, self.whitened.free_count
        affordable = count * factor.cost / (100 * factor.depth * factor.rank * (factor.rank + 400))
        return int(np.clip(affordable * self.many, SIZE, 16 * SIZE)) << min(self.failures, 40)

    def run(self) -> Certificate:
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
            "softness": self.regularisation,
            "prices": self.multipliers,
            "smoothing": smoothing or self.state.smoothing,
        }
        weights = self.state.weights if weights is None else weights
        return Checkpoint(weights, {key: np.asarray(v, float) for key, v in memory.items()})

    def _round(self) -> Certificate | None:
        whitened = self.whitened
        if whitened.free_count <= 1.5 * self.size and (self.failures or not self.rounds):
            return self._whole()
        if self.regularisation or (self.many and self.rounds <= self.failures):
            doubtful = working_set.doubtful(whitened, self.state)
            # With fewer sites in the band than nodes, the dual is too kinked for Newton's method.
            if self.nodal is not None and doubtful > max(DENSE, len(self.nodal.rows)):
                return self._interpolated(self.nodal)
            if self.nodal is None and doubtful > 2 * self.size:
                return self._sampled()
        return self._exact()

    def _keep(self, found: Certificate | None) -> bool:
        state = self.state
        if found is None or not (found.loss < state.loss or found.gap < state.gap):
            return False
        self.state = found
        self.monitor.record(found.gap)
        self.monitor.report("relax")
        return True

    def _whole(self) -> Certificate | None:
        whitened = self.whitened
        sites, held = np.flatnonzero(whitened.free), whitened.constraints.required
        # Weights that are already interior need no push, unless they have stalled.
        interior = not self.team.any((self.state.weights[sites] % 1 == 0).any())
        blend = 0.0 if interior and self.attempts == 0 else 0.1 * 3**self.attempts
        goal = 0.5 * self.tolerance
        if whitened.free_count > DENSE and whitened.criterion.smooth and not self.failures:
            goal = max(goal, HAND_OVER)
        self.attempts += 1
        return self._solve_for(sites, held, blend, goal, whole=True)

    def _exact(self) -> Certificate | None:
        whitened, state, seed = self.whitened, self.state, self.monitor.iterations
        if fresh := self.rounds <= self.failures and not self.regularisation:
            sites, held = working_set.first(whitened, state, self.size, seed)
            sites = np.union1d(sites, whitened.constraints.feasible_point[0])
        else:
            # An interior point leaves every weight a little loose, the more so the wider its gap.
            activity_threshold = min(
                max(2 * self.reached**0.5, 3e-3), working_set.MAX_ACTIVITY_THRESHOLD
            )
            activity_threshold *= bool(self.regularisation) or not self.failures
            sites, held = working_set.undecided(
                whitened,
                state,
                self.multipliers,
                self.size * (5 if self.regularisation else 1),
                seed,
                activity_threshold,
            )
        # Extra digits are cheap in a small set, and keep round-off from deciding the layout.
        small = whitened.criterion.smooth and self.team.sum(len(sites)) <= 2 * DENSE
        goal = (0.003 if small else 0.5) * self.tolerance
        if state.gap > max(HAND_OVER, self.tolerance) and not self.regularisation:
            goal = max(goal, 0.01 * min(state.gap, 1.0))
        self.regularisation = 0.0
        return self._solve_for(sites, held, 1.0 if fresh else BLEND, goal, whole=False)

    def _solve_for(
        self, sites: Ints, held: Bools, blend: float, goal: float, whole: bool
    ) -> Certificate | None:
        """Solve for `sites`, with the `held` ones at 1 and all others at 0."""
        whitened, state, constraints = self.whitened, self.state, self.whitened.constraints
        problem = self._subproblem(sites, blend)
        problem.held = whitened.factor.information(held)
        subset = SubsetConstraints(whitened, sites, constraints.bounds - constraints.usage(held))

        def spread(x: Floats) -> Floats:
            weights = held.astype(float)
            weights[sites] = x
            return weights

        multipliers = self.multipliers if self.monitor.iterations and blend < 1 else None
        steps = subset.iterates(problem, state.weights[sites], blend, multipliers)
        found = self._follow(steps, problem, goal, spread if whole else None)
        if found is None:
            return None
        self.multipliers, self.reached = found.multipliers, found.gap
        return certify(
            whitened,
            spread(found.x),
            found.multipliers,
            problem.smoothing,
            problem.information(found.x),
        )

    def _interpolated(self, nodal: Nodal) -> Certificate | None:
        whitened, state = self.whitened, self.state
        regularisation = self._width() / NARROW["interpolated"]
        band = Band(whitened, state.scores.copy(), self.multipliers, regularisation)
        if not band.follow(nodal_columns(self.team, nodal, state.derivatives), state.weights):
            self.nodal = None
        self.monitor.iterations += 1
        weights, multipliers = band.balanced()
        del band
        found = (
            line_search(whitened, state, weights, multipliers)
            if is_feasible(whitened, weights)
            else None
        )
        if found is not None and found.weights is weights:
            self.regularisation, self.multipliers = regularisation, multipliers
        elif found is not None:  # the model held for only part of the step, so narrow no further
            self.regularisation, self.multipliers = self._width(), found.multipliers
            if self.nodal and found.gap < 0.1:  # this near, it is the interpolation that failed
                self.finer += 1
                self.nodal = hessian_nodes(whitened, self.finer) or self.nodal
        self.monitor.keep(self.checkpoint)
        return found

    def _sampled(self) -> Certificate | None:
        """Solve a softened problem on a sample, as a correction to the present weights."""
        whitened, state, constraints = self.whitened, self.state, self.whitened.constraints
        regularisation, seed = self._width() / NARROW["sampled"], self.monitor.iterations
        sites, copies = working_set.sampled(whitened, state, self._width(), self.size, seed)
        before, problem = state.weights[sites], self._subproblem(sites, 0.3)
        problem.soften(copies, regularisation)
        problem.held = state.information - problem.factor.information(before)
        slack = constraints.bounds - constraints.usage(state.weights)
        slack += self.team.sum(constraints.columns(sites) @ (copies * before))
        blend = 0.3 * self.team.min(copies.min(initial=np.inf)) / copies
        steps = SubsetConstraints(whitened, sites, slack, copies).iterates(
            problem, before, blend, state.multipliers
        )
        band = self.team.sum(np.count_nonzero((state.weights > 0) & (state.weights < 1)))
        goal = min(0.003 * regularisation * band / state.scale, 0.01 * state.gap)
        if (found := self._follow(steps, problem, goal, None)) is None:
            return None
        if (
            derivatives := shared_derivatives(
                whitened, problem.information(found.x), problem.smoothing
            )
        ) is None:
            return None
        scores = whitened.factor.scores(derivatives.root)
        weights, multipliers = Band(whitened, scores, found.multipliers, regularisation).balanced()
        del scores
        if not is_feasible(whitened, weights):
            return None
        change = weights - state.weights  # zero outside the band, which makes these passes short
        factor = whitened.factor
        more, less = factor.information(change.clip(0)), factor.information(-change.clip(None, 0))
        del change
        information = state.information + more - less
        after = certify(whitened, weights, multipliers, problem.smoothing, information)
        # A gap that does not fall means that the sample's noise fills the band.
        if after is None or after.gap > 0.7 * state.gap:
            return None
        self.regularisation, self.multipliers = regularisation, multipliers
        return after

    def _width(self) -> float:
        """Return the range of scores over which the present weights go from 0 to 1."""
        state = self.state
        return self.regularisation or 2 * state.scale / self.team.sum(state.weights.sum())

    def _subproblem(self, sites: Ints, blend: float) -> Subproblem:
        """Return the criterion on `sites`. E is smoothed more if the start is pushed away."""
        state, rough = self.state, bool(blend) and not self.whitened.criterion.smooth
        roughness = 0.3 * min(max(state.gap, 0.1 * blend), 1.0) * rough
        return Subproblem(self.whitened, sites, state.smoothing, roughness, self.preconditioner)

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
            self.multipliers = best.multipliers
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
