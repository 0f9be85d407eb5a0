"""A table of text or from a spreadsheet, whose rows the ranks share out."""

import functools
import io
import re
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from paroed import checks
from paroed.arrays import Floats
from paroed.errors import InputError
from paroed.notes import note
from paroed.parallel import Team, memory
from paroed.readers.cells import folded, is_number, number, plain_numbers
from paroed.readers.dialect import Dialect, find_dialect
from paroed.readers.pieces import Text, cut, cut_file
from paroed.readers.rows import Row, plain_cells, split_rows
from paroed.readers.source import Source, listed, reading, suggest
from paroed.readers.stored import Spans, Stored
from paroed.readers.workbook import sheet_text

_TOTAL = re.compile(r"(grand )?totals?:?|sum:?|summe|gesamt|mean|average")
_FILL_VALUES = (-99.99, -999, -999.9, -999.99, -9999, -9999.9, -99999, -32767, -32768)


class Table:
    """A table in a file of `kind` "text" or "xlsx". Making one and `numbers` are collective.

    `wanted` names columns that the caller will look for, which helps to find the header.
    """

    def __init__(self, team: Team, source: Source, kind: str, wanted: Collection[str] = ()) -> None:
        self.team, self.source = team, source
        self._text, self.dialect = team.on_root(lambda: _survey(source, kind, wanted))
        self.names = self.dialect.names
        self._place = f"{source.name}, {'row' if kind == 'xlsx' else 'line'}"
        self._skipped = set(source.skip_lines or ())
        self._starts = np.zeros(0, int)  # each piece's first row, once `numbers` has counted
        self._read = functools.lru_cache(2)(lambda at: self._text.read(self._text.pieces[at]))
        self._split = functools.lru_cache(2)(self._split_piece)

    def find(self, column: str | int) -> int | None:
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

    def position(self, column: str | int) -> int:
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

    def numbers(self, columns: Sequence[int], *, gaps: bool = False) -> Stored:
        """Check some columns and return them, (rows, columns). `gaps` lets cells be missing."""
        team, pieces = self.team, self._text.pieces
        mine = team.share(len(pieces))
        characters = sum(pieces[at].length for at in mine)
        memory.require(team, 4.0 * characters, f"reading {self.source.name}")
        with team.together():
            parsed = {at: self._parse(at, columns) for at in mine}
        counts = team.join(np.array([len(values) for values, _ in parsed.values()], int))
        self._starts = np.concatenate([[0], np.cumsum(counts)])
        passed = [line for _, lines in parsed.values() for line in lines][:8]
        if passed := team.fold(passed, lambda first, second: (first + second)[:8]):
            note(f"{self._place} {listed(passed)}: passed over, being empty or a comment")
        if not counts.sum():
            raise InputError(f"{self.source.name} has no rows of data")
        with team.together():
            for at, (values, _) in parsed.items():
                self._check_values(at, values, columns, gaps)
        if gaps and self.source.fill_value is None:
            self._note_fill_value([values for values, _ in parsed.values()])
        team.on_root(lambda: self._check_last_row(int(np.flatnonzero(counts)[-1])))
        borrowed = functools.lru_cache(2)(lambda at: self._parse(at, columns))
        return self._stored(lambda at: (parsed.get(at) or borrowed(at))[0], len(columns))

    def text(self, column: int) -> Stored:
        """Return a column as the user spelled it, (rows,). `numbers` must have run first."""

        @functools.lru_cache(2)
        def cells(at: int) -> np.ndarray:
            with suppress(ValueError):
                return np.asarray(self._plain(at, [column]), object)
            return np.array([row.cells[column] for row in self._split(at)[0]], object)

        return self._stored(cells)

    def _stored(self, piece: Callable[[int], np.ndarray], *width: int) -> Stored:
        starts = self._starts

        def fetch(spans: Spans) -> np.ndarray:
            start, stop = spans[0].start, spans[0].stop
            first, last = np.searchsorted(starts, [start, stop - 1], side="right") - 1
            parts = (
                piece(at)[max(start - starts[at], 0) : stop - starts[at], *spans[1:]].copy()
                for at in range(first, last + 1)
            )
            return np.concatenate(list(parts))

        return Stored((int(starts[-1]), *width), fetch)

    def _parse(self, at: int, columns: Sequence[int]) -> tuple[Floats, list[int]]:
        """Return the numbers of a piece, and the lines that were passed over."""
        decimal = self.dialect.decimal
        with suppress(ValueError):
            return plain_numbers(self._plain(at, columns), decimal).reshape(-1, len(columns)), []
        rows, passed = self._split(at)
        values = [[number(row.cells[column], decimal) for column in columns] for row in rows]
        for row, found in zip(rows, values, strict=True):
            if None in found:
                raise self._not_a_number(row, columns[found.index(None)])
        return np.array(values, float).reshape(len(rows), len(columns)), passed

    def _plain(self, at: int, columns: Sequence[int]) -> Any:
        """Return cells at the speed of compiled code, or raise ValueError if a piece needs care."""
        dialect, pieces, text = self.dialect, self._text.pieces, self._read(at)
        skips = any(0 <= line - pieces[at].line <= text.count("\n") for line in self._skipped)
        # A short file is parsed sooner than Arrow loads.
        if at == 0 or len(pieces) < 3 or dialect.margin or skips or not columns:
            raise ValueError
        return plain_cells(text, dialect.delimiter, len(self.names), columns)

    def _split_piece(self, at: int) -> tuple[list[Row], list[int]]:
        """Return the rows of data in a piece, and the lines between them that were passed over."""
        dialect, first = self.dialect, self._text.pieces[at].line
        start, stop = dialect.margin, dialect.margin + len(self.names)
        rows, passed = [], []
        for row in split_rows(self.source.name, self._read(at), first, dialect.delimiter):
            cells = row.cells
            if row.line < dialect.first_line or row.line in self._skipped:
                continue
            if not any(cells) or row.is_comment:
                if cells != [""] or stop == 1:  # could be a row without values
                    passed.append(row.line)
            elif len(cells) < stop or any(cells[:start]) or any(cells[stop:]):
                raise InputError(
                    f"{self._place} {row.line} has {len(cells)} cells where the table has {stop} "
                    f"({dialect.delimiter.join(cells)!r:.60}); {self._skip_advice(row)}"
                )
            else:
                rows.append(Row(row.line, cells[start:stop]))
        if at == len(self._text.pieces) - 1:
            passed = [line for line in passed if rows and line < rows[-1].line]
        return rows, passed

    def _check_values(self, at: int, values: Floats, columns: Sequence[int], gaps: bool) -> None:
        size = np.abs(values)
        bad = np.argwhere(size > checks.LARGEST if gaps else ~(size <= checks.LARGEST))
        if len(bad):
            row, column = self._split(at)[0][bad[0, 0]], columns[bad[0, 1]]
            raise InputError(
                f"{self._cell(row, column)} (row {self._starts[at] + bad[0, 0]}, column {column} "
                f"of the data, counted from 0); values must be finite and within "
                f"±{checks.LARGEST:g}"
            )

    def _note_fill_value(self, parts: Sequence[Floats]) -> None:
        least = self.team.min(min(np.nanmin(part, initial=0.0) for part in [np.zeros(0), *parts]))
        if least in _FILL_VALUES:
            hint = self.source.hint(f"fill_value = {least:g}")
            note(f"{self.source.name}: {least:g} was taken as a value; if it is a gap, use {hint}")

    def _check_last_row(self, at: int) -> None:
        """Refuse a row of totals, which would pass for one more site."""
        last = self._read(at).rstrip(" \n,;\t").rpartition("\n")[2]
        if self.source.skip_lines is None and _TOTAL.search(last.lower()):
            row = self._split(at)[0][-1]
            if any(_TOTAL.fullmatch(folded(cell)) for cell in row.cells):
                raise InputError(
                    f"{self._place} {row.line} looks like a row of totals; "
                    f"{self._skip_advice(row)}, or with skip_lines = [] keep it"
                )

    def _not_a_number(self, row: Row, column: int) -> InputError:
        cell, hint = row.cells[column], self.source.hint
        has_digits = any(map(str.isdigit, "".join(row.cells)))
        if is_number(cell):
            mark = "." if self.dialect.decimal == "," else ","
            option = hint(f'decimal = "{mark}"')
            advice = f"whose decimal mark is unclear or unlike the others; say which: {option}"
        elif row.line > self.dialect.first_line or (any(self.names) and has_digits):
            advice = f"which is not a plain number; correct it, or {self._skip_advice(row)}"
        elif any(self.names):
            advice = f"and no number at all, like a row of units; {self._skip_advice(row)}"
        else:
            option = hint("header = true")
            advice = f"which is not a plain number; correct it, or for a header use {option}"
        return InputError(f"{self._cell(row, column)}, {advice}")

    def _cell(self, row: Row, column: int) -> str:
        name: Any = self.names[column] or column
        content = f"{row.cells[column]!r:.40}" if row.cells[column] else "no value"
        return f"{self._place} {row.line} has {content} in column {name!r:.40}"

    def _skip_advice(self, row: Row) -> str:
        lines = sorted({*self._skipped, row.line})
        return f"if the row is not data, leave it out: {self.source.hint(f'skip_lines = {lines}')}"


def _survey(source: Source, kind: str, wanted: Collection[str]) -> tuple[Text, Dialect]:
    with reading(source):
        if kind == "xlsx":
            content = sheet_text(source)
            text = Text(source, list(cut(source, io.StringIO(content))), content=content)
        else:
            text = cut_file(source)
        sample = text.read(text.pieces[0])
    return text, find_dialect(source, sample, wanted, kind == "xlsx")
