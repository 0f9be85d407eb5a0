"""The two routes to a layout, and the one rule that chooses between them by their cost.

The relaxation works on a factor, at a cost of the rank cubed, and is sharp for many sensors. The
few-sensor route works on covariances, at a cost of sites × sensors², whatever the rank.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from paroed.arrays import Bools, Floats
from paroed.constraints import Constraints
from paroed.constraints.feasibility import feasible_constraints
from paroed.criteria.robust import Aggregate
from paroed.engine.repeats import repeated
from paroed.engine.scenario_search import best_alone
from paroed.engine.scenarios import own_problems, searched_optimum, stacked_problem
from paroed.errors import InputError, RankTooHigh
from paroed.formulation.covariances.base import ReadingCovariance
from paroed.formulation.covariances.build import (
    as_factor_problem,
    covariance_of,
    covariance_of_factor,
    may_exceed_rank,
    needs_covariance,
)
from paroed.formulation.covariances.objective import Objective
from paroed.formulation.rows.linear_model import LinearGaussianModel, negligible_share
from paroed.formulation.rows.stacked import StackedProblem, parts_of
from paroed.formulation.rows.whitened import WhitenedProblem, whiten_problem
from paroed.formulation.scenarios import Ensemble, Reference, blamed, merged_warnings
from paroed.monitor import Monitor
from paroed.parallel import Team
from paroed.problem import Problem, Solver

FEW_READINGS = 1000
"""With more readings than this in a layout, only the relaxation is affordable."""

DEAR_RANK = 1000
"""Above this rank the relaxation takes longer than the search, and tells few sensors little."""

CHEAP_SITES = 150
"""A model that is given by covariances is relaxed too, up to this many sites."""

MAX_COLUMNS = 3e7
"""Where the relaxation serves, the search is tried only if its columns hold no more numbers."""

MAX_SCENARIOS = 12
"""Nor is it tried there for more scenarios than this."""


@dataclass(frozen=True)
class Routes:
    """A problem made ready for the relaxation, for the few-sensor route, or for both.

    Attributes:
        covariances: Without a relaxation, every scenario's, or the problem's one.
    """

    constraints: Constraints
    whitened: WhitenedProblem | None
    objective: Objective | None
    ensemble: Ensemble | None = None
    covariances: Sequence[ReadingCovariance] = ()
    warnings: Sequence[str] = ()
    fit: dict[str, float] | None = None


class Router:
    """Builds a problem's model once, as either route needs it, for any budget. Collective."""

    def __init__(self, problem: Problem, monitor: Monitor) -> None:
        self.problem, self.monitor, self.team = problem, monitor, monitor.team
        self.problems = own_problems(problem, self.team) if problem.scenarios else [problem]
        self.high_rank = False

    def routes(self, problem: Problem) -> Routes:
        """Choose for `problem`, which differs from the router's own in its budget at most."""
        searchable = problem.criterion != "E" and problem.rounding == "exchange"
        optional = not (needed := _needs_relaxation(problem))
        given = any(needs_covariance(one) or may_exceed_rank(one) for one in self.problems)
        if optional and given and problem.model.site_count > CHEAP_SITES:
            routes = self._searched(problem)
            if _readings(routes.constraints, routes.covariances[0].depth) <= FEW_READINGS:
                return routes
        try:
            relaxed = self._relaxed(problem, optional)
        except RankTooHigh:
            if not optional:
                raise
            relaxed, self.high_rank = None, True
        if relaxed is None and not optional:
            raise InputError(
                f"{needed} needs the relaxation, which this model's size or correlated noise "
                'rules out; use criterion A or D, rounding = "exchange" and method = "newton"'
            )
        if relaxed is None:
            return self._searched(problem)
        parts = parts_of(relaxed)[0]
        for part in parts:
            require_readings(part, part.criterion.least_readings)
        objective = objective_of(relaxed) if searchable and _suits_search(parts) else None
        ensemble = relaxed.ensemble if isinstance(relaxed, StackedProblem) else None
        fit = None if ensemble else getattr(self._factored[0].model, "fit", None)
        return Routes(relaxed.constraints, relaxed, objective, ensemble, (), relaxed.warnings, fit)

    @cached_property
    def usable(self) -> Bools | None:
        """Which local sites every scenario has data for, if not all."""
        if not self.high_rank and self._plain:
            return self._model.low_rank.usable
        marks = [one.usable for one in self._covariances if one.usable is not None]
        return np.logical_and.reduce(marks) if marks else None

    def extremes(self, problem: Problem) -> tuple[float | None, float | None]:
        """Return the objective with no sensors, and the gain of all allowed sites, if in reach."""
        if self._plain:
            constraints = Constraints(problem, self.team, self.usable)
            whitened = whiten_problem(self._model, constraints)
            gain = whitened.evaluation(whitened.loss(constraints.free | constraints.required)).gain
            before = whitened.prior_loss
            return None if before is None else whitened.evaluation(before).objective, gain
        constraints = Constraints(problem, self.team, self.usable)
        allowed = np.flatnonzero(constraints.free | constraints.required)
        sites, own = self.team.join(constraints.originals(allowed)), self._covariances
        starts = np.array([one.start for one in own])
        weights: Floats = np.ones(1)
        if problem.scenarios:
            worst = np.arange(len(own)) == starts.argmax()
            weights = problem.probabilities if problem.robust == "mean" else worst
        gain = None
        if len(sites) * own[0].depth <= 4 * FEW_READINGS:
            gains = np.array([one.evaluate(sites).gain or 0.0 for one in own])
            gain = float(weights @ gains if problem.robust == "mean" else gains.min())
        return float(weights @ starts) if all(one.proper for one in own) else None, gain

    @cached_property
    def _plain(self) -> bool:
        """Whether the problem is one model with a factor of its own."""
        if (
            self.problem.scenarios
            or needs_covariance(self.problem)
            or may_exceed_rank(self.problem)
        ):
            return False
        try:
            return self._model.low_rank.factor.rank <= DEAR_RANK
        except RankTooHigh:
            self.high_rank = True
            return False

    def _relaxed(self, problem: Problem, optional: bool) -> WhitenedProblem | None:
        """Whiten the problem, unless it has no factor or, if `optional`, that would not pay."""
        if self.high_rank or not self._factored:
            return None
        if problem.scenarios:
            budgeted = {"budget": problem.budget, "fraction": problem.fraction}
            own = [replace(one, **budgeted) for one in self._factored]  # type: ignore[arg-type]
            return stacked_problem(problem, self.monitor, own)
        model = self._model
        constraints = feasible_constraints(problem, self.team, model.low_rank.usable)
        factor = model.low_rank.factor
        readings = _readings(constraints, factor.depth)
        few = optional and readings <= FEW_READINGS and model.informed
        if few and factor.rank > max(DEAR_RANK, 4 * readings):
            self.high_rank = True
            return None
        return whiten_problem(model, constraints)

    @cached_property
    def _factored(self) -> list[Problem]:
        """The problems as the relaxation takes them; none if any has no factor."""
        found = [
            as_factor_problem(one, self.team) if needs_covariance(one) else one
            for one in self.problems
        ]
        return [] if any(one is None for one in found) else found  # type: ignore[return-value]

    @cached_property
    def _model(self) -> LinearGaussianModel:
        problem = self._factored[0]
        return LinearGaussianModel(problem, self.team, negligible_share(problem))

    @cached_property
    def _covariances(self) -> list[ReadingCovariance]:
        if not self.problem.scenarios:
            return [covariance_of(self.problem, self.team, high_rank=self.high_rank)]
        found = []
        for number, own in enumerate(self.problems):
            with blamed(number, self.problem.scenarios[number].values):
                found.append(covariance_of(own, self.team, high_rank=self.high_rank))
        if len({one.depth for one in found}) > 1:
            raise InputError("without a relaxation, all scenarios need as many readings a site")
        return found

    def _searched(self, problem: Problem) -> Routes:
        constraints = feasible_constraints(problem, self.team, self.usable)
        own = [repeated(one, constraints) for one in self._covariances]
        if not problem.scenarios:
            return Routes(
                constraints, None, Objective.of(own[0]), None, own, own[0].warnings, own[0].fit
            )
        optima = [
            searched_optimum(
                scenario, self.monitor, partial(best_alone, one, constraints, self.monitor)
            )
            for scenario, one in zip(problem.scenarios, own, strict=True)
        ]
        ensemble = Ensemble(problem, optima)
        counted, offsets = ensemble.counted, ensemble.offsets[ensemble.counted]
        objective = _joined(
            [own[at] for at in counted], ensemble.aggregate, offsets, ensemble.offset
        )
        warnings = merged_warnings(problem, [one.warnings for one in own])
        return Routes(constraints, None, objective, ensemble, own, warnings)


def scenario_optimum(problem: Problem, team: Team) -> Reference:
    """Return what efficiencies are relative to in a scenario that is not relaxed."""
    covariance = covariance_of(problem, team)
    constraints = feasible_constraints(problem, team, covariance.usable)
    return best_alone(repeated(covariance, constraints), constraints, Monitor(team, Solver()))


def objective_of(whitened: WhitenedProblem) -> Objective:
    """Return criterion A or D of a whitened problem, or of a stack of them, on covariances."""
    parts, aggregate = parts_of(whitened)
    covariances = [covariance_of_factor(part) for part in parts]
    if parts[0] is whitened:
        return Objective.of(covariances[0])
    offsets = np.array([part.criterion.offset for part in parts])
    return _joined(covariances, aggregate, offsets, whitened.criterion.offset)


def require_readings(whitened: WhitenedProblem, least: int) -> None:
    """Refuse a budget of whole sensors that gives fewer than `least` readings."""
    constraints, factor = whitened.constraints, whitened.factor
    whole = constraints.counted and constraints.problem.rounding != "none"
    if whole and (readings := constraints.budget * factor.depth) < least:
        raise InputError(
            f"with no prior, a budget of {constraints.budget:g} gives {readings:g} readings, too "
            f'few for {least} unknowns; raise the budget, give a prior, or set rounding = "none"'
        )


def _joined(
    covariances: Sequence[ReadingCovariance], aggregate: Aggregate, offsets: Floats, offset: float
) -> Objective:
    """Return `offset` + the `aggregate` of each scenario's objective less its own of `offsets`."""
    shared = offset if aggregate.worst else offset / len(covariances)
    constants = aggregate.offsets - aggregate.weights * offsets + shared
    return Objective(covariances, aggregate.weights, constants, aggregate.worst)


def _needs_relaxation(problem: Problem) -> str:
    """Return the setting that only the relaxation can honour, if there is one."""
    if problem.criterion == "E":
        return 'design.criterion = "E"'
    if problem.rounding != "exchange":
        return f'design.rounding = "{problem.rounding}"'
    return 'solver.method = "sqp"' * (problem.solver.method == "sqp")


def _suits_search(parts: Sequence[WhitenedProblem]) -> bool:
    """Tell whether the sensors are few enough for their rank to tell, and the search is cheap."""
    constraints, depth = parts[0].constraints, parts[0].factor.depth
    readings = _readings(constraints, depth)
    alike = all(part.factor.depth == depth and part.criterion.prior for part in parts)
    few = 0 < readings < min(max(part.factor.rank for part in parts), FEW_READINGS)
    columns = len(parts) * readings * depth * constraints.total
    return alike and few and len(parts) <= MAX_SCENARIOS and columns <= MAX_COLUMNS


def _readings(constraints: Constraints, depth: int) -> float:
    """Estimate the readings of a layout. Cheap sites are chosen more often than dear ones."""
    if constraints.counted:
        return constraints.budget * depth
    allowed = constraints.free | constraints.required
    count = constraints.team.sum(np.count_nonzero(allowed))
    return float(
        depth * count * min(2 * constraints.budget / (constraints.usage(allowed)[0] or 1), 1)
    )
