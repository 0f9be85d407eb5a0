"""A table of text or from a spreadsheet, whose rows the ranks share out."""

import functools
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from paroed import checks
from paroed.errors import InputError
from paroed.names import folded, listed
from paroed.notes import note
from paroed.parallel import Team, memory
from paroed.readers.cells import complex_number, is_number, number, plain_numbers
from paroed.readers.dialect import Dialect, find_dialect
from paroed.readers.gaps import fill_words, without_fills
from paroed.readers.pieces import Text, cut_file
from paroed.readers.rows import Row, plain_cells, split_rows
from paroed.readers.source import Source, quoted, reading
from paroed.readers.stored import Spans, Stored
from paroed.readers.table import RowRules, Table
from paroed.readers.words import TOTAL

_LAST_ROWS = 6  # a row of totals may have other summaries below it


class _Passed(NamedTuple):
    """The lines of a piece that are empty or comments, and the rows that a rule left out."""

    lines: list[int]
    rows: list[str]

    def then(self, other: "_Passed") -> "_Passed":
        return _Passed((self.lines + other.lines)[:8], (self.rows + other.rows)[:999])


class TextTable(Table):
    """A table in a text file, or in text that stands for a `sheet`. Making one is collective.

    `wanted` and `listing` help to find the header: see `find_dialect`.
    """

    def __init__(
        self, team: Team, source: Source, wanted: Collection[str], sheet: bool, listing: bool
    ) -> None:
        def survey() -> tuple[Text, Dialect]:
            with reading(source):
                text = cut_file(source)
                sample = text.read(source, 0)
            return text, find_dialect(source, sample, wanted, sheet, listing)

        self._text, self.dialect = team.on_root(survey)
        super().__init__(team, source, self.dialect.names, self.dialect.text)
        self.decimal, self._listing = self.dialect.decimal, listing
        self._place = f"{source.name}, {'row' if sheet else 'line'}"
        self._skipped, self._fills = set(source.skip_lines or ()), fill_words(source)
        self._rules: RowRules = {}
        self._unsampled: set[int] = set()
        self._starts = np.zeros(0, int)  # each piece's first row, once `numbers` has counted
        self._read = functools.lru_cache(2)(lambda at: self._text.read(source, at))
        self._split = functools.lru_cache(2)(self._split_piece)

    def sample(self, column: int) -> Sequence[str]:
        """Return the upper cells of a column."""
        cells = self.dialect.sample[column]
        return [cell for row, cell in enumerate(cells) if row not in self._unsampled]

    def leave_out(self, rules: RowRules) -> None:
        """From now on pass over the rows that `rules` mark, and tell the user of them."""
        self._rules, sample = rules, self.dialect.sample
        self._unsampled = {
            row for at, rule in rules.items() for row, cell in enumerate(sample[at]) if rule(cell)
        }

    def numbers(self, columns: Sequence[int], allow: Collection[str] = ()) -> Stored:
        """Check some columns and return them, (rows, columns). Collective."""
        team, pieces = self.team, self._text.pieces
        mine = team.share(len(pieces))
        characters = sum(pieces[at].length for at in mine)
        memory.require(team, 4.0 * characters, f"reading {self.source.name}")
        with team.together():
            parsed = {at: self._parse(at, columns, allow) for at in mine}
        counts = team.join(np.array([len(values) for values, _ in parsed.values()], int))
        self._starts = np.concatenate([[0], np.cumsum(counts)])
        passed = functools.reduce(_Passed.then, (p for _, p in parsed.values()), _Passed([], []))
        passed = team.fold(passed, _Passed.then)
        if passed.lines:
            note(f"{self._place} {listed(passed.lines)}: passed over, being empty or a comment")
        if passed.rows:
            self._note_left_out(passed.rows)
        if not counts.sum() and not self._listing:
            raise InputError(f"{self.source.name} has no rows of data")
        with team.together():
            for at, (values, _) in parsed.items():
                self._check_values(at, values, columns, allow)
        if self.source.skip_lines is None and not self._rules and not self._listing:
            team.on_root(lambda: self._check_last_rows(int(np.flatnonzero(counts)[-1])))
        has_complex = any(np.iscomplexobj(values) for values, _ in parsed.values())
        dtype = np.dtype(complex if "complex" in allow and team.any(has_complex) else float)
        borrowed = functools.lru_cache(2)(lambda at: self._parse(at, columns, allow))
        return self._stored(lambda at: (parsed.get(at) or borrowed(at))[0], len(columns), dtype)

    def texts(self, columns: Sequence[int]) -> Stored:
        """Return some columns as the user spelled them, (rows, columns). Collective."""
        if not len(self._starts):
            self.numbers([])

        @functools.lru_cache(2)
        def cells(at: int) -> np.ndarray:
            try:
                found = self._plain(at, columns)[1]
            except ValueError:
                found = [row.cells[column] for row in self._split(at)[0] for column in columns]
            return np.asarray(found, object).reshape(-1, len(columns))

        return self._stored(cells, len(columns), np.dtype(object))

    def _stored(self, piece: Callable[[int], np.ndarray], width: int, dtype: np.dtype) -> Stored:
        starts = self._starts

        def fetch(spans: Spans) -> np.ndarray:
            start, stop = spans[0].start, spans[0].stop
            first, last = np.searchsorted(starts, [start, stop - 1], side="right") - 1
            parts = (
                piece(at)[max(start - starts[at], 0) : stop - starts[at], spans[1]].astype(dtype)
                for at in range(first, last + 1)
            )
            return np.concatenate(list(parts))

        return Stored((int(starts[-1]), width), fetch, dtype)

    def _parse(
        self, at: int, columns: Sequence[int], allow: Collection[str]
    ) -> tuple[np.ndarray, _Passed]:
        """Return the numbers of a piece, and what was passed over."""
        decimal, fills = self.decimal, self._fills
        with suppress(ValueError):
            count, cells = self._plain(at, columns)
            numbers = plain_numbers(cells, decimal, fills).reshape(count, len(columns))
            return without_fills(self.source, numbers), _Passed([], [])
        rows, passed = self._split(at)
        cells = [row.cells[column] for row in rows for column in columns]
        values: list[Any] = [np.nan if cell in fills else number(cell, decimal) for cell in cells]
        for place in [place for place, value in enumerate(values) if value is None]:
            values[place] = complex_number(cells[place], decimal) if "complex" in allow else None
            if values[place] is None:
                row, column = divmod(place, len(columns))
                raise self._not_a_number(rows[row], columns[column], allow)
        numbers = np.array(values).reshape(len(rows), len(columns))
        return without_fills(self.source, numbers), passed

    def _plain(self, at: int, columns: Sequence[int]) -> tuple[int, Any]:
        """Return the rows' count and cells from compiled code, or raise ValueError if it cannot."""
        dialect, pieces, text = self.dialect, self._text.pieces, self._read(at)
        count = text.count("\n") + (not text.endswith("\n"))
        skips = any(0 <= line - pieces[at].line < count for line in self._skipped)
        # A short file is parsed sooner than Arrow loads.
        if at == 0 or len(pieces) < 3 or dialect.margin or skips:
            raise ValueError
        cells = plain_cells(text, dialect.delimiter, len(self.names))
        for column, rule in self._rules.items():
            if any(map(rule, cells([column]).unique().to_pylist())):
                raise ValueError
        return count, cells(columns)

    def _split_piece(self, at: int) -> tuple[list[Row], _Passed]:
        """Return the rows of data in a piece, and what was passed over between them."""
        dialect, first = self.dialect, self._text.pieces[at].line
        start, stop = dialect.margin, dialect.margin + len(self.names)
        rows, lines, ruled = [], [], []
        for row in split_rows(self.source.name, self._read(at), first, dialect.delimiter):
            cells = row.cells
            if row.line < dialect.first_line or row.line in self._skipped:
                continue
            if not any(cells) or row.is_comment:
                if cells != [""] or stop == 1:  # could be a row without values
                    lines.append(row.line)
            elif self._rules and (label := self._ruled_out(cells[start:])):
                ruled.append(f"{label!r:.40} (line {row.line})")
            elif len(cells) < stop or any(cells[:start]) or any(cells[stop:]):
                raise InputError(
                    f"{self._place} {row.line} has {len(cells)} cells where the table has {stop} "
                    f"({dialect.delimiter.join(cells)!r:.60}); {self._skip_advice(row)}"
                )
            elif cells[start:stop] == self.names and not any(map(is_number, self.names)):
                ruled.append(f"{cells[start]!r:.40} (line {row.line}, the header again)")
            else:
                rows.append(Row(row.line, cells[start:stop]))
        if at == len(self._text.pieces) - 1:
            lines = [line for line in lines if rows and line < rows[-1].line]
        return rows, _Passed(lines, ruled)

    def _ruled_out(self, cells: list[str]) -> str | None:
        found = (
            cells[at] for at, rule in self._rules.items() if at < len(cells) and rule(cells[at])
        )
        return next(found, None)

    def _check_values(
        self, at: int, values: np.ndarray, columns: Sequence[int], allow: Collection[str]
    ) -> None:
        bad = ~(np.abs(values) <= checks.LARGEST)
        bad &= ~np.isnan(values) if "gaps" in allow else True
        bad &= ~np.isposinf(values) if "infinite" in allow else True
        if bad.any():
            place, column = np.argwhere(bad)[0]
            raise InputError(
                f"{self._cell(self._split(at)[0][place], columns[column])} (row "
                f"{self._starts[at] + place}, column {columns[column]} of the data, counted from "
                f"0); values must be finite and within ±{checks.LARGEST:g}"
                + f", or be declared as {self.source.hint('fill_value = ...')}"
                * ("gaps" in allow)
            )

    def _check_last_rows(self, at: int) -> None:
        """Refuse a row of totals, which would pass for one more site."""
        last = self._read(at).rstrip(" \n,;\t").rsplit("\n", _LAST_ROWS)[-_LAST_ROWS:]
        if TOTAL.search("\n".join(last).lower()):
            rows, titles = self._split(at)[0], set(map(folded, self.names))  # as in a covariance
            for row in rows[-_LAST_ROWS:]:
                cells = row.cells if row is rows[-1] else row.cells[:1]
                if any(TOTAL.fullmatch(cell) for cell in set(map(folded, cells)) - titles):
                    raise InputError(
                        f"{self._place} {row.line} looks like a row of totals; "
                        f"{self._skip_advice(row)}, or with skip_lines = [] keep it"
                    )

    def _not_a_number(self, row: Row, column: int, allow: Collection[str]) -> InputError:
        cell, hint = row.cells[column], self.source.hint
        has_digits = any(map(str.isdigit, "".join(row.cells)))
        if isinstance(complex_number(cell, self.decimal), complex):
            advice = "which is complex, as only a model's matrix may be"
        elif is_number(cell):
            mark = "." if self.dialect.decimal == "," else ","
            option = hint(f'decimal = "{mark}"')
            advice = f"whose decimal mark is unclear or unlike the others; say which: {option}"
        elif "gaps" in allow and has_digits and any(self.names):
            option = hint(f"fill_value = {quoted(cell)}")
            advice = f"which is not a plain number; correct it, or if it marks a gap use {option}"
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
