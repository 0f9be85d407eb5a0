"""Atomic writing of files, and CSV that spreadsheets cannot mistake for formulas."""

import csv
import io
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

_FORMULA_START = ("=", "+", "-", "@", "\t", "\r", "\n", "＝", "＋", "－", "＠")
_PLAIN_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")


def csv_bytes(rows: Iterable[Iterable[Any]]) -> bytes:
    """Return `rows` as UTF-8 CSV. None is an empty cell, and floats keep every digit.

    Text that a spreadsheet would run as a formula gets a leading apostrophe.
    """
    text = io.StringIO()
    csv.writer(text).writerows([_escape_formula(cell) for cell in row] for row in rows)
    return text.getvalue().encode("utf-8", "replace")


def without_apostrophe(cell: str) -> str:
    """Remove the apostrophe that `csv_bytes` put before a cell, if it did."""
    return cell[1:] if _escape_formula(cell[1:]) == cell != "" else cell


def _escape_formula(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if isinstance(cell, str):
        risky = cell.lstrip(" ").startswith(_FORMULA_START)
        return f"'{cell}" if risky and not _PLAIN_NUMBER.fullmatch(cell) else cell
    return cell


def write_atomic(path: str | os.PathLike[str], content: bytes | str) -> None:
    """Replace the file at `path` in one step: a crash leaves the old content or the new."""
    with replacing(Path(path)) as draft:
        draft.write_bytes(content.encode() if isinstance(content, str) else content)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a hidden path to write, which takes the place of `path` if the body succeeds."""
    draft = path.with_name(f".{path.name}.{os.urandom(4).hex()}.tmp")
    try:
        yield draft
        flush(draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def flush(path: Path) -> None:
    """Wait until the file is on disk. A network file system may report a full disk only then."""
    with path.open("r+b") as file:
        os.fsync(file.fileno())
