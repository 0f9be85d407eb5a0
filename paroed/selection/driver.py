"""What a solve does: a list of stages, each of which improves the best layout or the lower bound.

The stages share one `Selection`, which holds the best layout so far and a lower bound on the loss
of every layout. The loss is the objective up to a constant, and lower is better. In order:

1. `relaxation` allows fractional sensors. That problem is convex, and gives the first bound.
2. `sum_up` rounds its weights to a layout, and `greedy` builds another site by site.
3. `list_layouts` enumerates all layouts if they are few, which settles the problem.
4. `descend`, `exchange` and `explore` improve the best layout by local search (`search.py`).
5. `branch` and the `bound_by_*` stages raise the bound, by branch and bound where it can finish.

The solve ends as soon as the bound meets the best layout's loss, which proves it optimal.

A problem is given as rows (a matrix from the unknowns to the readings), as covariances between the
readings, or both. The relaxation needs rows. A stage that does not apply does nothing. Each stage
leaves a feasible layout, so a stop at any time returns the best so far. The search runs in a pool:
a subset of the sites, small enough for every rank to hold its matrices. Functions that take no pool
are collective, which means that all ranks must call them together.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from paroed.arrays import Bools, Ints
from paroed.relaxation.driver import relax
from paroed.selection import starts
from paroed.selection.bounds.all_sites import bound_by_all_sites
from paroed.selection.bounds.means import bound_by_means
from paroed.selection.bounds.stages import bound_by_rank, branch, list_layouts
from paroed.selection.pools import Pool, count_of
from paroed.selection.spectral import SpectrumPools
from paroed.selection.state import Selection
from paroed.solution import Checkpoint


def select(selection: Selection) -> Selection:
    """Find the best layout that the problem's `rounding` asks for, and bound all others."""
    stages = {"none": (relaxation,), "sum-up": (relaxation, sum_up), "exchange": STAGES}
    return selection.run(*stages[selection.constraints.problem.rounding])


def relaxation(selection: Selection) -> None:
    """Solve the convex problem with fractional weights, whose optimum bounds every layout."""
    whitened, monitor = selection.whitened, selection.monitor
    if whitened is None:
        return
    begun = monitor.seconds
    relaxed = selection.relaxed = selection.relaxed or relax(whitened, monitor, selection.start)
    selection.relaxed_between = begun, monitor.seconds
    selection.raise_bound(relaxed.loss - relaxed.excess)
    if selection.best is not None:  # ties are now relative to the relaxation's scale
        selection.best = replace(selection.best, tie=selection.assess(selection.chosen).tie)


def sum_up(selection: Selection) -> None:
    """Round the relaxed weights to a layout by sum-up rounding, as Yu and Anitescu do."""
    if selection.relaxed is not None:
        selection.monitor.report("round")
        selection.offer(starts.rounded(selection))


def greedy(selection: Selection) -> None:
    """Add the best site until the budget is spent, unless a checkpoint supplies a layout.

    The stage is skipped if rounding has left only a narrow gap and the search will run on rows.
    """
    if selection.objective is None or selection.searched:
        return
    if selection.whitened is None:
        selection.monitor.report("round")
    wanted = selection.gap > selection.effort.wide_gap or selection.pools is not selection.rows
    if wanted and not starts.resume(selection):
        selection.offer(starts.greedy(selection))
    _save_checkpoint(selection)


def descend(selection: Selection) -> None:
    """Optimise the sensors' coordinates continuously, where the sites are dense in a field."""
    if _should_search(selection, selection.effort.close_gap):
        for chosen in starts.descended(selection):
            selection.offer(chosen)


def exchange(selection: Selection) -> None:
    """Swap sensors for other sites until no swap helps, also from tightly packed layouts."""
    if _should_search(selection, 0.0):
        for chosen in (selection.chosen, *starts.packed(selection)):
            _exchange_from(selection, chosen)


def explore(selection: Selection) -> None:
    """Run rounds of large-neighbourhood search, each of several chains from the best layout.

    The ranks share the chains. The number of chains and their seeds do not depend on the number of
    ranks, so the answer does not either.
    """
    effort, seed = selection.effort, selection.monitor.options.seed
    idle = 0  # iterations since the best layout last improved
    sensors = max(count_of(selection.constraints, selection.chosen & selection.constraints.free), 1)
    work = effort.search * min(sensors, effort.most_sensors) / effort.rounds
    for turn in range(effort.rounds):
        patience = effort.patience * (sensors + 5) - idle
        if patience <= 0 or not _should_search(selection, effort.close_gap):
            break
        if (pool := selection.pool_around(selection.chosen, 2 * work)) is None:
            break
        before, places = selection.loss, pool.places(selection.chosen)
        chain = partial(_run_chain, selection, pool, places, (seed, turn), work, patience)
        found = selection.team.map(effort.chains, chain)
        for layout, _ in found:
            selection.offer(pool.marks(layout))
        idles = [own for _, own in found]
        idle = min(idles) if selection.loss < before else idle + sum(idles)
    selection.searched |= not selection.monitor.stopping()
    _save_checkpoint(selection)


def bound_by_interlacing(selection: Selection) -> None:
    """Bound criterion E, the largest eigenvalue, on covariances by eigenvalue interlacing."""
    if selection.objective is not None and selection.objective.kind.spectral:
        bound = SpectrumPools(selection.objective, selection.covariances).bound()
        selection.raise_bound(bound - selection.origin)


LAYOUT_STAGES = relaxation, sum_up, greedy, list_layouts, descend, exchange, explore
"""The stages that look for the best layout."""

STAGES = (
    *LAYOUT_STAGES,
    branch,
    bound_by_rank,
    bound_by_means,
    bound_by_interlacing,
    bound_by_all_sites,
)
"""All stages of a solve: those that find a layout, then those that raise the bound."""


def _should_search(selection: Selection, gap: float) -> bool:
    """Tell whether the relative gap exceeds `gap`, and the search is neither over nor stopped."""
    wide = selection.gap > max(gap, selection.monitor.options.tolerance)
    flat = selection.relaxed is not None and selection.relaxed.scale <= 0
    return wide and not (
        flat or selection.searched or selection.reached or selection.monitor.stopping()
    )


def _exchange_from(selection: Selection, chosen: Bools) -> None:
    """Exchange in a pool around `chosen`, and in further pools while those gain much."""
    work, loss = selection.effort.exchange, selection.offer(chosen).loss
    for _ in range(selection.effort.most_pools):
        if (pool := selection.pool_around(chosen)) is None:
            return
        exchanged = partial(_exchange_in_pool, selection, pool, pool.places(chosen), work)
        layout, spent = selection.team.on_root(exchanged)
        chosen = pool.marks(layout)
        work = work - spent - pool.cost
        before, loss = loss, selection.offer(chosen).loss
        if pool.complete or work <= pool.cost or selection.monitor.stopping():
            return
        if not before - loss > selection.worthwhile(loss):
            return


def _exchange_in_pool(
    selection: Selection, pool: Pool, layout: Ints, work: float
) -> tuple[Ints, float]:
    """Fill `layout` and run exchange on it. Return the result and the operations spent."""
    search, before = selection.search(pool), pool.moves.work
    search.start(layout)
    search.fill()
    search.exchange(work)
    return pool.moves.layout, pool.moves.work - before


def _run_chain(
    selection: Selection,
    pool: Pool,
    layout: Ints,
    seeds: tuple[int, ...],
    work: float,
    patience: float,
    number: int,
) -> tuple[Ints, int]:
    """Run chain `number` on this rank, with its share of the round's `work` and `patience`."""
    random = np.random.default_rng([*seeds, number])
    chains = selection.effort.chains
    work *= pool.moves.work_factor
    return selection.search(pool).explore(layout, random, work / chains, patience / chains)


def _save_checkpoint(selection: Selection) -> None:
    """Offer the caller a checkpoint of the layout, unless the relaxation keeps its weights."""
    if selection.whitened is None and selection.best and not selection.monitor.interrupted:
        # Stage 1 means that there is a layout, and stage 2 that the search has finished too.
        state = {"stage": np.array(1.0 + selection.searched), "layout": selection.best.sites * 1.0}
        weights = selection.constraints.per_site(selection.chosen * 1.0)
        selection.monitor.keep(lambda: Checkpoint(weights, state))
