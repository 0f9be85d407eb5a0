"""Backward elimination, which ranks a layout's sensors by removing the least useful in turn."""

from dataclasses import replace

import numpy as np

from paroed.arrays import Bools, Ints
from paroed.formulation.moves.closed_form import CovarianceMoves
from paroed.formulation.moves.covariance_pool import CovarianceCandidates
from paroed.selection.covariance_pools import CovariancePools


def backward_order(pools: CovariancePools, chosen: Bools) -> Ints:
    """Return the `chosen` sites that are not required, the most useful first. Collective.

    The sensor whose removal raises the loss least for its cost is removed and listed last, and this
    repeats. Sensors that are needed for a region's minimum count come first.
    """
    pool = CovarianceCandidates.of(pools.objective, pools.constraints, chosen)
    count, costs = len(pool.numbers), np.maximum(pool.columns[0], 1e-300)

    def eliminate() -> Ints:
        unconstrained = replace(
            pool, columns=np.ones((1, count)), bounds=np.array([count]), counted=True
        )
        moves, dropped = CovarianceMoves(unconstrained), []
        moves.reset(np.arange(count))
        slack = pool.bounds - pool.columns.sum(axis=1)
        while len(layout := moves.layout):
            needed = pool.required[layout] | (pool.columns[1:, layout].T + slack[1:] < 0).any(
                axis=1
            )
            if needed.all():
                break
            with np.errstate(all="ignore"):
                loss_per_cost = np.nan_to_num(
                    (moves.removals() / costs[layout]).astype(np.float32), nan=1e30
                )
            position = int(np.where(needed, np.inf, loss_per_cost).argmin())
            dropped.append(layout[position])
            slack += pool.columns[:, layout[position]]
            moves.remove(position)
        order = np.append(moves.layout, dropped[::-1]).astype(int)
        return pool.numbers[order[~pool.required[order]]]

    return pools.team.on_root(eliminate) if count else np.zeros(0, int)
