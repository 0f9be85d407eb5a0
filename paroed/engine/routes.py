"""A problem built in the forms that `formulation.choice` picks: rows, covariances, or both."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from paroed.arrays import Bools, Floats
from paroed.constraints import Constraints
from paroed.constraints.feasibility import feasible_constraints
from paroed.criteria.aggregate import Aggregate
from paroed.engine.repeats import repeated
from paroed.errors import InputError, RankTooHigh
from paroed.formulation import choice
from paroed.formulation.choice import FEW_READINGS
from paroed.formulation.covariances.base import ReadingCovariance
from paroed.formulation.covariances.build import (
    as_factor_problem,
    covariance_of,
    covariance_of_factor,
)
from paroed.formulation.covariances.objective import Objective
from paroed.formulation.rows.linear_model import LinearGaussianModel, negligible_share
from paroed.formulation.rows.whitened import WhitenedProblem, whiten_problem
from paroed.models.base import as_model
from paroed.monitor import Monitor
from paroed.parallel import Team
from paroed.problem import Problem, Solver
from paroed.scenarios.alone import best_alone
from paroed.scenarios.ensemble import Ensemble, Reference, blamed, merged_warnings
from paroed.scenarios.stacked import StackedProblem
from paroed.scenarios.whitening import own_problems, searched_optimum, stacked_problem

__all__ = [
    "FEW_READINGS",
    "Router",
    "Routes",
    "objective_of",
    "relaxed_scenario",
    "require_readings",
    "scenario_optimum",
]


@dataclass(frozen=True)
class Routes:
    """A problem on rows, on covariances, or on both.

    Attributes:
        whitened: The problem on rows, which the relaxation needs.
        objective: The problem on covariances.
        ensemble: How its scenarios add up, if it has any.
        covariances: Without rows, every scenario's, or the problem's one.
        fit: What was fitted to past measurements, by name.
        model: What `whitened` was made from, unless there are scenarios.
    """

    constraints: Constraints
    whitened: WhitenedProblem | None
    objective: Objective | None
    ensemble: Ensemble | None = None
    covariances: Sequence[ReadingCovariance] = ()
    warnings: Sequence[str] = ()
    fit: dict[str, float] | None = None
    model: LinearGaussianModel | None = None


class Router:
    """Builds a problem's model once, in the forms that are needed, for any budget. Collective."""

    def __init__(self, problem: Problem, monitor: Monitor) -> None:
        self.problem, self.monitor, self.team = problem, monitor, monitor.team
        self.problems = own_problems(problem, self.team) if problem.scenarios else [problem]
        self.high_rank = False

    def routes(self, problem: Problem, limits: Floats | None = None) -> Routes:
        """Build `problem`, which differs from the router's own in its budget at most.

        With `limits` on the scenarios' objectives, any but their mean becomes the largest ratio of
        an objective to its limit. Such routes serve a search, and not a result.
        """
        if choice.form_for_solve(problem, self.problems) == "covariances":
            routes = self._on_covariances(problem, limits)
            if choice.stays_on_covariances(
                problem, routes.constraints, routes.covariances[0].depth
            ):
                return routes
        setting = choice.relaxation_needed_by(problem)
        try:
            relaxed = self._whiten(problem)
        except RankTooHigh:
            if setting:
                raise
            relaxed, self.high_rank = None, True
        if relaxed is None and setting:
            raise InputError(
                f"{setting} needs the relaxation, which this model's size or correlated noise "
                'rules out; use criterion A or D, rounding = "exchange" and method = "newton"'
            )
        if relaxed is None:
            return self._on_covariances(problem, limits)
        if limits is not None and isinstance(relaxed, StackedProblem):
            relative = relaxed.ensemble.relative_to(limits)
            relaxed = StackedProblem.of(relaxed.scenarios, relative, relaxed.constraints)
        parts = relaxed.parts
        for part in parts:
            require_readings(part, part.criterion.least_readings)
        objective = objective_of(relaxed) if choice.search_on_covariances(problem, parts) else None
        ensemble = relaxed.ensemble if isinstance(relaxed, StackedProblem) else None
        fit = None if ensemble else as_model(self._row_problems[0].model).fit
        model, warnings = None if ensemble else self._model, relaxed.warnings
        return Routes(relaxed.constraints, relaxed, objective, ensemble, (), warnings, fit, model)

    @cached_property
    def usable(self) -> Bools | None:
        """Which local sites every scenario has data for, if not all."""
        if not self.high_rank and self._has_cheap_rows:
            return self._model.low_rank.usable
        marks = [one.usable for one in self._covariances if one.usable is not None]
        return np.logical_and.reduce(marks) if marks else None

    def objectives(self, constraints: Constraints, chosen: Bools) -> Floats:
        """Return each scenario's objective, or the problem's one, for the `chosen` local sites."""
        if self._has_cheap_rows:
            whitened = whiten_problem(self._model, constraints)
            return np.array([whitened.evaluation(whitened.loss(chosen)).objective])
        sites = self.team.join(constraints.originals(np.flatnonzero(chosen)))
        return np.array([one.evaluate(sites).objective for one in self._covariances])

    def readings(self, chosen: Bools) -> int:
        """Return the size of the matrix that `objectives` factors for the `chosen` local sites."""
        count = self.depth * int(self.team.sum(np.count_nonzero(chosen)))
        if self._has_cheap_rows:
            return min(count, self._model.low_rank.factor.rank)
        return count

    @property
    def depth(self) -> int:
        """The readings of one site."""
        if self._has_cheap_rows:
            return self._model.low_rank.factor.depth
        return self._covariances[0].depth

    @cached_property
    def _has_cheap_rows(self) -> bool:
        """Whether the problem is one model with rows of its own, of a low rank."""
        if self.problem.scenarios or not choice.starts_from_rows(self.problem):
            return False
        try:
            return choice.has_low_rank(self._model)
        except RankTooHigh:
            self.high_rank = True
            return False

    def _whiten(self, problem: Problem) -> WhitenedProblem | None:
        """Return the problem on rows; None if it has none, or if covariances serve it better."""
        if self.high_rank or not self._row_problems:
            return None
        if problem.scenarios:
            budgeted = {"budget": problem.budget, "fraction": problem.fraction}
            own = [replace(one, **budgeted) for one in self._row_problems]  # type: ignore[arg-type]
            return stacked_problem(problem, self.monitor, own)
        model = self._model
        constraints = feasible_constraints(problem, self.team, model.low_rank.usable)
        if choice.rank_is_too_high(problem, model, constraints):
            self.high_rank = True
            return None
        return whiten_problem(model, constraints)

    @cached_property
    def _row_problems(self) -> list[Problem]:
        """The problems as the relaxation takes them; none if any has no factor."""
        found = [as_factor_problem(one, self.team) for one in self.problems]
        return [] if any(one is None for one in found) else found  # type: ignore[return-value]

    @cached_property
    def _model(self) -> LinearGaussianModel:
        problem = self._row_problems[0]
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

    def _on_covariances(self, problem: Problem, limits: Floats | None) -> Routes:
        constraints = feasible_constraints(problem, self.team, self.usable)
        own = [repeated(one, constraints) for one in self._covariances]
        if not problem.scenarios:
            return Routes(
                constraints, None, Objective.of(own[0]), None, own, own[0].warnings, own[0].fit
            )
        if limits is not None:  # no scenario's own optimum is needed
            worst = problem.robust != "mean"
            weights = 1 / limits if worst else problem.probabilities
            kept = [one for one, weight in zip(own, weights, strict=True) if weight]
            objective = Objective(kept, weights[weights > 0], np.zeros(len(kept)), worst)
            return Routes(constraints, None, objective, None, own)
        optima = [
            searched_optimum(
                scenario, self.monitor, partial(best_alone, one, constraints, self.monitor)
            )
            for scenario, one in zip(problem.scenarios, own, strict=True)
        ]
        ensemble = Ensemble(problem, optima)
        counted, offsets = ensemble.counted, ensemble.offsets[ensemble.counted]
        objective = _join_scenarios(
            [own[at] for at in counted], ensemble.aggregate, offsets, ensemble.offset
        )
        warnings = merged_warnings(problem, [one.warnings for one in own])
        return Routes(constraints, None, objective, ensemble, own, warnings)


def relaxed_scenario(problem: Problem, team: Team) -> Problem | None:
    """Return a scenario on rows, if a solve would relax it. Collective.

    This sees one scenario alone. Where the others make a solve choose differently, the solve
    builds what it lacks.
    """
    if choice.form_for_solve(problem) == "covariances":
        return None
    return as_factor_problem(problem, team)


def scenario_optimum(problem: Problem, team: Team) -> Reference:
    """Return what efficiencies are relative to in a scenario that is not relaxed."""
    covariance = covariance_of(problem, team)
    constraints = feasible_constraints(problem, team, covariance.usable)
    return best_alone(repeated(covariance, constraints), constraints, Monitor(team, Solver()))


def objective_of(whitened: WhitenedProblem) -> Objective:
    """Return a whitened problem, or a stack of them, on covariances."""
    parts, aggregate = whitened.parts, whitened.aggregate
    covariances = [covariance_of_factor(part) for part in parts]
    if parts[0] is whitened:
        return Objective.of(covariances[0])
    offsets = np.array([part.criterion.offset for part in parts])
    return _join_scenarios(covariances, aggregate, offsets, whitened.criterion.offset)


def require_readings(whitened: WhitenedProblem, least: int) -> None:
    """Refuse a budget of whole sensors that gives fewer than `least` readings."""
    constraints, factor = whitened.constraints, whitened.factor
    whole = constraints.counted and constraints.problem.rounding != "none"
    if whole and (readings := constraints.budget * factor.depth) < least:
        raise InputError(
            f"with no prior, a budget of {constraints.budget:g} gives {readings:g} readings, too "
            f'few for {least} unknowns; raise the budget, give a prior, or set rounding = "none"'
        )


def _join_scenarios(
    covariances: Sequence[ReadingCovariance], aggregate: Aggregate, offsets: Floats, offset: float
) -> Objective:
    """Return `offset` + the `aggregate` of each scenario's objective less its own of `offsets`."""
    shared = offset if aggregate.worst else offset / len(covariances)
    constants = aggregate.offsets - aggregate.weights * offsets + shared
    return Objective(covariances, aggregate.weights, constants, aggregate.worst)
