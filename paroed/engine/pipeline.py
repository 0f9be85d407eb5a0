"""The pipeline: problem → model → greedy layout → relaxed weights → best layout → proof."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from paroed.arrays import Bools
from paroed.constraints.feasibility import feasible_constraints
from paroed.engine.evaluation import evaluate
from paroed.engine.network import Network
from paroed.engine.outcome import Placement, solution_of
from paroed.engine.ranks import SITE_BYTES, working
from paroed.engine.routes import Router, Routes
from paroed.engine.simulated import simulators_of, solve_simulated
from paroed.engine.standard_errors import with_errors
from paroed.engine.target import solve_for_target, widest
from paroed.engine.true_kernel import for_true_kernel
from paroed.engine.validation import validated
from paroed.engine.worth import worth_of
from paroed.formulation.rows.linear_model import LinearGaussianModel, negligible_share
from paroed.formulation.rows.whitened import WhitenedProblem, whiten_problem
from paroed.monitor import Monitor
from paroed.parallel import Team, memory
from paroed.problem import Problem
from paroed.selection.driver import select
from paroed.selection.state import Selection
from paroed.solution import Checkpoint, Progress, Seconds, Solution
from paroed.stopping import watching


def solve(
    problem: Problem,
    comm: Any = None,
    progress: Callable[[Progress], None] | None = None,
    stop: Callable[[], bool] | None = None,
    start: Checkpoint | None = None,
    checkpoint: Callable[[Checkpoint], None] | None = None,
) -> Solution:
    """Solve `problem`. The arguments are those of `paroed.solve`."""
    with working(problem, comm) as team, watching(stop, problem.solver.time_limit):
        monitor = Monitor(team, problem.solver, progress, stop)
        monitor.report("setup")

        def solve_network(own: Problem, resumable: bool) -> Solution:
            network = Network.of(own, team)

            def keep(found: Checkpoint) -> None:
                assert checkpoint is not None
                checkpoint(network.own_checkpoint(found, team))

            monitor.checkpoint = keep if checkpoint and resumable else None
            begun = network.plain_checkpoint(start, team) if resumable else None
            return network.restated(_solve_plain(network.plain, monitor, begun))

        if simulators_of(problem):
            return solve_simulated(problem, monitor, solve_network, evaluate, check)
        return solve_network(problem, True)


def _solve_plain(problem: Problem, monitor: Monitor, start: Checkpoint | None) -> Solution:
    """Solve a problem whose model gives rows or covariances."""
    if not problem.has_target:
        outcome = place(Router(problem, monitor).routes(problem), monitor, start)
        solution = solution_of(problem, outcome, monitor)
    else:
        outcome, solution = solve_for_target(problem, monitor, place)
    solution = for_true_kernel(solution, outcome.routes.model, evaluate)
    solution = with_errors(solution, outcome.routes)
    if monitor.interrupted:
        return solution
    return validated(replace(solution, worth=worth_of(outcome)), monitor)


def place(
    routes: Routes,
    monitor: Monitor,
    start: Checkpoint | None = None,
    known: Bools | None = None,
    searched: bool = False,
) -> Placement:
    """Find the best layout for one budget, no worse than the `known` one, and bound all others.

    With `searched`, the known layout is the result of a search already.
    """
    found = Selection(routes.constraints, routes.whitened, routes.objective, monitor, start)
    if known is not None:
        found.offer(known)
        found.searched = searched
    select(found)
    begun, ended, now = monitor.team.broadcast((*found.relaxed_between, monitor.seconds))
    return Placement(routes, found, Seconds(begun, ended - begun, now - ended, now))


def whitened_problem(problem: Problem, team: Team) -> WhitenedProblem:
    """Make a problem that has a factor ready for the relaxation."""
    model = LinearGaussianModel(problem, team, negligible_share(problem))
    return whiten_problem(model, feasible_constraints(problem, team, model.low_rank.usable))


def check(problem: Problem) -> None:
    """Raise the `InputError`s of the budget and the constraints, without building the model."""
    if memory.fits(Team(), SITE_BYTES * problem.model.site_count):  # else it is for many nodes
        problem = Network.of(problem, Team()).plain
        feasible_constraints(widest(problem, Team(), None), Team(), None)
