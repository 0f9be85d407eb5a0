"""Greedy construction of feasible layouts from a priority for each site."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy  # its subpackages load on first use

from paroed.arrays import Bools, Floats, Ints, blocks
from paroed.constraints.feasibility import spaced_feasible_point
from paroed.constraints.linear import Constraints
from paroed.parallel.select import largest

MAX_BATCH = 1 << 18
"""The most candidates that are gathered on the root rank at a time, to limit its memory."""


def vacancies(constraints: Constraints, chosen: Bools) -> Bools:
    """Mark the local sites that could each be added to the `chosen` ones."""
    return keep_spaced(constraints, within_bounds(constraints, chosen), chosen)


def within_bounds(constraints: Constraints, chosen: Bools) -> Bools:
    """Mark the local sites that could each be added to the `chosen` ones if spacing is ignored."""
    slack = constraints.bounds + constraints.tolerance - constraints.usage(chosen)
    marks, full = constraints.free & ~chosen, slack < 1
    open_kinds = np.asarray((constraints.table[full] <= 0).all(axis=0))
    for part in blocks(constraints.count):
        marks[part] &= constraints.costs[part] <= max(slack[0], 0)
        if full[1:].any():
            marks[part] &= open_kinds[constraints.kinds[part]]
    return marks


def keep_spaced(constraints: Constraints, marks: Bools, chosen: Bools) -> Bools:
    """Clear the `marks` of the sites that are too close to a `chosen` one."""
    if not constraints.spacing:
        return marks
    sensors = np.flatnonzero(chosen)
    originals, first = np.unique(constraints.originals(sensors), return_index=True)
    tree = scipy.spatial.KDTree(constraints.positions(sensors[first]))
    originals = np.append(constraints.team.join(originals), -1)  # the last stands for none
    neighbours = [1] if constraints.copies == 1 else [1, 2]  # the nearest may be the site itself
    for part in blocks(constraints.count):
        sites = part.start + np.flatnonzero(marks[part])
        points = constraints.local_positions(sites)
        distances, nearest = tree.query(
            points, neighbours, distance_upper_bound=constraints.spacing
        )
        close = distances < constraints.spacing
        if constraints.copies > 1:
            close &= originals[nearest] != constraints.originals(sites)[:, None]
        marks[sites] = ~close.any(axis=1)
    return marks


def minimal_layout(constraints: Constraints, priority: Floats) -> Bools:
    """Return the required sites, and the best by `priority` that bring each region to its min."""
    chosen = constraints.required.copy()
    for row in np.flatnonzero(constraints.bounds < 0).tolist():
        _add_by_priority(constraints, chosen, priority, row)
    if not constraints.admits(chosen):  # the greedy choice failed, so solve exactly
        chosen = constraints.required.copy()
        if constraints.spacing:
            chosen[spaced_feasible_point(constraints, vacancies(constraints, chosen))] = True
        else:
            chosen[constraints.feasible_point[0]] = True
    return chosen


def pack(constraints: Constraints, priority: Floats, start: Bools | None = None) -> Bools:
    """Add sites by `priority` to a feasible `start`, or to a `minimal_layout`, while any fits."""
    chosen = minimal_layout(constraints, priority) if start is None else start.copy()
    _add_by_priority(constraints, chosen, priority, None)
    return chosen


def _add_by_priority(
    constraints: Constraints, chosen: Bools, priority: Floats, row: int | None
) -> None:
    """Add sites to `chosen` in place: all that fit, or just enough to meet the min in `row`."""
    team, size = constraints.team, int(np.clip(constraints.total // 16, 4096, MAX_BATCH))
    while True:
        slack = constraints.bounds + constraints.tolerance - constraints.usage(chosen)
        marks, wanted = vacancies(constraints, chosen), np.inf
        if row is not None:
            marks &= constraints.table[row, constraints.kinds] < 0
            wanted = np.rint(-slack[row])
        if wanted <= 0 or not team.any(marks.any()):
            return
        sites = largest(team, np.where(marks, priority, -np.inf), size)
        order = np.argsort(-team.join(priority[sites]), kind="stable")
        columns = team.join(constraints.columns(sites).T)[order]
        too_close = _conflict_finder(constraints, sites, order) if constraints.spacing else None
        first_fit = partial(_first_fit, columns, slack, too_close, wanted)
        positions = order[team.on_root(first_fit)] - team.sum_before(len(sites))
        chosen[sites[positions[(positions >= 0) & (positions < len(sites))]]] = True


def _conflict_finder(constraints: Constraints, sites: Ints, order: Ints) -> Callable[[int], Ints]:
    """Return a function that lists a candidate's conflicts among all ranks' `sites`, in `order`."""
    points = constraints.positions(sites)[order]
    originals = constraints.team.join(constraints.originals(sites))[order]
    tree = scipy.spatial.KDTree(points if constraints.team.is_root else points[:0])

    def too_close(at: int) -> Ints:
        near = np.array(tree.query_ball_point(points[at], constraints.spacing))
        return np.asarray(near[originals[near] != originals[at]])

    return too_close


def _first_fit(
    columns: Floats, slack: Floats, too_close: Callable[[int], Ints] | None, wanted: float
) -> Ints:
    """Go down the candidates, (candidates, rows), and take each that fits, up to `wanted`."""
    columns, slack = np.maximum(columns, 0), np.maximum(slack, 0)
    if too_close is None:  # the caller comes back for those after the first that does not fit
        fitting = (np.cumsum(columns, axis=0) <= slack).all(axis=1).sum()
        return np.arange(int(min(fitting, wanted)))
    blocked, taken = np.zeros(len(columns), bool), []
    for at, column in enumerate(columns):
        if not blocked[at] and (column <= slack).all():
            taken.append(at)
            slack = slack - column
            blocked[too_close(at)] = True
            if len(taken) >= wanted or slack[0] < columns[0, 0] * 1e-9:
                break
    return np.array(taken)
