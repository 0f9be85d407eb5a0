"""Convert a problem's target to an upper limit on each scenario's objective."""

from functools import cached_property

import numpy as np

from paroed.arrays import Bools, Floats
from paroed.constraints import Constraints
from paroed.engine.routes import Router
from paroed.errors import InputError
from paroed.formulation.judged_weight import judged_weight
from paroed.monitor import Monitor
from paroed.parallel import Team
from paroed.problem import Problem

ROUND_OFF = 1e-12
"""The relative allowance for round-off in a limit, or in the reduction that a target asks for."""

MAX_READINGS = 4000
"""The largest matrix, in readings, that is factored to evaluate all allowed sites together."""


def widest(problem: Problem, team: Team, usable: Bools | None) -> Problem:
    """Replace a problem's target, if it has one, by a budget that pays for every allowed site."""
    if not problem.has_target:
        return problem
    empty = Constraints(problem.with_budget(0, max_per_site=1, required=()), team, usable)
    team, forbidden = empty.team, np.asarray(problem.forbidden, int)
    most = problem.site_limits[empty.share.start : empty.share.stop]
    placed = np.bincount(team.own(problem.existing_sites, empty.total), minlength=empty.count)
    room = np.where(empty.free | empty.existing, most - placed, 0)
    room[team.own(forbidden, empty.total)] = 0
    return problem.with_budget(float(team.sum(room @ empty.costs)))


class TargetLimits:
    """What a problem's target asks of the objective. Every method is collective.

    Under "mean", the mean objective has a limit. Under "worst" and "efficiency", each scenario has
    a limit, and the search minimises the largest ratio of an objective to its limit.

    Attributes:
        wide: The problem at the budget that pays for every allowed site.
        scales: Each scenario's objective at a standard error of 1 (for `target_error`), or with
            the existing sensors alone (for `target`).
        each: The limit on each scenario's objective, (scenarios,); (1,) without scenarios.
        goal: The limit on the value that the search minimises.
    """

    def __init__(self, problem: Problem, monitor: Monitor) -> None:
        self.problem = problem
        kind, team = problem.criterion_kind, monitor.team
        self.key = "design.target_error" if problem.target is None else "design.target"
        _check_settings(problem, self.key)
        self.router = router = Router(widest(problem, team, None), monitor)
        self.wide = widest(problem, team, router.usable)
        self.constraints = Constraints(self.wide, team, router.usable)
        if problem.target_error is not None:
            weights = [judged_weight(one, team, router.usable) for one in router.problems]
            self.scales = np.array([kind.objective_at_error(1.0, weight) for weight in weights])
            self.each = self.scales * problem.target_error**2 * (1 + ROUND_OFF)
        else:
            self.scales = router.objectives(self.constraints, self.constraints.existing)
            self.each = self.scales * (1 - float(problem.target or 0) * (1 - ROUND_OFF))
        if not np.isfinite(self.each).all():
            raise InputError(
                "design.target is a share of the prior's total variance, which is infinite here; "
                "give design.target_error, a prior with no unknown trend, or a budget"
            )
        self.each = np.maximum(self.each, 1e-300)
        self.goal = self._combine(self.each)

    @cached_property
    def everything(self) -> float | None:
        """The search's value with a sensor at every allowed site; None if that costs too much."""
        allowed, router = self.constraints.free | self.constraints.required, self.router
        if router.readings(allowed) > MAX_READINGS:
            return None
        return self._combine(router.objectives(self.constraints, allowed))

    def require_reach(self) -> None:
        """Refuse a target that all allowed sites together miss."""
        if self.everything is not None and self.everything > self.goal:
            raise self.out_of_reach()

    def out_of_reach(self, budget: float | None = None, found: float = np.inf) -> InputError:
        """Return the error for a target that cannot be reached.

        It states the value `found` within `budget`, and the value of all allowed sites together.
        """
        problem, reasons = self.problem, []
        if budget is not None:
            best = f"the best layout found within the constraints and a budget of {budget:g}"
            reasons.append(f"{best} {self._describe_value(found, 's')}")
        if self.everything is not None:
            reasons.append(
                f"all allowed sites together {self._describe_value(self.everything, '')}"
            )
        value, way = (
            (problem.target, "lower") if problem.target else (problem.target_error, "raise")
        )
        return InputError(
            f"{self.key} = {value:g} is out of reach: {', and '.join(reasons)}; "
            f"{way} the target, or give a budget"
        )

    def _combine(self, objectives: Floats) -> float:
        """Combine the scenarios' `objectives` into the value that the search minimises."""
        if self.problem.robust != "mean":
            return float((objectives / self.each).max())
        weights = self.problem.probabilities if self.problem.scenarios else np.ones(1)
        return float(weights[weights > 0] @ objectives[weights > 0])

    def _describe_value(self, value: float, ending: str) -> str:
        """Describe a `value` of the search in the target's terms. `ending` is the verb's suffix."""
        left = value / self._combine(self.scales)
        where = "" if self.problem.robust == "mean" else " in the hardest scenario"
        if self.problem.target is None:
            return f"leave{ending} a standard error of {max(left, 0) ** 0.5:.4g}{where}"
        whose = "remaining" if self.problem.existing_count else "prior's total"
        return f"remove{ending} {1 - left:.4f} ({1 - left:.2%}) of the {whose} variance{where}"


def _check_settings(problem: Problem, key: str) -> None:
    kind = problem.criterion_kind
    if problem.target is not None and not kind.allows_target:
        raise InputError(
            f"{key} is a share of the total variance that sensors remove, so it needs criterion A"
        )
    if kind.standard_error(1.0, 1.0) is None:
        raise InputError(
            f"{key} is a standard error, so it needs criterion A (its root mean square) or G "
            f"(its largest), not {kind.name}"
        )
    if problem.rounding == "none":
        raise InputError(f'{key} counts whole sensors, so it needs a rounding other than "none"')
