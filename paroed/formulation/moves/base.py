"""What the search needs of a problem, in either form: the gains of moves, and a move."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence

import numpy as np

from paroed.arrays import Bools, Floats, Ints
from paroed.criteria.aggregate import Aggregate
from paroed.formulation.moves.lazy import kernels
from paroed.formulation.moves.tables import SweepTable

CALL = 5e5
"""Operations that the interpreter takes for one move, or for one table of gains."""

ENTRY = 8.0
"""Operations for updating or reading one entry of a table of gains."""

LEVEL = 1e-4
"""The worst scenario alone would leave most moves tied, so this share of the mean counts too."""


class Moves(ABC):
    """A layout among some candidates. A gain is a fall in `loss`, and is −∞ where it is barred.

    Attributes:
        layout: The places of its sensors. A swap's row is the sensor's position here.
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
        """Return each swap's gain g, or e^g − 1, which ranks alike, (sensors, local candidates)."""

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
        losses: Each scenario's, which `aggregate` adds up.
    """

    losses: list[float]

    def __init__(
        self, tables: Sequence[Sequence[tuple[float, SweepTable]]], aggregate: Aggregate
    ) -> None:
        self.tables, self.aggregate, self.layout = tables, aggregate, np.zeros(0, int)
        self._terms = [(at, *term) for at, terms in enumerate(tables) for term in terms]
        first, self._updates = self._terms[0][2], 0
        self._width = sum(one.diagonal.size * one.depth for *_, one in self._terms)
        self._width = int(first.team.sum(self._width))
        self._alone = len(self._terms) == 1 and aggregate.weights[0] == 1

    @property
    def loss(self) -> float:
        """See `Moves.loss`."""
        if self._alone:
            return self.losses[0]
        terms = self.aggregate.terms(self.losses)
        if self.aggregate.worst:
            return float((1 - LEVEL) * terms.max() + LEVEL * terms.mean())
        return float(terms.sum())

    def additions(self, barred: Bools) -> Floats:
        """See `Moves.additions`."""
        self._count(2)
        gains = self._combined(
            [(sign, table.additions()) for sign, table in terms] for terms in self.tables
        )
        kernels.exclude(gains[None], barred[None])
        return gains

    def swaps(self, barred: Bools) -> Floats:
        """See `Moves.swaps`."""
        first = self._terms[0][2]
        self._count(len(self.layout) * (1.5 if first.depth == 1 else 12))
        if self._alone and first.gives_ratios:
            gains = first.swaps()
            gains -= 1
        else:
            gains = self._combined(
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
        self._count(2 * len(self.layout))

    def remove(self, position: int) -> None:
        """See `Moves.remove`."""
        for scenario, sign, table in self._terms:
            self.losses[scenario] -= sign * table.remove(self.layout, position)
        self.layout = without(self.layout, position)
        self._count(len(self.layout))

    def couplings(self) -> Floats:
        """Return the sizes of the partial correlations of the sensors' first readings."""
        table = self._terms[0][2]
        precision = table.square[0, : table.size : table.depth, : table.size : table.depth]
        return np.asarray(np.abs(precision) / (np.abs(precision.diagonal()) + 1e-99) ** 0.5)

    def _combined(self, scenarios: Iterable[Sequence[tuple[float, Floats]]]) -> Floats:
        """Return the gains in `loss`, from the signed gains of each scenario's terms."""
        if self._alone:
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
            return np.asarray((1 - LEVEL) * least + LEVEL / len(terms) * total)

    def _count(self, passes: float) -> None:
        """Count the work of so many `passes` over one sensor's rows of the tables."""
        self.work += CALL * len(self._terms) + ENTRY * passes * self._width


def without(layout: Ints, position: int) -> Ints:
    """Return `layout` with its last site in the place of that at `position`."""
    shorter = layout.copy()
    shorter[position] = layout[-1]
    return shorter[:-1]
