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
    """The constants of effort at `solver.effort = 1`. Those marked (×) grow with it."""

    search: float = 0.012 * SECOND
    """Operations of large-neighbourhood search for each sensor (×)."""

    most_sensors: int = 100
    """Sensors beyond this many earn no more work, since each of them matters little."""

    patience: float = 3.0
    """Iterations for each sensor after which a search that has found nothing better ends (×)."""

    close_gap: float = 2e-3
    """A relative gap under which no search can gain much, so that exchange is the last (÷)."""

    rounds: int = 4
    """How often the chains meet, and go on from the best layout."""

    chains: int = 2
    """Independent chains, which the ranks share. Their number doubles as the effort quadruples."""

    exchange: float = 4 * SECOND
    """Operations for one exchange from a starting layout (×)."""

    most_pools: int = 20
    """The most pools for one exchange, where none holds all sites."""

    pool_gain: float = 1e-4
    """The share of the scale that exchange must gain in a pool, for another to be made."""

    all_sites: float = 10 * SECOND
    """Operations for one greedy pass over all sites. Above this, a sample stands in for them."""

    pool_readings: int = 2500
    """The most readings in a pool, whose covariances every rank holds whole."""

    pool_per_sensor: int = 60
    """Sites for each sensor in a pool that cannot hold all, so that a move stays cheap."""

    least_pool: int = 600
    """Sites in such a pool at least."""

    descent: float = 0.1 * SECOND
    """Operations of continuous descent for each sensor (×)."""

    descents: int = 32
    """The most starts of continuous descent (×)."""

    descent_density: int = 30
    """Sites for each sensor above which they are dense enough for continuous descent."""

    trials: float = 1e8
    """Operations for evaluating the most promising moves exactly, where gains have no formula."""

    listing: float = 5e8
    """Operations for listing every layout, under which that is done instead of a search."""

    tree: float = 5 * SECOND
    """Operations for branch and bound (×)."""

    hopeless: float = 0.01 * SECOND
    """Operations for a tree on rows that looks too large to finish, to raise the bound (×²)."""

    subtree: float = 3e7
    """Operations for listing a subtree, under which that is done without bounding it."""

    loose_subtree: float = 4e9
    """The same where the bound prunes little, as it does for a trace."""

    wide_gap: float = 0.05
    """A relative gap above which the bounds that know the layout's rank may beat the relaxation."""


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
