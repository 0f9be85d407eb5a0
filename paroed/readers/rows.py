"""From text to rows of cells."""

import csv
import io
import itertools
import re
import unicodedata
from collections.abc import Iterator
from typing import Any, NamedTuple

from paroed.errors import InputError

_PADDING = " \t\n\0\x1a\ufeff\u00a0\u200b\u202f\u3000"
_COMMENT = re.compile(r"(?:#+|%+)(?:\s+|$)|```.*")
_MAYBE_COMMENT = re.compile(r"^[^\w\n]{0,40}[#%`]", re.MULTILINE)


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
    reader, line = _reader(text, delimiter), first_line
    try:
        for cells in reader:
            yield Row(line, [cell.strip(_PADDING) for cell in cells] or [""])
            line = first_line + reader.line_num
    except csv.Error as error:
        raise InputError(
            f"{name}, line {line}: a quotation mark is astray, or a cell is too long ({error})"
        ) from None


def is_plain(text: str, delimiter: str) -> bool:
    """Tell whether `text` is free of comments and of stray quotation marks."""
    if any(mark in text for mark in "#%`") and _MAYBE_COMMENT.search(text):
        return False
    try:
        return '"' not in text or all(_reader(text, delimiter))
    except csv.Error:
        return False


def with_nan(text: str, delimiter: str) -> str:
    """Spell the empty and NA cells of `text` as NumPy reads them, unless a whole row is empty."""
    marked = "\n" + text.removesuffix("\n") + "\n"
    if delimiter == " " or re.search(f'\n[{re.escape(delimiter)} \t"]*\n', marked):
        return text
    # The last pair comes twice, since neighbouring gaps share a delimiter.
    edges = [("\n", delimiter), (delimiter, "\n"), *[(delimiter, delimiter)] * 2]
    for (before, after), gap in itertools.product(edges, ("", "NA")):
        marked = marked.replace(f"{before}{gap}{after}", f"{before}nan{after}")
    return marked[1:]


def plain_column(text: str, delimiter: str, column: int) -> list[str]:
    """Return one column of text in which every line is a whole row."""
    return [cells[column].strip(_PADDING) for cells in _reader(text, delimiter)]


def _reader(text: str, delimiter: str) -> Any:
    lines: Any = io.StringIO(text if text.isascii() else unicodedata.normalize("NFC", text))
    if delimiter == " ":
        lines = (line.replace("\t", " ").rstrip() for line in lines)
    # Strict, or a quote that is never closed would swallow the rows below it.
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
