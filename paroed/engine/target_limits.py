"""A target as a limit on each scenario's objective."""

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
"""A layout may miss a limit by this share of it, or of what the target removes."""

MAX_READINGS = 4000
"""The most readings of all sites together that are evaluated on covariances."""


def widest(problem: Problem, team: Team, usable: Bools | None) -> Problem:
    """Return a problem with a target as one whose budget pays for every allowed site."""
    if not problem.has_target:
        return problem
    none = Constraints(problem.with_budget(0, max_per_site=1, required=()), team, usable)
    team, forbidden = none.team, np.asarray(problem.forbidden, int)
    most = problem.site_limits[none.share.start : none.share.stop]
    placed = np.bincount(team.own(problem.existing_sites, none.total), minlength=none.count)
    room = np.where(none.free | none.existing, most - placed, 0)
    room[team.own(forbidden, none.total)] = 0
    return problem.with_budget(float(team.sum(room @ none.costs)))


class TargetLimits:
    """What a problem's target asks of the objective. Every method is collective.

    Under "mean" the mean objective has a limit. Under "worst" and "efficiency" each scenario's
    has, and the search lowers the largest ratio of an objective to its limit.

    Attributes:
        wide: The problem at the budget that pays for every allowed site.
        each: The limit on each scenario's objective, (scenarios,), or on the problem's one.
        goal: The limit on what the search lowers.
    """

    def __init__(self, problem: Problem, monitor: Monitor) -> None:
        self.problem, kind, team = problem, problem.criterion_kind, monitor.team
        self.key = "design.target" + "_error" * (problem.target is None)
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
        self.goal = self._combined(self.each)

    @cached_property
    def everything(self) -> float | None:
        """What the search would lower, with a sensor at every allowed site; None if too costly."""
        allowed, router = self.constraints.free | self.constraints.required, self.router
        if router.readings(allowed) > MAX_READINGS:
            return None
        return self._combined(router.objectives(self.constraints, allowed))

    def require_reach(self) -> None:
        """Refuse a target that all allowed sites together miss."""
        if self.everything is not None and self.everything > self.goal:
            raise self.out_of_reach()

    def out_of_reach(self, budget: float | None = None, found: float = np.inf) -> InputError:
        """Return the refusal, with what was `found` within a `budget`, and what all sites reach."""
        problem, reasons = self.problem, []
        if budget is not None:
            best = f"the best layout found within the constraints and a budget of {budget:g}"
            reasons.append(f"{best} {self._reached(found, 's')}")
        if self.everything is not None:
            reasons.append(f"all allowed sites together {self._reached(self.everything, '')}")
        value, way = (
            (problem.target, "lower") if problem.target else (problem.target_error, "raise")
        )
        return InputError(
            f"{self.key} = {value:g} is out of reach: {', and '.join(reasons)}; "
            f"{way} the target, or give a budget"
        )

    def _combined(self, objectives: Floats) -> float:
        if self.problem.robust != "mean":
            return float((objectives / self.each).max())
        weights = self.problem.probabilities if self.problem.scenarios else np.ones(1)
        return float(weights[weights > 0] @ objectives[weights > 0])

    def _reached(self, value: float, ending: str) -> str:
        """Say what a `value` of the search amounts to. `ending` makes the verb singular."""
        left = value / self._combined(self.scales)
        where = " in the hardest scenario" * (self.problem.robust != "mean")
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
