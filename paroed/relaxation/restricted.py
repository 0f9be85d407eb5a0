"""The relaxed problem over a set of sites, with all others held."""

from dataclasses import dataclass

import numpy as np

from paroed.arrays import Floats, Ints
from paroed.constraints import Constraints
from paroed.factors import Factor
from paroed.prepare.whitened import WhitenedProblem
from paroed.relaxation.certificate import FEASIBLE, shared_derivatives
from paroed.relaxation.curvature import scores_and_curvature
from paroed.relaxation.interior import Polytope, Tangent
from paroed.relaxation.woodbury import ExactHessian, PreconditionerSize

SHARPEN = 6.0
"""By how much the smoothing of E falls each time that the weights have caught up with it."""


@dataclass
class RestrictedCriterion:
    """The criterion at `held` + Σ x_k·A_kᵀA_k over the sites of `factor`, as an `Objective`.

    It adds `regularisation`·(x − ½)²/2 for each site.
    """

    whitened: WhitenedProblem
    factor: Factor
    held: Floats
    preconditioner: PreconditionerSize
    smoothing: float
    regularisation: Floats | float = 0.0

    def information(self, x: Floats) -> Floats:
        """Return the information of all sites, given the set's weights `x`."""
        return self.held + self.factor.information(x)

    def at(self, x: Floats) -> Tangent | None:
        """See `Objective.at`."""
        information = self.information(x)
        if (derivatives := shared_derivatives(self.whitened, information, self.smoothing)) is None:
            return None
        scores, curvature = scores_and_curvature(derivatives, self.factor)
        return Tangent(
            self.regularisation * (x - 0.5) - scores,
            self.factor.team.broadcast(derivatives.along(information)),
            lambda: ExactHessian(curvature(), self.preconditioner),
            derivatives.slack,
            self.smoothing,
        )

    def sharpen(self) -> None:
        """See `Objective.sharpen`."""
        self.smoothing /= SHARPEN


def feasible_set(
    constraints: Constraints, sites: Ints, slack: Floats, copies: Floats | float = 1.0
) -> Polytope | None:
    """Return the constraints on local `sites`, each of which stands for `copies` sites.

    `slack` is what the other sites leave of the bounds. None means that no weights meet them.
    """
    team, margins = constraints.team, constraints.margins(FEASIBLE)
    rows = constraints.columns(sites) * copies
    reach = team.sum(rows.sum(axis=1))
    if (np.minimum(reach, 0) > slack + margins).any():
        return None
    # A row that no weights can break would only leave its multiplier undetermined.
    kept = np.maximum(reach, 0) > slack + margins
    # More weight never hurts, so the budget is spent unless a region's max prevents it.
    tight = (np.arange(len(slack)) == 0) & (not constraints.capped)
    return Polytope(team, rows[kept], slack[kept], tight[kept], margins[kept], kept)


def interior_start(polytope: Polytope, x: Floats, blend: Floats | float) -> Floats:
    """Move `x` by `blend` towards even weights, and scale it to spend a tight budget."""
    even, team = 0.5, polytope.team
    if polytope.kept[0]:
        costs, budget = polytope.rows[0], max(polytope.bounds[0], 0)
        even = float(np.clip(budget / (total := team.sum(costs.sum())), 1e-12, 1 - 1e-6))
    x = x + blend * (even - x)
    if polytope.tight.any():
        if (spent := team.sum(costs @ x)) > budget:
            x = x * max(budget / spent, 1e-3)
        else:
            x = x + (1 - x) * min((budget - spent) / (total - spent), 0.999)
    return np.clip(x, 1e-300, 1 - 1e-15)
