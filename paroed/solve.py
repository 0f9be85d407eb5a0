"""From a problem to a certified layout, and the worth of any other layout."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from paroed import checks
from paroed.arrays import Floats
from paroed.constraints import Limits
from paroed.constraints.witness import reachable, witness
from paroed.errors import InputError
from paroed.parallel import Team, memory
from paroed.parallel.node import shared_threads
from paroed.prepare import Inference, Task, negligible_share, prepare
from paroed.problem import Problem
from paroed.result import (
    MAX_GATHERED,
    Checkpoint,
    Design,
    Evaluation,
    Progress,
    Relaxed,
    Result,
    Seconds,
)
from paroed.rounding import round_weights
from paroed.solvers import Monitor, Relaxation, relax

SITE_BYTES = 56.0
"""The memory that a solve needs for each site, beside the model's own."""


def solve(
    problem: Problem,
    comm: Any = None,
    *,
    progress: Callable[[Progress], None] | None = None,
    stop: Callable[[], bool] | None = None,
    start: Checkpoint | None = None,
    checkpoint: Callable[[Checkpoint], None] | None = None,
) -> Result:
    """Choose the sensors, and bound how far the choice is from the best.

    Args:
        problem: What to solve.
        comm: An mpi4py communicator, all of whose ranks make this call. None: this process alone.
        progress: Called on the first rank as the solve goes on.
        stop: Asked between iterations. If it is true on any rank, all stop and return the best
            result so far.
        start: A checkpoint of the same problem to go on from.
        checkpoint: Called on every rank after each iteration.

    Raises:
        InputError: If the problem cannot be solved as given.
    """
    with working(problem, comm) as team:
        monitor = Monitor(team, problem.solver, progress, stop, checkpoint)
        monitor.report("setup")
        relaxation = relaxation_of(problem, team)
        task, limits, set_up = relaxation.task, relaxation.limits, monitor.seconds
        state = relax(relaxation, monitor, start)
        relaxed_at, warnings = monitor.seconds, list(task.warnings)
        certified = state.gap <= problem.solver.tolerance
        design, chosen = None, np.zeros(0, np.int64)
        if problem.rounding != "none":
            monitor.report("round")
            layout = round_weights(relaxation, state, monitor)
            chosen = np.flatnonzero(layout.chosen) + limits.share.start
            design = Design(
                **vars(task.evaluation(layout.loss)),
                gap=state.gap_of(layout.loss),
                sensors=int(team.sum(len(chosen))),
                cost=float(limits.usage(layout.chosen)[0]),
                proven_optimal=layout.proven,
            )
            warnings += layout.warnings
        status = "optimal" if certified else "not-certified"
        if not certified and not monitor.interrupted:
            warnings.append(_shortfall(problem, monitor, state.gap))
        marks = team.broadcast((set_up, relaxed_at, monitor.seconds))
        return Result(
            problem,
            "interrupted" if monitor.interrupted else status,
            int(limits.budget) if limits.counted and limits.budget % 1 == 0 else limits.budget,
            team.size,
            None if task.prior_loss is None else task.evaluation(task.prior_loss).objective,
            task.criterion.offset + state.loss - state.excess,
            state.scale,
            Relaxed(
                **vars(task.evaluation(state.loss)), gap=state.gap, iterations=monitor.iterations
            ),
            design,
            task.approximation,
            warnings,
            Seconds(marks[0], marks[1] - marks[0], marks[2] - marks[1], marks[2]),
            monitor.history,
            state.weights,
            chosen,
            team,
            team.join(chosen) if design is None or design.sensors <= MAX_GATHERED else None,
        )


def evaluate(problem: Problem, selected: Any, comm: Any = None) -> Evaluation:
    """Return the objective and gain of sensors at the `selected` sites, whatever the constraints.

    All ranks of `comm` pass the same site numbers.
    """
    return evaluator(problem, comm)(selected)


def evaluator(problem: Problem, comm: Any = None) -> Callable[..., Evaluation]:
    """Build the model once, and return a function that works as `evaluate` does.

    In place of `selected`, the function takes `weights`: this rank's share, from 0 to 1.
    """
    count = problem.model.site_count
    with working(problem, comm) as team:
        negligible = negligible_share(problem)
        inference = Inference(problem, team, negligible)
        usable = inference.model.usable
        usable = np.ones(len(team.share(count)), bool) if usable is None else usable
        task = prepare(problem, inference, usable, 1 / count, negligible)  # fit for one sensor

    def judge(selected: Any = None, *, weights: Floats | None = None) -> Evaluation:
        with working(problem, team):
            if weights is not None:
                loss = task.criterion.loss(task.factor.information(np.asarray(weights, float)))
                return task.evaluation(team.broadcast(loss))
            sites = checks.distinct_sites("the layout", selected, count)
            chosen = np.zeros(len(usable), bool)
            chosen[team.own(sites, count)] = True
            inference.require_usable("the layout", np.flatnonzero(chosen))
            return task.evaluation(task.loss(chosen))

    return judge


def check(problem: Problem) -> None:
    """Raise the `InputError`s of the budget and the constraints, without building the model."""
    team = Team()
    if memory.fits(team, SITE_BYTES * problem.model.site_count):  # else it is for many nodes
        witness(Limits(problem, team, None), whole=problem.rounding != "none")


@contextmanager
def working(problem: Problem, comm: Any) -> Iterator[Team]:
    """Yield the team, with its threads shared out and no rank left waiting after a failure."""
    if not isinstance(problem, Problem):
        raise InputError(f"expected a Problem, not {type(problem).__name__}; see load_problem")
    team, count = Team.of(comm), problem.model.site_count
    with team.guard(), shared_threads(team):
        memory.require(team, SITE_BYTES * len(team.share(count)), f"a problem of {count:,} sites")
        yield team


def relaxation_of(problem: Problem, team: Team) -> Relaxation:
    """Build the model and the limits, and refuse what cannot be solved."""
    negligible = negligible_share(problem)
    inference = Inference(problem, team, negligible)
    limits = Limits(problem, team, inference.model.usable)
    witness(limits, whole=problem.rounding != "none")
    free = reachable(limits)
    allowed = limits.required | (free if team.any(free.any()) else limits.free)
    share = min(limits.budget / (limits.usage(allowed)[0] or 1.0), 1.0)
    task = prepare(problem, inference, allowed, share, negligible)
    _check_enough(problem, task, limits)
    return Relaxation(task, limits, free)


def _check_enough(problem: Problem, task: Task, limits: Limits) -> None:
    readings, unknowns = limits.budget * task.factor.depth, task.factor.rank
    whole = limits.counted and problem.rounding != "none"
    if whole and not task.criterion.prior and readings < unknowns:
        raise InputError(
            f"with no prior, a budget of {limits.budget:g} gives {readings:g} readings, too few "
            f'for {unknowns} unknowns; raise the budget, give a prior, or set rounding = "none"'
        )


def _shortfall(problem: Problem, monitor: Monitor, gap: float) -> str:
    options = problem.solver
    cause = "round-off stopped the solver"
    if monitor.iterations >= options.max_iterations:
        cause = f"solver.max_iterations = {options.max_iterations} was reached"
    elif options.method == "sqp":
        cause = 'sqp made too little progress; lower solver.min_decrease, or use "newton"'
    return f"the relaxed gap is {gap:.1e}, above the tolerance {options.tolerance:g}: {cause}"
