"""A problem on simulators: compress them, solve the small problem, and certify for the true one."""

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from paroed.arrays import Ints
from paroed.engine.true_model import PROOF_TOLERANCE, TrueModel, certified
from paroed.errors import RankTooHigh
from paroed.formulation.simulators.compression import Compression, compress
from paroed.formulation.simulators.reduced import Reducer, simulator_of
from paroed.models.base import as_model
from paroed.models.simulator import Simulator
from paroed.monitor import Monitor
from paroed.parallel import Team
from paroed.problem import Problem, Scenario
from paroed.scenarios.ensemble import blamed, scenario_problems
from paroed.solution import Evaluation, Solution

MAX_ROUNDS = 4
"""How often a problem is solved at most, each time with a finer compression."""

SAMPLED = (
    "The bound is for the true model, and rests on random tests of the compression that fail less "
    "than once in 10,000 runs."
)

Evaluate = Callable[..., Evaluation]
"""`paroed.evaluate`."""


def simulators_of(problem: Problem) -> list[Simulator]:
    """List the distinct simulators of a problem and its scenarios."""
    models = [problem.model, *(one.model for one in problem.scenarios if one.model is not None)]
    found = (as_model(model).simulator for model in models)
    return [*dict.fromkeys(one for one in found if one is not None)]


class StandIn:
    """The small problem that stands in for one on simulators. Collective.

    Attributes:
        reducers: For each scenario, or the problem itself, its reducer if it has a simulator.
        compressions: Likewise, once `refine` has been called.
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
        """Whether more solves would bring it nearer to the true problem."""
        return any(one and not (one.exact or one.limited) for one in self.compressions)

    def refine(self, strictness: float = 1.0) -> Problem:
        """Compress to each simulator's tolerance over `strictness`, and return the problem."""
        scenarios = self.original.scenarios
        for number, reducer in enumerate(self.reducers):
            last = self.compressions[number]
            if reducer is None or (last is not None and (last.exact or last.limited)):
                continue
            aim, least = reducer.simulator.tolerance / strictness, last.probes + 1 if last else 0
            try:
                with blamed(number, scenarios[number].values) if scenarios else nullcontext():
                    self.compressions[number] = compress(reducer, aim, least)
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
            else TrueModel(float, _unjudged)
            for reducer, one in zip(self.reducers, self.compressions, strict=True)
        ]


def _true_model(
    reducer: Reducer, compression: Compression, evaluate: Evaluate, types: Any
) -> TrueModel:
    team, existing = reducer.team, reducer.problem.existing_sites
    # Gains start from the existing sensors, which gain one amount here and another in truth.
    here = truly = 0.0
    if len(existing):
        here = truly = _gain_of_existing(compression.problem, team, evaluate)
    if len(existing) and not compression.exact:
        truly = _gain_of_existing(reducer.exact_at(existing), team, evaluate)

    def judge(sites: Ints) -> Evaluation:
        return evaluate(reducer.exact_at(np.append(existing, sites)), sites, team, types=types)

    return TrueModel(
        lambda gain: compression.loosen(gain + here) - truly,
        _unjudged if compression.exact else judge,
        reducer.offset + here - truly,
        SAMPLED if compression.sampled else None,
    )


def _gain_of_existing(problem: Problem, team: Team, evaluate: Evaluate) -> float:
    bare = Problem(
        problem.model, 0, criterion=problem.criterion, noise=problem.noise, goal=problem.goal
    )
    return evaluate(bare, problem.existing_sites, team).gain or 0.0


def _unjudged(sites: Ints) -> None:
    """Leave a layout's gain as it is."""


def stand_in(problem: Problem, team: Team) -> Problem:
    """Return a problem that is cheap to solve and to evaluate: this one, unless it is simulated."""
    return StandIn(problem, team).refine() if simulators_of(problem) else problem


def solve_simulated(
    problem: Problem,
    monitor: Monitor,
    solve: Callable[[Problem, bool], Solution],
    evaluate: Evaluate,
    check: Callable[[Problem], None],
) -> Solution:
    """Solve a problem that has simulators. Collective.

    `solve` takes a problem without any, and whether that is the first, which checkpoints are for.
    """
    simulators = simulators_of(problem)
    before = sum(one.made for one in simulators)

    def made() -> int:
        return sum(one.made for one in simulators) - before

    monitor.team.on_root(lambda: check(problem))  # before any solve is paid for
    small = StandIn(problem, monitor.team, lambda: monitor.report("setup", made()))
    tolerance, strictness = max(one.tolerance for one in simulators), 1.0
    for attempt in range(MAX_ROUNDS):
        monitor.iterations, monitor.history = 0, []
        solution = replace(solve(small.refine(strictness), attempt == 0), problem=problem)
        doubt = 0.0
        if any(small.reducers):
            solution, doubt = certified(solution, small.true_models(evaluate, solution.types))
        short = _misses_target(solution, small)
        if monitor.team.broadcast(doubt <= tolerance and not short) or monitor.interrupted:
            break
        if not small.refinable:
            break
        strictness *= 4 * min(max(doubt / tolerance, 1), 1e3) if tolerance else 1
    warnings = [*problem.warnings, *solution.warnings, *_cache_notes(simulators)]
    warnings += [text for one in small.reducers if one for text in one.prior.warnings]
    if doubt > max(tolerance, PROOF_TOLERANCE):
        limited = any(one.max_solves for one in simulators)
        warnings.append(
            f"compression leaves {min(doubt, 1):.2%} of the gain in doubt, above model.tolerance = "
            f"{tolerance:g}; the bound allows for that" + "; raise model.max_solves" * limited
        )
    if short:
        warnings.append("the compressed model reaches the target, but the true one just misses it")
    if len(simulators) == 1 and made() > (limit := simulators[0].max_solves or made()):
        warnings.append(
            f"the dot test and the layout's true gain took the solves to {made():,}, beyond "
            f"model.max_solves = {limit:,}"
        )
    seconds, team = solution.seconds, monitor.team
    return replace(
        solution,
        approximation=replace(solution.approximation, solves=made()),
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


def _cache_notes(simulators: Sequence[Simulator]) -> list[str]:
    return [
        f"the solves could not be kept in {one.store.folder}: {one.store.trouble}"
        for one in simulators
        if one.store.trouble and one.store.folder
    ]
