"""The relaxed problem over a set of sites, with all others held."""

from collections.abc import Iterator

import numpy as np

from paroed.arrays import Floats, Ints, image, site_products
from paroed.factors import RowFactor
from paroed.parallel import memory
from paroed.prepare.whitened import WhitenedProblem
from paroed.relaxation.certificate import (
    FEASIBLE,
    shared_derivatives,
    smoothing_for,
)
from paroed.relaxation.curvature import Curvature
from paroed.relaxation.interior import Iterate, Objective, Polytope, Tangent, iterates
from paroed.relaxation.woodbury import ExactHessian, PreconditionerSize

SHARPEN = 6.0
"""By how much the smoothing of E falls each time that the weights have caught up with it."""


class SubsetConstraints:
    """The limits on some local `sites`, each of which stands for `copies` sites.

    `slack` is what the other sites leave of the bounds.
    """

    def __init__(
        self, whitened: WhitenedProblem, sites: Ints, slack: Floats, copies: Floats | float = 1.0
    ) -> None:
        constraints, team = whitened.constraints, whitened.team
        rows = constraints.columns(sites) * copies
        reach = team.sum(rows.sum(axis=1))
        margins = constraints.margins(FEASIBLE)
        # A row that no weights can break would only leave its multiplier undetermined.
        self.kept = np.maximum(reach, 0) > slack + margins
        self.possible = bool((np.minimum(reach, 0) <= slack + margins).all())
        self.even = float(np.clip(slack[0] / reach[0], 1e-12, 1 - 1e-6)) if self.kept[0] else 0.5
        # More weight never hurts, so the budget is spent unless a region's max prevents it.
        tight = (np.arange(len(slack)) == 0) & (not constraints.capped)
        parts = (part[self.kept] for part in (rows, slack, tight, margins))
        self.polytope = Polytope(team, *parts)

    def iterates(
        self, objective: Objective, start: Floats, blend: float, multipliers: Floats | None
    ) -> Iterator[Iterate]:
        """Run the interior-point method from `start`, moved by `blend` towards even weights."""
        if not self.possible:
            return
        inside = np.clip(self._spending(start + blend * (self.even - start)), 1e-300, 1 - 1e-15)
        known = None if multipliers is None else multipliers[self.kept]
        for found in iterates(objective, self.polytope, inside, known):
            every = np.zeros(len(self.kept))
            every[self.kept] = found.multipliers
            yield Iterate(found.x.clip(0, 1), every, found.gap, found.feasible)

    def _spending(self, x: Floats) -> Floats:
        """Shrink the weights, or their distances from 1, until they just spend the budget."""
        polytope = self.polytope
        if not polytope.tight.any():
            return x
        costs, budget = polytope.rows[0], max(polytope.bounds[0], 0)
        spent, total = polytope.team.sum(np.array([costs @ x, costs.sum()]))
        if spent > budget:
            return x * max(budget / spent, 1e-3)
        return x + (1 - x) * min((budget - spent) / (total - spent), 0.999)


class Subproblem:
    """The criterion at `held` + Σ x_k·A_kᵀA_k, over some local `sites`.

    The smoothing of E starts at no less than the share `roughness` of the first point's scale.
    """

    def __init__(
        self,
        whitened: WhitenedProblem,
        sites: Ints,
        smoothing: float,
        roughness: float,
        preconditioner: PreconditionerSize,
    ) -> None:
        self.whitened, self.preconditioner = whitened, preconditioner
        self.smoothing, self.roughness = smoothing, roughness
        team, whole = whitened.team, whitened.factor
        needed = 8.0 * len(sites) * (5 * whole.depth * whole.rank + 3 * preconditioner.pivots)
        memory.require(team, needed, "the solver's working set")
        self.rows = whole.rows(sites)
        self.factor = RowFactor(team, self.rows)
        self.regularisation: Floats | float = 0.0
        self.held: Floats = np.zeros((whole.rank, whole.rank))

    def soften(self, copies: Floats, regularisation: float) -> None:
        """Let each site stand for `copies`, and add softness·(x − ½)²/2 for each copy."""
        self.rows *= np.sqrt(copies)[:, None, None]
        self.regularisation = regularisation * copies

    def information(self, x: Floats) -> Floats:
        """Return the information of all sites, given the set's weights `x`."""
        return self.held + self.factor.information(x)

    def at(self, x: Floats) -> Tangent | None:
        """See `Objective.at`."""
        team, information = self.whitened.team, self.information(x)
        if self.roughness:
            wanted = smoothing_for(self.whitened, information, self.roughness)
            self.smoothing, self.roughness = max(self.smoothing, wanted), 0.0
        if (derivatives := shared_derivatives(self.whitened, information, self.smoothing)) is None:
            return None
        right = image(self.rows, derivatives.root)
        return Tangent(
            self.regularisation * (x - 0.5) - site_products(right, right),
            team.broadcast(derivatives.along(information)),
            derivatives.slack,
            lambda: ExactHessian(
                Curvature.of(team, self.rows, derivatives, right), self.preconditioner
            ),
        )

    def sharpen(self) -> None:
        """See `Objective.sharpen`."""
        self.smoothing /= SHARPEN
