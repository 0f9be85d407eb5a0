"""The pipeline: problem → model → greedy layout → relaxed weights → best layout → proof."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from paroed.constraints.feasibility import feasible_constraints
from paroed.engine.outcome import Outcome, solution_of
from paroed.engine.ranks import SITE_BYTES, working
from paroed.engine.routes import Router, Routes
from paroed.engine.target import solve_for_target, widest
from paroed.engine.validation import validated
from paroed.engine.worth import worth_of
from paroed.formulation.covariances.objective import Objective
from paroed.formulation.rows.linear_model import LinearGaussianModel, negligible_share
from paroed.formulation.rows.whitened import WhitenedProblem, whiten_problem
from paroed.monitor import Monitor
from paroed.parallel import Team, memory
from paroed.problem import Problem
from paroed.relaxation.certificate import Certificate
from paroed.relaxation.driver import relax
from paroed.selection.few_sensors import FewSensors
from paroed.selection.proof.tree import insistent
from paroed.selection.rounding.driver import Layout, round_weights
from paroed.solution import Checkpoint, Progress, Seconds, Solution

WIDE_GAP = 0.05
"""Above this gap the relaxation is a weak guide, and the few-sensor route takes over from it."""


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
        if problem.target is None:
            outcome = place(Router(problem, monitor).routes(problem), monitor, start)
            solution = solution_of(problem, outcome, monitor)
        else:
            outcome, solution = solve_for_target(problem, monitor, place)
        if monitor.interrupted:
            return solution
        return validated(replace(solution, worth=worth_of(outcome)), monitor)


def place(routes: Routes, monitor: Monitor, start: Checkpoint | None = None) -> Outcome:
    """Find the best layout for one budget, and bound all others, by the routes that apply."""
    whitened, relaxed, layout, search = routes.whitened, None, None, None
    alone = whitened is None  # then a checkpoint holds the search's layout, and not weights
    if start is not None and ("layout" in start.state) != alone:
        start = None

    # Few sensors: greedy and exchange first, so that a stop at any time finds a good layout.
    if routes.objective is not None and (whitened is None or whitened.constraints.total < 1e5):
        search = FewSensors(routes.objective, routes.constraints, monitor, start, kept=alone)
        if alone:
            monitor.report("round")
        search.exchange()
    set_up = monitor.seconds

    # Fractional weights, with a bound that no layout can beat.
    if whitened is not None:
        relaxed = relax(whitened, monitor, start)
    relaxed_at = monitor.seconds

    # Whole sensors: by annealing and the bounds that know the rank, or by rounding the weights.
    if whitened is None or relaxed is None:
        assert search is not None
        search.improve()
        search.prove()
    elif routes.constraints.problem.rounding != "none":
        monitor.report("round")
        layout, search = _rounded(whitened, relaxed, routes.objective, search, monitor)

    set_up, relaxed_at, end = monitor.team.broadcast((set_up, relaxed_at, monitor.seconds))
    seconds = Seconds(set_up, relaxed_at - set_up, end - relaxed_at, end)
    return Outcome(routes, relaxed, layout, search, seconds)


def _rounded(
    whitened: WhitenedProblem,
    relaxed: Certificate,
    objective: Objective | None,
    search: FewSensors | None,
    monitor: Monitor,
) -> tuple[Layout, FewSensors | None]:
    """Round the weights. Where both routes apply, each goes on from the other's best layout."""
    start = None if search is None else search.chosen
    hasty = start is not None and relaxed.gap_of(whitened.loss(start)) > WIDE_GAP
    layout = round_weights(whitened, relaxed, monitor, None if hasty else start, search=not hasty)
    wanted = hasty or relaxed.gap_of(layout.loss) > WIDE_GAP or insistent(monitor.options)
    if objective is None or layout.proven or not wanted or (search is None and monitor.stopping()):
        return layout, None
    search = search or FewSensors(objective, whitened.constraints, monitor)
    search.offer(search.candidates.places(layout.chosen))
    search.improve()
    search.prove()
    if hasty and not search.proven and not whitened.well_conditioned:
        # Rows keep the digits that covariances lose to very precise sensors.
        layout = round_weights(whitened, relaxed, monitor, search.chosen)
        search.offer(search.candidates.places(layout.chosen))
    return layout, search


def whitened_problem(problem: Problem, team: Team) -> WhitenedProblem:
    """Make a problem that has a factor ready for the relaxation."""
    model = LinearGaussianModel(problem, team, negligible_share(problem))
    return whiten_problem(model, feasible_constraints(problem, team, model.low_rank.usable))


def check(problem: Problem) -> None:
    """Raise the `InputError`s of the budget and the constraints, without building the model."""
    if memory.fits(Team(), SITE_BYTES * problem.model.site_count):  # else it is for many nodes
        feasible_constraints(widest(problem, Team(), None), Team(), None)
