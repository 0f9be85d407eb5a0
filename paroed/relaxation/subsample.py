"""Starting weights for very many sites, from the optimum on a sample of them.

The optimal scores are a smooth function of position that hardly depends on how densely the sites
lie. So the sample's scores decide the weight, 0 or 1, of all sites outside a narrow band.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from paroed.arrays import Floats, Ints, blocks, numbers_of
from paroed.constraints import Constraints
from paroed.factors import ScaledFactor
from paroed.factors.polynomials.basis import to_unit
from paroed.factors.polynomials.lattice import cells_of
from paroed.geometry import Grid
from paroed.models.domain import Domain
from paroed.monitor import Monitor
from paroed.parallel import Team
from paroed.parallel.select import threshold
from paroed.relaxation.band import Band
from paroed.relaxation.interior import MAX_FAILED_STEPS, Iterate, best_iterate
from paroed.relaxation.nodal import NodalHessian
from paroed.relaxation.polytope import Polytope, feasible_set, interior_start
from paroed.relaxation.restricted import RestrictedCriterion
from paroed.relaxation.woodbury import PreconditionerSize

SITES = 12_000
"""The least number of sites in the sample."""

SENSORS = 1500
"""The least number of sensors on the sample, which is enough to shape each cluster of them."""

MIN_SHARE = 0.5
"""Sampling is used once the sites exceed this share of `NodalHessian.affordable`."""

FIRST_GAP = 3e-3
"""The relative gap of the first solve on the sample."""

SECOND_GAP = 0.01
"""The gap of the second solve on the sample, as a share of what its regularisation adds."""

FRACTIONAL_SHARE = 0.3
"""The number of weights that are left fractional, as a share of the number of sensors."""


def subsample_start(
    nodal: NodalHessian, monitor: Monitor
) -> tuple[Floats, dict[str, Floats]] | None:
    """Return starting weights and the state from which `Newton` resumes.

    Returns None if there are too few sites for sampling to save time, or if the sample's solve
    fails.
    """
    coarse = nodal.coarse
    team, constraints, factor = coarse.team, coarse.constraints, coarse.factor
    size = int(max(SITES, SENSORS / max(coarse.even_weight, 1e-9), nodal.affordable / 10))
    if (
        coarse.free_count <= max(MIN_SHARE * nodal.affordable, 2 * size)
        or constraints.places is None
    ):
        return None

    # One rank solves for the sample, because communication would dominate a distributed solve.
    # The other ranks help only to form the small matrix in the Woodbury identity.
    side = math.ceil(size ** (1 / constraints.places.dimension))
    sites, copies = _spread_sample(constraints, constraints.places, side)
    if (polytope := feasible_set(constraints, sites, constraints.slack, copies)) is None:
        return None
    polytope = replace(polytope, team=Team(), rows=team.join(polytope.rows.T).T)
    part = ScaledFactor(factor.snapped(sites, side), np.sqrt(copies := team.join(copies)))
    fixed_information = factor.information(constraints.required)
    objective = RestrictedCriterion(coarse.criterion, part, fixed_information, PreconditionerSize())
    objective.columns = NodalHessian(replace(coarse, factor=part), nodal.sizes).columns
    if (found := monitor.on_root(partial(_solve_sample, objective, polytope, copies))) is None:
        return None

    # Give every site the regularised weight for its score at the sample's optimum.
    root, multipliers, regularisation = found
    band = Band(constraints, factor.scores(root), multipliers, regularisation)
    weights, multipliers = band.balanced()
    memory = {"iterations": monitor.iterations, "rounds": 1, "softness": regularisation}
    return weights, {key: np.asarray(v) for key, v in (memory | {"prices": multipliers}).items()}


def _solve_sample(
    objective: RestrictedCriterion, polytope: Polytope, copies: Floats, monitor: Monitor
) -> tuple[Floats, Floats, float] | None:
    """Return the root that gives the scores, the multipliers, and the regularisation."""
    failed_steps = 0

    def record_step(step: Iterate, _: object) -> None:
        nonlocal failed_steps
        failed_steps += step.failed
        monitor.iterations += 1
        monitor.report("relax")

    def stop() -> bool:  # a sample that is hard to solve would be a poor start
        return monitor.exhausted() or failed_steps > MAX_FAILED_STEPS

    def solve(x: Floats, multipliers: Floats | None, goal: float) -> Iterate | None:
        found = best_iterate(objective, polytope, x, multipliers, goal, stop, record_step)
        return found if found is not None and found.gap <= goal else None

    # Solve roughly, to see how flat the scores are.
    found = solve(interior_start(polytope, np.zeros(len(copies)), 1.0), None, FIRST_GAP)
    if found is None or (tangent := objective.at(found.x)) is None:
        return None

    # Solve again, with a regularisation that leaves `FRACTIONAL_SHARE` of the sensors fractional.
    reduced = (tangent.gradient + found.multipliers[polytope.kept] @ polytope.rows) / copies
    fractional = FRACTIONAL_SHARE * min(float(copies @ x) for x in (found.x, 1 - found.x))
    regularisation = -2 * threshold(polytope.team, -np.abs(reduced), fractional, copies)
    if not 0 < regularisation < np.inf:
        return None
    objective.regularisation = regularisation * copies
    goal = SECOND_GAP * regularisation * fractional / tangent.scale
    if (found := solve(interior_start(polytope, found.x, 0.0), found.multipliers, goal)) is None:
        return None
    derivatives = objective.criterion.derivatives(objective.information(found.x))
    return None if derivatives is None else (derivatives.root, found.multipliers, regularisation)


def _spread_sample(constraints: Constraints, places: Domain, side: int) -> tuple[Ints, Floats]:
    """Return one free site of each kind from each cell, and how many such sites the cell has.

    This is a stratified sample. A simple random one would be several times noisier, because its
    chance clusters would look like regions where the sites are dense.
    """
    team, first, size = constraints.team, constraints.share.start, side**places.dimension
    counts = np.zeros(size * constraints.table.shape[1])
    last = np.full(len(counts), -1)
    for part in blocks(constraints.count):
        free = np.flatnonzero(constraints.reachable[part])
        cells = (_cells(places, part, side) + size * constraints.kinds[part])[free]
        np.add.at(counts, cells, 1.0)
        last[cells] = free + (first + part.start)
    own = np.flatnonzero((last == team.max(last)) & (last >= 0))
    own = own[np.argsort(last[own])]
    return last[own] - first, team.sum(counts)[own]


def _cells(places: Domain, part: slice, side: int) -> Ints:
    """Return the cell number of each local site in `part`, with `side` cells on each axis.

    On a grid, all lines along the last axis cross the cells in the same way, so only one line and
    the starts of the others are located.
    """
    grid, count = places.geometry, part.stop - part.start
    if not isinstance(grid, Grid) or (length := grid.shape[-1]) > count / 2:
        return cells_of(to_unit(places.local(numbers_of(part)), places.box), side)
    skipped, first = (places.share.start + part.start) % length, places.share.start + part.start
    starts, along = (
        cells_of(to_unit(grid.at(numbers), places.box), side)
        for numbers in (np.arange(first - skipped, first + count, length), np.arange(length))
    )
    return np.asarray((starts[:, None] + (along - along[0])).ravel()[skipped : skipped + count])
