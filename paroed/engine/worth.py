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

from paroed.arrays import Bools, Floats, Ints
from paroed.constraints import Constraints
from paroed.constraints.packing import keep_spaced
from paroed.engine.outcome import Placement
from paroed.engine.routes import Routes, objective_of
from paroed.formulation.covariances.conditioning import condition_objective
from paroed.formulation.covariances.objective import Objective
from paroed.formulation.moves.closed_form import CovarianceMoves
from paroed.formulation.moves.covariance_pool import CovarianceCandidates
from paroed.formulation.moves.row_pool import RowPool
from paroed.formulation.rows.whitened import WhitenedProblem, whiten_problem
from paroed.parallel.select import largest
from paroed.selection.pools import marks_of, sites_of
from paroed.selection.row_pools import addition_gains
from paroed.selection.search import Search
from paroed.solution import Worth

MAX_SENSORS = 250
"""The most chosen sensors for which the table is made, or it takes longer than the solve.

Existing sensors do not count. Required ones are left out of the table if they would exceed this.
"""

AGREEMENT = 1e-4
"""Updates beside a large network are used if a test of one has at most this relative error."""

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
    unlisted = constraints.existing
    if team.sum(np.count_nonzero(chosen & ~unlisted)) > MAX_SENSORS:
        unlisted = constraints.required
    new = np.flatnonzero(~team.join(unlisted[chosen]))
    large = count > MAX_SENSORS
    if not count or len(new) > MAX_SENSORS or (large and not len(new)):
        return None
    sites = sites_of(constraints, chosen)

    # Choose the method from `work`, the estimated operations for evaluating one layout.
    work = 0.0
    in_batches = False
    if whitened is not None:
        parts = whitened.parts
        call_overhead = 3e6
        work = sum(call_overhead + 10.0 * part.factor.rank**3 for part in parts)
        work += large * sum(2.0 * count * part.factor.depth * part.factor.rank**2 for part in parts)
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
        return whitened.loss(marks_of(constraints, layout))

    if not np.isfinite(current_loss := loss(sites)):
        return None

    # Take the order and the losses on removal from closed formulas, where there are any.
    order, removed = None, None
    if objective is not None and objective.kind.algebra and not large:
        order, removed = _order_by_updates(objective, constraints, sites)
    elif objective is not None and objective.kind.algebra:
        table = _beside_network(
            outcome, objective, unlisted, lambda site: current_loss - loss(np.append(sites, site))
        )
        if table is not None:
            return table
    if order is None and whitened is None:
        work = 3e7 + (500.0 + large * count) * count * constraints.total
    if removed is None and work * len(new) > 10 * MAX_WORK:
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
    if removed is None:
        layouts += [members[:at] + members[at + 1 :] for at in new]
    changes = losses(layouts) - current_loss if layouts else np.zeros(0)
    added = -changes[: len(candidates)]
    if removed is None:
        removed = np.zeros(count)
        removed[new] = changes[len(candidates) :]
    if order is None:
        required = team.join(constraints.required[chosen])
        order = _order_by_evaluation(
            losses, members, required, removed, work * len(new) ** 2 / 2 <= MAX_WORK
        )
    order = order[np.isin(order, new)]
    return _table(sites[order], removed[order], candidates, added, constraints.copies)


def _beside_network(
    outcome: Placement, objective: Objective, held: Bools, true_gain: Callable[[int], float]
) -> Worth | None:
    """Return the table from covariances that are conditioned on the many sensors `held`.

    `true_gain` evaluates the addition of a site. Return None if the updates disagree with it.
    """
    constraints, chosen = copy(outcome.routes.constraints), outcome.selection.chosen
    team, required = constraints.team, constraints.required
    network = team.join(np.flatnonzero(held) + constraints.share.start)
    sites = team.join(np.flatnonzero(chosen) + constraints.share.start)
    given = outcome.selection.objective
    if given is None or not np.array_equal(given.held, network):
        given = condition_objective(objective, constraints.total, network, None)
    if not len(given.held):
        return None
    candidates = _candidate_additions(outcome, sites, ADDITIONS * constraints.copies)
    marks = marks_of(constraints, np.union1d(sites, candidates)) & ~held
    constraints.required = held
    pool = _counted(CovarianceCandidates.of(given, constraints, marks))
    new = np.isin(pool.numbers, sites)
    first = team.join(required[marks])

    def update() -> tuple[Ints, Floats, Floats]:
        order = _greedy_order(replace(pool, required=first), new)
        moves = CovarianceMoves(replace(pool, free=np.ones(len(new), bool)))
        moves.reset(order)
        return order, moves.removals(), moves.additions(new)[~new]

    order, removed, added = team.on_root(update)
    candidates = pool.numbers[~new]
    if not len(added):
        return None
    expected = true_gain(int(candidates[added.argmax()]))
    if not abs(added.max() - expected) <= AGREEMENT * expected:
        return None
    return _table(pool.numbers[order], removed, candidates, added, constraints.copies)


def _table(sites: Ints, removed: Floats, candidates: Ints, added: Floats, copies: int) -> Worth:
    """List the new `sites`, which are in their order, and then the best of the `candidates`."""
    best = np.argsort(-added.astype(np.float32), kind="stable")[:ADDITIONS]
    count = len(sites)
    blank_additions = np.full(len(best), np.nan)
    blank_sensors = np.full(count, np.nan)
    return Worth(
        np.append(sites, candidates[best]) // copies,
        np.append(np.arange(1.0, count + 1), blank_additions),
        np.append(removed.clip(0), blank_additions),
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
        padded = [
            [*map(place.get, one), *[pool.dummy_site] * (width - len(one))] for one in layouts
        ]
        places = np.array(padded)
        return whitened.team.broadcast(pool.losses(none, places[:, :0], places))

    return losses


def _order_by_updates(
    objective: Objective, constraints: Constraints, sites: Ints
) -> tuple[Ints, Floats | None]:
    """Return the greedy order of `sites`, and the loss from removing each, by closed formulas.

    The losses are None where round-off would make them inaccurate.
    """
    pool = _counted(CovarianceCandidates.of(objective, constraints, marks_of(constraints, sites)))
    count = len(sites)

    def rank_sensors() -> tuple[Ints, Floats | None]:
        order = _greedy_order(pool, np.ones(count, bool))
        signals = [float(readings.diagonal().max()) - 1 for readings, _ in pool.matrices]
        if not (
            objective.proper
            and 1 / MAX_SIGNAL_TO_NOISE < min(signals) <= max(signals) < MAX_SIGNAL_TO_NOISE
        ):
            return order, None
        moves = CovarianceMoves(pool)
        moves.reset(np.arange(count))
        return order, moves.removals()

    return constraints.team.on_root(rank_sensors)


def _counted(pool: CovarianceCandidates) -> CovarianceCandidates:
    """Lift a pool's constraints, which a partly installed layout need not meet."""
    count = len(pool.numbers)
    columns, bounds = np.ones((1, count)), np.array([count + 0.5])
    return replace(pool, columns=columns, bounds=bounds, counted=True, points=None, spacing=0.0)


def _greedy_order(pool: CovarianceCandidates, members: Bools) -> Ints:
    """Return the positions of a pool's `members`: the required ones, then each best addition."""
    alone = replace(pool, free=members & ~pool.required, bounds=np.array([members.sum() + 0.5]))
    search = Search(alone, moves := CovarianceMoves(alone), 0.0, lambda: False)
    search.start(np.flatnonzero(pool.required))
    search.fill()
    return np.append(moves.layout, np.setdiff1d(np.flatnonzero(members), moves.layout))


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
