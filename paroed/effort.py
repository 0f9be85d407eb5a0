"""How much work the search and the proofs may take.

Work is counted in operations and never timed, so that a run repeats exactly. One core does about
`SECOND` of them in a second.
"""

import math
from dataclasses import dataclass, replace

from paroed.problem import Solver

SECOND = 3e10
"""Operations in about one second."""


@dataclass(frozen=True)
class Effort:
    """The limits on work at `solver.effort = 1`. `effort_of` scales them to other efforts."""

    search: float = 0.012 * SECOND
    """Operations of large-neighbourhood search for each sensor. Grows with the effort."""

    most_sensors: int = 100
    """Work grows with the number of sensors only up to this many, since each then matters little.
    """

    patience: float = 3.0
    """Iterations without improvement, for each sensor, that end a search. Grows with the effort."""

    close_gap: float = 2e-3
    """Below this relative gap, only exchange is run. Shrinks with the square of the effort."""

    rounds: int = 4
    """Rounds of search. After each, all chains restart from the best layout so far."""

    chains: int = 2
    """Independent chains, which the ranks share. Their number doubles as the effort quadruples."""

    exchange: float = 4 * SECOND
    """Operations for exchange from one starting layout. Grows with an effort above 1."""

    most_pools: int = 20
    """The most pools that one exchange goes through, where no pool can hold all sites."""

    pool_gain: float = 1e-4
    """Exchange goes on to another pool only if it gained this share of the loss's scale."""

    all_sites: float = 10 * SECOND
    """Operations for one greedy pass over all sites. Above this, a sample stands in for them."""

    pool_readings: int = 2500
    """The most readings in a pool, whose covariances every rank holds whole."""

    pool_per_sensor: int = 60
    """Sites for each sensor in a pool that cannot hold all, so that a move stays cheap."""

    least_pool: int = 600
    """The fewest sites in a pool that cannot hold all sites."""

    descent: float = 0.1 * SECOND
    """Operations of continuous optimisation for each sensor. Grows with the effort."""

    descents: int = 32
    """The most starting points for continuous optimisation. Grows with the effort."""

    descent_density: int = 30
    """Continuous optimisation is used above this many candidate sites for each sensor."""

    trials: float = 1e8
    """Operations for evaluating the most promising moves exactly, where gains have no formula."""

    listing: float = 5e8
    """If enumerating every layout takes fewer operations than this, it replaces the search."""

    tree: float = 5 * SECOND
    """Operations for branch and bound. Grows with the effort."""

    hopeless: float = 0.01 * SECOND
    """Operations for a tree on rows that looks too large to finish, spent only to raise the bound.

    Grows with the square of the effort, up to `tree`.
    """

    subtree: float = 3e7
    """A subtree that takes fewer operations than this is enumerated without being bounded."""

    loose_subtree: float = 4e9
    """Replaces `subtree` for criteria whose bound prunes little, such as a trace."""

    wide_gap: float = 0.05
    """Above this relative gap the relaxation counts as weak, and rank-aware bounds are tried."""


DEFAULT = Effort()


def effort_of(options: Solver) -> Effort:
    """Return the constants at the user's `solver.effort`."""
    base, factor = DEFAULT, options.effort
    doublings = min(max(int(factor).bit_length() - 1, 0) // 2, 5)
    return replace(
        base,
        search=base.search * factor,
        patience=base.patience * factor,
        close_gap=base.close_gap / factor**2,
        chains=base.chains << doublings,
        exchange=base.exchange * max(factor, 1),
        descent=base.descent * factor,
        descents=math.ceil(base.descents * factor),
        tree=base.tree * factor,
        hopeless=min(base.hopeless * factor**2, base.tree * factor),
    )
