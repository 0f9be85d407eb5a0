"""Converting an Excel sheet to comma-separated text, so that the text reader can read it."""

import csv
import io
import re
import warnings
import zipfile
from typing import Any

from paroed.errors import InputError
from paroed.names import listed, suggest
from paroed.readers import formats
from paroed.readers.cells import NUMERIC_CELL_MARK
from paroed.readers.source import Source

MAX_CELLS = 20_000_000  # a larger sheet is refused, since all its cells are read into memory

_COMMA_IN_NUMBER = re.compile(r",\d|\d\.\d{3}\.")


def sheet_text(source: Source) -> str:
    """Return the sheet that the user named, or the only one with numbers. A row is a line."""
    from openpyxl import load_workbook

    with source.open() as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which hold no values
        unpacked = sum(item.file_size for item in zipfile.ZipFile(file).infolist())
        _check_size(source, unpacked, formats.MAX_UNPACKED_BYTES, "bytes when unpacked")
        book = load_workbook(file, read_only=True, data_only=True, keep_links=False)
        rows = _rows_of_chosen_sheet(source, {sheet.title: sheet for sheet in book.worksheets})
    width = max(map(len, rows), default=0)
    _check_size(source, width * sum(map(bool, rows)), MAX_CELLS, "cells")
    # Numeric cells need the mark `NUMERIC_CELL_MARK` only if some text may have a decimal comma.
    texts = (cell for row in rows for cell in row if isinstance(cell, str))
    marked = source.decimal == "," or any(map(_COMMA_IN_NUMBER.search, texts))
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [*(_cell_text(cell, marked) for cell in row), *[""] * (width - len(row))] if row else []
        for row in rows
    )
    return text.getvalue()


def _rows_of_chosen_sheet(source: Source, sheets: dict[str, Any]) -> list[tuple[Any, ...]]:
    if source.sheet is not None:
        if source.sheet not in sheets:
            near = suggest(source.sheet, sheets) or f"; it has {listed(list(sheets))}"
            raise InputError(f"{source.name} has no sheet {source.sheet!r}{near}")
        return _rows(source, sheets[source.sheet])
    contents = {title: _rows(source, sheet) for title, sheet in sheets.items()}
    filled = [
        title
        for title, rows in contents.items()
        if any(isinstance(cell, int | float) for row in rows for cell in row)
    ] or [title for title, rows in contents.items() if any(rows)]
    if len(filled) > 1:
        hint = source.hint(f'sheet = "{filled[0]}"')
        raise InputError(f"{source.name} has several sheets ({listed(filled)}); name one: {hint}")
    return contents[filled[0]] if filled else []


def _rows(source: Source, sheet: Any) -> list[tuple[Any, ...]]:
    sheet.reset_dimensions()  # some programs declare too few rows, which would drop the rest
    rows, cells = [], 0
    for row in sheet.iter_rows(values_only=True):
        cells += len(row) or 1
        _check_size(source, cells, MAX_CELLS, "cells")
        last = next((at for at in range(len(row), 0, -1) if row[at - 1] is not None), 0)
        rows.append(tuple(row[:last]))
    return rows


def _cell_text(cell: Any, marked: bool) -> str:
    text = "" if cell is None else " ".join(str(cell).splitlines())
    return text + NUMERIC_CELL_MARK if marked and isinstance(cell, float) else text


def _check_size(source: Source, size: int, limit: int, unit: str) -> None:
    if size > limit:
        raise InputError(f"{source.name} has over {limit:,} {unit}; save it as .csv or .npy")
