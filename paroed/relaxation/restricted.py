"""The criterion as a function of some sites' weights, with all other weights fixed."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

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
"""The factor by which the smoothing falls whenever the duality gap drops below its slack."""

FEW_FOR_NODES = 1000
"""Up to this many sites, the exact Hessian is faster than the interpolated one."""

RENEW = 0.05
"""The correction for the weak axes is recomputed when the gap has fallen to this share."""


@dataclass
class RestrictedCriterion:
    """The `criterion` as a `ConvexObjective` in the weights x of the sites of `factor`.

    The information is `fixed_information` + Σ x_k·A_kᵀA_k, and each site adds
    `regularisation`·(x_k − ½)²/2 to the loss. The Hessian is exact, unless `columns` is set. That
    maps the information to the factor V of an interpolated Hessian V·Vᵀ.
    """

    criterion: Criterion
    factor: Factor
    fixed_information: Floats
    preconditioner: PreconditionerSize
    smoothing: float = 0.0
    regularisation: Floats | float = 0.0
    columns: Callable[[Floats], Factor] | None = None

    def information(self, x: Floats) -> Floats:
        """Return the information of all sites, given the set's weights `x`."""
        return self.fixed_information + self.factor.information(x)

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

    The linear term's gradient, `correction`, is the difference between the `exact` and the `coarse`
    gradient at an earlier point. The `slack` only estimates the error since then, so a gap from
    this objective is no proof. That comes from a `Certificate`.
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
    """Builds the objective on a set of sites, with the cheapest approximation that is trusted.

    Attributes:
        coarse: The problem on its strong axes, or the problem itself.
        nodal: The interpolated Hessian of `coarse`, if it has one that is still trusted.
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

        def restrict(problem: WhitenedProblem) -> RestrictedCriterion:
            part = (subset if nodal is None else on_sites)(problem.factor, sites)
            found = self._restrict(problem, part, problem.factor.information(held), state)
            if nodal is not None:
                found.columns = lambda information: on_sites(nodal.columns(information), sites)
            return found

        if self.coarse is self.whitened:
            return restrict(self.whitened)
        slack = min(RENEW * state.gap, WEAK) * state.scale if renew else 0.0
        coarse, exact = restrict(self.coarse), cache(lambda: restrict(self.whitened))
        return CorrectedCriterion(
            coarse, exact, self._gradient_correction(coarse, state, sites), slack
        )

    def on_sample(
        self, state: Certificate, sites: Ints, copies: Floats, regularisation: float
    ) -> tuple[ConvexObjective, RestrictedCriterion]:
        """Return the objective on a sample of `sites`, and its form without approximation.

        Each sampled site stands for `copies` sites. The information is that of `state`, plus the
        change that the sample's weights make.
        """

        def restrict(problem: WhitenedProblem) -> RestrictedCriterion:
            part = subset(problem.factor, sites, copies)
            fixed = self._information(problem, state) - part.information(state.weights[sites])
            found = self._restrict(problem, part, fixed, state)
            return replace(found, regularisation=regularisation * copies)

        exact = restrict(self.whitened)
        if self.coarse is self.whitened:
            return exact, exact
        coarse = restrict(self.coarse)
        correction = self._gradient_correction(coarse, state, sites, copies)
        return CorrectedCriterion(coarse, lambda: exact, correction, 0.0), exact

    def _restrict(
        self, problem: WhitenedProblem, part: Factor, fixed: Floats, state: Certificate
    ) -> RestrictedCriterion:
        criterion = problem.criterion
        return RestrictedCriterion(criterion, part, fixed, self.preconditioner, state.smoothing)

    def _gradient_correction(
        self,
        coarse: RestrictedCriterion,
        state: Certificate,
        sites: Ints,
        copies: Floats | float = 1.0,
    ) -> Floats:
        """Return the exact gradient minus the `coarse` one, at the weights of `state`."""
        information = self._information(self.coarse, state)
        derivatives = shared_derivatives(self.coarse.team, self.coarse.criterion, information)
        if derivatives is None:
            return np.zeros(len(sites))
        return np.asarray(coarse.factor.scores(derivatives.root) - copies * state.scores[sites])

    def _information(self, problem: WhitenedProblem, state: Certificate) -> Floats:
        """Return the information matrix of `problem` at the weights of `state`."""
        if problem is self.whitened:
            return state.information
        if (factor := problem.factor).nodes == self.whitened.factor.nodes:
            return state.information[: factor.rank, : factor.rank]
        return factor.information(state.weights)
