"""Sequential quadratic programming with an interpolated Hessian.

This is the algorithm of Yu and Anitescu (arXiv 1912.06622). Each iteration minimises a quadratic
model of the criterion by the interior-point method, and then backtracks along the step.
"""

from dataclasses import dataclass

import numpy as np

from paroed.arrays import Floats
from paroed.factors import ScaledFactor
from paroed.factors.rows import subset
from paroed.formulation.rows.whitened import WhitenedProblem
from paroed.monitor import Monitor
from paroed.parallel import memory
from paroed.relaxation.certificate import Certificate, line_search
from paroed.relaxation.curvature import scores_and_curvature
from paroed.relaxation.interior import Iterate, Tangent, best_iterate
from paroed.relaxation.nodal import nodal_columns
from paroed.relaxation.polytope import feasible_set, interior_start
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
        """See `ConvexObjective.at`."""
        gradient = self.gradient + self.hessian.product(x - self.centre)
        return Tangent(gradient, self.scale, lambda: self.hessian)

    def sharpen(self, x: Floats, tangent: Tangent, excess: float) -> Tangent:
        """See `ConvexObjective.sharpen`. A quadratic is not smoothed, so nothing changes."""
        return tangent


class Sqp:
    """One relaxed solve, from a feasible `state`."""

    def __init__(self, whitened: WhitenedProblem, monitor: Monitor, state: Certificate) -> None:
        self.whitened, self.monitor, self.state = whitened, monitor, state
        self.sites = np.flatnonzero(whitened.free)
        self.preconditioner = PreconditionerSize()
        self.nodal = None if whitened.nodal is None else whitened.nodal(None)
        width = 16 if self.nodal else 3 * whitened.factor.depth * whitened.factor.rank + 2000
        memory.require(whitened.team, 16.0 * width * len(self.sites), 'solver.method = "sqp"')

    def run(self) -> Certificate:
        """Iterate until the gap or the decrease in the loss is small; return the last weights."""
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
        state, done = self.state, np.asarray(self.monitor.iterations, float)
        weights = self.whitened.constraints.per_site(state.weights)
        return Checkpoint(weights, {"iterations": done, "prices": state.multipliers})

    def _hessian(self) -> Hessian:
        """Interpolate the Hessian from the nodes. A model without nodes has its exact one."""
        factor, derivatives = self.whitened.factor, self.state.derivatives
        if self.nodal is None:
            _, curvature = scores_and_curvature(derivatives, subset(factor, self.sites))
            return ExactHessian(curvature(), self.preconditioner)
        columns = nodal_columns(factor.team, self.nodal, derivatives)
        return LowRankHessian(ScaledFactor(columns, np.ones(len(self.sites)), self.sites))

    def _solve_model(self) -> Iterate | None:
        """Minimise the quadratic model about the current weights, under the constraints."""
        state, sites = self.state, self.sites
        model = Quadratic(state.weights[sites], -state.scores[sites], self._hessian(), state.scale)
        step_tolerance = max(0.1 * self.monitor.options.tolerance, 1e-4 * min(state.gap, 1.0))
        constraints = self.whitened.constraints
        if (polytope := feasible_set(constraints, sites, constraints.slack)) is None:
            return None
        start = interior_start(polytope, model.centre, 0.5)
        return best_iterate(model, polytope, start, None, step_tolerance, self.monitor.stopping)
