"""A table in a text file or a spreadsheet, parsed in pieces that are divided among the ranks."""

import functools
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from paroed import checks
from paroed.errors import InputError
from paroed.names import folded, listed
from paroed.notes import note
from paroed.parallel import Team, memory
from paroed.readers import text_formats
from paroed.readers.cells import NUMERIC_CELL_MARK, is_number, without_numeric_mark
from paroed.readers.dialect import Dialect, find_dialect
from paroed.readers.pieces import Text, cut_file
from paroed.readers.rows import Row, SplitLines, split_lines, trimmed
from paroed.readers.source import Source, reading
from paroed.readers.stored import Spans, Stored
from paroed.readers.table import BadCell, InputTable, RowRules, out_of_range
from paroed.readers.where import Where
from paroed.readers.words import TOTAL
from paroed.record import Basis
from paroed.stopping import check_stop

_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
# A table of at most this many columns is often read one column at a time, so each column of a piece
# is cached as one string.
_MAX_CACHED_COLUMNS = 32
_LAST_ROWS = 6  # rows searched for totals, which may have other summaries below them


class _Skipped(NamedTuple):
    """The lines of a piece that are empty or comments, and the rows that a rule left out."""

    lines: list[int]
    rows: list[str]

    def then(self, other: "_Skipped") -> "_Skipped":
        """Append what a later piece skipped, keeping only as much as messages need."""
        return _Skipped((self.lines + other.lines)[:8], (self.rows + other.rows)[:999])


class _DataRows(NamedTuple):
    """The rows of data in a piece: their `lines`, and their `cells`, (rows, columns)."""

    lines: Sequence[int]
    cells: np.ndarray
    passed: _Skipped

    def row(self, at: int) -> Row:
        return Row(self.lines[at], self.cells[at].tolist())


class TextTable(InputTable):
    """A table in a text file, or in text that stands for a `sheet`. Making one is collective.

    `wanted` and `listing` help to find the header: see `find_dialect`.
    """

    def __init__(
        self, team: Team, source: Source, wanted: Collection[str], sheet: bool, listing: bool
    ) -> None:
        self._sheet, self._listing, self._wanted = sheet, listing, [*wanted, *(source.where or ())]
        self._place = f"{source.name}, {'row' if sheet else 'line'}"
        self._skipped = set(source.skip_lines or ())
        self._rules: RowRules = {}
        self._unsampled: set[int] = set()
        self._starts = np.zeros(0, int)  # each piece's first row, once `numbers` has counted
        self._split = functools.lru_cache(2)(self._split_piece)
        self._packed: dict[int, tuple[list[str], int, _Skipped]] = {}
        first, special = self._open(team, source, find_format=not sheet)
        self._record_format(first, special)
        if source.where:
            content, dropped = team.on_root(self._apply_where)
            source.found("left out", dropped, "declared")
            kept = replace(self.source, content=content, encoding="utf-8", header=True)
            self._open(team, kept, find_format=False)

    def _open(self, team: Team, source: Source, find_format: bool) -> tuple[Text, str | None]:
        """Find the dialect. Return the file's text, and its format's name if it was rewritten."""

        def survey() -> tuple[Text, text_formats.Rewritten | None, Text, Dialect]:
            with reading(source):
                first = text = cut_file(source)
                sample, special = text.read(source, 0), None
                if find_format:
                    whole = functools.partial(text.whole, source)
                    special = text_formats.rewritten(source, sample, whole, self._listing)
                if special:
                    text = cut_file(special.source)
                    sample = text.read(special.source, 0)
            own = special.source if special else source
            dialect = find_dialect(own, sample, self._wanted, self._sheet, self._listing)
            return first, special, text, dialect

        first, special, self._text, self.dialect = team.on_root(survey)
        if special:
            source = replace(special.source, record=source.record)
        super().__init__(team, source, self.dialect.names, self.dialect.text)
        self.decimal, self._unit_row = self.dialect.decimal, self.dialect.units
        return first, special.format if special else None

    def _record_format(self, text: Text, special: str | None) -> None:
        """Record the format, the encoding, the header and the lines that were left out."""
        source, dialect, options = self.source, self.dialect, self.source.user_options or {}
        if special == text_formats.FIXED_WIDTH and "delimiter" not in options:
            hint = source.hint('delimiter = "fixed"')
            doubt = "its lines differ in their number of words, so it was cut where they align"
            source.guessed("format", special, f"{doubt}; to confirm that, use {hint}")
        elif not self._sheet:
            form = (
                special or f"text, split at {_SEPARATORS.get(dialect.delimiter, dialect.delimiter)}"
            )
            if self.decimal == ",":
                form += ", with decimal commas"
            source.found("format", form, "declared" if "delimiter" in options else "recognised")
        if not text.encoding.startswith("utf-8"):
            found: Basis = "guessed" if text.guessed else "recognised"
            source.found("format", text.encoding, "declared" if "encoding" in options else found)
        header = f"line {dialect.header_line}" if dialect.header_line else "none"
        basis = self.basis(range(len(self.names)), source.header, lambda name: not is_number(name))
        source.found("header", header, basis)
        if self._skipped:
            source.found("left out", f"line {listed(sorted(self._skipped))}", "declared")
        if dialect.titles:
            source.found("left out", f"line {listed(dialect.titles)}, above the table", "guessed")

    def _apply_where(self) -> tuple[bytes, str]:
        """Return the text with the rows that `where` drops made blank, and what was dropped."""
        dialect, parts = self.dialect, []
        where = Where(self.source, self.position, self.decimal)
        places, stop = (
            [dialect.margin + at for at in where.columns],
            dialect.margin + len(self.names),
        )
        for at, piece in enumerate(self._text.pieces):
            check_stop(f"reading {self.source.name}")
            text = self._text.read(self.source, at)
            lines = text.split("\n")
            split = split_lines(self.source.name, text, 0, dialect.delimiter)
            ends = [*split.lines[1:], len(lines)]
            for (start, cells), end in zip(split.rows(), ends, strict=False):
                # A row of the wrong width stays, so that it is refused and not lost.
                fits = len(cells) >= stop and not any(trimmed(cells[stop:]))
                line = piece.line + start
                is_data = fits and line >= dialect.first_line and line not in self._skipped
                if is_data and not where.keeps(trimmed([cells[place] for place in places])):
                    lines[start:end] = [""] * (end - start)
            parts.append("\n".join(lines).encode())
        return b"".join(parts), where.finish()

    def sample(self, column: int) -> Sequence[str]:
        """Return the first cells of a column, without those of rows that are left out."""
        cells = self.dialect.sample[column]
        return [cell for row, cell in enumerate(cells) if row not in self._unsampled]

    def leave_out(self, rules: RowRules) -> None:
        """Skip the rows that `rules` mark from now on, and warn of them."""
        self._rules, sample = rules, self.dialect.sample
        self._split.cache_clear()
        self._packed.clear()
        self._unsampled = {
            row for at, rule in rules.items() for row, cell in enumerate(sample[at]) if rule(cell)
        }

    def _numbers(self, columns: Sequence[int], allow: Collection[str]) -> Stored:
        """Parse and check this rank's pieces. Other pieces are parsed when they are indexed."""
        team, pieces = self.team, self._text.pieces
        mine = team.share(len(pieces))
        characters = sum(pieces[at].length for at in mine)
        memory.require(team, 4.0 * characters, f"reading {self.source.name}")
        with team.together():
            parsed = {at: self._parse(at, columns, allow) for at in mine}
        counts = team.join(np.array([len(values) for values, _ in parsed.values()], int))
        self._starts = np.concatenate([[0], np.cumsum(counts)])
        passed = functools.reduce(_Skipped.then, (p for _, p in parsed.values()), _Skipped([], []))
        passed = team.fold(passed, _Skipped.then)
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
        parse_on_demand = functools.lru_cache(2)(lambda at: self._parse(at, columns, allow))
        return self._lazy_array(
            lambda at: (parsed.get(at) or parse_on_demand(at))[0], len(columns), dtype
        )

    def _texts(self, columns: Sequence[int]) -> Stored:
        if not len(self._starts):
            self._numbers([], ())

        @functools.lru_cache(2)
        def cells(at: int) -> np.ndarray:
            found = self._cells(at, columns)[0]
            marked = self._sheet and NUMERIC_CELL_MARK in "".join(found.ravel())
            return np.frompyfunc(without_numeric_mark, 1, 1)(found) if marked else found

        return self._lazy_array(cells, len(columns), np.dtype(object))

    def _lazy_array(
        self, piece: Callable[[int], np.ndarray], width: int, dtype: np.dtype
    ) -> Stored:
        """Return the pieces as one array, (rows, width). `piece(at)` gives the rows of a piece."""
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
    ) -> tuple[np.ndarray, _Skipped]:
        """Return the numbers of a piece, and what was passed over."""
        check_stop(f"reading {self.source.name}")
        cells, passed = self._cells(at, columns)
        try:
            values = self._values(cells.ravel().tolist(), columns, allow)
        except BadCell as bad:
            row, column = divmod(bad.at, len(columns))
            raise self._not_a_number(self._split(at).row(row), columns[column], bad) from None
        return values.reshape(cells.shape), passed

    def _cells(self, at: int, columns: Sequence[int]) -> tuple[np.ndarray, _Skipped]:
        """Return some columns of a piece, (rows, columns), and what was passed over."""
        if at in self._packed:
            self.source.check_unchanged(self._text.stamp)
            packed, count, passed = self._packed[at]
            cells = np.empty((count, len(columns)), object)
            for place, column in enumerate(columns):
                cells[:, place] = packed[column].split("\0")
            return cells, passed
        _, cells, passed = self._split(at)
        if len(self.names) <= _MAX_CACHED_COLUMNS:
            packed = list(map("\0".join, cells.T.tolist()))
            if all(column.count("\0") == len(cells) - 1 for column in packed):
                self._packed[at] = packed, len(cells), passed
        return cells[:, list(columns)], passed

    def _split_piece(self, at: int) -> _DataRows:
        """Return the rows of data in a piece, and what was passed over between them."""
        dialect, first, width = self.dialect, self._text.pieces[at].line, len(self.names)
        start, stop = dialect.margin, dialect.margin + width
        text = self._text.read(self.source, at)
        split = split_lines(self.source.name, text, first, dialect.delimiter)
        if (cells := self._cells_if_regular(split)) is not None:
            return _DataRows(split.lines, cells, _Skipped([], []))
        kept: list[Row] = []
        empty, ruled = [], []
        for line, raw in split.rows():
            if line < dialect.first_line or line in self._skipped or not (raw or stop == 1):
                continue
            row = Row(line, found := trimmed(raw) or [""])
            if not any(found) or row.is_comment:
                if found != [""] or stop == 1:  # could be a row without values
                    empty.append(line)
            elif self._rules and (label := self._excluding_cell(found[start:])):
                ruled.append(f"{label!r:.40} (line {line})")
            elif len(found) < stop or any(found[:start]) or any(found[stop:]):
                raise self._wrong_width(row)
            elif found[start:stop] == self.names and not any(map(is_number, self.names)):
                ruled.append(f"{found[start]!r:.40} (line {line}, the header again)")
            else:
                kept.append(Row(line, found[start:stop]))
        if at == len(self._text.pieces) - 1:
            empty = [line for line in empty if kept and line < kept[-1].line]
        cells = np.array([row.cells for row in kept], object).reshape(-1, width)
        return _DataRows([row.line for row in kept], cells, _Skipped(empty, ruled))

    def _cells_if_regular(self, split: SplitLines) -> np.ndarray | None:
        """Return the cells of a piece, (rows, columns), or None if any row needs its own check.

        This is the fast path for pieces without comments, skipped lines or rows of another width.
        """
        width, lines, widths = len(self.names), split.lines, set(split.widths)
        if len(widths) != 1 or min(widths) < width or self.dialect.margin:
            return None
        if lines[0] < self.dialect.first_line or not self._skipped.isdisjoint(lines):
            return None
        flat, step = trimmed(split.cells), min(widths)
        firsts = flat[::step]
        if "" in firsts or self.names[0] in firsts or re.search("[#%`]", "".join(firsts)):
            return None
        if any(any(map(rule, set(flat[at::step]))) for at, rule in self._rules.items()):
            return None
        if any(any(flat[at::step]) for at in range(width, step)):
            return None
        return np.fromiter(flat, object, len(flat)).reshape(-1, step)[:, :width]

    def _excluding_cell(self, cells: list[str]) -> str | None:
        """Return the cell for which a rule leaves this row out, or None if the row is data."""
        found = (
            cells[at] for at, rule in self._rules.items() if at < len(cells) and rule(cells[at])
        )
        return next(found, None)

    def _check_values(
        self, at: int, values: np.ndarray, columns: Sequence[int], allow: Collection[str]
    ) -> None:
        if bad := out_of_range(values, allow):
            place, column = bad
            advice = ""
            if "gaps" in allow:
                advice = f", or be declared as {self.source.hint('fill_value = ...')}"
            raise InputError(
                f"{self._describe_cell(self._split(at).row(place), columns[column])} (row "
                f"{self._starts[at] + place}, column {columns[column]} of the data, counted from "
                f"0); values must be finite and within ±{checks.LARGEST:g}{advice}"
            )

    def _check_last_rows(self, at: int) -> None:
        """Refuse a row of totals at the end, which would otherwise be read as one more site."""
        rows, titles = self._split(at), set(map(folded, self.names))  # as in a covariance
        last = [rows.row(place) for place in range(len(rows.lines))[-_LAST_ROWS:]]
        for row in last:
            cells = row.cells if row is last[-1] else row.cells[:1]
            if any(TOTAL.fullmatch(cell) for cell in set(map(folded, cells)) - titles):
                raise InputError(
                    f"{self._place} {row.line} looks like a row of totals; "
                    f"{self._skip_advice(row)}, or with skip_lines = [] keep it"
                )

    def _wrong_width(self, row: Row) -> InputError:
        """Return the error for a row with the wrong number of cells.

        Skipping the row is advised only if it looks like a remark. A nearly complete row is data.
        """
        delimiter, width = self.dialect.delimiter, self.dialect.margin + len(self.names)
        remark = 2 * len(row.cells) <= width or not any(map(is_number, row.cells))
        advice = f"; {self._skip_advice(row)}" if remark else ""
        if delimiter == " " and not remark:
            option = self.source.hint('delimiter = "fixed"')
            advice = f"; if its columns have fixed widths, use {option}"
        return InputError(
            f"{self._place} {row.line} has {len(row.cells)} cells where the table has {width} "
            f"({delimiter.join(row.cells)!r:.60}){advice}"
        )

    def _not_a_number(self, row: Row, column: int, bad: BadCell) -> InputError:
        """Return the error for a bad cell. Skipping the row is advised only if it has no digits."""
        reason, first = bad.reason, row.line == self.dialect.first_line
        if bad.plain and first and not any(self.names):
            option = self.source.hint("header = true")
            reason = f"which is not a number; if that line is the header, use {option}"
        elif bad.plain and any(
            cell == name != "" for cell, name in zip(row.cells, self.names, strict=True)
        ):
            reason = "and begins another table, whose header is not the same"
        elif bad.plain and len(row.cells) > 1 and not re.search(r"\d", "".join(row.cells)):
            likeness = ", like a row of units" if first else ""
            reason = f"and no number at all{likeness}; {self._skip_advice(row)}"
        return InputError(f"{self._describe_cell(row, column)}, {reason}")

    def _describe_cell(self, row: Row, column: int) -> str:
        name: Any = self.names[column] or column
        content = (
            f"{without_numeric_mark(row.cells[column])!r:.40}" if row.cells[column] else "no value"
        )
        return f"{self._place} {row.line} has {content} in column {name!r:.40}"

    def _skip_advice(self, row: Row) -> str:
        lines = sorted({*self._skipped, row.line})
        return f"if the row is not data, leave it out: {self.source.hint(f'skip_lines = {lines}')}"
