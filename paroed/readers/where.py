"""The option `where`, which keeps the rows that have given values in given columns."""

import functools
from collections.abc import Callable, Collection, Sequence
from typing import Any

from paroed.errors import InputError
from paroed.names import folded, listed
from paroed.notes import note
from paroed.readers.cells import number, without_numeric_mark
from paroed.readers.source import Source, as_list


class Where:
    """A filter of rows. `position` finds a column, and `decimal` is the table's decimal mark."""

    def __init__(self, source: Source, position: Callable[[str], int], decimal: str | None) -> None:
        self._source, self._decimal = source, decimal
        self._wanted = {title: as_list(values) for title, values in (source.where or {}).items()}
        self.columns = [position(title) for title in self._wanted]
        self._seen: dict[str, dict[str, None]] = {title: {} for title in self._wanted}
        self._matches = functools.cache(self._match)
        self._kept = self._rows = 0

    def keeps(self, cells: Sequence[str]) -> bool:
        """Test a row by its `cells` in `columns`."""
        kept = all(list(map(self._matches, self._wanted, cells)))
        self._kept, self._rows = self._kept + kept, self._rows + 1
        return kept

    def finish(self) -> str:
        """Return a description of the rows that were left out, once all have been tested.

        It is an error if no row was kept. A wanted value that no row has gets a warning.
        """
        name = self._source.name
        for title, values in self._wanted.items():
            seen = self._seen[title]
            if absent := [value for value in values if not self._among(value, seen)]:
                message = (
                    f"{name} has no row with {listed(absent, show=repr)} in column {title!r}, "
                    f"which has {listed([without_numeric_mark(cell) for cell in seen], show=repr)}"
                )
                if len(absent) == len(values):
                    raise InputError(message)
                note(message)
        if not self._kept:
            raise InputError(f"{name} has no row that meets all the conditions of `where`")
        return f"{self._rows - self._kept:,} of {self._rows:,} rows, by `where`"

    def _match(self, title: str, cell: str) -> bool:
        self._seen[title][cell] = None
        return any(self._among(value, [cell]) for value in self._wanted[title])

    def _among(self, value: Any, cells: Collection[str]) -> bool:
        """Compare a number as a number, and anything else as text in any letter case."""
        if isinstance(value, int | float) and not isinstance(value, bool):
            return any(number(cell, self._decimal) == value for cell in cells)
        return any(folded(without_numeric_mark(cell)) == folded(str(value)) for cell in cells)
