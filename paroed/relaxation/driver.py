"""The relaxed problem: weights from 0 to 1, solved to a certified gap."""

from collections.abc import Iterator

import numpy as np

from paroed.arrays import Floats
from paroed.errors import InputError
from paroed.monitor import Monitor
from paroed.prepare.whitened import WhitenedProblem
from paroed.relaxation.certificate import Certificate, certify, is_feasible
from paroed.relaxation.newton import Newton
from paroed.relaxation.sqp import Sqp
from paroed.solution import Checkpoint


def relax(
    whitened: WhitenedProblem, monitor: Monitor, start: Checkpoint | None = None
) -> Certificate:
    """Solve with the method that the options name, going on from `start` if it still fits."""
    state, memory = None, {}
    weights = None if start is None else whitened.constraints.per_copy(start.weights)
    if start is not None and weights is not None and is_feasible(whitened, weights):
        memory = dict(start.state)
        smoothing = float(memory.get("smoothing", 0.0)) or None
        state = certify(whitened, weights, memory.get("prices"), smoothing)
    if state is None:
        state, memory = _first(whitened), {}
    monitor.iterations = int(memory.get("iterations", 0))
    monitor.record(state.gap)
    sqp = monitor.options.method == "sqp"
    solver = Sqp(whitened, monitor, state) if sqp else Newton(whitened, monitor, state, memory)
    del state  # it holds two vectors over all sites
    found = solver.run() if whitened.free_count else solver.state
    monitor.record(found.gap)
    monitor.keep(solver.checkpoint)
    return found


def _first(whitened: WhitenedProblem) -> Certificate:
    """Return feasible weights, as even as the constraints allow."""
    constraints = whitened.constraints
    if constraints.admits(everything := whitened.free | constraints.required):
        found = certify(whitened, everything.astype(float), smoothing=0.0)
    else:
        feasible = (weights for weights in _starts(whitened) if is_feasible(whitened, weights))
        found = next(filter(None, (certify(whitened, weights) for weights in feasible)), None)
    if found is None:
        raise InputError(
            "with no prior, the budget and the constraints leave too few sites to determine "
            "the unknowns; give a prior, or allow more sensors"
        )
    return found


def _starts(whitened: WhitenedProblem) -> Iterator[Floats]:
    constraints, free = whitened.constraints, whitened.free
    yield free * whitened.even_weight + constraints.required
    # Meet the regions' mins as cheaply as possible, then spread what is left evenly.
    sites, amounts = constraints.feasible_point
    least = constraints.required.astype(float)
    least[sites] = amounts
    left, rest = constraints.bounds - constraints.usage(least), free * (1 - least)
    for row in np.flatnonzero((constraints.bounds >= 0) & (left <= 1e-9 * constraints.bounds)):
        rest *= constraints.columns(slice(None))[row] == 0
    more = constraints.usage(rest)
    yield least + rest * np.clip(np.min(left[more > 0] / more[more > 0], initial=1.0), 0, 1)
