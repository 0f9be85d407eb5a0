"""Yu and Anitescu's algorithm: sequential quadratic programming with an interpolated Hessian."""

from dataclasses import dataclass

import numpy as np

from paroed.arrays import Floats, Ints
from paroed.factors import ScaledFactor
from paroed.models.base import Nodal
from paroed.monitor import Monitor
from paroed.parallel import memory
from paroed.prepare.whitened import WhitenedProblem
from paroed.relaxation.certificate import (
    Certificate,
    line_search,
)
from paroed.relaxation.curvature import Curvature
from paroed.relaxation.interior import Iterate, Tangent
from paroed.relaxation.nodal import nodal_columns
from paroed.relaxation.subproblem import SubsetConstraints
from paroed.relaxation.woodbury import ExactHessian, Hessian, LowRankHessian, PreconditionerSize
from paroed.solution import Checkpoint


@dataclass(frozen=True)
class Quadratic:
    """gradientᵀp + pᵀ·hessian·p/2, with p = x − `centre`. Gaps are relative to `scale`."""

    centre: Floats
    gradient: Floats
    hessian: Hessian
    scale: float
    regularisation: Floats | float = 0.0

    def at(self, x: Floats) -> Tangent:
        """See `Objective.at`."""
        gradient = self.gradient + self.hessian.product(x - self.centre)
        return Tangent(gradient, self.scale, 0.0, lambda: self.hessian)

    def sharpen(self) -> None:
        """See `Objective.sharpen`. A quadratic is smooth as it is."""


class Sqp:
    """One relaxed solve, from a feasible `state`."""

    def __init__(self, whitened: WhitenedProblem, monitor: Monitor, state: Certificate) -> None:
        self.whitened, self.monitor, self.state = whitened, monitor, state
        self.sites: Ints = np.flatnonzero(whitened.free)
        self.preconditioner = PreconditionerSize()
        whitened = whitened
        self.nodal: Nodal | None = None if whitened.nodal is None else whitened.nodal(None)
        width = 16 if self.nodal else 3 * whitened.factor.depth * whitened.factor.rank + 2000
        memory.require(whitened.team, 16.0 * width * len(self.sites), 'solver.method = "sqp"')

    def run(self) -> Certificate:
        """Return the weights at which the decrease or the gap became small."""
        monitor, options = self.monitor, self.monitor.options
        while self.state.gap > options.tolerance and not monitor.exhausted():
            before = self.state
            if (solution := self._solve_model()) is None:
                break
            target = before.weights.copy()
            target[self.sites] = solution.x
            if (found := line_search(self.whitened, before, target, solution.multipliers)) is None:
                break
            self.state = found
            monitor.iterations += 1
            monitor.record(found.gap)
            monitor.report("relax")
            monitor.keep(self.checkpoint)
            if before.loss - found.loss < options.min_decrease * self.whitened.unit:
                break
        return self.state

    def checkpoint(self) -> Checkpoint:
        """Return what a later run needs to go on from here."""
        done = np.asarray(self.monitor.iterations, float)
        return Checkpoint(
            self.state.weights, {"iterations": done, "prices": self.state.multipliers}
        )

    def _hessian(self) -> Hessian:
        """Interpolate the Hessian from the nodes. A model without nodes has its exact one."""
        team, derivatives = self.whitened.team, self.state.derivatives
        if self.nodal is None:
            rows = self.whitened.factor.rows(self.sites)
            return ExactHessian(Curvature.of(team, rows, derivatives), self.preconditioner)
        columns = nodal_columns(team, self.nodal, derivatives, eigen=True)
        return LowRankHessian(ScaledFactor(columns, np.ones(len(self.sites)), self.sites))

    def _solve_model(self) -> Iterate | None:
        state, sites = self.state, self.sites
        model = Quadratic(state.weights[sites], -state.scores[sites], self._hessian(), state.scale)
        goal = max(0.1 * self.monitor.options.tolerance, 1e-4 * min(state.gap, 1.0))
        subset, best = (
            SubsetConstraints(self.whitened, sites, self.whitened.constraints.slack),
            None,
        )
        for step in subset.iterates(model, model.centre, 0.5, None):
            if step.feasible and (best is None or step.gap < best.gap):
                best = step
            if (best is not None and best.gap <= goal) or self.monitor.stopping():
                break
        return best
