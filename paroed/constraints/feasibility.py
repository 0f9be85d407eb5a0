"""Find a cheapest layout that meets the constraints, or name the constraints that conflict.

Only a region's min can force sensors into a layout, so the integer programs here are small.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy  # its subpackages load on first use

from paroed.arrays import Bools, Floats, Ints
from paroed.constraints.linear import Constraints
from paroed.errors import InputError
from paroed.geometry import sphere
from paroed.parallel import Team
from paroed.problem import Problem

TIME_LIMIT = 30.0
"""The time limit of one integer program, in seconds."""

MAX_SPACED = 2000
"""The most sites in the program with spacing constraints. More sites are subsampled."""


def feasible_constraints(problem: Problem, team: Team, usable: Bools | None) -> Constraints:
    """Return the constraints with their feasible point and reachable sites, or name a conflict."""
    constraints = Constraints(problem, team, usable)
    _check_totals(constraints)
    _check_required(constraints)
    if (constraints.slack < -constraints.tolerance).any():
        constraints.feasible_point = _feasible_point(constraints)
    constraints.reachable = _reachable(constraints)
    return constraints


def _feasible_point(constraints: Constraints) -> tuple[Ints, Floats]:
    """Return free local sites and their weights that, with the required ones, meet every row.

    The weights are 1 unless rounding is off. Raises `InputError` naming the conflict, if any.
    """
    team, slack = constraints.team, constraints.slack
    # Sites of one kind and cost are interchangeable, and only the cheapest can be needed.
    sites = np.flatnonzero(_in_unfilled_regions(constraints))
    sites = sites[np.lexsort((constraints.costs[sites], constraints.kinds[sites]))]
    sites = sites[_place_in_run(constraints.kinds[sites]) < -slack.min()]
    keys = constraints.kinds[sites] + 1j * constraints.costs[sites]
    groups = np.unique(team.join(np.unique(keys)))
    group = np.searchsorted(groups, keys)
    counts = np.bincount(group, minlength=len(groups))
    columns, sizes = constraints.table[:, groups.real.astype(int)], team.sum(counts)
    columns[0] = groups.imag
    taken = team.on_root(lambda: _solve_cheapest(constraints, columns, sizes))
    weights = np.minimum(taken[group] - team.sum_before(counts)[group] - _place_in_run(group), 1)
    return sites[weights > 0], weights[weights > 0]


def spaced_feasible_point(constraints: Constraints, open_sites: Bools) -> Ints:
    """Return local sites, among `open_sites`, that meet every row and keep their distance."""
    team, sites = constraints.team, np.flatnonzero(_in_unfilled_regions(constraints) & open_sites)
    total, before = int(team.sum(len(sites))), int(team.sum_before(len(sites)))
    stride = max(-(-total // MAX_SPACED), 1)
    sites = sites[-before % stride :: stride]
    columns = team.join(constraints.columns(sites).T).T
    points, originals = constraints.positions(sites), team.join(constraints.originals(sites))

    def solve_program() -> Floats:
        pairs = scipy.spatial.KDTree(points).query_pairs(constraints.spacing, output_type="ndarray")
        pairs = pairs[originals[pairs[:, 0]] != originals[pairs[:, 1]]]
        return _solve_cheapest(constraints, columns, np.ones(len(points)), pairs, stride == 1)

    first = int(team.sum_before(len(sites)))
    return sites[team.on_root(solve_program)[first : first + len(sites)] > 0]


def _reachable(constraints: Constraints) -> Bools:
    """Mark the free local sites that have a positive weight in some feasible design.

    The interior-point method needs a strictly feasible point, so the other sites must be left out.
    """
    team, slack, marks = constraints.team, constraints.slack, constraints.free
    for row in np.flatnonzero((constraints.bounds >= 0) & (slack <= constraints.tolerance)):
        marks = marks & (constraints.row(row) == 0)
    if (slack >= -constraints.tolerance).all():
        return marks
    # The regions' mins may use up a budget or a max.
    kinds, columns = constraints.kinds[marks], constraints.table.copy()
    columns[0] = np.inf
    np.minimum.at(columns[0], kinds, constraints.costs[marks])
    columns[0] = np.nan_to_num(team.min(columns[0]), posinf=0.0)
    sizes = team.sum(np.bincount(kinds, minlength=columns.shape[1]))
    usable = team.on_root(lambda: _usable_kinds(columns, slack, sizes))
    return np.asarray(marks & usable[constraints.kinds])


def _usable_kinds(columns: Floats, slack: Floats, sizes: Floats) -> Bools:
    """Mark the kinds of site that have a positive weight in some feasible design.

    One linear program maximises the sum of min(weight, 1) over the kinds, with the polytope scaled
    by a free factor. At the optimum, that term is 1 for each usable kind and 0 for the others.
    """
    count, units = len(sizes), np.abs(columns).max(axis=1, keepdims=True) + 1e-300
    eye, scaled = scipy.sparse.eye_array(count), np.clip(slack[:, None] / units, -1e12, 1e12)
    # The variables are each kind's weight, the same capped at 1, and the scale.
    rows = [[columns / units, None, -scaled], [eye, None, -sizes[:, None]], [-eye, eye, None]]
    found = scipy.optimize.linprog(
        np.repeat([0, -1, 0], [count, count, 1]),
        scipy.sparse.block_array(rows),
        np.zeros(len(slack) + 2 * count),
        bounds=[(0, None)] * count + [(0, 1)] * count + [(1, None)],
    )
    return np.ones(count, bool) if found.x is None else found.x[count:-1] > 0.5


def _check_required(constraints: Constraints) -> None:
    """Refuse required sites that stand too close together."""
    problem = constraints.problem
    sites = np.union1d(np.asarray(problem.required).astype(int), problem.existing_sites)
    if not constraints.spacing or len(sites) < 2:
        return
    first_copies = np.flatnonzero(constraints.required[:: constraints.copies]) * constraints.copies
    points = constraints.positions(first_copies)
    distances, nearest = scipy.spatial.KDTree(points).query(points, 2)
    if distances[at := distances[:, 1].argmin(), 1] < constraints.spacing:
        first, second = sorted(sites[nearest[at]])
        apart = f"{distances[at, 1]:g}"
        if problem.model.sites.geographic:  # type: ignore[union-attr]
            apart = f"{sphere.arc(distances[at, 1]):g} km"
        raise InputError(
            f"design.required has sites {first} and {second}, which are {apart} "
            f"apart, under design.min_spacing = {problem.min_spacing:g}"
        )


def _check_totals(constraints: Constraints) -> None:
    """Refuse a row that the required sites break, or that all sites together cannot meet."""
    used = constraints.usage(constraints.required)
    reach = constraints.usage(constraints.required | constraints.free)
    paid = constraints.paid * (np.arange(len(used)) == 0)
    rows = zip(constraints.names, constraints.bounds, used, reach, paid, strict=True)
    for name, bound, taken, most, before in rows:
        if bound >= 0 and taken > bound * (1 + 1e-12):
            taken -= before
            raise InputError(f"the sites in design.required take {taken:g}, which is over {name}")
        if bound < 0 and most > bound:
            if constraints.varied_repeats:
                raise InputError(f"{name}, but design.max_per_site allows only {abs(most):g} there")
            each = ""
            if constraints.copies > 1:
                each = f" at design.max_per_site = {constraints.copies}"
            allowed = abs(most) / constraints.copies
            raise InputError(f"{name}, but that region has only {allowed:g} allowed sites{each}")


def _in_unfilled_regions(constraints: Constraints) -> Bools:
    """Mark the free sites that lie in a region still short of its min."""
    short = constraints.table[constraints.slack < 0].min(axis=0, initial=0) < 0
    return np.asarray(constraints.free & short[constraints.kinds])


def _place_in_run(ascending: Ints) -> Ints:
    """Return each entry's position within its run of equal values."""
    return np.arange(len(ascending)) - np.searchsorted(ascending, ascending)


def _solve_cheapest(
    constraints: Constraints,
    columns: Floats,
    sizes: Floats,
    pairs: Ints | None = None,
    exhaustive: bool = True,
) -> Floats:
    """Return how many sites a cheapest feasible layout takes from each group.

    `columns` holds the groups' constraint entries, (rows, groups), and `sizes` their numbers of
    sites. At most one of each of the `pairs` is taken. `exhaustive` says that the groups cover all
    useful sites, so that infeasibility is a proof. If no layout is found, an `InputError` names the
    conflicting constraints, which a deletion filter selects.
    """
    problem, slack = constraints.problem, constraints.slack
    whole = pairs is not None or problem.rounding != "none"
    # One more variable, fixed at 0, so that the program is never empty.
    columns, sizes = np.pad(columns, [(0, 0), (0, 1)]), np.append(sizes, 0)
    units = np.maximum(np.abs(columns).max(axis=1), 1e-300)
    rules = [
        scipy.optimize.LinearConstraint(row / unit, ub=min(bound / unit, 1e15))
        for row, bound, unit in zip(columns, slack, np.where(units > 1e-300, units, 1), strict=True)
    ]
    names = list(constraints.names)
    if pairs is not None:
        entries = np.ones(pairs.size), pairs.ravel(), np.arange(0, pairs.size + 1, 2)
        conflicts = scipy.sparse.csr_array(entries, (len(pairs), len(sizes)))
        rules.append(scipy.optimize.LinearConstraint(conflicts, ub=1))
        names.append(f"design.min_spacing = {problem.min_spacing:g}")

    def solve_with(kept: Sequence[int]) -> Any:
        return scipy.optimize.milp(
            columns[0] / units[0],
            constraints=[rules[at] for at in kept],
            integrality=int(whole),
            bounds=scipy.optimize.Bounds(0, sizes),
            options={"time_limit": TIME_LIMIT},
        )

    kept = list(range(len(rules)))
    found = solve_with(kept)
    if found.x is not None:
        taken = np.rint(found.x) if whole else found.x
        margin = 0.0 if whole else 1e-9 * units[0]
        if columns[0] @ taken <= slack[0] + constraints.tolerance[0] + margin:
            return np.asarray(taken[:-1])
    infeasible = 2
    if found.status == infeasible:  # leave out every rule that the conflict does not need
        for rule in range(len(rules)):
            if solve_with([at for at in kept if at != rule]).status == infeasible:
                kept.remove(rule)
    conflicting = [names[at] for at in kept]
    if len(problem.required):
        conflicting.append("design.required")
    proven = exhaustive and found.status == infeasible
    verdict = "no layout meets" if proven else "found no layout for"
    raise InputError(f"{verdict} these constraints together: {'; '.join(conflicting)}")
