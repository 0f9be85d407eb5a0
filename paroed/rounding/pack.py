"""Layouts that meet every constraint, from a ranking of the sites."""

from functools import partial

import numpy as np

from paroed.arrays import Bools, Floats, Ints, blocks
from paroed.constraints import Limits
from paroed.constraints.witness import spaced_witness, witness
from paroed.parallel.select import largest

MAX_BATCH = 1 << 18
"""The most candidates that the first rank looks at in one go."""


def vacancies(limits: Limits, chosen: Bools) -> Bools:
    """Mark the local sites that could each be added to the `chosen` ones."""
    return distant(limits, affordable(limits, chosen), chosen)


def affordable(limits: Limits, chosen: Bools) -> Bools:
    """Mark the same sites as `vacancies`, whatever their spacing."""
    room = limits.bounds + limits.slack - limits.usage(chosen)
    marks = limits.free & ~chosen
    for part in blocks(limits.count, len(room)):
        marks[part] &= (limits.columns(part) <= np.maximum(room, 0)[:, None]).all(axis=0)
    return marks


def distant(limits: Limits, marks: Bools, chosen: Bools) -> Bools:
    """Clear the `marks` of the sites that are too close to a `chosen` one."""
    if limits.spacing and (places := limits.places) is not None:
        from scipy.spatial import KDTree

        tree = KDTree(limits.team.join(places.local(np.flatnonzero(chosen))))
        for part in blocks(limits.count):
            sites = part.start + np.flatnonzero(marks[part])
            nearest = tree.query(places.local(sites), distance_upper_bound=limits.spacing)[0]
            marks[sites] = nearest >= limits.spacing
    return marks


def foundation(limits: Limits, priority: Floats) -> Bools:
    """Return the required sites, and the best by `priority` that bring each region to its min."""
    chosen = limits.required.copy()
    for row in np.flatnonzero(limits.bounds < 0).tolist():
        _add(limits, chosen, priority, row)
    if not limits.admits(chosen):  # the best ones got in each other's way
        chosen = limits.required.copy()
        if limits.spacing:
            chosen[spaced_witness(limits, vacancies(limits, chosen))] = True
        else:
            chosen[witness(limits, whole=True)[0]] = True
    return chosen


def pack(limits: Limits, priority: Floats, start: Bools | None = None) -> Bools:
    """Add sites by `priority` to a feasible `start`, or to a `foundation`, while any fits."""
    chosen = foundation(limits, priority) if start is None else start.copy()
    _add(limits, chosen, priority, None)
    return chosen


def _add(limits: Limits, chosen: Bools, priority: Floats, row: int | None) -> None:
    """Add sites in place: all that fit, or only what the min in `row` lacks."""
    team, size = limits.team, int(np.clip(limits.total // 16, 4096, MAX_BATCH))
    while True:
        room, wanted = limits.bounds + limits.slack - limits.usage(chosen), np.inf
        marks = vacancies(limits, chosen)
        if row is not None:
            marks &= limits.table[row, limits.kinds] < 0
            wanted = np.rint(-room[row])
        if wanted <= 0 or not team.any(marks.any()):
            return
        sites = largest(team, np.where(marks, priority, -np.inf), size)
        order = np.argsort(-team.join(priority[sites]), kind="stable")
        columns, points = team.join(limits.columns(sites).T)[order], None
        if limits.spacing and limits.places is not None:
            points = team.join(limits.places.local(sites))[order]
        taken = team.on_root(partial(_first_fit, columns, room, points, limits.spacing, wanted))
        positions = order[taken] - team.sum_before(len(sites))
        chosen[sites[positions[(positions >= 0) & (positions < len(sites))]]] = True


def _first_fit(
    columns: Floats, room: Floats, points: Floats | None, spacing: float, wanted: float
) -> Ints:
    """Go down the candidates, (candidates, rows), and take each that fits, up to `wanted`."""
    columns, room = np.maximum(columns, 0), np.maximum(room, 0)
    if points is None:  # the caller comes back for those after the first that does not fit
        fitting = (np.cumsum(columns, axis=0) <= room).all(axis=1).sum()
        return np.arange(int(min(fitting, wanted)))
    from scipy.spatial import KDTree

    tree, blocked, taken = KDTree(points), np.zeros(len(points), bool), []
    for at, column in enumerate(columns):
        if not blocked[at] and (column <= room).all():
            taken.append(at)
            room = room - column
            blocked[tree.query_ball_point(points[at], spacing)] = True
            if len(taken) >= wanted or room[0] < columns[0, 0] * 1e-9:
                break
    return np.array(taken)
