"""Format users' text and numbers for plain-text output."""

import json
import math
import unicodedata
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any

_REORDERING = frozenset("\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069\u2028\u2029")
"""The Unicode characters that change the direction of text, or break a line."""


def inert(text: str, keep: str = "") -> str:
    """Escape the control characters that a terminal would act on, except those in `keep`."""
    return "".join(
        ascii(c)[1:-1]
        if c not in keep and (unicodedata.category(c) == "Cc" or c in _REORDERING)
        else c
        for c in text
    )


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """Return the lines of an indented table."""
    rows = [[inert(cell) for cell in row] for row in rows]
    widths = [max(map(width, column)) for column in zip(*rows, strict=True)]
    padded = (
        (cell + " " * (room - width(cell)) for cell, room in zip(row, widths, strict=True))
        for row in rows
    )
    return [f"  {'  '.join(cells)}".rstrip() for cells in padded]


def cell_text(value: Any, digits: int = 6) -> str:
    """Format a table's cell. A float gets `digits` significant digits, and None a dash."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, Real) and not isinstance(value, Integral):
        return "–" if math.isnan(value) else f"{value:.{digits}g}".replace("inf", "∞")
    if isinstance(value, list | dict):
        return json.dumps(value, ensure_ascii=False, default=str)
    return "–" if value is None else str(value)


def settings_text(values: Mapping[str, Any]) -> str:
    """Write some keys with their values in one line."""
    return ", ".join(f"{key} = {cell_text(value)}" for key, value in values.items())


def percent(share: float) -> str:
    """Format a share as a percentage of four digits, or more if it would round to 100%."""
    digits = 4 if share >= 1 else min(max(4, 2 - math.floor(math.log10(1 - share))), 12)
    return f"{100 * share:.{digits}g}%"


def at_least(share: float) -> str:
    """Format a guaranteed share as a percentage, rounded down."""
    return f"{math.floor(1e4 * min(share, 1.0)) / 100:g}%"


def counted(number: float, noun: str) -> str:
    """Write "1 sensor" or "2,000 sensors"."""
    ending = "" if number == 1 else "s"
    return f"{number:,.10g} {noun}{ending}"


def width(text: str) -> int:
    """Count the columns of a terminal that `text` takes."""
    spacing = (letter for letter in text if not unicodedata.combining(letter))
    return sum(1 + (unicodedata.east_asian_width(letter) in "WF") for letter in spacing)
