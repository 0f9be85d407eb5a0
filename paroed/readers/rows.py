"""From text to rows of cells."""

import csv
import io
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from paroed.errors import InputError

_PADDING = " \t\n\0\x1a\ufeff\u00a0\u200b\u202f\u3000"
_COMMENT = re.compile(r"(?:#+|%+)(?:\s+|$)|```.*")
_DEFUSED = re.compile(r"' *[-=+@＝＋－＠]")  # text that a spreadsheet would run gets an apostrophe


class Row(NamedTuple):
    """The trimmed cells of a row, and the line that it starts on, counted from 1."""

    line: int
    cells: list[str]

    @property
    def is_comment(self) -> bool:
        """Whether the row starts with a comment's mark."""
        return bool(_COMMENT.match(self.cells[0]))

    @property
    def uncommented(self) -> "Row":
        """The row without a comment's mark, behind which NumPy writes its headers."""
        first = _COMMENT.sub("", self.cells[0], count=1) if self.is_comment else self.cells[0]
        alone = self.is_comment and not first and len(self.cells) > 1
        return Row(self.line, [*([] if alone else [first]), *self.cells[1:]])


def split_rows(name: str, text: str, first_line: int, delimiter: str) -> Iterator[Row]:
    """Yield the rows of `text`. A space as `delimiter` means any run."""
    lines: Any = io.StringIO(unicodedata.normalize("NFC", text))
    if delimiter == " ":
        lines = (line.replace("\t", " ").rstrip() for line in lines)
    # Strict, or a quote that is never closed would swallow the rows below it.
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    line, defused = first_line, _DEFUSED.search(text)
    try:
        for cells in reader:
            if defused:
                cells = [cell[1:] if _DEFUSED.match(cell) else cell for cell in cells]
            yield Row(line, [cell.strip(_PADDING) for cell in cells] or [""])
            line = first_line + reader.line_num
    except csv.Error as error:
        raise InputError(
            f"{name}, line {line}: a quotation mark is astray, or a cell is too long ({error})"
        ) from None


def plain_cells(text: str, delimiter: str, width: int) -> Callable[[Sequence[int]], Any]:
    """Split `text` with Arrow, or raise ValueError if a line needs care.

    The result gives some columns' cells, row by row.
    """
    import pyarrow.compute as arrow

    text = unicodedata.normalize("NFC", text).removesuffix("\n")
    lines = arrow.split_pattern([text], "\n").flatten()
    odd = arrow.any(arrow.match_substring_regex(lines, r"^[^\pL\pN]*([#%`]|$)")).as_py()
    if odd or _DEFUSED.search(text):
        raise ValueError
    if delimiter == " ":
        rows = arrow.ascii_split_whitespace(arrow.ascii_trim_whitespace(lines))
    else:
        rows = arrow.split_pattern(lines, delimiter)
    cells, starts = arrow.utf8_trim(rows.flatten(), _PADDING), np.asarray(rows.offsets)
    if '"' in text:
        if not arrow.all(arrow.match_substring_regex(cells, '^("[^"]*"|[^"]*)$')).as_py():
            return _quoted_cells(text, delimiter, len(lines), width)
        cells = arrow.utf8_trim(cells, _PADDING + '"')
    trailing = np.asarray(arrow.ends_with(lines, delimiter)) & (np.diff(starts) > width)
    if (np.diff(starts) - trailing != width).any():
        raise ValueError
    return lambda columns: cells.take(np.add.outer(starts[:-1], np.array(columns, int)).ravel())


def _quoted_cells(
    text: str, delimiter: str, count: int, width: int
) -> Callable[[Sequence[int]], Any]:
    """Split `count` lines whose quoted cells hold the delimiter. A column costs more this way."""
    import pyarrow as arrow
    from pyarrow import compute
    from pyarrow import csv as arrow_csv

    if delimiter == " " or f'{delimiter} "' in text or text.count('"') % 2:
        raise ValueError
    names, content = [str(at) for at in range(width)], text.encode()
    table = arrow_csv.read_csv(
        io.BytesIO(content),
        arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=len(content) + 1),
        arrow_csv.ParseOptions(delimiter=delimiter),
        arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, arrow.string())),
    )
    if len(table) != count:
        raise ValueError
    cells = arrow.concat_arrays([column.combine_chunks() for column in table.columns])
    cells, rows = compute.utf8_trim(cells, _PADDING), np.arange(count)
    return lambda columns: cells.take(np.add.outer(rows, count * np.array(columns, int)).ravel())
