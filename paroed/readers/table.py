"""What is asked of a table, be it text, a sheet, Parquet or a DataFrame."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np

from paroed import checks
from paroed.arrays import Floats
from paroed.errors import InputError
from paroed.names import folded, listed, suggest
from paroed.notes import note
from paroed.parallel import Team
from paroed.readers.cells import is_date, is_gap, number
from paroed.readers.source import Column, Source
from paroed.readers.stored import arranged

RowRules = Mapping[int, Callable[[str], bool]]
"""For some columns, a test of a cell that tells that its row is not data."""


class Table(ABC):
    """Columns under `names`, which are all empty without a header.

    Attributes:
        labelling: The columns that hold text, or are an index.
        geometry: The columns of coordinates, where the format itself says which they are.
        decimal: The decimal mark, if it is known.
    """

    def __init__(
        self, team: Team, source: Source, names: Sequence[str], labelling: Collection[int]
    ) -> None:
        self.team, self.source, self.names, self.labelling = team, source, names, labelling
        self.geometry: Sequence[int] = ()
        self.decimal = source.decimal

    @abstractmethod
    def sample(self, column: int) -> Sequence[str]:
        """Return the upper cells of a column."""

    @abstractmethod
    def leave_out(self, rules: RowRules) -> None:
        """From now on pass over the rows that `rules` mark, and tell the user of them."""

    @abstractmethod
    def numbers(self, columns: Sequence[int], allow: Collection[str] = ()) -> Any:
        """Check some columns and return them, (rows, columns). Collective.

        Values are finite and real, unless `allow` has "gaps", "infinite" or "complex".
        """

    @abstractmethod
    def texts(self, columns: Sequence[int]) -> Any:
        """Return some columns as the user spelled them, (rows, columns). Collective."""

    def text(self, column: int) -> Any:
        """Return a column as the user spelled it, (rows,). Collective."""
        return arranged(self.texts([column]), [0])

    def sample_numbers(self, column: int) -> Floats:
        """Return the upper values of a column, with NaN for what is not a number."""
        values = np.array([number(cell, self.decimal) for cell in self.sample(column)], float)
        return np.where(np.abs(values) <= checks.LARGEST, values, np.nan)

    def is_dated(self, column: int) -> bool:
        """Tell whether a column holds mostly dates or times of day."""
        filled = [cell for cell in self.sample(column) if not is_gap(cell)]
        dates = sum(map(is_date, filled))
        return 2 * dates > len(filled) or dates > 3

    def find(self, column: Column) -> int | None:
        """Return the position of a column given by its name, in any case, or by its position."""
        if isinstance(column, int):
            return column if 0 <= column < len(self.names) else None
        found = [at for at, name in enumerate(self.names) if name == column] or [
            at for at, name in enumerate(self.names) if folded(name) == folded(column)
        ]
        if len(found) > 1:
            raise InputError(
                f"{self.source.name} has {len(found)} columns named {column!r}; "
                f"give the position of one instead: {listed(found)}"
            )
        return found[0] if found else None

    def position(self, column: Column) -> int:
        """Like `find`, but refuse a column that is not there."""
        if (at := self.find(column)) is not None:
            return at
        has = f"; it has {len(self.names)} columns, counted from 0, and no header"
        if any(self.names):
            has = suggest(str(column), self.names) or f"; it has {listed(self.names)}"
        raise InputError(f"{self.source.name} has no column {column!r}{has}")

    def title(self, at: int) -> str:
        """Return a column's name, or one made from its position."""
        return self.names[at] or f"column_{at}"

    def keys(self, columns: Sequence[int]) -> list[Column]:
        """Return what an option would call some columns."""
        return [self.names[at] or at for at in columns]

    def shown(self, columns: Sequence[int]) -> str:
        """List some columns for a message."""
        return listed([repr(key) for key in self.keys(columns)])

    def _note_left_out(self, rows: Sequence[str]) -> None:
        hint = self.source.hint("skip_lines = []")
        note(
            f"{self.source.name}: row {listed(rows, 12)} was left out, being a summary or a "
            "remark; "
            f"to keep it, use {hint}"
        )
