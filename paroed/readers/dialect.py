"""The dialect of a table, found from its first rows: separator, header and decimal mark."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass

from paroed.errors import InputError
from paroed.notes import note
from paroed.readers.cells import decimal_mark, folded, is_date, is_missing, is_number
from paroed.readers.rows import Row, split_rows
from paroed.readers.source import Source, listed

DELIMITERS = ("\t", ";", "|", ",", " ")
NAME_COLUMNS = frozenset({"site", "station", "sensor", "name", "label", "id", "index"})
TIME_COLUMNS = frozenset({"date", "time", "datetime", "timestamp", "year", "month", "day", "hour"})

_DRESSED_NUMBER = re.compile(r"[^\w\s]{0,2}\s?\d")  # (1.5), $3, 5%, 2 m


@dataclass(frozen=True)
class Dialect:
    """How to read a table.

    Attributes:
        decimal: The decimal mark, where the file or the user shows one.
        names: The name of each column; all empty without a header.
        first_line: Where the data begins, counted from 1.
        margin: The empty columns to the left of the table.
        text: The columns that hold names or dates, or number the rows.
        leading: The upper cells of the first column.
    """

    delimiter: str
    decimal: str | None
    names: Sequence[str]
    first_line: int
    margin: int
    text: Collection[int]
    leading: Sequence[str]


def find_dialect(source: Source, sample: str, wanted: Collection[str], sheet: bool) -> Dialect:
    """Lay out a table that begins with `sample` and may have columns named as in `wanted`.

    `sheet` says that the text stands for a spreadsheet.
    """
    declared = re.match(r'"?sep=(.)"?\n', sample)
    sample = sample[declared.end() - 1 :] if declared else sample
    given = "," if sheet else source.delimiter or (declared and declared[1])
    known = {folded(name) for name in wanted}
    delimiter = given or _find_delimiter(source, sample, known)
    rows = _rows(source, sample, delimiter)
    if not rows:
        raise InputError(f"{source.name} is empty")
    header, body = _split_header(source, rows, known)
    if not body:
        raise InputError(f"{source.name} has no rows of data")
    above = [row for row in rows if row.line < body[0].line]
    if titles := [row.line for row in above if row != header and not row.is_comment]:
        note(f"{source.name}: passed over line {listed(titles)}, above the table")

    names = list(header.cells) if header else []
    width = _usual_width(body)
    data = [row.cells for row in body if len(row.cells) == width and not row.is_comment]
    columns = [[cells[at] for cells in data] for at in range(width)]
    used = [at for at, column in enumerate(columns) if any(column)] or [0]
    if header and len(names) == used[-1] and _labels_rows(columns[0]):
        names.insert(0, "")  # R gives its row names no heading
    used += [at for at, name in enumerate(names) if name]
    margin, stop = min(used) if header or sheet else 0, max(used) + 1
    names = (names + [""] * stop)[margin:stop]
    columns = (columns + [[] for _ in range(stop - width)])[margin:stop]

    text = {at for at, column in enumerate(columns) if _is_text(column)}
    if header and len(names) > 1 and re.fullmatch(r"(Unnamed: 0(\.\d)?)?", names[0]):
        text.add(0)
    numeric = [cell for at, column in enumerate(columns) if at not in text for cell in column]
    decimal = source.decimal or decimal_mark(numeric)
    if decimal is None and delimiter == ";" and any("," in cell for cell in numeric):
        decimal = ","
    if decimal is None and not sheet and (delimiter != "," or len(columns) == 1):
        _note_thousands(source, [cells for at, cells in enumerate(columns) if at not in text])
    first_line = 1 + (above[-1].line if above else int(bool(declared)))
    return Dialect(delimiter, decimal, names, first_line, margin, text, columns[0])


def _note_thousands(source: Source, columns: Sequence[Sequence[str]]) -> None:
    """Say so where 1.234 stands among whole numbers, and nothing shows what its point means."""
    for column in columns:
        dotted = [cell for cell in column if "." in cell and is_number(cell)]
        if dotted and any(map(str.isdecimal, column)):
            hint = source.hint('decimal = ","')
            note(
                f"{source.name}: the point in {dotted[0]} was read as a decimal point; "
                f"if it marks thousands, use {hint}"
            )
            return


def _rows(source: Source, sample: str, delimiter: str) -> list[Row]:
    skipped = set(source.skip_lines or ())
    rows = split_rows(source.name, sample, 1, delimiter)
    return [row for row in rows if any(row.cells) and row.line not in skipped]


def _find_delimiter(source: Source, sample: str, wanted: Collection[str]) -> str:
    """Choose the separator that leaves the most digits in cells that are numbers."""
    title, *lines = sample.strip().split("\n")
    if folded(title) in wanted and all(is_number(line.strip()) for line in lines):
        return "|"  # one named column, whose commas are not separators
    scores = {}
    for delimiter in DELIMITERS:
        if delimiter not in sample or (delimiter == source.decimal and '"' not in sample):
            continue
        with suppress(InputError):
            rows = _rows(source, sample, delimiter)
            if (width := _usual_width(rows)) > 1:
                cells = (cell for row in rows if len(row.cells) == width for cell in row.cells)
                digits = sum(map(str.isdigit, "".join(filter(is_number, cells))))
                if digits or delimiter != " ":
                    scores[delimiter] = digits
    if scores:
        return max(scores, key=scores.__getitem__)
    return ";" if source.decimal == "," else ","


def _usual_width(rows: Sequence[Row]) -> int:
    data = [row for row in rows if not row.is_comment and any(map(is_number, row.cells))]
    widths = Counter(len(row.cells) for row in data or rows)
    return max(widths, key=widths.__getitem__, default=1)


def _split_header(
    source: Source, rows: list[Row], wanted: Collection[str]
) -> tuple[Row | None, list[Row]]:
    """Return the header, if there is one, and the rows below it or below the titles."""
    width = _usual_width(rows)
    fitting = [row for row in rows if len(row.cells) == width and not row.is_comment]
    numeric = [at for at in range(width) if _mostly_numbers([row.cells[at] for row in fitting])]

    def numbers(row: Row) -> int:
        return sum(is_number(row.cells[at]) for at in numeric if at < len(row.cells))

    def is_title(row: Row) -> bool:
        first = next(filter(None, row.cells))
        words = not (is_number(first) or is_missing(first) or is_date(first))
        may_head = len(row.cells) == width and (numbers(row) or source.header)
        return row.is_comment or (words and not may_head)

    def is_heading(row: Row) -> bool:
        words = [cell for cell in row.cells if not is_missing(cell) and not is_number(cell)]
        long_enough = len(row.cells) > max(numeric, default=0) - (len(row.cells) > 1)
        named = len(words) + (bool(words) and not row.cells[0] and 0 in numeric)  # an index
        return long_enough and 2 * named > len(numeric) and not any(map(is_number, row.cells))

    def merit(row: Row) -> tuple[int, int, bool]:
        names = {folded(cell) for cell in row.cells[:width] if cell}
        lines = {other.line for other in above}
        adjacent = lines.issuperset(range(row.line, above[-1].line))
        return len(names.intersection(wanted)), len(names), adjacent

    if not numeric:  # a table of names alone
        return (None, rows) if source.header is False else (rows[0], rows[1:])
    solid = next((row for row in fitting if 2 * numbers(row) > len(numeric)), fitting[-1])
    above = [row for row in rows if row.line < solid.line]
    headings = [row for row in above if is_heading(row) and not row.is_comment]
    if not headings:
        last = [row.uncommented for row in above[-1:] if row.is_comment]
        headings = [row for row in last if len(row.cells) == width and is_heading(row)]
    if headings and source.header is not False:
        header = max(headings, key=merit)
        return header, [row for row in rows if row.line > header.line]
    first = next((at for at, row in enumerate(rows) if not is_title(row)), len(rows))
    body = rows[first:]
    named = source.header
    if named is None and len(body) > 1 and len(body[0].cells) == width:
        below = [row.cells for row in fitting if row.line > body[0].line]
        named = bool(below) and _numbers_as_names(source, body[0], below, numeric, wanted)
    return (body[0], body[1:]) if named and body else (None, body)


def _numbers_as_names(
    source: Source, row: Row, below: list[list[str]], numeric: list[int], wanted: Collection[str]
) -> bool:
    """Tell whether a first row that holds numbers is a header all the same."""
    corner, first_column = row.cells[0], [cells[0] for cells in below]
    unnamed = corner in ("", "Unnamed: 0")
    if folded(corner) in wanted or (unnamed and _counts(row.cells[1:]) and len(row.cells) > 2):
        return True
    cells = [row.cells[at] for at in numeric]
    values = [other[at] for other in below for at in numeric if is_number(other[at])]
    whole = sum(value.lstrip("-").isdecimal() for value in values)
    place = f"{source.name}: line {row.line} ({listed(row.cells, 4)})"
    if (
        folded(corner) in NAME_COLUMNS | TIME_COLUMNS
        or (not is_date(corner) and all(map(is_date, first_column)))
        or (unnamed and _labels_rows(first_column))
        or (len(cells) > 1 and _counts(cells) and not whole)  # as pandas heads a bare array
    ):
        note(f"{place} was taken as the header; if it is data, use {source.hint('header = false')}")
        return True
    distinct = len(set(cells)) == len(cells) > 2 and all(map(str.isdecimal, cells))
    if distinct and (_counts(cells) or (len(below) > 2 and 2 * whole < len(values))):
        note(f"{place} was taken as data; if it is the header, use {source.hint('header = true')}")
    return False


def _mostly_numbers(column: Sequence[str]) -> bool:
    """Judge by the lower rows: the upper ones may be titles."""
    filled = [cell for cell in column if not is_missing(cell)]
    lower = filled[len(filled) // 2 :]
    return bool(lower) and 2 * sum(map(is_number, lower)) >= len(lower)


def _is_text(column: Sequence[str]) -> bool:
    """Tell names and dates from numbers, including numbers that we cannot read."""
    filled = [cell for cell in column if not is_missing(cell)]
    return bool(filled) and all(
        not is_number(cell) and (is_date(cell) or not _DRESSED_NUMBER.match(cell))
        for cell in filled
    )


def _labels_rows(column: Sequence[str]) -> bool:
    """Tell whether a column holds names, or counts its rows from 0 or 1."""
    return _is_text(column) or _counts(column) or _counts(["0", *column])


def _counts(cells: Sequence[str]) -> bool:
    return all(cell == str(at) for at, cell in enumerate(cells))
