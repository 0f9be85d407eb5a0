"""The entry point of the relaxation: find starting weights, and run the chosen solver."""

from collections.abc import Iterator, Mapping

import numpy as np

from paroed.arrays import Floats
from paroed.errors import InputError
from paroed.formulation.rows.whitened import WhitenedProblem
from paroed.monitor import Monitor
from paroed.relaxation.certificate import Certificate, certify, is_feasible
from paroed.relaxation.newton import Newton
from paroed.relaxation.restricted import Objectives
from paroed.relaxation.sqp import Sqp
from paroed.relaxation.subsample import subsample_start
from paroed.solution import Checkpoint


def relax(
    whitened: WhitenedProblem, monitor: Monitor, start: Checkpoint | None = None
) -> Certificate:
    """Solve the relaxation by the options' method, resuming from `start` if that is feasible."""
    objectives = None if monitor.options.method == "sqp" else Objectives(whitened)

    # Begin at a checkpoint, else at the optimum of a sample, else at even weights.
    state, saved_state = None, {}
    if start is not None:
        weights = whitened.constraints.per_copy(start.weights)
        state, saved_state = _resume(whitened, weights, start.state), dict(start.state)
    elif (
        objectives
        and objectives.nodal
        and (subsample := subsample_start(objectives.nodal, monitor))
    ):
        state, saved_state = _resume(whitened, *subsample), subsample[1]
        del subsample
    if state is None:
        state, saved_state = _initial_certificate(whitened), {}
    monitor.iterations = int(saved_state.get("iterations", monitor.iterations))
    monitor.record(state.gap)

    solver: Newton | Sqp
    if objectives is None:
        solver = Sqp(whitened, monitor, state)
    else:
        solver = Newton(objectives, monitor, state, saved_state)
    del state  # so that its two vectors over all sites are freed when the solver moves on
    found = solver.run() if whitened.free_count else solver.state
    monitor.record(found.gap)
    monitor.keep(solver.checkpoint)
    return found


def _resume(
    whitened: WhitenedProblem, weights: Floats, saved_state: Mapping[str, Floats]
) -> Certificate | None:
    """Certify saved `weights`; return None if they are infeasible or their loss is infinite."""
    if not is_feasible(whitened, weights):
        return None
    smoothing = float(saved_state.get("smoothing", 0.0)) or None
    return certify(whitened, weights, saved_state.get("prices"), smoothing)


def _initial_certificate(whitened: WhitenedProblem) -> Certificate:
    """Return feasible weights, as even as the constraints allow."""
    constraints = whitened.constraints
    if constraints.admits(everything := whitened.free | constraints.required):
        found = certify(whitened, everything.astype(float), smoothing=0.0)
    else:
        feasible = (
            weights for weights in _starting_weights(whitened) if is_feasible(whitened, weights)
        )
        found = next(filter(None, (certify(whitened, weights) for weights in feasible)), None)
    if found is None:
        raise InputError(
            "with no prior, the budget and the constraints leave too few sites to determine "
            "the unknowns; give a prior, or allow more sensors"
        )
    return found


def _starting_weights(whitened: WhitenedProblem) -> Iterator[Floats]:
    """Yield starting weights to try: even ones, then ones that meet the regions' minimums."""
    constraints, free = whitened.constraints, whitened.free
    yield np.where(free, whitened.even_weight, constraints.required)
    # Meet the regions' minimums as cheaply as possible, then spread the remaining budget evenly.
    sites, amounts = constraints.feasible_point
    least = constraints.required.astype(float)
    least[sites] = amounts
    left, rest = constraints.bounds - constraints.usage(least), free * (1 - least)
    for row in np.flatnonzero((constraints.bounds >= 0) & (left <= 1e-9 * constraints.bounds)):
        rest *= constraints.row(row) == 0
    more = constraints.usage(rest)
    yield least + rest * np.clip(np.min(left[more > 0] / more[more > 0], initial=1.0), 0, 1)
