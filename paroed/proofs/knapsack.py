"""The fractional knapsack problem: weights in [0, 1] under the budget and the regions' limits."""

import numpy as np
import scipy  # its subpackages load on first use

from paroed.arrays import Floats
from paroed.parallel import Team
from paroed.parallel.select import largest, threshold

MAX_LP_SITES = 1500
"""The most sites, for each row, in the linear programme that prices the regions."""


class Knapsack:
    """The constraints `columns`·w ≤ `slack` on the weights w. Every method is collective.

    `columns` is (constraints, local sites), and its row 0 is the budget. `counted` means that every
    site costs 1.
    """

    def __init__(self, team: Team, columns: Floats, slack: Floats, counted: bool) -> None:
        self.team, self.columns, self.slack, self.counted = team, columns, slack, counted
        self.multipliers: Floats = np.zeros(len(slack))

    def maximum(self, scores: Floats) -> tuple[float, Floats]:
        """Return an upper bound on scores·w, and each site's charge, multipliers·columns.

        By Lagrangian duality the bound is valid for any multipliers ≥ 0. The budget's multiplier is
        optimised here, and the regions' multipliers in `price_regions`.
        """
        costs, charges = self.columns[0], self.multipliers[1:] @ self.columns[1:]
        merit = scores - charges
        if not self.counted:
            merit = np.divide(merit, costs, out=np.full(len(costs), -np.inf), where=costs > 0)
        found = threshold(self.team, merit, self.slack[0], None if self.counted else costs)
        self.multipliers[0] = max(found, 0.0)
        charges += self.multipliers[0] * costs
        surplus = self.team.sum(np.maximum(scores - charges, 0).sum())
        return float(surplus + self.multipliers @ self.slack), charges

    def price_regions(self, scores: Floats) -> None:
        """Find the regions' multipliers that make `maximum` least."""
        if len(self.slack) == 1:
            return
        team, merit = self.team, scores / np.maximum(self.columns[0], 1e-300)
        sides = [row != 0 for row in self.columns] + [row <= 0 for row in self.columns[1:]]
        picks = [largest(team, np.where(side, merit, -np.inf), MAX_LP_SITES) for side in sides]
        sites = np.unique(np.concatenate(picks))
        values, columns = team.join(scores[sites]), team.join(self.columns[:, sites].T).T
        unit = np.abs(values).max(initial=0.0)

        def solve_dual() -> Floats:
            found = scipy.optimize.linprog(-values / unit, columns, self.slack, bounds=(0, 1))
            return (
                -found.ineqlin.marginals.clip(None, 0) * unit if found.success else self.multipliers
            )

        if 0 < unit < np.inf:
            self.multipliers = team.on_root(solve_dual)

    def project(self, weights: Floats) -> Floats:
        """Rescale positive `weights`, capped at 1, to spend the budget and nearly meet the rows."""
        for _ in range(4 * (len(self.slack) > 1)):
            weights = filled(self.team, weights, self.slack[0], self.columns[0])
            for row, bound in zip(self.columns[1:], self.slack[1:], strict=True):
                if self.team.sum(row @ weights) > bound:
                    weights[row != 0] = filled(self.team, weights[row != 0], max(abs(bound), 1e-9))
        return filled(self.team, weights, self.slack[0], None if self.counted else self.columns[0])


def filled(team: Team, values: Floats, total: float, sizes: Floats | None = None) -> Floats:
    """Return min(1, c·`values`) with the largest c at which their `sizes` add up to `total`."""
    sizes = np.ones(len(values)) if sizes is None else sizes
    capped, count, amounts = np.zeros(len(values), bool), 0, sizes * values
    while True:
        taken, rest = team.sum(np.array([sizes @ capped, amounts @ ~capped]))
        if not rest > 0:
            return np.ones(len(values))
        scaled = values * (max(total - taken, 1e-12 * total) / rest)
        capped |= scaled >= 1
        before, count = count, team.sum(np.count_nonzero(capped))
        if count == before:
            return np.asarray(np.where(capped, 1.0, scaled))
