"""Solve a problem whose models are simulators.

Each simulator is compressed to a small matrix model, the small problem is solved, and its figures
are corrected for the true model. If the compression leaves too much doubt, it is refined and the
problem is solved again.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from paroed.arrays import Ints
from paroed.engine.true_model import PROOF_TOLERANCE, TrueModel, certify_for_true_models
from paroed.errors import RankTooHigh
from paroed.formulation.simulators.compression import Compression, compress
from paroed.formulation.simulators.reduced import Reducer, simulator_of
from paroed.models.base import as_model
from paroed.models.simulator import Simulator
from paroed.monitor import Monitor
from paroed.parallel import Team
from paroed.problem import Problem, Scenario
from paroed.scenarios.ensemble import name_scenario_in_errors, scenario_problems
from paroed.solution import Evaluation, Solution

MAX_ROUNDS = 4
"""The most rounds of compressing and solving."""

SAMPLED = (
    "The bound is for the true model, and rests on random tests of the compression that fail less "
    "than once in 10,000 runs."
)
"""The caveat on a bound that relies on a randomised estimate of the compression's error."""

Evaluate = Callable[..., Evaluation]
"""`paroed.evaluate`."""


def simulators_of(problem: Problem) -> list[Simulator]:
    """List the distinct simulators of a problem and its scenarios."""
    models = [problem.model, *(one.model for one in problem.scenarios if one.model is not None)]
    found = (as_model(model).simulator for model in models)
    return [*dict.fromkeys(one for one in found if one is not None)]


class StandIn:
    """Builds the compressed problem that replaces a problem with simulators. Collective.

    Attributes:
        problems: Each scenario as a problem of its own, or else the problem itself.
        reducers: The `Reducer` of each of `problems`; None where there is no simulator to compress.
        compressions: The latest `Compression` of each of `problems`; None before `refine`.
    """

    def __init__(
        self, problem: Problem, team: Team, report: Callable[[], None] = lambda: None
    ) -> None:
        self.original, self.team = problem, team
        self.problems = scenario_problems(problem) or [problem]
        found = [simulator_of(own, team) for own in self.problems]
        self.reducers = [
            None if simulator is None else Reducer(own, simulator, team, report)
            for own, simulator in zip(self.problems, found, strict=True)
        ]
        self.compressions: list[Compression | None] = [None] * len(found)

    @property
    def refinable(self) -> bool:
        """Whether more solves of a simulator could make the compressed problem more accurate."""
        return any(one and not (one.exact or one.limited) for one in self.compressions)

    def refine(self, strictness: float = 1.0) -> Problem:
        """Compress each simulator to its tolerance / `strictness`, and return the new problem."""
        scenarios = self.original.scenarios
        for number, reducer in enumerate(self.reducers):
            last = self.compressions[number]
            if reducer is None or (last is not None and (last.exact or last.limited)):
                continue
            tolerance = reducer.simulator.tolerance / strictness
            least_probes = last.probes + 1 if last else 0
            try:
                with (
                    name_scenario_in_errors(number, scenarios[number].values)
                    if scenarios
                    else nullcontext()
                ):
                    self.compressions[number] = compress(reducer, tolerance, least_probes)
            except RankTooHigh:
                self.reducers[number] = self.compressions[number] = None
        small = [
            own if one is None else one.problem
            for own, one in zip(self.problems, self.compressions, strict=True)
        ]
        if not scenarios:
            return small[0]
        changed = [
            Scenario(own.model, own.noise, own.prior, own.goal, one.probability, one.values)
            for own, one in zip(small, scenarios, strict=True)
        ]
        return replace(
            self.original, model=small[0].model, prior=None, goal=None, scenarios=changed
        )

    def true_models(self, evaluate: Evaluate, types: Any) -> list[TrueModel]:
        """Describe each scenario's true model, for a layout with sensors of these `types`."""
        return [
            _true_model(reducer, one, evaluate, types)
            if reducer and one
            else TrueModel(float, _no_evaluation)
            for reducer, one in zip(self.reducers, self.compressions, strict=True)
        ]


def _true_model(
    reducer: Reducer, compression: Compression, evaluate: Evaluate, types: Any
) -> TrueModel:
    team, existing = reducer.team, reducer.problem.existing_sites
    # Gains are counted from the existing sensors, whose own gain differs between the two models.
    compressed_gain = true_gain = 0.0
    if len(existing):
        compressed_gain = true_gain = _gain_of_existing(compression.problem, team, evaluate)
    if len(existing) and not compression.exact:
        true_gain = _gain_of_existing(reducer.exact_at(existing), team, evaluate)

    def judge(sites: Ints) -> Evaluation:
        return evaluate(reducer.exact_at(np.append(existing, sites)), sites, team, types=types)

    return TrueModel(
        lambda gain: compression.loosen(gain + compressed_gain) - true_gain,
        _no_evaluation if compression.exact else judge,
        reducer.offset + compressed_gain - true_gain,
        SAMPLED if compression.sampled else None,
    )


def _gain_of_existing(problem: Problem, team: Team, evaluate: Evaluate) -> float:
    bare = Problem(
        problem.model, 0, criterion=problem.criterion, noise=problem.noise, goal=problem.goal
    )
    return evaluate(bare, problem.existing_sites, team).gain or 0.0


def _no_evaluation(sites: Ints) -> None:
    """Return no true evaluation, so that the layout's approximate gain is kept."""


def stand_in(problem: Problem, team: Team) -> Problem:
    """Return the problem with its simulators compressed, or unchanged if it has none."""
    return StandIn(problem, team).refine() if simulators_of(problem) else problem


def solve_simulated(
    problem: Problem,
    monitor: Monitor,
    solve: Callable[[Problem, bool], Solution],
    evaluate: Evaluate,
    check: Callable[[Problem], None],
) -> Solution:
    """Solve a problem that has simulators. Collective.

    `solve` solves a problem without simulators. Its second argument says whether checkpoints apply,
    which they do only in the first round. `check` raises the errors of the constraints.
    """
    simulators = simulators_of(problem)
    before = sum(one.made for one in simulators)

    def solves_made() -> int:
        return sum(one.made for one in simulators) - before

    monitor.team.on_root(lambda: check(problem))  # Refuse bad input before any costly solve.
    compressed = StandIn(problem, monitor.team, lambda: monitor.report("setup", solves_made()))
    tolerance = max(one.tolerance for one in simulators)
    strictness = 1.0
    for attempt in range(MAX_ROUNDS):
        monitor.iterations, monitor.history = 0, []
        solution = replace(solve(compressed.refine(strictness), attempt == 0), problem=problem)
        doubt = 0.0
        if any(compressed.reducers):
            solution, doubt = certify_for_true_models(
                solution, compressed.true_models(evaluate, solution.types)
            )
        misses_target = _misses_target(solution, compressed)
        if monitor.team.broadcast(doubt <= tolerance and not misses_target) or monitor.interrupted:
            break
        if not compressed.refinable:
            break
        strictness *= 4 * min(max(doubt / tolerance, 1), 1e3) if tolerance else 1
    warnings = [*problem.warnings, *solution.warnings, *_cache_warnings(simulators)]
    warnings += [text for one in compressed.reducers if one for text in one.prior.warnings]
    if doubt > max(tolerance, PROOF_TOLERANCE):
        advice = "; raise model.max_solves" if any(one.max_solves for one in simulators) else ""
        warnings.append(
            f"compression leaves {min(doubt, 1):.2%} of the gain in doubt, above model.tolerance = "
            f"{tolerance:g}; the bound allows for that{advice}"
        )
    if misses_target:
        warnings.append("the compressed model reaches the target, but the true one just misses it")
    if len(simulators) == 1 and solves_made() > (
        limit := simulators[0].max_solves or solves_made()
    ):
        warnings.append(
            f"the dot test and the layout's true gain took the solves to {solves_made():,}, beyond "
            f"model.max_solves = {limit:,}"
        )
    seconds, team = solution.seconds, monitor.team
    return replace(
        solution,
        approximation=replace(solution.approximation, solves=solves_made()),
        warnings=team.broadcast(list(dict.fromkeys(warnings))),
        seconds=replace(seconds, total=team.broadcast(monitor.seconds)),
        records=problem.records,
    )


def _misses_target(solution: Solution, small: StandIn) -> bool:
    """Tell whether the true model falls short of a target that the compressed one has reached."""
    problem, design = solution.problem, solution.design
    if design is None or not problem.has_target:
        return False
    if problem.target is not None:
        return (design.gain or 0.0) < problem.target * (solution.prior_objective or 0) * (1 - 1e-9)
    weight = max(one.goal.weight for one in small.reducers if one) if any(small.reducers) else 0
    limit = (
        problem.criterion_kind.objective_at_error(problem.target_error or 0.0, weight) or math.inf
    )
    return bool(weight) and design.objective > limit * (1 + 1e-9)


def _cache_warnings(simulators: Sequence[Simulator]) -> list[str]:
    return [
        f"the solves could not be kept in {one.store.folder}: {one.store.trouble}"
        for one in simulators
        if one.store.trouble and one.store.folder
    ]
