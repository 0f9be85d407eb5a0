"""The relaxed problem: weights from 0 to 1, solved to a certified gap."""

from collections.abc import Iterator

import numpy as np

from paroed.arrays import Floats
from paroed.constraints.witness import witness
from paroed.errors import InputError
from paroed.result import Checkpoint
from paroed.solvers.certificate import Certified, Relaxation
from paroed.solvers.monitor import Monitor
from paroed.solvers.newton import Newton
from paroed.solvers.sqp import Sqp

__all__ = ["Certified", "Monitor", "Relaxation", "relax"]


def relax(relaxation: Relaxation, monitor: Monitor, start: Checkpoint | None = None) -> Certified:
    """Solve with the method that the options name, going on from `start` if it still fits."""
    state, memory = None, {}
    if start is not None and relaxation.feasible(start.weights):
        memory = dict(start.state)
        smoothing = float(memory.get("smoothing", 0.0)) or None
        state = relaxation.certify(start.weights, memory.get("prices"), smoothing)
    if state is None:
        state, memory = _first(relaxation), {}
    monitor.iterations = int(memory.get("iterations", 0))
    monitor.record(state.gap)
    solver: Newton | Sqp
    if monitor.options.method == "sqp":
        solver = Sqp(relaxation, monitor, state)
    else:
        solver = Newton(relaxation, monitor, state, memory)
    del state  # it holds two vectors over all sites
    found = solver.run() if relaxation.count else solver.state
    monitor.record(found.gap)
    monitor.keep(solver.checkpoint)
    return found


def _first(relaxation: Relaxation) -> Certified:
    """Return feasible weights, as even as the limits allow."""
    limits = relaxation.limits
    if limits.admits(everything := relaxation.free | limits.required):
        found = relaxation.certify(everything.astype(float), smoothing=0.0)
    else:
        feasible = filter(relaxation.feasible, _starts(relaxation))
        found = next(filter(None, map(relaxation.certify, feasible)), None)
    if found is None:
        raise InputError(
            "with no prior, the budget and the constraints leave too few sites to determine "
            "the unknowns; give a prior, or allow more sensors"
        )
    return found


def _starts(relaxation: Relaxation) -> Iterator[Floats]:
    limits, free = relaxation.limits, relaxation.free
    yield free * relaxation.share + limits.required
    # Meet the regions' mins as cheaply as possible, then spread what is left evenly.
    sites, amounts = witness(limits, whole=False)
    least = limits.required.astype(float)
    least[sites] = amounts
    left, rest = limits.bounds - limits.usage(least), free * (1 - least)
    for row in np.flatnonzero((limits.bounds >= 0) & (left <= 1e-9 * limits.bounds)):
        rest *= limits.columns(slice(None))[row] == 0
    more = limits.usage(rest)
    yield least + rest * np.clip(np.min(left[more > 0] / more[more > 0], initial=1.0), 0, 1)
