"""The fewest sensors, or the least cost, that remove a given share of the prior's variance.

Quick searches narrow the budget down. Full solves then try for less, and their bounds say what no
layout can do with less.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from paroed.arrays import Bools
from paroed.constraints import Constraints
from paroed.engine.outcome import Outcome, solution_of
from paroed.engine.quick import quick_layout, quiet_selection
from paroed.engine.routes import FEW_READINGS, Router, Routes
from paroed.errors import InputError
from paroed.monitor import Monitor
from paroed.parallel import Team
from paroed.problem import Problem
from paroed.selection import driver
from paroed.selection.proof.stages import bound_by_rank
from paroed.solution import Solution

COST_STEP = 1e-3
"""With costs, budgets closer than this share count as equal."""


def widest(problem: Problem, team: Team, usable: Bools | None) -> Problem:
    """Return a problem with a target as one whose budget pays for every allowed site."""
    if problem.target is None:
        return problem
    once = Constraints(replace(problem, target=None, budget=0, max_per_site=1), team, usable)
    total = float(once.usage(once.free | once.required)[0])
    return replace(problem, target=None, budget=total * problem.max_per_site)


def solve_for_target(
    problem: Problem, monitor: Monitor, place: Callable[..., Outcome]
) -> tuple[Outcome, Solution]:
    """Solve at the least budget at which a layout was found to reach `problem.target`."""
    budgets = _Budgets(problem, monitor)

    def solved(budget: float) -> tuple[Outcome, Solution] | None:
        if (routes := budgets.routes(budget)) is None:
            return None
        monitor.iterations, monitor.history = 0, []
        outcome = place(routes, monitor, known=budgets.quick_layouts.get(budget))
        return outcome, solution_of(problem, outcome, monitor)

    # A full solve is no worse than a quick search, and under tight constraints may be far better.
    found = solved(budget := budgets.enough())
    assert found is not None
    if (gain := _gains(found[1])[0]) < budgets.wanted and not monitor.interrupted:
        raise budgets.out_of_reach(
            f"the best layout found within the constraints and a budget of {budget:g} "
            f"removes {gain / budgets.prior:.4f} of the prior's total variance"
        )
    fewest, step = None, 1
    while fewest is None and not monitor.interrupted and (design := found[1].design) is not None:
        less = solved(budgets.below(design.cost, step))
        gains = (0.0, 0.0) if less is None else _gains(less[1])
        if less is not None and gains[0] >= budgets.wanted:
            found, step = less, 2 * step
        elif step > 1:
            step = 1
        elif gains[1] < budgets.wanted:
            fewest = budgets.after(budgets.below(design.cost, 1))
        else:
            fewest = budgets.after(budgets.bisect(budgets.possible, -1.0, design.cost)[0])
    outcome, solution = found
    return outcome, replace(
        solution,
        design=solution.design and replace(solution.design, fewest=fewest),
        seconds=replace(solution.seconds, total=monitor.team.broadcast(monitor.seconds)),
        status="interrupted" if monitor.interrupted else solution.status,
    )


def _gains(solution: Solution) -> tuple[float, float]:
    design = solution.design
    return (0.0, 0.0) if design is None else (design.gain or 0.0, design.gain_bound or 0.0)


class _Budgets:
    """One problem at many budgets.

    Attributes:
        most: The budget that pays for every allowed site.
        prior: The prior's total variance.
        wanted: The gain that reaches the target.
    """

    def __init__(self, problem: Problem, monitor: Monitor) -> None:
        if (
            not problem.criterion_kind.allows_target
            or problem.rounding == "none"
            or problem.robust == "efficiency"
        ):
            raise InputError(
                "design.target is a share of the total variance that whole sensors remove, so it "
                'needs criterion A, a rounding other than "none", and robust = "mean" or "worst"'
            )
        self.problem, self.monitor, team = problem, monitor, monitor.team
        self.counted = problem.costs is None
        self.quick_layouts: dict[float, Bools] = {}
        self.router = Router(widest(problem, team, None), monitor)
        wide = widest(problem, team, self.router.usable)
        self.most = float(wide.budget or 0)
        self.sites = int(Constraints(wide, team, self.router.usable).total)
        prior, self.everything = self.router.extremes(wide)
        if prior is None:
            raise InputError(
                "design.target is a share of the prior's total variance, which is infinite here; "
                "give a prior with no unknown trend, or a budget"
            )
        self.prior, self.wanted = prior, float(problem.target or 0) * prior * (1 - 1e-12)
        if self.everything is not None and self.everything < self.wanted:
            raise self.out_of_reach("")

    def routes(self, budget: float) -> Routes | None:
        """Return the routes at `budget`; None if the constraints allow no layout there."""
        try:
            if budget < 0:
                return None
            return self.router.routes(replace(self.problem, target=None, budget=budget))
        except InputError:
            if budget >= self.most:
                raise
            return None

    def enough(self) -> float:
        """Return the least budget at which a quick search reaches the target, or the last tried."""
        low, high = -1.0, min(4.0 if self.counted else 4 * self.most / self.sites, self.most)
        while (gain := self._quick(high)) < self.wanted:
            crowded = self.everything is None and high * self.sites > FEW_READINGS / 2 * self.most
            if high >= self.most or (gain > -np.inf and (crowded or self.monitor.stopping())):
                return high
            low, high = high, min(2 * high, self.most)
        return self.bisect(lambda budget: self._quick(budget) >= self.wanted, low, high)[1]

    def possible(self, budget: float) -> bool:
        """Tell whether the bounds leave room for a layout within `budget` to reach the target."""
        if (routes := self.routes(budget)) is None:
            return False
        found, whitened = quiet_selection(routes, self.monitor), routes.whitened

        def gain_bound() -> float:
            if whitened is None:
                return -found.bound
            return whitened.evaluation(found.bound).gain or 0.0

        if whitened is not None:
            driver.relaxation(found)
        if gain_bound() >= self.wanted:
            found.run(driver.greedy, partial(bound_by_rank, tree=False))
        return gain_bound() >= self.wanted

    def bisect(
        self, holds: Callable[[float], bool], low: float, high: float
    ) -> tuple[float, float]:
        """Narrow down a budget `low` that fails, or is negative, and a `high` one that `holds`."""
        while low < self.below(high, 1) and high > 1e-9 * self.most and not self.monitor.stopping():
            middle = (low + high) // 2 if self.counted else (max(low, 0) + high) / 2
            low, high = (low, middle) if holds(middle) else (middle, high)
        return low, high

    def below(self, budget: float, steps: int) -> float:
        """Return the budget that is this many `steps` less."""
        return budget - steps if self.counted else budget * (1 - COST_STEP) ** steps - 1e-300

    def after(self, budget: float) -> float:
        """Return what no layout can cost less than, if none within `budget` will do."""
        return int(budget) + 1 if self.counted else max(budget, 0.0)

    def _quick(self, budget: float) -> float:
        self.monitor.report("round")
        routes = self.routes(budget)
        if routes is None:
            return -np.inf
        self.quick_layouts[budget], gain = quick_layout(routes, self.monitor)
        return gain

    def out_of_reach(self, found: str) -> InputError:
        """Return the refusal, with what was `found` and what all sites together reach."""
        reasons = [found] * bool(found)
        if self.everything is not None:
            share = self.everything / self.prior
            what = "" if found else " of the prior's total variance"
            reasons.append(f"all allowed sites together remove {share:.4f} ({share:.2%}){what}")
        return InputError(
            f"design.target = {self.problem.target:g} is out of reach: {', and '.join(reasons)}; "
            "lower the target, or give a budget"
        )
