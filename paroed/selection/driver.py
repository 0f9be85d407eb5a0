"""The driver: a list of stages, each of which improves the one best layout or the one bound.

A stage that does not apply to a problem does nothing. Each leaves a whole layout behind, so a stop
at any time returns the best so far. Every function is collective.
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
    """Find the best fractional weights, whose tangent bounds every layout."""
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
    """Round the weights as Yu and Anitescu do."""
    if selection.relaxed is not None:
        selection.monitor.report("round")
        selection.offer(starts.rounded(selection))


def greedy(selection: Selection) -> None:
    """Add the best site until the budget is spent. After a stop, this is the layout that stays."""
    if selection.objective is None or selection.searched:
        return
    if selection.whitened is None:
        selection.monitor.report("round")
    wanted = selection.gap > selection.effort.wide_gap or selection.pools is not selection.rows
    if wanted and not starts.resume(selection):
        selection.offer(starts.greedy(selection))
    _keep(selection)


def descend(selection: Selection) -> None:
    """Let the sensors slide downhill between the sites, where those are dense in a field."""
    if _improvable(selection, selection.effort.close_gap):
        for chosen in starts.descended(selection):
            selection.offer(chosen)


def exchange(selection: Selection) -> None:
    """Swap sensors for other sites until no swap helps, also from tightly packed layouts."""
    if _improvable(selection, 0.0):
        for chosen in (selection.chosen, *starts.packed(selection)):
            _exchange_from(selection, chosen)


def explore(selection: Selection) -> None:
    """Run chains of large-neighbourhood search, which the ranks share, and let them meet.

    The chains and their seeds depend on the effort and not on the ranks, and so does the answer.
    """
    effort, seed, idle = selection.effort, selection.monitor.options.seed, 0
    sensors = max(count_of(selection.constraints, selection.chosen & selection.constraints.free), 1)
    work = effort.search * min(sensors, effort.most_sensors) / effort.rounds
    for turn in range(effort.rounds):
        patience = effort.patience * (sensors + 5) - idle
        if patience <= 0 or not _improvable(selection, effort.close_gap):
            break
        if (pool := selection.pool_around(selection.chosen, 2 * work)) is None:
            break
        before, places = selection.loss, pool.places(selection.chosen)
        chain = partial(_chain, selection, pool, places, (seed, turn), work, patience)
        found = selection.team.map(effort.chains, chain)
        for layout, _ in found:
            selection.offer(pool.marks(layout))
        idles = [own for _, own in found]
        idle = min(idles) if selection.loss < before else idle + sum(idles)
    selection.searched |= not selection.monitor.stopping()
    _keep(selection)


def bound_by_interlacing(selection: Selection) -> None:
    """Bound the largest eigenvalue on covariances."""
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
"""A whole solve: those, and the stages that bound all other layouts."""


def _improvable(selection: Selection, gap: float) -> bool:
    """Tell whether the best layout may be more than `gap` from the best, and there is time."""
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
        exchanged = partial(_exchanged, selection, pool, pool.places(chosen), work)
        layout, spent = selection.team.on_root(exchanged)
        chosen, work, before = pool.marks(layout), work - spent - pool.cost, loss
        loss = selection.offer(chosen).loss
        if pool.complete or work <= pool.cost or selection.monitor.stopping():
            return
        if not before - loss > selection.worthwhile(loss):
            return


def _exchanged(selection: Selection, pool: Pool, layout: Ints, work: float) -> tuple[Ints, float]:
    search, before = selection.search(pool), pool.moves.work
    search.start(layout)
    search.fill()
    search.exchange(work)
    return pool.moves.layout, pool.moves.work - before


def _chain(
    selection: Selection,
    pool: Pool,
    layout: Ints,
    seeds: tuple[int, ...],
    work: float,
    patience: float,
    number: int,
) -> tuple[Ints, int]:
    random, chains = np.random.default_rng([*seeds, number]), selection.effort.chains
    work *= pool.moves.work_factor
    return selection.search(pool).explore(layout, random, work / chains, patience / chains)


def _keep(selection: Selection) -> None:
    """Offer the caller a checkpoint of the layout, unless the relaxation keeps its weights."""
    if selection.whitened is None and selection.best and not selection.monitor.interrupted:
        state = {"stage": np.array(1.0 + selection.searched), "layout": selection.best.sites * 1.0}
        weights = selection.constraints.per_site(selection.chosen * 1.0)
        selection.monitor.keep(lambda: Checkpoint(weights, state))
