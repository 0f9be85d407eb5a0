"""Build each scenario's model and its own optimum, and combine them into one problem."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import numpy as np

import paroed.scenarios.relaxation  # noqa: F401  (it registers the Hessian of a stack)
from paroed.arrays import Bools, Floats
from paroed.constraints import Constraints
from paroed.constraints.feasibility import feasible_constraints
from paroed.errors import InputError
from paroed.formulation.rows.linear_model import LinearGaussianModel, negligible_share
from paroed.formulation.rows.whitened import WhitenedProblem, whiten_problem
from paroed.models.base import NonlinearModel
from paroed.monitor import Monitor
from paroed.parallel import Team
from paroed.problem import Problem, Scenario, Solver
from paroed.relaxation.driver import relax
from paroed.scenarios.ensemble import (
    Ensemble,
    Reference,
    name_scenario_in_errors,
    scenario_problems,
)
from paroed.scenarios.stacked import StackedProblem
from paroed.solution import Evaluation, Solution

ConstraintsFor = Callable[[Bools | None], Constraints]
"""A function from the mask of usable local sites, or None for all, to the constraints."""


@dataclass(frozen=True)
class BuiltScenario:
    """One scenario's whitened problem with its own optimum.

    Attributes:
        whitened: The scenario's problem on rows.
        usable: The mask of the local sites that its model has data for; None if that is all.
        reference: Its loss with no sensors and at its optimum.
        finished: False if a stop request cut the search for the optimum short.
    """

    whitened: WhitenedProblem
    usable: Bools | None
    reference: Reference
    finished: bool = True


class ScenarioCache(Protocol):
    """Storage that keeps a built scenario from one run to the next."""

    def fetch(
        self, team: Team, constraints: ConstraintsFor, build: Callable[..., BuiltScenario]
    ) -> BuiltScenario:
        """Return the stored scenario, or else `build` it and store it. Collective.

        If only the scenario's `Reference` was stored, that is passed to `build`.
        """

    def searched(self, monitor: Monitor, search: Callable[[], Reference]) -> Reference:
        """Return the stored optimum of a scenario that is not relaxed, or else `search` for it."""


@dataclass(frozen=True, eq=False)
class CachedScenario(Scenario):
    """A scenario with its `cache`."""

    cache: ScenarioCache | None = None


def _cache_of(scenario: Scenario) -> ScenarioCache | None:
    return scenario.cache if isinstance(scenario, CachedScenario) else None


def stacked_problem(
    problem: Problem, monitor: Monitor, problems: Sequence[Problem] | None = None
) -> StackedProblem:
    """Build every scenario, and stack them. Collective.

    `problems`, if passed, are used in place of the scenarios' own problems.
    """
    if problem.solver.method == "sqp" and problem.robust != "mean":
        raise InputError(
            f'solver.method = "sqp" needs a smooth criterion; use "newton" for '
            f'design.robust = "{problem.robust}"'
        )
    team, built = monitor.team, []
    constraints = shared_constraints(problem, team)
    constraints(None)  # Check them first, so that their errors do not name a scenario.
    for number, own in enumerate(problems or own_problems(problem, team)):
        scenario = problem.scenarios[number]
        build = partial(build_scenario, own, team, constraints, monitor.asked)
        with name_scenario_in_errors(number, scenario.values):
            cache = _cache_of(scenario)
            built.append(build() if cache is None else cache.fetch(team, constraints, build))
        monitor.report("setup")
    if not all(one.finished for one in built):
        monitor.stopping()
    marks = [one.usable for one in built if one.usable is not None]
    common = constraints(np.logical_and.reduce(marks) if marks else None)
    ensemble = Ensemble(problem, [one.reference for one in built])
    return StackedProblem.of([one.whitened for one in built], ensemble, common)


def searched_optimum(
    scenario: Scenario, monitor: Monitor, search: Callable[[], Reference]
) -> Reference:
    """Return a scenario's best layout from its cache, or else `search` for it. Collective."""
    cache = _cache_of(scenario)
    return search() if cache is None else cache.searched(monitor, search)


def own_problems(problem: Problem, team: Team) -> list[Problem]:
    """Return the scenarios' own problems. A function that several share is linearised once."""
    problems = scenario_problems(problem)
    uses = Counter(id(own.model) for own in problems)
    linearised = {}
    for number, own in enumerate(problems):
        if isinstance(model := own.model, NonlinearModel) and uses[id(model)] > 1:
            if _cache_of(problem.scenarios[number]) is not None:
                continue  # The cache has the built scenario or its linearisation.
            if id(model) not in linearised:
                with name_scenario_in_errors(number, problem.scenarios[number].values):
                    linearised[id(model)] = model.holding(model.linearisation(team))
            problems[number] = replace(own, model=linearised[id(model)])
    return problems


def shared_constraints(problem: Problem, team: Team) -> ConstraintsFor:
    """Return a function that builds and checks the constraints, once for each usable mask."""
    made: dict[Any, Constraints] = {}

    def constraints(usable: Bools | None) -> Constraints:
        key = None if usable is None else tuple(team.everyone(np.packbits(usable).tobytes()))
        if key not in made:
            made[key] = feasible_constraints(problem, team, usable)
        return made[key]

    return constraints


def build_scenario(
    problem: Problem,
    team: Team,
    constraints: ConstraintsFor,
    stop: Callable[[], bool] = lambda: False,
    known: Reference | None = None,
) -> BuiltScenario:
    """Whiten a plain `problem`, and find its relaxed optimum unless that is `known`. Collective."""
    model = LinearGaussianModel(problem, team, negligible_share(problem))
    whitened = whiten_problem(model, constraints(model.low_rank.usable))
    if known is not None:
        return BuiltScenario(whitened, model.low_rank.usable, known)
    # Every efficiency is relative to this optimum, so solve for it to one more digit.
    tolerance = min(problem.solver.tolerance, Solver.tolerance)
    monitor = Monitor(
        whitened.team, Solver(tolerance=max(tolerance / 10, min(tolerance, 1e-9))), stop=stop
    )
    relaxed, criterion = relax(whitened, monitor), whitened.criterion
    best = relaxed.loss
    if relaxed.gap > tolerance:  # take the bound, so that no efficiency is overstated
        # For a variance φ, 1/φ is concave, and its tangent keeps the bound above 0.
        share = (
            0.0 if whitened.kind.logarithmic else relaxed.excess / (criterion.offset + relaxed.loss)
        )
        best -= relaxed.excess / (1 + share)
        warning = (
            f"its own optimum was left at a gap of {relaxed.gap:.1e}, so its efficiency may be more"
        )
        whitened = replace(whitened, warnings=[*whitened.warnings, warning])
    goal = getattr(criterion, "goal", None)
    size = model.low_rank.unknowns if goal is None else len(goal)
    start = team.broadcast(whitened.prior_loss)
    if problem.existing_count and np.isfinite(
        existing_loss := whitened.loss(whitened.constraints.existing)
    ):
        start = existing_loss
    reference = Reference(criterion.offset, start, best, size)
    return BuiltScenario(whitened, model.low_rank.usable, reference, not monitor.interrupted)


def with_scenarios(
    solution: Solution, ensemble: Ensemble, losses: Floats, relaxed: Floats | None = None
) -> Solution:
    """Add the table of scenarios to a solution, and set its gain to their mean or their least.

    `losses`, (scenarios,), are those of the layout or, if there is none, of the relaxed weights.
    `relaxed` are the losses of the relaxed weights where there is also a layout.
    """
    changes: dict[str, Any] = {"scenarios": ensemble.table(losses)}
    if (design := solution.design) is not None:
        gain, most = ensemble.evaluation(losses).gain, design.gain_bound
        if ensemble.problem.robust == "efficiency" and most is not None:
            # Without a relaxation the scenarios' optima are not proven, so they give no bound.
            most = max(ensemble.least_best_gain, gain or 0.0) if solution.relaxed else None
        efficiency = ensemble.efficiency(losses)
        changes["design"] = replace(design, gain=gain, gain_bound=most, efficiency=efficiency)
    relaxed = losses if design is None else relaxed
    if solution.relaxed is not None and relaxed is not None:
        changes["relaxed"] = replace(solution.relaxed, gain=ensemble.evaluation(relaxed).gain)
    return replace(solution, **changes)


def robust_evaluator(
    problem: Problem,
    team: Team,
    evaluator: Callable[[Problem, Team], Callable[..., Evaluation]],
    optimum: Callable[[Problem, Team], Reference] | None = None,
) -> Callable[..., Evaluation]:
    """Join the scenarios' `evaluator`s into one that gives the robust objective and gain.

    Only "efficiency" needs each scenario's `optimum`; by default it is the relaxed one.
    """
    evaluators, references = [], []
    for number, own in enumerate(own_problems(problem, team)):
        with name_scenario_in_errors(number, problem.scenarios[number].values):
            evaluators.append(evaluate := evaluator(own, team))
            before, best, size = evaluate([]), np.nan, 1
            if problem.robust == "efficiency":
                found = (optimum or _relaxed_optimum)(own, team)
                best, size = found.offset + found.best, found.size
        start = None if before.gain is None else before.objective
        references.append(Reference(0.0, start, best, size))
    ensemble = Ensemble(problem, references)

    def robust(*layout: Any, **named: Any) -> Evaluation:
        found = [evaluate(*layout, **named) for evaluate in evaluators]
        objectives, gains = np.array([(one.objective, one.gain) for one in found], float).T
        return Evaluation(ensemble.evaluation(objectives).objective, ensemble.overall_gain(gains))

    return robust


def _relaxed_optimum(problem: Problem, team: Team) -> Reference:
    return build_scenario(problem, team, shared_constraints(problem, team)).reference
