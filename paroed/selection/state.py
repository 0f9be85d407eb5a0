"""What the stages of a solve share: the problem in its forms, the best layout, and the bound."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from paroed.arrays import Bools
from paroed.constraints import Constraints
from paroed.effort import effort_of
from paroed.formulation.covariances.objective import TIE, Assessment, Objective
from paroed.formulation.rows.whitened import WhitenedProblem
from paroed.monitor import Monitor
from paroed.relaxation.certificate import Certificate
from paroed.selection.covariance_pools import CovariancePools
from paroed.selection.minimax import VariancePools, mean_of
from paroed.selection.pools import Pool, PoolSource, count_of, sites_of
from paroed.selection.row_pools import RowPools, tie_of
from paroed.selection.search import Search
from paroed.selection.spectral import SpectrumPools
from paroed.solution import Checkpoint

MAX_SIGNAL_TO_NOISE = 1e7
"""Above this ratio of signal to noise, covariances lose too many digits, so rows are searched."""

MAX_TIE_BREAK_SENSORS = 1000
"""Of two layouts that tie, the one with the lower sites wins, if they have no more sensors."""


class Selection:
    """The state of one solve, for a problem as `whitened` rows, as covariances, or both.

    `objective` is the problem on covariances. Losses are measured on the rows if there are any, and
    otherwise on the covariances. The methods are collective.

    Attributes:
        chosen: Marks the best layout's local sites. It is all false until a layout is offered.
        best: The evaluation of the best layout, or None until a layout is offered.
        bound: A lower bound on the loss of every layout.
        searched: Whether the search has finished, in this run or before its checkpoint.
        relaxed: The solution of the relaxation, once there is one.
        goal: An objective that is good enough. Stages end once it is reached, or cannot be.
        start: A checkpoint to resume from.
        relaxed_between: When the relaxation began and ended, in seconds on the monitor's clock.
    """

    def __init__(
        self,
        constraints: Constraints,
        whitened: WhitenedProblem | None,
        objective: Objective | None,
        monitor: Monitor,
        start: Checkpoint | None = None,
    ) -> None:
        self.constraints, self.whitened, self.objective = constraints, whitened, objective
        self.monitor, self.team = monitor, constraints.team
        self.effort = effort_of(monitor.options)
        self.chosen: Bools = np.zeros(constraints.count, bool)
        self.best: Assessment | None = None
        self.relaxed: Certificate | None = None
        self.bound = -np.inf
        self._proven = False
        self.searched = False
        # A checkpoint holds weights if there are rows, and else a layout.
        fits = start is not None and ("layout" in start.state) == (whitened is None)
        self.start = start if fits else None
        self._pool: Pool | None = None
        self._turn = 0
        self.goal: float | None = None
        self.relaxed_between = (monitor.seconds,) * 2

    @property
    def loss(self) -> float:
        """The best layout's loss."""
        return np.inf if self.best is None else self.best.loss

    @property
    def proven(self) -> bool:
        """Whether the best layout is proven optimal, up to ties."""
        if (best := self.best) is None or not np.isfinite(best.value):
            return False
        return bool(self._proven or self.bound >= best.loss - best.tie)

    @property
    def origin(self) -> float:
        """The objective at a loss of 0."""
        if self.whitened is not None:
            return self.whitened.criterion.offset
        assert self.objective is not None
        return self.objective.constant

    @property
    def value(self) -> float:
        """The best layout's objective."""
        return np.inf if self.best is None else self._value_of(self.best)

    @property
    def reached(self) -> bool:
        """Whether the best layout reaches the `goal`."""
        return self.best is not None and self.reaches(self.best)

    @property
    def hopeless(self) -> bool:
        """Whether it is proven that no layout reaches the `goal`."""
        if self.goal is None or self.reached:
            return False
        return self.proven or bool(self.team.broadcast(self.origin + self.bound > self.goal))

    def reaches(self, layout: Assessment) -> bool:
        """Tell whether a `layout` reaches the `goal`."""
        return self.goal is not None and self.team.broadcast(self._value_of(layout) <= self.goal)

    def _value_of(self, layout: Assessment) -> float:
        return layout.value if self.whitened is None else self.origin + layout.loss

    @property
    def gap(self) -> float:
        """The best layout's gap to the relaxation, relative to its scale; infinite without one."""
        return np.inf if self.relaxed is None else self.relaxed.gap_of(self.loss)

    @cached_property
    def covariances(self) -> CovariancePools:
        """The source of pools on covariances.

        A criterion whose gains have no closed form is replaced here by a related trace.
        """
        assert self.objective is not None
        objective = self.objective
        if (spectrum := objective.covariances[0].spectrum) is not None:
            objective = Objective.of(spectrum.total)
        elif not self.has_algebra:
            objective = mean_of(objective)
        return CovariancePools(objective, self.constraints, self.effort)

    @property
    def has_algebra(self) -> bool:
        """Whether there are covariances on which the criterion's gains have a closed form."""
        return self.objective is not None and self.objective.kind.algebra is not None

    @cached_property
    def rows(self) -> RowPools:
        """The source of pools on rows. It needs the solution of the relaxation."""
        assert self.whitened is not None and self.relaxed is not None
        return RowPools(self.whitened, self.relaxed, self.effort)

    @cached_property
    def pools(self) -> PoolSource:
        """The source of pools for the search. It is chosen once, after the weights are rounded.

        Covariances are the default, since their cost does not grow with the rank. Rows are used
        where the signal is so strong that covariances lose digits, or where the sites are many and
        the gap is narrow, so that the relaxation tells which sites matter.
        """
        if self.objective is None:
            return self.rows
        if self.relaxed is not None:
            guided = self.gap <= self.effort.wide_gap and not self.covariances.fits_whole
            if guided or self.covariances.signal > MAX_SIGNAL_TO_NOISE:
                return self.rows
        if self.has_algebra:
            return self.covariances
        if self.objective.kind.spectral:
            return SpectrumPools(self.objective, self.covariances)
        return VariancePools(self.objective, self.covariances)

    def assess(self, chosen: Bools) -> Assessment:
        """Evaluate a layout under the true model."""
        few = self.whitened is None or count_of(self.constraints, chosen) <= MAX_TIE_BREAK_SENSORS
        sites = sites_of(self.constraints, chosen) if few else np.zeros(0, int)
        if self.whitened is None:
            assert self.objective is not None
            return self.objective.assess(sites)
        loss, before = self.whitened.loss(chosen), self.whitened.prior_loss
        if self.relaxed is not None:
            return Assessment(sites, loss, loss, tie_of(loss, self.relaxed.scale), True)
        scale = 0.0 if before is None else min(before - loss, abs(loss), len(sites))
        return Assessment(sites, loss, loss, TIE * max(scale, 0.0), True)

    def offer(self, chosen: Bools) -> Assessment:
        """Evaluate the layout `chosen`, keep it if it is the best yet, and return its figures."""
        if self.best is not None and not self.team.any((chosen != self.chosen).any()):
            return self.best
        found = self.assess(chosen)
        if self.best is None or self.team.broadcast(found.beats(self.best)):
            self.chosen, self.best = chosen, found
        return found

    def insist_on(self, chosen: Bools) -> None:
        """Make `chosen` the layout, even if the last one was better. The bound stays valid."""
        if self.best is not None and self.proven:
            self.raise_bound(self.best.loss - self.best.tie / 2)
        self.chosen, self.best, self._proven = chosen, self.assess(chosen), False

    def raise_bound(self, bound: float, proven: bool = False) -> None:
        """Note that no layout has a loss below `bound`, or that the best is `proven` optimal."""
        self.bound, self._proven = max(self.bound, bound), self._proven or proven

    def worthwhile(self, loss: float) -> float:
        """Return the improvement, down to this `loss`, that justifies making another pool."""
        assert self.best is not None
        least = self.effort.pool_gain * self.best.tie / TIE
        return min(least, (loss - self.bound) / 2)

    def pool_around(self, chosen: Bools, work: float = np.inf) -> Pool | None:
        """Return a pool that contains the layout `chosen`, or None if none is affordable.

        The last pool is reused if it contains the layout and a new one would cost more than `work`.
        """
        if self._pool is None or self._pool.cost <= work or not self._pool.holds(chosen):
            self._pool = None  # to free its memory first
            self._pool, self._turn = self.pools.around(chosen, self._turn), self._turn + 1
        return self._pool

    def search(self, pool: Pool) -> Search:
        """Return a search in a `pool`, which any one rank can run alone."""
        assert self.best is not None
        return Search(pool.candidates, pool.moves, self.best.tie, self.monitor.asked)

    def run(self, *stages: Callable[["Selection"], None]) -> "Selection":
        """Run `stages` in order, until the best layout is proven optimal or the goal is decided."""
        for stage in stages:
            if not (self.proven or self.reached or self.hopeless):
                stage(self)
        return self
