"""From text to rows of cells."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

from paroed.errors import InputError

_PADDING = " \t\n\0\x1a\ufeff\u00a0\u200b\u202f\u3000"
_COMMENT = re.compile(r"(?:#+|%+|!|//)(?:\s+|$)|```")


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
    """Yield the rows of `text`, but no empty lines. A space as `delimiter` means any run."""
    if delimiter == " ":
        text = re.sub(r"[ \t]+$", "", text.replace("\t", " "), flags=re.MULTILINE)
    if not text.isascii():
        text = unicodedata.normalize("NFC", text)
    # Strict, or a quote that is never closed would swallow the rows below it.
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    line = first_line
    try:
        for cells in reader:
            cells = [cell.strip(_PADDING) for cell in cells]
            if len(cells) > 1 or any(cells):
                yield Row(line, cells)
            line = first_line + reader.line_num
    except csv.Error as error:
        raise InputError(
            f"{name}, line {line}: a quotation mark is astray, or a cell is too long ({error})"
        ) from None
