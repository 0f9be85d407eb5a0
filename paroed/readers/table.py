"""The interface of an input table, whether it is text, a spreadsheet, Parquet or a DataFrame."""

import functools
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np

from paroed import checks
from paroed.arrays import Floats, Ints
from paroed.errors import InputError
from paroed.geometry import crs
from paroed.names import folded, listed, suggest
from paroed.notes import note
from paroed.parallel import Team
from paroed.readers import cells as spelling
from paroed.readers.cells import currency, is_date, is_gap, is_number, limit_of, number
from paroed.readers.gaps import fill_words, without_fills
from paroed.readers.source import Column, Source, as_list, quoted
from paroed.readers.stored import arranged, taken
from paroed.readers.units import unit_of
from paroed.record import Basis, Role

RowRules = Mapping[int, Callable[[str], bool]]
"""Tests by column index. A row is not data if the test of its cell in that column is true."""

_NOT_DETECTED = re.compile(r"(?i)n\.?d\.?|bdl|b?lo[dq]|(non|not)[- ]?detect\w*|t|tr|trace|<.*")


class BadCell(Exception):
    """The cell at index `at` of a list is not a number.

    `reason` continues the error message. `plain` means that no more specific cause is known.
    """

    def __init__(self, at: int, reason: str, plain: bool = False) -> None:
        self.at, self.reason, self.plain = at, reason, plain


class InputTable(ABC):
    """A table whose columns are titled by `names`, which are all empty without a header.

    Attributes:
        labelling: The columns that hold text, or are an index.
        geometry: The columns of coordinates, where the format itself says which they are.
        crs: Their coordinate system, where the format says.
        decimal: The decimal mark, if it is known.
        kept: The rows that `numbers` and `texts` return, or None for all rows.
        recorded: The columns that have been given a role.
    """

    def __init__(
        self, team: Team, source: Source, names: Sequence[str], labelling: Collection[int]
    ) -> None:
        self.team, self.source, self.names, self.labelling = team, source, names, labelling
        self.geometry: Sequence[int] = ()
        self.crs = crs.spelled(source.crs) if source.crs else None
        self.decimal = source.decimal
        self.kept: Ints | None = None
        self.recorded: set[int] = set()
        self._unit_row: Sequence[str] = ()
        self._fills = fill_words(source)

    @abstractmethod
    def sample(self, column: int) -> Sequence[str]:
        """Return the first cells of a column as text, from which its role is judged."""

    @abstractmethod
    def leave_out(self, rules: RowRules) -> None:
        """Skip the rows that `rules` mark from now on, and warn of them."""

    @abstractmethod
    def _numbers(self, columns: Sequence[int], allow: Collection[str]) -> Any: ...

    @abstractmethod
    def _texts(self, columns: Sequence[int]) -> Any: ...

    def numbers(self, columns: Sequence[int], allow: Collection[str] = ()) -> Any:
        """Check some columns and return them, (rows, columns). Collective.

        Values are finite and real, unless `allow` has "gaps", "infinite" or "complex".
        """
        values = self._numbers(columns, allow)
        return values if self.kept is None else taken(values, self.kept)

    def texts(self, columns: Sequence[int]) -> Any:
        """Return some columns as the user spelled them, (rows, columns). Collective."""
        cells = self._texts(columns)
        return cells if self.kept is None else taken(cells, self.kept)

    def unit(self, column: int) -> str | None:
        """Return the unit in a column's title, in the row of units, or on its sums of money.

        A saved problem's own tables have no units. They hold the numbers that were solved, so
        nothing in them may be converted, whatever their titles say.
        """
        if self.source.is_saved_table:
            return None
        below = self._unit_row[column].strip("-") if column < len(self._unit_row) else ""
        return unit_of(self.names[column]) or below or self._currency(column, 1)

    def text(self, column: int) -> Any:
        """Return a column as the user spelled it, (rows,). Collective."""
        return arranged(self.texts([column]), [0])

    def sample_numbers(self, column: int) -> Floats:
        """Return the `sample` of a column as numbers, with NaN for other cells."""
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
        """Return the position of a column given by name or position. A missing one is an error."""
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
        """Return how an option refers to some columns: by name, or else by position."""
        return [self.names[at] or at for at in columns]

    def shown(self, columns: Sequence[int]) -> str:
        """List some columns for a message."""
        return listed([repr(key) for key in self.keys(columns)])

    def record(
        self, role: Role, columns: Sequence[int], basis: Basis, unit: str | None = None
    ) -> None:
        """Record that some columns, if there are any, were given this `role`."""
        titles = [self.names[at] or f"column {at}" for at in columns]
        many = f"{len(titles):,} columns, {titles[0]} to {titles[-1]}" if len(titles) > 4 else ""
        self.recorded.update(columns)
        if titles:
            self.source.found(role, many or ", ".join(titles), basis, unit)

    def basis(self, columns: Sequence[int], option: Any, known: Callable[[str], object]) -> Basis:
        """Tell whether columns were chosen by an `option`, by `known` titles, or by a guess."""
        if option is not None:
            return "declared"
        return "recognised" if all(known(self.names[at]) for at in columns) else "guessed"

    def _currency(self, column: int, rows: int | None = None) -> str | None:
        """Return the first currency sign in the first `rows` cells of a column, if any."""
        signs = (currency(cell) for cell in self.sample(column)[:rows] if is_number(cell))
        return next(filter(None, signs), None)

    def _values(self, cells: list[str], columns: Sequence[int], allow: Collection[str]) -> Any:
        """Return the numbers in the `cells` of some columns, row by row, or raise `BadCell`."""
        known = dict.fromkeys(self._fills, np.nan)
        signs = functools.cache(self._currency)

        def unusual(at: int) -> Any:
            if (value := known.get(cell := cells[at])) is None:
                value = self._value(cell, allow)
                if value is None:
                    raise BadCell(at, *self._explain_bad_cell(cell, allow))
                if not (sign := currency(cell)):
                    known[cell] = value
                elif sign != signs(columns[at % len(columns)]):
                    raise BadCell(at, "whose currency is not that of the rows above")
            return value

        return without_fills(self.source, spelling.numbers(cells, self.decimal, unusual))

    def _value(self, cell: str, allow: Collection[str]) -> Any:
        """Return the value of an unusual cell, such as a non-detect, or None if it has none."""
        share, limit = self.source.below_limit, limit_of(cell)
        if share is not None and limit and is_number(limit):
            return None if (value := number(limit, self.decimal)) is None else share * value
        read = spelling.complex_number if "complex" in allow else number
        return read(cell, self.decimal)

    def _explain_bad_cell(self, cell: str, allow: Collection[str]) -> tuple[str, bool]:
        """Return the `reason` and `plain` of the `BadCell` for a cell that is not a number."""
        hint = self.source.hint
        if isinstance(spelling.complex_number(cell, self.decimal), complex):
            return "which is complex, as only a model's matrix may be", False
        if is_number(cell) and limit_of(cell) and self.source.below_limit is None:
            return (
                "which is a non-detect; say what share of their limit non-detects count as, such "
                f"as {hint('below_limit = 0.5')}"
            ), False
        if is_number(cell) and self.decimal is None:
            option = hint('decimal = ","')
            return (
                f'but no row above shows a decimal mark; use {option} for a decimal comma, or "."',
                False,
            )
        if is_number(cell):
            return f"but the decimal mark of the other cells is {self.decimal!r}", False
        if _NOT_DETECTED.fullmatch(cell) and "gaps" in allow:
            return "which may be a non-detect or a trace, but gives no limit as <0.5 does", False
        if "gaps" in allow and not re.search(r"\d", cell):
            fills = [*as_list(self.source.fill_value), cell]
            option = hint(f"fill_value = {quoted(fills if len(fills) > 1 else cell)}")
            return f"which is not a number; if it marks a gap, use {option}", True
        return "which is not a plain number", True

    def _note_left_out(self, rows: Sequence[str]) -> None:
        self.source.found("left out", f"row {listed(rows, 4)}", "guessed")
        hint = self.source.hint("skip_lines = []")
        note(
            f"{self.source.name}: row {listed(rows, 12)} was left out, being a summary or a "
            "remark; "
            f"to keep it, use {hint}"
        )


def out_of_range(values: np.ndarray, allow: Collection[str]) -> tuple[int, int] | None:
    """Return the row and column of the first value that is too large, or not `allow`ed."""
    bad = ~(np.abs(values) <= checks.LARGEST)
    bad &= ~np.isnan(values) if "gaps" in allow else True
    bad &= ~np.isposinf(values) if "infinite" in allow else True
    return divmod(int(bad.argmax()), values.shape[1]) if bad.any() else None
