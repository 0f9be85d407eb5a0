"""Compute the table of each sensor's worth.

The table gives a greedy order of installation, the loss from removing each sensor, and the best
sites for one more. The figures come from updates of the covariances where those are accurate, and
otherwise from evaluating each changed layout.
"""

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
"""The most sensors for which the table is made. Beyond that it takes longer than the solve."""

MAX_WORK = 2e10
"""The floating-point operations that evaluating layouts one by one may take."""

MAX_BATCH_WORK = 1e8
"""Below this many operations, evaluating layouts in batches beats updating covariances."""

ADDITIONS = 10
"""The number of unchosen sites that the table lists."""

MAX_SIGNAL_TO_NOISE = 1e7
"""Updates of covariances are accurate for signal-to-noise ratios from 1 / this up to this."""

Losses = Callable[[list[list[int]]], Floats]
"""A function from a list of layouts to their losses, (layouts,)."""


def worth_of(outcome: Placement) -> Worth | None:
    """Return the worth of a layout's sensors, or None if there are too many or none. Collective."""
    outcome = replace(outcome, routes=_whiten_for_all_sites(outcome.routes))
    routes, chosen = outcome.routes, outcome.selection.chosen
    constraints, whitened, objective = routes.constraints, routes.whitened, routes.objective
    team = constraints.team
    count = int(team.sum(np.count_nonzero(chosen)))
    if not 0 < count <= MAX_SENSORS:
        return None
    sites = team.join(np.flatnonzero(chosen) + constraints.share.start)

    # Choose the method from `work`, the estimated operations for evaluating one layout.
    work = 0.0
    in_batches = False
    if whitened is not None:
        parts = whitened.parts
        call_overhead = 3e6
        work = sum(call_overhead + 10.0 * part.factor.rank**3 for part in parts)
        same_depth = len({part.factor.depth for part in parts}) == 1 and len(parts) <= 50
        small = count * parts[0].factor.depth <= 4 * MAX_SENSORS
        in_batches = work * count**2 / 2 < MAX_BATCH_WORK and parts[0].criterion.prior
        if in_batches:
            objective = None
        elif objective is None and whitened.kind.algebra and same_depth and small:
            objective = objective_of(whitened)

    def loss(layout: Ints) -> float:
        if whitened is None:
            found = objective.assess(layout)  # type: ignore[union-attr]
            return found.loss if objective.proper else found.value  # type: ignore[union-attr]
        marks = np.zeros(constraints.count, bool)
        marks[team.own(layout, constraints.total)] = True
        return whitened.loss(marks)

    if not np.isfinite(current_loss := loss(sites)):
        return None

    # Take the order and the losses on removal from closed formulas, where there are any.
    order, removed = None, None
    if objective is not None and objective.kind.algebra:
        order, removed = _order_by_updates(objective, constraints, sites)
    elif whitened is None:
        work = 3e7 + 500.0 * count * constraints.total
    if removed is None and work * count > 10 * MAX_WORK:
        return None

    # Evaluate the layout with each candidate added and, if still needed, each sensor removed.
    candidates = _candidate_additions(
        outcome, sites, max(int(MAX_WORK / 10 / (work + 1)), ADDITIONS)
    )
    losses: Losses = partial(_evaluate_each, loss)
    if whitened is not None and in_batches:
        losses = _batch_evaluator(whitened, np.union1d(sites, candidates))
    members = sites.tolist()
    layouts = [[*members, site] for site in candidates.tolist()]
    new = np.flatnonzero(~team.join(constraints.existing[chosen]))
    if removed is None:
        layouts += [members[:at] + members[at + 1 :] for at in new]
    changes = losses(layouts) - current_loss
    added = -changes[: len(candidates)]
    if removed is None:
        removed = np.zeros(count)
        removed[new] = changes[len(candidates) :]
    if order is None:
        required = team.join(constraints.required[chosen])
        order = _order_by_evaluation(
            losses, members, required, removed, work * count**2 / 2 <= MAX_WORK
        )

    # The table lists the new sensors in their order, and then the best additions.
    best = np.argsort(-added.astype(np.float32), kind="stable")[:ADDITIONS]
    order = order[np.isin(order, new)]
    count = len(order)
    blank_additions = np.full(len(best), np.nan)
    blank_sensors = np.full(count, np.nan)
    return Worth(
        np.append(sites[order], candidates[best]) // constraints.copies,
        np.append(np.arange(1.0, count + 1), blank_additions),
        np.append(removed[order].clip(0), blank_additions),
        np.append(blank_sensors, added[best].clip(0)),
    )


def _whiten_for_all_sites(routes: Routes) -> Routes:
    """Return routes that are valid at every free site, also at those beyond the budget.

    Whitening drops the directions that only such sites observe, so it is repeated with them.
    """
    constraints, model = routes.constraints, routes.model
    unreachable = constraints.free & ~constraints.reachable
    if model is None or not model.informed or not constraints.team.any(unreachable.any()):
        return routes
    constraints = copy(constraints)
    constraints.reachable = constraints.free
    whitened = whiten_problem(model, constraints)
    return replace(routes, constraints=constraints, whitened=whitened, objective=None)


def _evaluate_each(loss: Callable[[Ints], float], layouts: list[list[int]]) -> Floats:
    return np.array([loss(np.array(layout, int)) for layout in layouts])


def _batch_evaluator(whitened: WhitenedProblem, sites: Ints) -> Losses:
    """Return a function that evaluates many layouts at once, among a few ascending `sites`."""
    constraints = whitened.constraints
    none = np.zeros(0, int)
    local = marks_of(constraints, sites)
    held = np.zeros(constraints.count, bool)
    pool = RowPool(whitened, local, held, np.ones(len(whitened.parts)))

    place = {site: at for at, site in enumerate(sites.tolist())}

    def losses(layouts: list[list[int]]) -> Floats:
        width = 1 + max(map(len, layouts))
        padded = [[*map(place.get, one), *[pool.nobody] * (width - len(one))] for one in layouts]
        places = np.array(padded)
        return whitened.team.broadcast(pool.losses(none, places[:, :0], places))

    return losses


def _order_by_updates(
    objective: Objective, constraints: Constraints, sites: Ints
) -> tuple[Ints, Floats | None]:
    """Return the greedy order of `sites`, and the loss from removing each, by closed formulas.

    The losses are None where round-off would make them inaccurate.
    """
    pool = CovarianceCandidates.of(objective, constraints, marks_of(constraints, sites))
    count = len(sites)
    # A partly installed layout need not meet the constraints, so only the count limits the order.
    pool = replace(pool, columns=np.ones((1, count)), bounds=np.array([count + 0.5]), counted=True)

    def rank_sensors() -> tuple[Ints, Floats | None]:
        alone = replace(pool, free=~pool.required, points=None, spacing=0.0)
        search = Search(alone, moves := CovarianceMoves(alone), 0.0, lambda: False)
        search.start(np.flatnonzero(pool.required))
        search.fill()
        order = np.append(moves.layout, np.setdiff1d(np.arange(count), moves.layout))
        signals = [float(readings.diagonal().max()) - 1 for readings, _ in pool.matrices]
        if not (
            objective.proper
            and 1 / MAX_SIGNAL_TO_NOISE < min(signals) <= max(signals) < MAX_SIGNAL_TO_NOISE
        ):
            return order, None
        moves.reset(np.arange(count))
        return order, moves.removals()

    return constraints.team.on_root(rank_sensors)


def _order_by_evaluation(
    losses: Losses, sites: list[int], required: np.ndarray, removed: Floats, greedily: bool
) -> Ints:
    """Return the order of installation, as positions in `sites`, with the `required` ones first.

    The others are chosen `greedily`, or else sorted by `removed`, the loss from removing each.
    """
    left = np.lexsort((-removed.astype(np.float32), ~required)).tolist()
    order, left = left[: required.sum()], left[required.sum() :]
    while len(left) > 1 and greedily:
        placed = [sites[at] for at in order]
        found = losses([[*placed, sites[at]] for at in left])
        order.append(left.pop(int((found <= found.min() + 1e-9 * abs(found.min())).argmax())))
    return np.array(order + left)


def _candidate_additions(outcome: Placement, sites: Ints, most: int) -> Ints:
    """Return up to `most` unchosen sites that are the best candidates for one more sensor."""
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
        gains: Floats = np.zeros(len(marks))
        if team.sum(np.count_nonzero(marks)) > min(count, most):
            gains = addition_gains(whitened, relaxed, outcome.selection.chosen)
        gains[~marks] = -np.inf
        local = largest(team, gains, count)
        found = team.join(local + constraints.share.start)
        found = found[np.argsort(-team.join(gains[local]).astype(np.float32), kind="stable")]
    found = found[np.sort(np.unique(found // copies, return_index=True)[1])]
    return found[~np.isin(found // copies, sites // copies)][:most]
