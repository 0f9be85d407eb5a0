"""Layouts built one best site at a time, as the tools without a bound build them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from paroed.arrays import Bools, Floats, blocks, upper_factor
from paroed.constraints import Limits
from paroed.criteria import Determinant
from paroed.parallel.select import largest
from paroed.prepare import Task
from paroed.rounding.exchange import TRIALS
from paroed.rounding.pack import affordable, distant, vacancies
from paroed.rounding.pool import ridged


def step_cost(task: Task, limits: Limits) -> float:
    """Estimate the operations for one call of `gains`."""
    factor = task.factor
    passes = 2 * (
        limits.total * (factor.cost + 1000 + 2000 * bool(limits.spacing)) + factor.overhead
    )
    return passes + 20.0 * (factor.rank + 100) ** 3


def gains(task: Task, root: Floats, smoothing: float) -> Floats:
    """Return how far each local site would lower the loss at the information rootᵀ·root.

    This is exact for one row a site under A and D, and an estimate otherwise.
    """
    factor, criterion = task.factor, task.criterion
    slope = factor.team.on_root(lambda: criterion.slope_of_rows(root, smoothing))
    k2 = factor.scores(slope.root)
    k1 = k2 if slope.root is slope.inverse_root else factor.scores(slope.inverse_root)
    zero = np.zeros(1)
    for part in blocks(len(k2)):
        own = np.maximum(k1[part], 0) / factor.depth, np.maximum(k2[part], 0) / factor.depth
        k2[part] = -factor.depth * criterion.pair_change((zero, own[0], zero), (zero, own[1], zero))
    return k2


def greedy(
    task: Task, limits: Limits, start: Bools, smoothing: float, stop: Callable[[], bool]
) -> Bools:
    """Add to the feasible layout `start` the site that gains most for its cost, while any fits."""
    team, factor, criterion, chosen = limits.team, task.factor, task.criterion, start.copy()
    root = ridged(criterion, task.root(chosen))
    trials = 1
    if factor.depth > 1 or not criterion.smooth:
        trials = max(int(TRIALS / (8 * (factor.rank + factor.depth + 15) ** 3)), 8)
    floor, marks = 1e-9 * limits.budget, vacancies(limits, chosen)
    while not stop() and team.any(marks.any()):
        worth = gains(task, root, smoothing) / np.maximum(limits.costs, floor or 1.0)
        sites = largest(team, _levelled(limits, np.where(marks, worth, -np.inf)), trials)
        rows, costs = team.join(factor.rows(sites)), team.join(limits.costs[sites])
        best = 0
        if len(rows) > 1 and team.is_root:
            grown = np.hstack([np.broadcast_to(root, (len(rows), *root.shape)), rows])
            fall = np.nan_to_num(criterion.loss_of_rows(root) - criterion.loss_of_rows(grown))
            best = int((fall / np.maximum(costs, floor or 1.0)).astype(np.float32).argmax())
        best = team.broadcast(best)
        added = np.zeros(len(chosen), bool)
        if 0 <= (mine := best - team.sum_before(len(sites))) < len(sites):
            added[sites[mine]] = True
        chosen |= added
        marks = distant(limits, marks & affordable(limits, chosen), added)
        root = np.vstack([root, rows[best]])
        if len(root) > 2 * factor.rank:
            root = upper_factor(root)
    return chosen


def pivoting(task: Task, sensors: int) -> Task:
    """Return the task whose greedy layout is that of pivoted QR on the leading modes."""
    modes = int(np.clip(sensors * task.factor.depth, 1, task.factor.rank))
    scales = 1e4 / np.sqrt(np.maximum(task.strengths[:modes], 1e-200))
    factor = task.factor.transformed(np.eye(task.factor.rank, modes) * scales)
    return replace(task, factor=factor, criterion=Determinant(0.0, prior=True, weak=False))


def _levelled(limits: Limits, worth: Floats) -> Floats:
    """Make values that differ from the best by round-off equal to it, so the first one wins."""
    best = limits.team.max(worth.max(initial=-np.inf))
    return np.minimum(worth, best - 1e-9 * abs(best), out=worth)
