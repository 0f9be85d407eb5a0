"""The pipeline: problem → linear Gaussian model → whitened problem → weights → layout."""

from collections.abc import Callable
from typing import Any

import numpy as np

from paroed.constraints.feasibility import feasible_constraints
from paroed.engine.ranks import SITE_BYTES, working
from paroed.errors import InputError
from paroed.monitor import Monitor
from paroed.parallel import Team, memory
from paroed.prepare.linear_model import LinearGaussianModel, negligible_share
from paroed.prepare.whitened import WhitenedProblem, whiten_problem
from paroed.problem import Problem
from paroed.relaxation.certificate import Certificate
from paroed.relaxation.driver import relax
from paroed.selection.rounding.driver import Layout, round_weights
from paroed.solution import MAX_GATHERED, Checkpoint, Design, Progress, Relaxed, Seconds, Solution


def solve(
    problem: Problem,
    comm: Any = None,
    progress: Callable[[Progress], None] | None = None,
    stop: Callable[[], bool] | None = None,
    start: Checkpoint | None = None,
    checkpoint: Callable[[Checkpoint], None] | None = None,
) -> Solution:
    """Solve `problem`. The arguments are those of `paroed.solve`."""
    with working(problem, comm) as team:
        monitor = Monitor(team, problem.solver, progress, stop, checkpoint)
        monitor.report("setup")
        whitened = whitened_problem(problem, team)
        set_up = monitor.seconds

        # Fractional weights, with a bound that no layout can beat.
        relaxed = relax(whitened, monitor, start)
        relaxed_at = monitor.seconds

        # Whole sensors, and a proof where the search is small.
        layout = None
        if problem.rounding != "none":
            monitor.report("round")
            layout = round_weights(whitened, relaxed, monitor)

        set_up, relaxed_at, end = team.broadcast((set_up, relaxed_at, monitor.seconds))
        seconds = Seconds(set_up, relaxed_at - set_up, end - relaxed_at, end)
        return _solution(problem, whitened, relaxed, layout, monitor, seconds)


def whitened_problem(problem: Problem, team: Team) -> WhitenedProblem:
    """Build the model and the constraints, and refuse what cannot be solved."""
    model = LinearGaussianModel(problem, team, negligible_share(problem))
    constraints = feasible_constraints(problem, team, model.low_rank.usable)
    whitened = whiten_problem(model, constraints)
    budget, factor = constraints.budget, whitened.factor
    whole = constraints.counted and problem.rounding != "none"
    if whole and not model.informed and (readings := budget * factor.depth) < factor.rank:
        raise InputError(
            f"with no prior, a budget of {budget:g} gives {readings:g} readings, too few "
            f'for {factor.rank} unknowns; raise the budget, give a prior, or set rounding = "none"'
        )
    return whitened


def check(problem: Problem) -> None:
    """Raise the `InputError`s of the budget and the constraints, without building the model."""
    if memory.fits(Team(), SITE_BYTES * problem.model.site_count):  # else it is for many nodes
        feasible_constraints(problem, Team(), None)


def _solution(
    problem: Problem,
    whitened: WhitenedProblem,
    relaxed: Certificate,
    layout: Layout | None,
    monitor: Monitor,
    seconds: Seconds,
) -> Solution:
    team, constraints, warnings = whitened.team, whitened.constraints, list(whitened.warnings)
    design, chosen, budget = None, np.zeros(0, np.int64), constraints.budget
    if layout is not None:
        chosen = np.flatnonzero(layout.chosen) + constraints.share.start
        design = Design(
            **vars(whitened.evaluation(layout.loss)),
            gap=relaxed.gap_of(layout.loss),
            sensors=int(team.sum(len(chosen))),
            cost=float(constraints.usage(layout.chosen)[0]),
            proven_optimal=layout.proven,
        )
        warnings += layout.warnings
    status = "interrupted" if monitor.interrupted else "optimal"
    if status == "optimal" and not relaxed.gap <= problem.solver.tolerance:
        status = "not-certified"
        warnings.append(_shortfall(problem, monitor, relaxed.gap))
    before, after = whitened.prior_loss, whitened.evaluation(relaxed.loss)
    return Solution(
        problem,
        status,
        int(budget) if constraints.counted and budget % 1 == 0 else budget,
        team.size,
        None if before is None else whitened.evaluation(before).objective,
        after.objective - relaxed.excess,
        relaxed.scale,
        Relaxed(after.objective, after.gain, relaxed.gap, monitor.iterations),
        design,
        whitened.approximation,
        warnings,
        seconds,
        monitor.history,
        relaxed.weights,
        chosen,
        team,
        team.join(chosen) if design is None or design.sensors <= MAX_GATHERED else None,
    )


def _shortfall(problem: Problem, monitor: Monitor, gap: float) -> str:
    options = problem.solver
    cause = "round-off stopped the solver"
    if monitor.iterations >= options.max_iterations:
        cause = f"solver.max_iterations = {options.max_iterations} was reached"
    elif options.method == "sqp":
        cause = 'sqp made too little progress; lower solver.min_decrease, or use "newton"'
    return f"the relaxed gap is {gap:.1e}, above the tolerance {options.tolerance:g}: {cause}"
