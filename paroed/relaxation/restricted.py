"""The criterion over a set of sites, with all others held."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from paroed.arrays import Bools, Floats, Ints
from paroed.criteria import Criterion
from paroed.factors import Factor
from paroed.factors.rows import subset
from paroed.factors.scaled import on_sites
from paroed.formulation.rows.whitened import WhitenedProblem
from paroed.relaxation.certificate import Certificate, shared_derivatives
from paroed.relaxation.coarse import WEAK, on_strong_axes
from paroed.relaxation.curvature import scores_and_curvature
from paroed.relaxation.interior import ConvexObjective, Tangent
from paroed.relaxation.nodal import PRECISE, NodalHessian
from paroed.relaxation.woodbury import ExactHessian, Hessian, LowRankHessian, PreconditionerSize

SHARPEN = 6.0
"""By how much the smoothing of E falls each time that the weights have caught up with it."""

FEW_FOR_NODES = 1000
"""A set of no more sites is solved faster with its own rows than through the nodes."""

RENEW = 0.05
"""A correction for the weak axes is trusted until the gap has fallen to this share."""


@dataclass
class RestrictedCriterion:
    """The `criterion` at `held` + Σ x_k·A_kᵀA_k over the sites of `factor`, as a `ConvexObjective`.

    It adds `regularisation`·(x − ½)²/2 for each site. Its Hessian is exact, unless `columns` maps
    the information to the V of an interpolated one.
    """

    criterion: Criterion
    factor: Factor
    held: Floats
    preconditioner: PreconditionerSize
    smoothing: float = 0.0
    regularisation: Floats | float = 0.0
    columns: Callable[[Floats], Factor] | None = None

    def information(self, x: Floats) -> Floats:
        """Return the information of all sites, given the set's weights `x`."""
        return self.held + self.factor.information(x)

    def at(self, x: Floats) -> Tangent | None:
        """See `ConvexObjective.at`."""
        team, information, found = self.factor.team, self.information(x), None
        if team.is_root and (first := self.criterion.derivatives(information, self.smoothing)):
            found = first, first.along(information)
        if (found := team.broadcast(found)) is None:
            return None
        derivatives, scale = found
        if (columns := self.columns) is None:
            scores, curvature = scores_and_curvature(derivatives, self.factor)
        else:
            scores = self.factor.scores(derivatives.root)

        def hessian() -> Hessian:
            if columns is None:
                return ExactHessian(curvature(), self.preconditioner)
            return LowRankHessian(columns(information))

        gradient = self.regularisation * (x - 0.5) - scores
        return Tangent(gradient, scale, hessian, derivatives.slack, self.smoothing)

    def gradient(self, x: Floats) -> Floats | None:
        """Return the gradient alone; None outside the domain."""
        team, information = self.factor.team, self.information(x)
        found = shared_derivatives(team, self.criterion, information, self.smoothing)
        if found is None:
            return None
        return self.regularisation * (x - 0.5) - self.factor.scores(found.root)

    def sharpen(self, x: Floats, tangent: Tangent, excess: float) -> Tangent:
        """See `ConvexObjective.sharpen`."""
        self.smoothing /= SHARPEN
        return self.at(x) or tangent


@dataclass
class CorrectedCriterion:
    """A `ConvexObjective`: the criterion on the strong axes, plus a linear term for the weak ones.

    The term `correction` made the gradient the `exact` one at an earlier point. Its `slack` is an
    estimate of what has been missed since, so only a `Certificate` settles the gap.
    """

    coarse: RestrictedCriterion
    exact: Callable[[], RestrictedCriterion]
    correction: Floats
    slack: float

    @property
    def regularisation(self) -> Floats | float:
        """See `ConvexObjective.regularisation`."""
        return self.coarse.regularisation

    def at(self, x: Floats) -> Tangent | None:
        """See `ConvexObjective.at`."""
        if (tangent := self.coarse.at(x)) is None:
            return None
        return replace(tangent, gradient=tangent.gradient + self.correction, slack=self.slack)

    def sharpen(self, x: Floats, tangent: Tangent, excess: float) -> Tangent:
        """See `ConvexObjective.sharpen`. This renews the correction."""
        gradient = tangent.gradient if (exact := self.exact().gradient(x)) is None else exact
        self.correction = self.correction + (gradient - tangent.gradient)
        self.slack = RENEW * excess
        return replace(tangent, gradient=gradient, slack=self.slack)


class Objectives:
    """Builds what to minimise on a set of sites, with the cheapest algebra that the problem has.

    Attributes:
        coarse: The problem on its strong axes, or the problem itself.
        nodal: Its interpolated Hessian, if it has one that is still trusted.
    """

    def __init__(self, whitened: WhitenedProblem) -> None:
        self.whitened, self.coarse = whitened, on_strong_axes(whitened)
        self.nodal, self.preconditioner = NodalHessian.of(self.coarse), PreconditionerSize()

    def make_precise(self) -> None:
        """Take a precise Hessian on all axes from now on, if it is affordable."""
        if self.nodal and (found := NodalHessian.of(self.whitened, PRECISE)):
            self.coarse, self.nodal = self.whitened, found

    def drop_shortcuts(self) -> None:
        """Build only exact objectives from now on."""
        self.coarse, self.nodal = self.whitened, None

    def interpolates(self, count: int) -> bool:
        """Tell whether a set of `count` sites takes its Hessian from the nodes."""
        nodal = self.nodal
        return nodal is not None and count > max(FEW_FOR_NODES, 1.3 * math.prod(nodal.sizes))

    def on_set(self, state: Certificate, sites: Ints, held: Bools, renew: bool) -> ConvexObjective:
        """Return the criterion on `sites`, with the `held` ones at 1 and all others at 0.

        Without `renew`, the weak axes keep the gradient that they have in `state`.
        """
        nodal = self.nodal if self.interpolates(self.whitened.team.sum(len(sites))) else None

        def restricted(problem: WhitenedProblem) -> RestrictedCriterion:
            part = (subset if nodal is None else on_sites)(problem.factor, sites)
            found = self._restricted(problem, part, problem.factor.information(held), state)
            if nodal is not None:
                found.columns = lambda information: on_sites(nodal.columns(information), sites)
            return found

        if self.coarse is self.whitened:
            return restricted(self.whitened)
        slack = renew * min(RENEW * state.gap, WEAK) * state.scale
        coarse, exact = restricted(self.coarse), cache(lambda: restricted(self.whitened))
        return CorrectedCriterion(coarse, exact, self._missed(coarse, state, sites), slack)

    def on_sample(
        self, state: Certificate, sites: Ints, copies: Floats, regularisation: float
    ) -> tuple[ConvexObjective, RestrictedCriterion]:
        """Return the criterion as a sample moves away from `state`, and its exact form."""

        def restricted(problem: WhitenedProblem) -> RestrictedCriterion:
            part = subset(problem.factor, sites, copies)
            held = self._information(problem, state) - part.information(state.weights[sites])
            found = self._restricted(problem, part, held, state)
            return replace(found, regularisation=regularisation * copies)

        exact = restricted(self.whitened)
        if self.coarse is self.whitened:
            return exact, exact
        coarse = restricted(self.coarse)
        missed = self._missed(coarse, state, sites, copies)
        return CorrectedCriterion(coarse, lambda: exact, missed, 0.0), exact

    def _restricted(
        self, problem: WhitenedProblem, part: Factor, held: Floats, state: Certificate
    ) -> RestrictedCriterion:
        criterion = problem.criterion
        return RestrictedCriterion(criterion, part, held, self.preconditioner, state.smoothing)

    def _missed(
        self, coarse: RestrictedCriterion, state: Certificate, sites: Ints, copies: Any = 1.0
    ) -> Floats:
        """Return what the `coarse` gradient lacks of the true one in `state`."""
        information = self._information(self.coarse, state)
        derivatives = shared_derivatives(self.coarse.team, self.coarse.criterion, information)
        if derivatives is None:
            return np.zeros(len(sites))
        return np.asarray(coarse.factor.scores(derivatives.root) - copies * state.scores[sites])

    def _information(self, problem: WhitenedProblem, state: Certificate) -> Floats:
        if problem is self.whitened:
            return state.information
        if (factor := problem.factor).nodes == self.whitened.factor.nodes:
            return state.information[: factor.rank, : factor.rank]
        return factor.information(state.weights)
