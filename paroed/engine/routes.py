"""Build a problem in the forms that `formulation.choice` picks.

There are two forms. "On rows" means a low-rank factor with some rows for each site, which the
convex relaxation needs. "On covariances" means the covariance matrix of the readings, on which
layouts are searched at any rank. A solve may use both.
"""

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
from paroed.scenarios.ensemble import Ensemble, Reference, merged_warnings, name_scenario_in_errors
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
    """A problem for one budget, built on rows, on covariances, or on both.

    Attributes:
        constraints: The budget and the other constraints.
        whitened: The problem on rows, which the relaxation needs.
        objective: The objective on covariances.
        ensemble: How the scenarios' objectives are combined, if there are scenarios.
        covariances: The covariance of each scenario, or of the problem itself. It is empty if there
            are rows.
        warnings: The warnings from building the model.
        fit: The parameters that were fitted to past measurements, by name.
        model: The model from which `whitened` was built. It is None if there are scenarios.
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
    """Builds a problem's model once, and from it the `Routes` for any budget. Collective.

    Attributes:
        problems: Each scenario as a problem of its own, or else the problem itself.
        high_rank: Whether the model's rank has turned out to be too high for rows.
    """

    def __init__(self, problem: Problem, monitor: Monitor) -> None:
        self.problem = problem
        self.monitor = monitor
        self.team = monitor.team
        self.problems = own_problems(problem, self.team) if problem.scenarios else [problem]
        self.high_rank = False

    def routes(self, problem: Problem, limits: Floats | None = None) -> Routes:
        """Build `problem`, which may differ from the router's problem only in its budget.

        `limits`, (scenarios,), are upper limits on the scenarios' objectives. With them, a
        worst-case criterion is replaced by the largest ratio of an objective to its limit, and a
        mean is unchanged. Such routes are for the search for a target, and not for reporting.
        """
        # Use covariances alone where they are preferred and the budget suits them.
        if choice.form_for_solve(problem, self.problems) == "covariances":
            routes = self._on_covariances(problem, limits)
            if choice.stays_on_covariances(
                problem, routes.constraints, routes.covariances[0].depth
            ):
                return routes

        # Otherwise try rows. If that fails, use covariances unless a setting needs the relaxation.
        setting = choice.relaxation_needed_by(problem)
        try:
            whitened = self._whiten(problem)
        except RankTooHigh:
            if setting:
                raise
            whitened = None
            self.high_rank = True
        if whitened is None and setting:
            raise InputError(
                f"{setting} needs the relaxation, which this model's size or correlated noise "
                'rules out; use criterion A or D, rounding = "exchange" and method = "newton"'
            )
        if whitened is None:
            return self._on_covariances(problem, limits)

        # There are rows. Add covariances as well if the search for layouts should use them.
        if limits is not None and isinstance(whitened, StackedProblem):
            relative = whitened.ensemble.relative_to(limits)
            whitened = StackedProblem.of(whitened.scenarios, relative, whitened.constraints)
        parts = whitened.parts
        for part in parts:
            require_readings(part, part.criterion.least_readings)
        objective = objective_of(whitened) if choice.search_on_covariances(problem, parts) else None
        ensemble = whitened.ensemble if isinstance(whitened, StackedProblem) else None
        fit = None if ensemble else as_model(self._row_problems[0].model).fit
        model = None if ensemble else self._model
        warnings = whitened.warnings
        return Routes(whitened.constraints, whitened, objective, ensemble, (), warnings, fit, model)

    @cached_property
    def usable(self) -> Bools | None:
        """The mask of the local sites at which every scenario has data; None if that is all."""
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
        """The number of readings that one site makes."""
        if self._has_cheap_rows:
            return self._model.low_rank.factor.depth
        return self._covariances[0].depth

    @cached_property
    def _has_cheap_rows(self) -> bool:
        """Whether the problem has no scenarios, and its model supplies rows of a low rank."""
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
        """Each of `problems` with a model that has a factor; empty if any cannot have one."""
        found = [as_factor_problem(one, self.team) for one in self.problems]
        return [] if any(one is None for one in found) else found  # type: ignore[return-value]

    @cached_property
    def _model(self) -> LinearGaussianModel:
        problem = self._row_problems[0]
        return LinearGaussianModel(problem, self.team, negligible_share(problem))

    @cached_property
    def _covariances(self) -> list[ReadingCovariance]:
        """The covariance of the readings for each of `problems`."""
        if not self.problem.scenarios:
            return [covariance_of(self.problem, self.team, high_rank=self.high_rank)]
        covariances = []
        for number, problem in enumerate(self.problems):
            with name_scenario_in_errors(number, self.problem.scenarios[number].values):
                covariances.append(covariance_of(problem, self.team, high_rank=self.high_rank))
        if len({one.depth for one in covariances}) > 1:
            raise InputError("without a relaxation, all scenarios need as many readings a site")
        return covariances

    def _on_covariances(self, problem: Problem, limits: Floats | None) -> Routes:
        """Build `problem` on covariances alone. The arguments are those of `routes`."""
        constraints = feasible_constraints(problem, self.team, self.usable)
        covariances = [repeated(one, constraints) for one in self._covariances]
        if not problem.scenarios:
            return Routes(
                constraints,
                None,
                Objective.of(covariances[0]),
                None,
                covariances,
                covariances[0].warnings,
                covariances[0].fit,
            )
        if limits is not None:  # no scenario's own optimum is needed
            worst = problem.robust != "mean"
            weights = 1 / limits if worst else problem.probabilities
            kept = [one for one, weight in zip(covariances, weights, strict=True) if weight]
            objective = Objective(kept, weights[weights > 0], np.zeros(len(kept)), worst)
            return Routes(constraints, None, objective, None, covariances)
        optima = [
            searched_optimum(
                scenario, self.monitor, partial(best_alone, one, constraints, self.monitor)
            )
            for scenario, one in zip(problem.scenarios, covariances, strict=True)
        ]
        ensemble = Ensemble(problem, optima)
        counted, offsets = ensemble.counted, ensemble.offsets[ensemble.counted]
        objective = _join_scenarios(
            [covariances[at] for at in counted], ensemble.aggregate, offsets, ensemble.offset
        )
        warnings = merged_warnings(problem, [one.warnings for one in covariances])
        return Routes(constraints, None, objective, ensemble, covariances, warnings)


def relaxed_scenario(problem: Problem, team: Team) -> Problem | None:
    """Return a scenario's problem on rows, or None if a solve would not relax it. Collective.

    The decision is made for this scenario alone. If the other scenarios make the solve choose
    another form, the solve builds that form itself.
    """
    if choice.form_for_solve(problem) == "covariances":
        return None
    return as_factor_problem(problem, team)


def scenario_optimum(problem: Problem, team: Team) -> Reference:
    """Search for the best layout of a scenario that is not relaxed, as its `Reference`."""
    covariance = covariance_of(problem, team)
    constraints = feasible_constraints(problem, team, covariance.usable)
    return best_alone(repeated(covariance, constraints), constraints, Monitor(team, Solver()))


def objective_of(whitened: WhitenedProblem) -> Objective:
    """Convert a whitened problem, with or without scenarios, to an objective on covariances."""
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
    """Return the objective `offset` + `aggregate`(φ_s − `offsets`[s]), over the scenarios s."""
    shared = offset if aggregate.worst else offset / len(covariances)
    constants = aggregate.offsets - aggregate.weights * offsets + shared
    return Objective(covariances, aggregate.weights, constants, aggregate.worst)
