"""The steps of a solve, from a `Problem` to a `Solution`.

The functions are in the order in which they call each other:
    1. `solve` replaces any simulator by a compressed model.
    2. `_solve_network` turns existing points and sensor types into ordinary sites.
    3. `_solve_plain` builds the model, places the sensors, and computes the reported figures.
    4. `place` runs the search: greedy layout, relaxation, exchange, bounds and proof.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from paroed.arrays import Bools
from paroed.constraints.feasibility import feasible_constraints
from paroed.engine.evaluation import evaluate
from paroed.engine.network import Network
from paroed.engine.outcome import Placement, solution_of
from paroed.engine.ranks import SITE_BYTES, working
from paroed.engine.routes import Router, Routes
from paroed.engine.simulated import simulators_of, solve_simulated
from paroed.engine.standard_errors import with_errors
from paroed.engine.target import solve_for_target
from paroed.engine.target_limits import widest
from paroed.engine.true_kernel import for_true_kernel
from paroed.engine.validation import with_validation
from paroed.engine.worth import worth_of
from paroed.formulation.rows.linear_model import LinearGaussianModel, negligible_share
from paroed.formulation.rows.whitened import WhitenedProblem, whiten_problem
from paroed.monitor import Monitor
from paroed.parallel import Team, memory
from paroed.problem import Problem
from paroed.problem.hints import Comm
from paroed.selection.driver import select
from paroed.selection.state import Selection
from paroed.solution import Checkpoint, Progress, Seconds, Solution
from paroed.stopping import watching


def solve(
    problem: Problem,
    comm: Comm = None,
    progress: Callable[[Progress], None] | None = None,
    stop: Callable[[], bool] | None = None,
    start: Checkpoint | None = None,
    checkpoint: Callable[[Checkpoint], None] | None = None,
) -> Solution:
    """Solve `problem`. The arguments are those of `paroed.solve`."""
    with working(problem, comm) as team, watching(stop, problem.solver.time_limit):
        monitor = Monitor(team, problem.solver, progress, stop)
        monitor.report("setup")
        solve_network = partial(_solve_network, monitor, start, checkpoint)
        if simulators_of(problem):
            return solve_simulated(problem, monitor, solve_network, evaluate, check)
        return solve_network(problem, resumable=True)


def _solve_network(
    monitor: Monitor,
    start: Checkpoint | None,
    checkpoint: Callable[[Checkpoint], None] | None,
    problem: Problem,
    resumable: bool,
) -> Solution:
    """Solve the equivalent plain problem, and return its solution in the user's site numbers.

    Checkpoints are read and written only if the solve is `resumable`.
    """
    team = monitor.team
    network = Network.of(problem, team)

    def save_checkpoint(plain: Checkpoint) -> None:
        assert checkpoint is not None
        checkpoint(network.own_checkpoint(plain, team))

    monitor.checkpoint = save_checkpoint if checkpoint and resumable else None
    plain_start = network.plain_checkpoint(start, team) if resumable else None
    return network.restate_solution(_solve_plain(network.plain, monitor, plain_start))


def _solve_plain(problem: Problem, monitor: Monitor, start: Checkpoint | None) -> Solution:
    """Solve a problem without simulators, sensor types or sensors between the sites."""
    # Build the model and place the sensors. A target first needs a search for the budget.
    if problem.has_target:
        outcome, solution = solve_for_target(problem, monitor, place)
    else:
        routes = Router(problem, monitor).routes(problem)
        outcome = place(routes, monitor, start)
        solution = solution_of(problem, outcome, monitor)

    # Correct the figures for a kernel's low-rank approximation, and add the standard errors.
    solution = for_true_kernel(solution, outcome.routes.model, evaluate)
    solution = with_errors(solution, outcome.routes)
    if monitor.interrupted:
        return solution

    # Add the table of each sensor's worth, and the cross-validated error.
    solution = replace(solution, worth=worth_of(outcome))
    return with_validation(solution, monitor)


def place(
    routes: Routes,
    monitor: Monitor,
    start: Checkpoint | None = None,
    known: Bools | None = None,
    searched: bool = False,
) -> Placement:
    """Find a layout for one budget, and a bound on every other layout. Collective.

    The result is no worse than the `known` layout, a mask of the local sites. Pass `searched` if
    that layout is already the result of a search.
    """
    selection = Selection(routes.constraints, routes.whitened, routes.objective, monitor, start)
    if known is not None:
        selection.offer(known)
        selection.searched = searched
    select(selection)
    clock = (*selection.relaxed_between, monitor.seconds)
    relax_start, relax_end, now = monitor.team.broadcast(clock)
    seconds = Seconds(relax_start, relax_end - relax_start, now - relax_end, now)
    return Placement(routes, selection, seconds)


def whitened_problem(problem: Problem, team: Team) -> WhitenedProblem:
    """Return the whitened problem that the relaxation solves. The model must have a factor."""
    model = LinearGaussianModel(problem, team, negligible_share(problem))
    return whiten_problem(model, feasible_constraints(problem, team, model.low_rank.usable))


def check(problem: Problem) -> None:
    """Raise the `InputError`s of the budget and the constraints, without building the model."""
    # A problem that is too large for one process is checked later, by the ranks that solve it.
    if memory.fits(Team(), SITE_BYTES * problem.model.site_count):
        problem = Network.of(problem, Team()).plain
        feasible_constraints(widest(problem, Team(), None), Team(), None)
