"""The interface of the local search: the gains of adding and swapping sensors, and the moves."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence

import numpy as np

from paroed.arrays import Bools, Floats, Ints
from paroed.criteria.aggregate import Aggregate
from paroed.formulation.moves.lazy import kernels
from paroed.formulation.moves.tables import SweepTable

CALL = 5e5
"""The interpreter's overhead for one move or one table of gains, in floating-point operations."""

ENTRY = 8.0
"""The cost of updating or reading one entry of a table of gains, in floating-point operations."""

MEAN_WEIGHT = 1e-4
"""The weight of the scenarios' mean in a worst-case loss, which breaks the many ties."""


class Moves(ABC):
    """A layout and its moves. A gain is a decrease in `loss`, and is −∞ for a `barred` move.

    Attributes:
        layout: The sensors' indices among the candidates. Row i of `swaps` removes `layout[i]`.
        work: The operations spent so far.
        work_factor: How many times the usual work a search may take, where moves cost far more.
    """

    layout: Ints
    work = 0.0
    work_factor = 1.0

    @property
    @abstractmethod
    def loss(self) -> float:
        """The layout's loss, up to a constant."""

    @abstractmethod
    def reset(self, layout: Ints, partial: bool = False) -> None:
        """Start from `layout`. If it is `partial`, gains need only guide the next additions."""

    @abstractmethod
    def refresh(self) -> None:
        """Remove the error that `partial` and the updates have left in the gains, if it matters."""

    @abstractmethod
    def additions(self, barred: Bools) -> Floats:
        """Return the gain of adding each local candidate."""

    @abstractmethod
    def swaps(self, barred: Bools) -> Floats:
        """Return each swap's gain g, or the monotone e^g − 1, (sensors, local candidates)."""

    @abstractmethod
    def add(self, site: int) -> None:
        """Add a sensor, in the last position."""

    @abstractmethod
    def remove(self, position: int) -> None:
        """Remove a sensor, and put the last in its position."""

    @abstractmethod
    def couplings(self) -> Floats:
        """Return how strongly the sensors interact, (sensors, sensors). Each row has its scale."""


class TableMoves(Moves):
    """Moves with closed formulas. A scenario's gain is a signed sum of `tables`, one for each term.

    Attributes:
        losses: The loss of each scenario. `aggregate` combines them.
    """

    losses: list[float]

    def __init__(
        self, tables: Sequence[Sequence[tuple[float, SweepTable]]], aggregate: Aggregate
    ) -> None:
        self.tables, self.aggregate, self.layout = tables, aggregate, np.zeros(0, int)
        self._terms = [(at, *term) for at, terms in enumerate(tables) for term in terms]
        self._updates = 0
        first = self._terms[0][2]
        self._width = sum(one.diagonal.size * one.depth for *_, one in self._terms)
        self._width = int(first.team.sum(self._width))
        self._single_term = len(self._terms) == 1 and aggregate.weights[0] == 1

    @property
    def loss(self) -> float:
        """See `Moves.loss`."""
        if self._single_term:
            return self.losses[0]
        terms = self.aggregate.terms(self.losses)
        if self.aggregate.worst:
            return float((1 - MEAN_WEIGHT) * terms.max() + MEAN_WEIGHT * terms.mean())
        return float(terms.sum())

    def additions(self, barred: Bools) -> Floats:
        """See `Moves.additions`."""
        self._count_work(2)
        gains = self._combine_gains(
            [(sign, table.additions()) for sign, table in terms] for terms in self.tables
        )
        kernels.exclude(gains[None], barred[None])
        return gains

    def swaps(self, barred: Bools) -> Floats:
        """See `Moves.swaps`."""
        first = self._terms[0][2]
        self._count_work(len(self.layout) * (1.5 if first.depth == 1 else 12))
        if self._single_term and first.gives_ratios:
            gains = first.swaps()
            gains -= 1
        else:
            gains = self._combine_gains(
                [
                    (sign, np.log(table.swaps()) if table.gives_ratios else table.swaps())
                    for sign, table in terms
                ]
                for terms in self.tables
            )
        kernels.exclude(gains, barred)
        return gains

    def add(self, site: int) -> None:
        """See `Moves.add`."""
        for scenario, sign, table in self._terms:
            self.losses[scenario] -= sign * table.add(self.layout, site)
        self.layout = np.concatenate((self.layout, (site,)))
        self._count_work(2 * len(self.layout))

    def remove(self, position: int) -> None:
        """See `Moves.remove`."""
        for scenario, sign, table in self._terms:
            self.losses[scenario] -= sign * table.remove(self.layout, position)
        self.layout = without(self.layout, position)
        self._count_work(len(self.layout))

    def couplings(self) -> Floats:
        """Return the sizes of the partial correlations of the sensors' first readings."""
        table = self._terms[0][2]
        precision = table.square[0, : table.size : table.depth, : table.size : table.depth]
        return np.asarray(np.abs(precision) / (np.abs(precision.diagonal()) + 1e-99) ** 0.5)

    def _combine_gains(self, scenarios: Iterable[Sequence[tuple[float, Floats]]]) -> Floats:
        """Return the gains in `loss`, from the signed gains of each scenario's terms."""
        if self._single_term:
            return next(iter(scenarios))[0][1]
        gains = (sum(sign * gain for sign, gain in terms) for terms in scenarios)
        with np.errstate(invalid="ignore", over="ignore"):
            if not self.aggregate.worst:
                return np.asarray(sum(map(np.multiply, self.aggregate.weights, gains)))
            terms = self.aggregate.terms(self.losses)
            least, total = np.inf, 0.0
            for weight, lead, gain in zip(
                self.aggregate.weights, terms.max() - terms, gains, strict=True
            ):
                least, total = np.minimum(least, weight * gain + lead), total + weight * gain
            return np.asarray((1 - MEAN_WEIGHT) * least + MEAN_WEIGHT / len(terms) * total)

    def _count_work(self, passes: float) -> None:
        """Add the cost of that many `passes` over one sensor's rows of the tables to `work`."""
        self.work += CALL * len(self._terms) + ENTRY * passes * self._width


def without(layout: Ints, position: int) -> Ints:
    """Return `layout` with its last site in the place of that at `position`."""
    shorter = layout.copy()
    shorter[position] = layout[-1]
    return shorter[:-1]
