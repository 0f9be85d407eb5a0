"""Annealing in a small pool, where a sweep's time would go to the interpreter.

Most turns of a sweep leave their sensor where it is. Here one step weighs every swap of every run
at once, makes one in each, and moves that run's clock on by the turns that it would have waited.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from paroed.arrays import Floats, Ints
from paroed.selection.candidates import Candidates
from paroed.selection.search.exchange import COLD, HOT

SWAPS = 5000
"""With more swaps than this open to a layout, turns are the faster."""

SPARE, MOST_RUNS = 12_000, 16
"""A step costs little more for that many swaps in all, so small pools get more runs."""

CONDITION = 1e6
"""Explicit inverses keep enough digits up to this condition number."""

QUENCH, RARE = 1e-7, 28.0
"""At last the runs go downhill, at that share of the temperature at which they ended. A swap whose
logarithmic odds are this far below the best is never made; nor then is one that only ties."""


class Lockstep:
    """Runs from the layout `start` of a `pool`, with its matrices K and, if any, G or R."""

    def __init__(self, pool: Candidates, start: Ints, matrices: list[Floats]) -> None:
        self.pool, self.start, self.matrices = pool, start, matrices

    @classmethod
    def of(cls, pool: Candidates, start: Ints) -> "Lockstep | None":
        """Return it for one scenario, one reading a site, and no constraint but a count."""
        plain = pool.plain and not pool.spacing
        single = len(pool.matrices) == 1 == pool.objective.depth
        if not (plain and single and 0 < len(start) * len(pool.numbers) <= SWAPS):
            return None
        everything = np.arange(len(pool.numbers))
        matrices = [one.block(everything) for one in pool.matrices[0] if one]
        for one in matrices[:1] if pool.objective.criterion == "A" else matrices:
            if lapack.dpotrf(one - np.eye(len(one)) * one.max() / CONDITION)[1]:
                return None
        return cls(pool, start, matrices)

    def anneal(self, runs: int, sweeps: int, stop: Callable[[], bool]) -> list[Ints]:
        """Return the layouts of at least that many `runs`, each cooled as by `Search.anneal`."""
        runs = max(runs, min(SPARE // (len(self.start) * len(self.pool.numbers)), MOST_RUNS))
        random, every = np.random.default_rng(0), np.arange(runs)
        movable = np.flatnonzero(~self.pool.required[self.start])
        worth = self.swaps(self.start[None])[1][0, movable]
        if not len(movable) or not (typical := np.median(worth)) > 0:
            return []
        layouts = np.array([self._shaken(movable, random) for _ in every])
        hot, clocks = np.resize(HOT, runs), np.zeros(runs)
        for _ in range(sweeps * len(self.start)):
            cooled = clocks >= sweeps
            temperatures = typical * np.where(
                cooled, QUENCH * COLD, hot * (COLD / hot) ** np.minimum(clocks / sweeps, 1)
            )
            rates = self._rates(layouts, temperatures, 2 * RARE * cooled).cumsum(axis=1)
            if stop() or (cooled.all() and not rates[:, -1].any()):
                break
            pace = np.maximum(rates[:, -1], 1)
            drawn = (rates <= (random.random(runs) * pace)[:, None]).sum(axis=1)
            moved = drawn < rates.shape[1]
            positions, sites = np.divmod(drawn[moved], len(self.pool.numbers))
            layouts[every[moved], positions] = sites
            clocks += 1 / pace
        return list(layouts)

    def swaps(self, layouts: Ints) -> tuple[Floats, Floats]:
        """Return what `layouts`, (runs, sensors), gain by each swap, and lose without each sensor.

        The first is (runs, sensors, candidates), and has no meaning at a layout's own sites.
        """
        inverse, kriging, variances = _without_each(self.matrices[0], layouts)
        precisions = inverse.diagonal(0, 1, 2)
        if self.pool.objective.criterion == "A":
            judged = self.matrices[1]
            rows, square = judged[layouts], judged[layouts[..., None], layouts[:, None]]
            left = rows - square @ kriging
            worth = (inverse @ square * inverse).sum(axis=2) / precisions
            gains = 2 * inverse @ left + kriging * worth[..., None]
            gains *= kriging / precisions[..., None]
            gains += (judged.diagonal() - np.einsum("rij,rij->rj", kriging, rows + left))[:, None]
            gains /= variances
        else:
            if len(self.matrices) > 1:
                inverse, _, noise = _without_each(self.matrices[1], layouts)
                variances, precisions = variances / noise, precisions / inverse.diagonal(0, 1, 2)
            gains, worth = np.log(variances), -np.log(precisions)
        gains -= worth[..., None]
        return gains, worth

    def _rates(self, layouts: Ints, temperatures: Floats, hurdles: Floats) -> Floats:
        """Return the chance of each swap in its sensor's turn, (runs, sensors × candidates)."""
        barred = np.where(self.pool.free, hurdles[:, None], np.inf)
        np.put_along_axis(barred, layouts, np.inf, axis=1)
        odds = self.swaps(layouts)[0] / temperatures[:, None, None] - barred[:, None]
        best = odds.max(axis=2, keepdims=True, initial=0.0)
        odds -= best
        odds = np.exp(odds, out=np.zeros(odds.shape), where=odds > -RARE)
        turns = ~self.pool.required[layouts][..., None]
        odds *= turns / (odds.sum(axis=2, keepdims=True) + np.exp(-best))
        return np.asarray(odds.reshape(len(layouts), -1))

    def _shaken(self, movable: Ints, random: np.random.Generator) -> Ints:
        """Return the start with up to half of its sensors at random sites."""
        layout, spare = self.start.copy(), np.setdiff1d(np.flatnonzero(self.pool.free), self.start)
        count = min(random.integers(len(movable) // 2 + 2), len(movable), len(spare))
        layout[random.permutation(movable)[:count]] = random.permutation(spare)[:count]
        return layout


def _without_each(matrix: Floats, layouts: Ints) -> tuple[Floats, Floats, Floats]:
    """Return the layouts' inverse blocks, kriging weights, and variances without each sensor."""
    rows, inverse = matrix[layouts], np.linalg.inv(matrix[layouts[..., None], layouts[:, None]])
    kriging = inverse @ rows
    left = matrix.diagonal() - np.einsum("rij,rij->rj", kriging, rows)
    variances = np.square(kriging) / inverse.diagonal(0, 1, 2)[..., None]
    variances += np.maximum(left, 1e-100)[:, None]
    return inverse, kriging, variances
