"""Print to the terminal. Answers go to standard output, and all else to standard error."""

import json
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from typing import Any

from paroed.notes import collect_notes
from paroed.present.text import aligned, inert

__all__ = ["INTERRUPTED", "aligned", "answer", "fail", "inert", "warn", "working"]

INTERRUPTED = 3
"""The exit status of a run that was stopped, or whose result is not certified."""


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


@contextmanager
def working() -> Iterator[list[str]]:
    """Collect the readers' notes, and keep what users' functions print off standard output."""
    with collect_notes() as notes, redirect_stdout(sys.stderr):
        yield notes
