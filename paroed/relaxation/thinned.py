"""A start for very many sites, from the optimum on a sample of them.

The optimal scores are a smooth function of position that hardly depends on how densely the sites
lie. So the sample's scores tell all sites but a narrow band whether they are in or out.
"""

import math

import numpy as np

from paroed.arrays import Floats, Ints
from paroed.factors import ScaledFactor
from paroed.factors.scaled import on_sites
from paroed.monitor import Monitor
from paroed.parallel.select import sample, threshold
from paroed.prepare.whitened import WhitenedProblem
from paroed.relaxation.band import Band
from paroed.relaxation.certificate import shared_derivatives
from paroed.relaxation.interior import Iterate, best_iterate
from paroed.relaxation.nodal import NodalHessian
from paroed.relaxation.polytope import feasible_set, interior_start
from paroed.relaxation.restricted import RestrictedCriterion
from paroed.relaxation.woodbury import PreconditionerSize

SITES, SENSORS = 12_000, 1500
"""The sample has at least this many sites, and sensors enough to shape each cluster of them."""

DRAWS = 24, 100
"""The sites drawn for each cell of the sample to count its own: more where a pass is dear."""

GAPS = 3e-3, 0.01
"""The gap of the first solve; and of the second, as a share of what its regularisation adds."""

DOUBT = 0.3
"""The band left fractional, as a share of the sensors."""


def thinned_start(nodal: NodalHessian, monitor: Monitor) -> tuple[Floats, dict[str, Floats]] | None:
    """Return weights and a solver's memory; None if the sites are too few for a sample to pay."""
    coarse = nodal.coarse
    team, constraints, factor = coarse.team, coarse.constraints, coarse.factor
    size = int(max(SITES, SENSORS / max(coarse.even_weight, 1e-9), nodal.affordable / 10))
    if coarse.free_count <= max(nodal.affordable, 2 * size):
        return None

    # Solve for the sample on the strong axes, roughly, to see how flat the scores are.
    sites, copies = _spread_sample(coarse, size)
    if (polytope := feasible_set(constraints, sites, constraints.slack, copies)) is None:
        return None
    part = ScaledFactor(on_sites(factor, sites), np.sqrt(copies))
    held = factor.information(constraints.required)
    objective = RestrictedCriterion(coarse.criterion, part, held, PreconditionerSize())
    objective.columns = lambda at: ScaledFactor(on_sites(nodal.columns(at), sites), copies)

    def stepped(*_: object) -> None:
        monitor.iterations += 1
        monitor.report("relax")

    def solved(x: Floats, multipliers: Floats | None, goal: float) -> Iterate | None:
        found = best_iterate(objective, polytope, x, multipliers, goal, monitor.exhausted, stepped)
        return found if found is not None and found.gap <= goal else None

    found = solved(interior_start(polytope, np.zeros(len(sites)), 1.0), None, GAPS[0])
    if found is None or (tangent := objective.at(found.x)) is None:
        return None

    # Solve it again with the regularisation that leaves a band in doubt.
    distances = np.abs(tangent.gradient / copies + found.multipliers @ constraints.columns(sites))
    doubtful = DOUBT * team.sum(np.array([copies @ found.x, copies @ (1 - found.x)])).min()
    if not 0 < (regularisation := -2 * threshold(team, -distances, doubtful, copies)) < np.inf:
        return None
    objective.regularisation = regularisation * copies
    goal = GAPS[1] * regularisation * doubtful / tangent.scale
    if (found := solved(interior_start(polytope, found.x, 0.0), found.multipliers, goal)) is None:
        return None

    # Let the weights of all sites follow its scores.
    if (derivatives := shared_derivatives(coarse, objective.information(found.x), 0.0)) is None:
        return None
    band = Band(constraints, factor.scores(derivatives.root), found.multipliers, regularisation)
    weights, multipliers = band.balanced()
    memory = {"iterations": monitor.iterations, "rounds": 1, "softness": regularisation}
    return weights, {key: np.asarray(v) for key, v in (memory | {"prices": multipliers}).items()}


def _spread_sample(whitened: WhitenedProblem, size: int) -> tuple[Ints, Floats]:
    """Return one free site of each kind from about `size` cells, and how many each stands for.

    A random sample would be several times noisier: its clumps would pass for dense sites.
    """
    team, constraints = whitened.team, whitened.constraints
    if (places := constraints.places) is None:
        return sample(team, whitened.free, size, seed=0)
    draws = int(size * np.clip(whitened.factor.cost / 50, *DRAWS))
    sites, copies = sample(team, whitened.free, min(draws, whitened.free_count), seed=0)
    (low, high), side = places.box.T, math.ceil(size ** (1 / places.dimension))
    unit = (places.local(sites) - low) / np.where(high > low, high - low, 1)
    shape = (constraints.table.shape[1], *[side] * places.dimension)
    corners = np.clip((unit * side).astype(int), 0, side - 1)
    cells = np.ravel_multi_index((constraints.kinds[sites], *corners.T), shape)
    # The site nearest to a cell's middle stands for it. Its number breaks ties.
    offsets = np.square(unit * side - corners - 0.5).sum(axis=1)
    keys = (offsets * 64).astype(np.int64) * constraints.total + constraints.share.start + sites
    nearest = np.full(math.prod(shape), np.iinfo(np.int64).max)
    np.minimum.at(nearest, cells, keys)
    picked = team.min(nearest)[cells] == keys
    return sites[picked], team.sum(np.bincount(cells, copies, len(nearest)))[cells[picked]]
