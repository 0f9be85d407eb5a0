"""Whole layouts from which the search starts. Every function is collective."""

from functools import partial

import numpy as np

from paroed.arrays import Bools
from paroed.constraints.packing import minimal_layout, pack
from paroed.effort import SECOND
from paroed.formulation.moves.closed_form import CovarianceMoves
from paroed.formulation.moves.growing import GrowingMoves
from paroed.selection.descent import Descent
from paroed.selection.pools import count_of, marks_of, sites_of
from paroed.selection.search import Search
from paroed.selection.state import Selection
from paroed.selection.sum_up import sum_up
from paroed.stopping import overdue

TREND_ROUND_OFF = 4e-11
"""The share of the objective with no sensors within which gains tie, under an unknown trend."""

MAX_DESCENT_LAYOUTS = 4
"""How many of the layouts from continuous descent are put on real sites."""

MAX_REQUIRED_IN_DESCENT = 30
"""Descent is skipped if the required sites outnumber both this and the sensors that move.

Each required site adds to the cost of every step.
"""


def resume(selection: Selection) -> bool:
    """Offer the layout of the checkpoint, and tell whether there was one that fits."""
    state = {} if selection.start is None else selection.start.state
    if selection.whitened is not None or not int(state.get("stage", 0)):
        return False
    chosen = marks_of(selection.constraints, np.asarray(state["layout"], int))
    if not selection.constraints.admits(chosen):
        return False
    selection.offer(chosen)
    selection.searched = int(state["stage"]) >= 2
    return True


def greedy(selection: Selection, start: Bools | None = None) -> Bools:
    """Return the greedy layout on covariances, among all sites or else among a sample.

    It adds to a feasible `start`, if there is one, and ends early at the selection's goal.
    """
    pools, constraints, monitor = selection.covariances, selection.constraints, selection.monitor
    if start is None:
        start = constraints.required
        if (constraints.slack < 0).any():
            start = minimal_layout(constraints, pools.single_sensor_gains().astype(np.float32))
    enough = -np.inf
    if selection.goal is not None and selection.has_algebra and pools.objective.proper:
        # The margin covers round-off, and the share of the mean in a loss over scenarios.
        enough = selection.goal * (1 - 1e-3) - pools.objective.constant
    candidates, layout = pools.sites, sites_of(constraints, start & ~pools.held)
    if pools.fits_whole and pools.block_cost(pools.count) < pools.pass_cost / 2:
        candidates = pools.whole
    elif not pools.can_scan_all_sites:
        candidates = pools.sample(start)
    shared = candidates is pools.sites
    # After a stop, a short pass is finished, and a long one gets a grace period.
    long = pools.pass_cost > 2 * SECOND
    stop = partial(overdue, candidates.team) if long else lambda: False

    # The large variance that stands in for an unknown trend takes digits with it.
    tie = 0.0 if pools.objective.proper else TREND_ROUND_OFF * abs(pools.objective.constant)

    def run_greedy() -> np.ndarray:
        search = Search(candidates, GrowingMoves(candidates), tie, stop)
        search.start(layout if shared else np.searchsorted(candidates.numbers, layout))
        search.fill(enough=enough)
        found = search.moves.layout
        if shared and not pools.affordable and selection.goal is None and not monitor.stopping():
            del search  # to free its memory first
            search = Search(candidates, CovarianceMoves(candidates), 0.0, monitor.stopping)
            search.start(found)
            search.exchange(selection.effort.exchange)
            found = search.moves.layout
        return found if shared else candidates.numbers[found]

    chosen = marks_of(constraints, run_greedy() if shared else selection.team.on_root(run_greedy))
    chosen |= pools.held
    if long and overdue(selection.team) and monitor.stopping() and selection.goal is None:
        # Time is up. Place the rest at random, since the currently best sites are close together.
        priority = np.random.default_rng(selection.team.rank).random(constraints.count)
        return pack(constraints, priority, chosen)
    return chosen


def rounded(selection: Selection) -> Bools:
    """Return sum-up rounding of the weights, repaired and filled where constraints need that."""
    constraints, relaxed, whitened = selection.constraints, selection.relaxed, selection.whitened
    assert relaxed is not None and whitened is not None
    chosen = sum_up(constraints, relaxed.weights, whitened.ordered)
    valid = not constraints.spacing and constraints.admits(chosen)
    if valid and constraints.counted and count_of(constraints, chosen) == constraints.budget:
        return chosen
    top = constraints.team.max(relaxed.scores.max(initial=0.0)) or 1.0
    priority = relaxed.scores * (1e-3 / top)
    priority += relaxed.weights
    priority += chosen
    return pack(constraints, priority.round(9, out=priority), chosen if valid else None)


def packed(selection: Selection) -> list[Bools]:
    """Return layouts that sweep along each axis, if the spacing has left some budget unspent.

    Taking the first site that fits packs sensors tightly, where taking the best leaves gaps.
    """
    constraints = selection.constraints
    unspent = constraints.budget - constraints.usage(selection.chosen)[0]
    cheapest = constraints.team.min(constraints.costs.min(initial=np.inf, where=constraints.free))
    if not constraints.spacing or unspent < cheapest:
        return []
    points = constraints.local_positions(np.arange(constraints.count)) / constraints.spacing
    # Each axis counts far more than the next, which orders the sites row by row.
    scales = 1e-4 ** np.arange(points.shape[1])
    orders = (-points @ np.roll(scales, axis) for axis in range(points.shape[1]))
    return list(map(partial(pack, constraints), orders))


def descended(selection: Selection) -> list[Bools]:
    """Return layouts from continuous optimisation of the sensors' coordinates.

    Each optimum is moved to the nearest allowed sites. The list is empty unless the sites are dense
    in one kernel's field, and all cost the same.
    """
    objective, constraints, effort = selection.objective, selection.constraints, selection.effort
    if objective is None or len(objective.covariances) > 1 or not constraints.counted:
        return []
    pools = selection.covariances
    continuum = pools.objective.covariances[0].continuum
    moving = selection.chosen & ~constraints.required
    sensors = count_of(constraints, moving)
    dense = pools.count > max(effort.descent_density * sensors, effort.least_pool)
    required = count_of(constraints, constraints.required)
    if (
        continuum is None
        or not sensors
        or not dense
        or required > max(sensors, MAX_REQUIRED_IN_DESCENT)
    ):
        return []
    descent = Descent(selection.team, continuum, sensors + required)
    fixed, start = descent.points(constraints.required), descent.points(moving)
    work = effort.descent * min(sensors, effort.most_sensors) + pools.pass_cost / 4
    layouts = []
    optima = descent.optima(
        fixed, start, work, effort.descents, selection.monitor.asked, selection.monitor.options.seed
    )
    for _, points in optima[:MAX_DESCENT_LAYOUTS]:
        near = descent.nearest(
            points, pools.allowed & ~constraints.required, constraints.share.start
        )
        layouts.append(pack(constraints, marks_of(constraints, near) * 1.0))
    return layouts
