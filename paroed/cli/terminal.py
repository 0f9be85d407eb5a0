"""Text for people. Standard output is for answers, and standard error for all else."""

import json
import sys
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from typing import Any

from paroed.notes import collect_notes

INTERRUPTED = 3
"""The exit status of a run that was stopped, or whose result is not certified."""

_REORDERING = frozenset("\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069\u2028\u2029")


def inert(text: str, keep: str = "") -> str:
    """Spell out the characters, but for those in `keep`, that a terminal would act on."""
    return "".join(
        ascii(c)[1:-1]
        if c not in keep and (unicodedata.category(c) == "Cc" or c in _REORDERING)
        else c
        for c in text
    )


def fail(message: str) -> None:
    """Print an error."""
    print(f"error: {inert(message, keep=chr(10))}", file=sys.stderr, flush=True)


def warn(messages: Iterable[str]) -> None:
    """Print warnings, one a line."""
    for message in messages:
        print(f"warning: {inert(message)}", file=sys.stderr, flush=True)


def answer(content: dict[str, Any] | Sequence[str]) -> None:
    """Print a command's answer: data as JSON, or lines of text."""
    is_data = isinstance(content, dict)
    print(json.dumps(content, indent=2) if is_data else "\n".join(map(inert, content)), flush=True)


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """Return the lines of an indented table."""
    rows = [[inert(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [f"  {'  '.join(map(str.ljust, row, widths))}".rstrip() for row in rows]


@contextmanager
def working() -> Iterator[list[str]]:
    """Collect the readers' notes, and keep what users' functions print off standard output."""
    with collect_notes() as notes, redirect_stdout(sys.stderr):
        yield notes
