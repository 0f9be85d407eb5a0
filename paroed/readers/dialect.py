"""The dialect of a table, found from its first rows: separator, header and decimal mark."""

import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass

from paroed.errors import InputError
from paroed.names import folded, listed
from paroed.notes import Guess, note
from paroed.readers.cells import NUMERIC_CELL_MARK, decimal_mark, is_number, without_numeric_mark
from paroed.readers.header import count_unit_rows, is_text, labels_rows, split_header, usual_width
from paroed.readers.rows import Row, split_rows
from paroed.readers.source import Source, as_list

DELIMITERS = ("\t", ";", "|", ",", " ")
_DECLARED = re.compile(r'"?sep=(.)"?\n')  # the first line by which Excel declares a separator


@dataclass(frozen=True)
class Dialect:
    """How to read a table.

    Attributes:
        decimal: The decimal mark, where the file or the user shows one.
        names: The name of each column; all empty without a header.
        first_line: Where the data begins, counted from 1.
        margin: The number of empty columns to the left of the table.
        text: The columns that hold names or dates, or number the rows.
        sample: The first cells of each column.
        header_line: The line of the header, if there is one.
        units: The cells of a row of units under the header, if there is one.
        titles: The lines above the table that were passed over.
    """

    delimiter: str
    decimal: str | None
    names: Sequence[str]
    first_line: int
    margin: int
    text: Collection[int]
    sample: Sequence[Sequence[str]]
    header_line: int | None = None
    units: Sequence[str] = ()
    titles: Sequence[int] = ()


def find_dialect(
    source: Source, sample: str, wanted: Collection[str], sheet: bool, listing: bool
) -> Dialect:
    """Find the dialect of a table that begins with `sample` and may have the titles `wanted`.

    `sheet` says that the text stands for a spreadsheet, and `listing` that it may be a bare list
    of names, or a header alone.
    """
    declared = _DECLARED.match(sample)
    sample = sample[declared.end() - 1 :] if declared else sample
    stated_delimiter = "," if sheet else source.delimiter or (declared and declared[1])
    known = {folded(name) for name in wanted}
    delimiter = stated_delimiter or _find_delimiter(source, sample, known, listing)
    rows = _rows(source, sample, delimiter)
    if not rows:
        raise InputError(f"{source.name} is empty")
    header, body = split_header(source, rows, known, listing)
    if header and listing and not body:
        return Dialect(
            delimiter,
            None,
            header.cells,
            header.line + 1,
            0,
            (),
            [[]] * len(header.cells),
            header.line,
        )
    if not body:
        raise InputError(f"{source.name} has no rows of data")
    if titles := [
        r.line for r in rows if r.line < body[0].line and r != header and not r.is_comment
    ]:
        note(f"{source.name}: passed over line {listed(titles)}, above the table")
    unit_cells: list[str] = []
    if header and (units := count_unit_rows(body)):
        shown = [f"{row.line} ({listed(list(filter(None, row.cells)), 3)})" for row in body[:units]]
        note(f"{source.name}: line {listed(shown)} was left out, being a row of units")
        unit_cells, body = [cell.strip("()[] ") for cell in body[0].cells], body[units:]
    above = [row for row in rows if row.line < body[0].line]

    names = list(map(without_numeric_mark, header.cells)) if header else []
    width = usual_width(body)
    data = [row.cells for row in body if len(row.cells) == width and not row.is_comment]
    columns = [[cells[at] for cells in data] for at in range(width)]
    used = [at for at, column in enumerate(columns) if any(column)] or [0]
    if header and len(names) == used[-1] and labels_rows(columns[0]):
        names.insert(0, "")  # R gives its row names no heading
    used += [at for at, name in enumerate(names) if name]
    margin, stop = min(used) if header or sheet else 0, max(used) + 1
    names = (names + [""] * stop)[margin:stop]
    columns = (columns + [[] for _ in range(stop - width)])[margin:stop]

    text = {at for at, column in enumerate(columns) if is_text(column)}
    if header and len(names) > 1 and re.fullmatch(r"(Unnamed: 0(\.\d)?)?", names[0]):
        text.add(0)
    numeric = [cell for at, column in enumerate(columns) if at not in text for cell in column]
    decimal = source.decimal or decimal_mark(numeric)
    if decimal is None and delimiter == ";" and any("," in cell for cell in numeric):
        decimal = ","
    if decimal is None and sheet and any(cell.endswith(NUMERIC_CELL_MARK) for cell in numeric):
        decimal = "."
        for cell in [cell for cell in numeric if "," in cell and is_number(cell)][:1]:
            hint = source.hint('decimal = ","')
            doubt = f"the comma in {cell} was taken to mark thousands; if it does not, use {hint}"
            note(Guess(f"{source.name}: {doubt}"))
    if decimal is None and not sheet and (delimiter != "," or len(columns) == 1):
        _note_thousands(source, [cells for at, cells in enumerate(columns) if at not in text])
    first_line = 1 + (above[-1].line if above else int(bool(declared)))
    unit_cells = unit_cells[margin:stop] if len(unit_cells) == width else []
    line = header.line if header else None
    return Dialect(
        delimiter, decimal, names, first_line, margin, text, columns, line, unit_cells, titles
    )


def splits_at_spaces(source: Source, text: str) -> bool:
    """Tell whether the numbers of `text` are separated by spaces and by nothing else."""
    try:
        delimiter = _find_delimiter(source, text, (), False)
        rows = _rows(source, text, delimiter)
    except InputError:
        return False
    return delimiter == " " or not any(is_number(cell) for row in rows for cell in row.cells)


def worded_rows(source: Source, text: str) -> tuple[str, list[Row]]:
    """Return the separator and the rows of a table that begins with its header."""
    declared = _DECLARED.match(text)
    text = text[declared.end() - 1 :] if declared else text
    lines = [row.cells[0] for row in _rows(source, text.replace('"', "'"), "\x1f")]
    first = next((line for line in lines if line[0] not in "#%"), "")
    delimiter = (
        source.delimiter
        or (declared and declared[1])
        or next((mark for mark in DELIMITERS if mark in first), "\t")
    )
    if not (rows := [row for row in _rows(source, text, delimiter) if not row.is_comment]):
        raise InputError(f"{source.name} is empty")
    return delimiter, rows


def _note_thousands(source: Source, columns: Sequence[Sequence[str]]) -> None:
    """Warn if a number such as 1.234 stands among whole numbers: its point may mark thousands."""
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
    """Split a sample into rows, without empty or skipped lines and with fill values as NaN."""
    skipped = set(source.skip_lines or ())
    rows = split_rows(source.name, sample, 1, delimiter)
    if fills := {fill for fill in as_list(source.fill_value) if isinstance(fill, str) and fill}:
        rows = (
            Row(row.line, [cell if cell not in fills else "NaN" for cell in row.cells])
            for row in rows
        )
    return [row for row in rows if any(row.cells) and row.line not in skipped]


def _find_delimiter(source: Source, sample: str, wanted: Collection[str], listing: bool) -> str:
    """Choose the separator that leaves the most digits in cells that are numbers."""
    title, *lines = sample.strip().split("\n")
    if folded(title) in wanted and (listing or all(is_number(line.strip()) for line in lines)):
        return "|"  # one named column, whose commas are not separators
    splits = {}
    for delimiter in DELIMITERS:
        if delimiter in sample and (delimiter != source.decimal or '"' in sample):
            with suppress(InputError):
                rows = _rows(source, sample, delimiter)
                if (width := usual_width(rows)) > 1:
                    splits[delimiter] = [row.cells for row in rows if len(row.cells) == width]
                    if folded(rows[0].cells[0]) in wanted and len(splits[delimiter]) == len(rows):
                        return delimiter
    digits = {
        delimiter: sum(map(str.isdigit, "".join(c for row in rows for c in row if is_number(c))))
        for delimiter, rows in splits.items()
    }
    if " " in splits:
        names = listing and not all(is_number(cell) for row in splits[" "] for cell in row)
        rivals = [
            mark for mark in splits if mark != " " and 2 * len(splits[mark]) > len(splits[" "])
        ]
        others = (_spaces_separate_cells(mark, splits[mark], splits[" "]) for mark in rivals)
        if names or not digits[" "] or not all(others):
            del digits[" "]
    if digits:
        return max(digits, key=digits.__getitem__)
    return ";" if source.decimal == "," else ","


def _spaces_separate_cells(mark: str, rows: list[list[str]], spaced: list[list[str]]) -> bool:
    """Tell whether spaces are the true separator of a table that also splits at `mark`.

    `rows` is the table split at `mark`, and `spaced` the table split at spaces. Spaces win only if
    splitting at `mark` leaves several numbers in one cell. So "Well 12,5" is a name and a number.
    """
    if mark == ",":
        marked = [cell for row in spaced for cell in row if "," in cell]
        if 2 * sum(map(is_number, marked)) <= len(marked):
            return False
        if not any("," in cell or is_number(cell) for cell in spaced[0]):
            return True  # a header without commas
    cells = (cell for row in rows for cell in row if mark == "," or not is_number(cell))
    return any(len(parts := cell.split()) > 1 and all(map(is_number, parts)) for cell in cells)
