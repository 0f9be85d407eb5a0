"""The feasible set of some sites' weights, with all others fixed, and a point inside it."""

from dataclasses import dataclass

import numpy as np

from paroed.arrays import Floats, Ints
from paroed.constraints import Constraints
from paroed.parallel import Team
from paroed.relaxation.certificate import FEASIBLE


@dataclass(frozen=True)
class Polytope:
    """The set 0 ≤ x ≤ 1 and rows·x ≤ bounds.

    Attributes:
        rows: The constraint matrix, (rows, local sites).
        bounds: The right-hand sides, (rows,).
        tight: Which rows hold with equality, (rows,).
        margins: By how much each row may be violated, (rows,).
        kept: A mask over all the problem's rows that marks the ones here. The solver takes and
            returns multipliers for all the problem's rows.
    """

    team: Team
    rows: Floats
    bounds: Floats
    tight: np.ndarray
    margins: Floats
    kept: np.ndarray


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
    # More weight never hurts, so the budget is spent unless a region's maximum prevents it.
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
