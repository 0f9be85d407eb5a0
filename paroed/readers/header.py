"""Finding the header among a table's first rows, and telling it from titles and units."""

import itertools
import re
from collections import Counter
from collections.abc import Collection, Sequence

from paroed.errors import InputError
from paroed.names import folded, listed
from paroed.notes import Guess, note
from paroed.readers import words
from paroed.readers.cells import is_date, is_gap, is_missing, is_number, number
from paroed.readers.rows import Row
from paroed.readers.source import Source

_DECORATED_NUMBER = re.compile(r"[^\w\s]{0,2}\s?\d")  # such as (1.5), $3, 5% or 2 m


def usual_width(rows: Sequence[Row]) -> int:
    """Return the number of cells that most rows of data have."""
    data = [row for row in rows if not row.is_comment and any(map(is_number, row.cells))]
    widths = Counter(len(row.cells) for row in data or rows)
    return max(widths, key=widths.__getitem__, default=1)


def split_header(
    source: Source, rows: list[Row], wanted: Collection[str], listing: bool
) -> tuple[Row | None, list[Row]]:
    """Return the header, or None, and the rows below the header and any title lines.

    The candidates are the rows above the first mostly numeric row that have words over the numeric
    columns. Failing those, a comment just above the data may be the header, and then a first row of
    numbers. `wanted` holds folded titles that the caller expects. `listing` says that the table may
    be a plain list of names.
    """
    width, full_rows, numeric = _numeric_layout(rows)

    def numbers(row: Row) -> int:
        return sum(is_number(row.cells[at]) for at in numeric if at < len(row.cells))

    def is_title(row: Row) -> bool:
        """Tell whether a row is a comment or a line of text above the table."""
        first = next(filter(None, row.cells))
        worded = not (is_number(first) or is_gap(first) or is_date(first))
        lone = (
            len(numeric) == 1 < width and len(row.cells) == width and is_gap(row.cells[numeric[0]])
        )
        beside = (
            lone and row.line + 1 == data_rows[0].line if data_rows else False
        )  # a name without value
        may_head = len(row.cells) == width and (numbers(row) or source.header or beside)
        return row.is_comment or (worded and not may_head)

    def is_heading(row: Row) -> bool:
        """Tell whether a row has words, and no numbers, over most numeric columns."""
        worded = [cell for cell in row.cells if not is_missing(cell) and not is_number(cell)]
        long_enough = len(row.cells) > max(numeric, default=0) - (len(row.cells) > 1)
        named = len(worded) + (bool(worded) and not row.cells[0] and 0 in numeric)  # an index
        over = [row.cells[at] for at in numeric if len(row.cells) == width]
        labelled = is_date(row.cells[0]) or not words.is_label_title(row.cells[0])
        gaps = over and labelled and all(map(is_gap if is_date(row.cells[0]) else is_missing, over))
        numbered = any(map(is_number, row.cells))
        return long_enough and 2 * named > len(numeric) and not numbered and not gaps

    def merit(row: Row) -> tuple[int, bool, int, bool, int, bool]:
        """Rank a candidate for the header. Expected titles count most, then not being units."""
        names = {folded(cell) for cell in row.cells[:width] if cell}
        over_numbers = {row.cells[at] for at in numeric if at < len(row.cells)} - {""}
        adjacent = {other.line for other in above}.issuperset(range(row.line, above[-1].line))
        return (
            len(names.intersection(wanted)),
            not _has_units(row, numeric),
            len(over_numbers) + (len(row.cells) == width - 1),
            words.is_label_title(row.cells[0]),
            len(names),
            adjacent,
        )

    if not numeric or (listing and width == 1):
        return _split_names(source, rows, wanted, listing)
    data_rows = [row for row in full_rows if 2 * numbers(row) > len(numeric)]
    if 2 * sum(is_date(row.cells[0]) for row in data_rows) > len(data_rows):
        data_rows = [
            row for row in data_rows if is_date(row.cells[0])
        ]  # skip rows of site metadata
    above = [row for row in rows if row.line < (data_rows or full_rows[-1:])[0].line]
    headings = [row for row in above if is_heading(row) and not row.is_comment]
    if not headings:
        last = [row for row in above[-2:] if row.is_comment]
        # Data loggers use "#" as the title of their row counter, so it may not mark a comment.
        last = [
            row if (row.cells[0], len(row.cells)) == ("#", width) else row.uncommented
            for row in last
        ]
        headings = [row for row in last if len(row.cells) == width and is_heading(row)]
        headings = (
            headings if all(_has_units(row, numeric) for row in headings[1:]) else headings[1:]
        )
    if headings and source.header is not False:
        header = max(headings, key=merit)
        numbered = [row for row in above if _is_numbered_header(row, width, numeric)]
        if numbered and _has_units(header, numeric):
            header = numbered[0]
        return header, [row for row in rows if row.line > header.line]
    first = next((at for at, row in enumerate(rows) if not is_title(row)), len(rows))
    body = rows[first:]
    named = source.header
    if named is None and len(body) > 1 and len(body[0].cells) == width:
        below = [row.cells for row in full_rows if row.line > body[0].line]
        named = bool(below) and _is_numeric_header(source, body[0], below, numeric, wanted)
    return (body[0], body[1:]) if named and body else (None, body)


def count_unit_rows(body: list[Row]) -> int:
    """Count the rows of units between the header and the data."""
    if 2 * sum(is_number(cell) and cell != "1" for cell in body[0].cells) > len(body[0].cells):
        return 0
    _, _, numeric = _numeric_layout(body)
    for count, row in enumerate(body):
        cells = [row.cells[at] for at in numeric if at < len(row.cells)]
        first = row.cells[0]
        titled_units = re.fullmatch(r"(?i)units?:?|einheit(en)?|unités?", first) is not None
        if any(is_number(cell) and cell != "1" for cell in cells) or is_date(first):
            return count
        # Data loggers add a second row that says how each column was sampled, such as Avg or Smp.
        is_sampling_row = (
            count > 0 and not any(map(is_number, cells)) and not all(map(is_gap, cells))
        )
        dashes = set(row.cells) <= {"", "-"}  # for quantities without a unit
        if not (
            titled_units or dashes or _has_units(row, numeric) or (is_sampling_row and not first)
        ):
            return count
    return 0


def is_text(column: Sequence[str]) -> bool:
    """Tell whether a column holds names or dates. Numbers with decorations are not text."""
    filled = [cell for cell in column if not is_gap(cell)]
    if all(map(is_number, filled[-2:])):
        return False
    if 2 * sum(map(is_date, filled)) > len(filled):
        return True
    decorated = sum(bool(_DECORATED_NUMBER.match(cell)) and not is_date(cell) for cell in filled)
    return 2 * decorated < len(filled) and not any(map(is_number, filled))  # 5th Avenue is a name


def labels_rows(column: Sequence[str]) -> bool:
    """Tell whether a column holds names, or counts its rows from 0 or 1."""
    return is_text(column) or counts(column) or counts(["0", *column])


def counts(cells: Sequence[str]) -> bool:
    """Tell whether the cells are 0, 1, 2, and so on."""
    return all(cell == str(at) for at, cell in enumerate(cells))


def _numeric_layout(rows: list[Row]) -> tuple[int, list[Row], list[int]]:
    """Return the usual width, the rows that have it, and the columns that hold numbers."""
    width = usual_width(rows)
    fitting = [row for row in rows if len(row.cells) == width and not row.is_comment]
    numeric = [at for at in range(width) if _mostly_numbers([row.cells[at] for row in fitting])]
    return width, fitting, numeric


def _mostly_numbers(column: Sequence[str]) -> bool:
    """Tell whether a column is numeric, from its lower half, since the top may hold titles."""
    filled = [cell for cell in column if not is_gap(cell)]
    lower = filled[len(filled) // 2 :]
    return bool(lower) and 2 * sum(map(is_number, lower)) >= len(lower)


def _has_units(row: Row, numeric: list[int]) -> bool:
    """Tell whether at least half of a row's cells over the `numeric` columns are units."""
    cells = [row.cells[at] for at in numeric if at < len(row.cells)]
    cells = [cell for cell in cells if not is_gap(cell) and cell != "1"]
    return bool(cells) and 2 * sum(map(words.is_unit, cells)) >= len(cells)


def _is_numbered_header(row: Row, width: int, numeric: list[int]) -> bool:
    """Tell whether a row could be a header whose titles are numbers, such as site numbers."""
    fits = len(row.cells) == width and not _has_units(row, numeric)
    return fits and (not row.cells[0] or words.is_label_title(row.cells[0]))


def _split_names(
    source: Source, rows: list[Row], wanted: Collection[str], listing: bool
) -> tuple[Row | None, list[Row]]:
    """Return the header and the body of a table that has no numeric data.

    A list of names may lack a header, and its names may be numbers.
    """
    rows = [row for row in rows if not row.is_comment] or rows
    titled = [
        at
        for at, row in enumerate(rows[: 8 if max(len(row.cells) for row in rows) > 1 else 1])
        if any(folded(cell) in wanted or words.is_name_title(cell) for cell in row.cells)
    ]
    named = source.header
    if named is None and listing:
        first, below = rows[0].cells[0], [row.cells[0] for row in rows[1:]]
        over_numbers = below and all(map(is_number, below)) and not re.search(r"\d", first)
        named = bool(titled or over_numbers)
        if named and len(rows[0].cells) == 1 and first.istitle() and folded(first) not in wanted:
            hint = source.hint("header = false")
            note(f"{source.name}: {first!r} was taken as the header; if it is a site, use {hint}")
    start = titled[0] if titled and len(rows[titled[0]].cells) >= len(rows[0].cells) else 0
    return (None, rows) if named is False else (rows[start], rows[start + 1 :])


def _is_numeric_header(
    source: Source, row: Row, below: list[list[str]], numeric: list[int], wanted: Collection[str]
) -> bool:
    """Tell whether a first row that holds numbers is nevertheless a header.

    A guess gets a warning, and a row that could equally be either is refused.
    """
    corner, first_column = row.cells[0], [cells[0] for cells in below]
    unnamed = corner in ("", "Unnamed: 0")
    if folded(corner) in wanted or (unnamed and counts(row.cells[1:]) and len(row.cells) > 2):
        return True
    cells = [row.cells[at] for at in numeric if at or not unnamed]
    columns = [[other[at] for other in below if is_number(other[at])] for at in numeric]
    columns = columns[len(columns) - len(cells) :]
    whole = [sum(cell.lstrip("-").isdecimal() for cell in column) for column in columns]
    distinct = len(set(cells)) == len(cells) > 1 and all(map(str.isdecimal, cells))
    # Site numbers or years are whole, while the data below them mostly are not.
    whole_over_fractions = distinct and len(below) > 2 and 2 * sum(whole) < sum(map(len, columns))
    outliers = list(map(_is_outlier, cells, columns)) if whole_over_fractions else [False]
    titled = any(words.is_label_title(cell) or words.axis_of(cell) for cell in row.cells[1:])
    place = f"{source.name}: line {row.line} ({listed(row.cells, 4)})"
    if (
        (words.is_label_title(corner) and (len(corner) > 1 or not is_text(first_column)))
        or (titled and not is_text(first_column) and not is_number(corner))
        or (not is_date(corner) and 2 * sum(map(is_date, first_column)) > len(first_column))
        or (unnamed and (labels_rows(first_column) or _is_index(first_column, row.cells[1:])))
        or (len(cells) > 1 and counts(cells) and not any(whole))  # pandas' default titles
        or (all(outliers) and len(below) > 4)
        or (distinct and len(cells) > 2 and is_text(first_column) and _are_years(cells))
    ):
        hint = source.hint("header = false")
        note(Guess(f"{place} was taken as the header; if it is data, use {hint}"))
        return True
    fractional = all(4 * count < len(column) for count, column in zip(whole, columns, strict=True))
    if any(outliers) and fractional and len(below) > 4:
        raise InputError(
            f"{place} may be the header or data; say which: {source.hint('header = true')} or false"
        )
    if len(cells) > 2 and (whole_over_fractions or (distinct and counts(cells))):
        hint = source.hint("header = true")
        note(Guess(f"{place} was taken as data; if it is the header, use {hint}"))
    return False


def _are_years(cells: Sequence[str]) -> bool:
    years = sorted(map(int, cells))
    return 1800 < years[0] < 2200 and years[-1] - years[0] == len(years) - 1


def _is_index(column: Sequence[str], titles: Sequence[str]) -> bool:
    """Tell whether a first column without a title looks like an index that pandas wrote.

    Its values must rise, or be whole and distinct. The other `titles` must be distinct and without
    decimal points, or rise.
    """
    values = [value for cell in column if (value := number(cell, ".")) is not None]
    rising = all(low < high for low, high in itertools.pairwise(values))
    distinct = len(set(column)) == len(column) and all(map(str.isdecimal, column))
    places = [number(title, ".") or 0.0 for title in titles]  # sites named by where they are
    ordered = len(values) > 2 and all(low < high for low, high in itertools.pairwise(places))
    numbered = len(set(titles)) == len(titles) and not any("." in title for title in titles)
    return (numbered or ordered) and len(values) == len(column) > 1 and (rising or distinct)


def _is_outlier(cell: str, column: Sequence[str]) -> bool:
    """Tell whether a number lies outside a column's range by more than the width of that range."""
    values = [number(other, ".") or number(other, ",") or 0.0 for other in column] or [0.0]
    low, high = min(values), max(values)
    return not 2 * low - high <= float(cell) <= 2 * high - low
