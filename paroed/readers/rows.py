"""From text to rows of cells. Every line of every table is split by `split_lines`."""

import csv
import io
import itertools
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from paroed.errors import InputError

_PADDING = " \t\n\0\x1a\ufeff\u00a0\u200b\u202f\u3000"
_COMMENT = re.compile(r"(?:#+|%+)(?:\s+|$)|```.*")
# Text that a spreadsheet would run as a formula is written with an apostrophe in front.
_ESCAPED_FORMULA = re.compile(r"' *[-=+@＝＋－＠]")


class Row(NamedTuple):
    """The trimmed cells of a row, and the line that it starts on, counted from 1."""

    line: int
    cells: list[str]

    @property
    def is_comment(self) -> bool:
        """Whether the row starts with a comment's mark."""
        return is_comment(self.cells[0])

    @property
    def uncommented(self) -> "Row":
        """The row without its comment mark. NumPy writes headers as comments."""
        first = _COMMENT.sub("", self.cells[0], count=1) if self.is_comment else self.cells[0]
        alone = self.is_comment and not first and len(self.cells) > 1
        return Row(self.line, [*([] if alone else [first]), *self.cells[1:]])


def is_comment(text: str) -> bool:
    """Tell whether a line or a first cell starts with a comment's mark."""
    return bool(_COMMENT.match(text))


class SplitLines(NamedTuple):
    """Rows as one flat list of untrimmed `cells`, with the first line and the width of each row."""

    lines: Sequence[int]
    widths: list[int]
    cells: list[str]

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """Yield the line and the cells of each row."""
        ends = itertools.accumulate(self.widths)
        for line, width, end in zip(self.lines, self.widths, ends, strict=False):
            yield line, self.cells[end - width : end]


def split_lines(name: str, text: str, first_line: int, delimiter: str) -> SplitLines:
    """Split `text` into rows of cells. A space as `delimiter` means any run of spaces and tabs."""
    text = unicodedata.normalize("NFC", text)
    lines: Iterable[str] = io.StringIO(text)
    if delimiter == " ":
        lines = map(str.rstrip, io.StringIO(text.replace("\t", " ")))
    # Strict, or a quote that is never closed would swallow the rows below it.
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    starts, widths, cells = [first_line], [], []
    try:
        for row in reader:
            cells += row
            widths.append(len(row))
            starts.append(first_line + reader.line_num)
    except csv.Error as error:
        raise InputError(
            f"{name}, line {starts[-1]}: a quotation mark is astray, or a cell is too long "
            f"({error})"
        ) from None
    return SplitLines(starts[:-1], widths, cells)


def trimmed(cells: list[str]) -> list[str]:
    """Return cells without their padding, or the apostrophe that a spreadsheet puts on text."""
    text = "".join(cells)
    if _ESCAPED_FORMULA.search(text):
        cells = [cell[1:] if _ESCAPED_FORMULA.match(cell) else cell for cell in cells]
    if any(map(text.__contains__, _PADDING)):
        cells = [cell.strip(_PADDING) for cell in cells]
    return cells


def split_rows(name: str, text: str, first_line: int, delimiter: str) -> Iterator[Row]:
    """Yield the rows of `text`, trimmed. An empty line has one empty cell."""
    for line, cells in split_lines(name, text, first_line, delimiter).rows():
        yield Row(line, trimmed(cells) if cells else [""])


def tabbed(rows: Iterable[Sequence[str]]) -> str:
    """Write rows as lines of cells between tabs."""
    text = io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(rows)
    return text.getvalue()
