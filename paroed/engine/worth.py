"""What each sensor of a layout is worth, which to install first, and where one more would go."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import partial

import numpy as np

from paroed.arrays import Floats, Ints
from paroed.constraints import Constraints
from paroed.constraints.packing import keep_spaced
from paroed.engine.outcome import Placement
from paroed.engine.routes import Routes, objective_of
from paroed.formulation.covariances.objective import Objective
from paroed.formulation.moves.closed_form import CovarianceMoves
from paroed.formulation.moves.covariance_pool import CovarianceCandidates
from paroed.formulation.moves.row_pool import RowPool
from paroed.formulation.rows.whitened import WhitenedProblem, whiten_problem
from paroed.parallel.select import largest
from paroed.selection.pools import marks_of
from paroed.selection.row_pools import addition_gains
from paroed.selection.search import Search
from paroed.solution import Worth

MAX_SENSORS = 250
"""With more sensors, none matters much alone, and listing them would take longer than the solve."""

MAX_WORK = 2e10
"""The operations that evaluating layouts one by one may take."""

AT_ONCE = 1e8
"""Below this many, that is quicker than updating covariances."""

ADDITIONS = 10
"""How many of the unchosen sites are listed."""

PRECISE = 1e7
"""Up to this signal over the noise, updating covariances keeps enough digits."""

Losses = Callable[[list[list[int]]], Floats]
"""From some layouts to their losses."""


def worth_of(outcome: Placement) -> Worth | None:
    """Return the worth of a layout's sensors, or None if there are too many or none. Collective."""
    outcome = replace(outcome, routes=_seeing_all_sites(outcome.routes))
    routes, chosen = outcome.routes, outcome.selection.chosen
    constraints, whitened, objective = routes.constraints, routes.whitened, routes.objective
    team, count = constraints.team, int(constraints.team.sum(np.count_nonzero(chosen)))
    if not 0 < count <= MAX_SENSORS:
        return None
    sites = team.join(np.flatnonzero(chosen) + constraints.share.start)
    work, at_once = 0.0, False
    if whitened is not None:
        parts = whitened.parts
        work = sum(3e6 + 10.0 * part.factor.rank**3 for part in parts)
        alike = len({part.factor.depth for part in parts}) == 1 and len(parts) <= 50
        small = count * parts[0].factor.depth <= 4 * MAX_SENSORS
        at_once = work * count**2 / 2 < AT_ONCE and parts[0].criterion.prior
        if at_once:
            objective = None
        elif objective is None and whitened.kind.algebra and alike and small:
            objective = objective_of(whitened)

    def loss(layout: Ints) -> float:
        if whitened is None:
            found = objective.assess(layout)  # type: ignore[union-attr]
            return found.loss if objective.proper else found.value  # type: ignore[union-attr]
        marks = np.zeros(constraints.count, bool)
        marks[team.own(layout, constraints.total)] = True
        return whitened.loss(marks)

    if not np.isfinite(present := loss(sites)):
        return None
    order, removed = None, None
    if objective is not None and objective.kind.algebra:
        order, removed = _on_pool(objective, constraints, sites)
    elif whitened is None:
        work = 3e7 + 500.0 * count * constraints.total
    if removed is None and work * count > 10 * MAX_WORK:
        return None
    extra = _additions(outcome, sites, max(int(MAX_WORK / 10 / (work + 1)), ADDITIONS))
    losses: Losses = partial(_one_by_one, loss)
    if whitened is not None and at_once:
        losses = _in_batches(whitened, np.union1d(sites, extra))
    members = sites.tolist()
    layouts = [[*members, site] for site in extra.tolist()]
    new = np.flatnonzero(~team.join(constraints.existing[chosen]))
    if removed is None:
        layouts += [members[:at] + members[at + 1 :] for at in new]
    changes = losses(layouts) - present
    added = -changes[: len(extra)]
    if removed is None:
        removed = np.zeros(count)
        removed[new] = changes[len(extra) :]
    if order is None:
        required = team.join(constraints.required[chosen])
        order = _by_evaluation(losses, members, required, removed, work * count**2 / 2 <= MAX_WORK)
    best = np.argsort(-added.astype(np.float32), kind="stable")[:ADDITIONS]
    order = order[np.isin(order, new)]
    unused, none = np.full(len(best), np.nan), np.full(count := len(order), np.nan)
    return Worth(
        np.append(sites[order], extra[best]) // constraints.copies,
        np.append(np.arange(1.0, count + 1), unused),
        np.append(removed[order].clip(0), unused),
        np.append(none, added[best].clip(0)),
    )


def _seeing_all_sites(routes: Routes) -> Routes:
    """Whiten again if the budget cannot reach some free sites, whose directions were dropped."""
    constraints, model = routes.constraints, routes.model
    unreachable = constraints.free & ~constraints.reachable
    if model is None or not model.informed or not constraints.team.any(unreachable.any()):
        return routes
    constraints = copy(constraints)
    constraints.reachable = constraints.free
    whitened = whiten_problem(model, constraints)
    return replace(routes, constraints=constraints, whitened=whitened, objective=None)


def _one_by_one(loss: Callable[[Ints], float], layouts: list[list[int]]) -> Floats:
    return np.array([loss(np.array(layout, int)) for layout in layouts])


def _in_batches(whitened: WhitenedProblem, sites: Ints) -> Losses:
    """Return the losses of layouts among a few ascending `sites`."""
    constraints, none = whitened.constraints, np.zeros(0, int)
    local, held = marks_of(constraints, sites), np.zeros(constraints.count, bool)
    pool = RowPool(whitened, local, held, np.ones(len(whitened.parts)))

    place = {site: at for at, site in enumerate(sites.tolist())}

    def losses(layouts: list[list[int]]) -> Floats:
        width = 1 + max(map(len, layouts))
        padded = [[*map(place.get, one), *[pool.nobody] * (width - len(one))] for one in layouts]
        places = np.array(padded)
        return whitened.team.broadcast(pool.losses(none, places[:, :0], places))

    return losses


def _on_pool(
    objective: Objective, constraints: Constraints, sites: Ints
) -> tuple[Ints, Floats | None]:
    """Return the greedy order among `sites`, and the losses without each if those keep digits."""
    pool = CovarianceCandidates.of(objective, constraints, marks_of(constraints, sites))
    count = len(sites)
    # Any part of a layout may stand alone for a while, so only the count limits the order.
    pool = replace(pool, columns=np.ones((1, count)), bounds=np.array([count + 0.5]), counted=True)

    def ranked() -> tuple[Ints, Floats | None]:
        alone = replace(pool, free=~pool.required, points=None, spacing=0.0)
        search = Search(alone, moves := CovarianceMoves(alone), 0.0, lambda: False)
        search.start(np.flatnonzero(pool.required))
        search.fill()
        order = np.append(moves.layout, np.setdiff1d(np.arange(count), moves.layout))
        signals = [float(readings.diagonal().max()) - 1 for readings, _ in pool.matrices]
        if not (objective.proper and 1 / PRECISE < min(signals) <= max(signals) < PRECISE):
            return order, None
        moves.reset(np.arange(count))
        return order, moves.removals()

    return constraints.team.on_root(ranked)


def _by_evaluation(
    losses: Losses, sites: list[int], required: np.ndarray, removed: Floats, greedily: bool
) -> Ints:
    """Order `sites`, the `required` first: `greedily`, or else by what each one's loss costs."""
    left = np.lexsort((-removed.astype(np.float32), ~required)).tolist()
    order, left = left[: required.sum()], left[required.sum() :]
    while len(left) > 1 and greedily:
        placed = [sites[at] for at in order]
        found = losses([[*placed, sites[at]] for at in left])
        order.append(left.pop(int((found <= found.min() + 1e-9 * abs(found.min())).argmax())))
    return np.array(order + left)


def _additions(outcome: Placement, sites: Ints, most: int) -> Ints:
    """Return at `most` so many unchosen sites, among which the best for one more sensor are."""
    routes, relaxed = outcome.routes, outcome.selection.relaxed
    constraints, whitened = routes.constraints, routes.whitened
    team, copies = constraints.team, constraints.copies
    if whitened is None or relaxed is None:
        found = outcome.selection.covariances.best_additions(
            outcome.selection.chosen, ADDITIONS * copies
        )
    else:
        marks = keep_spaced(
            constraints, constraints.reachable & ~outcome.selection.chosen, outcome.selection.chosen
        )
        exact = whitened.factor.depth == 1 and whitened.criterion.smooth
        count = ADDITIONS * copies * (1 if exact else 3)
        worth: Floats = np.zeros(len(marks))
        if team.sum(np.count_nonzero(marks)) > min(count, most):
            worth = addition_gains(whitened, relaxed, outcome.selection.chosen)
        worth[~marks] = -np.inf
        local = largest(team, worth, count)
        found = team.join(local + constraints.share.start)
        found = found[np.argsort(-team.join(worth[local]).astype(np.float32), kind="stable")]
    found = found[np.sort(np.unique(found // copies, return_index=True)[1])]
    return found[~np.isin(found // copies, sites // copies)][:most]
