"""Units in the titles of columns, and the factors that convert between them."""

import math
import re
from collections.abc import Sequence

from paroed.readers import words

# The size in metres of each unit of length, keyed by its spellings.
_METRES = {
    "m meter meters metre metres": 1.0,
    "km kilometer kilometers kilometre kilometres": 1e3,
    "cm": 1e-2,
    "mm": 1e-3,
    "um µm μm": 1e-6,
    "ft foot feet": 0.3048,
    "ftus usft": 1200 / 3937,
    "in inch inches": 0.0254,
    "yd": 0.9144,
    "mi mile miles": 1609.344,
}
# The size in degrees of each unit of angle, keyed by its spellings.
_DEGREES = {"° deg degree degrees": 1.0, "rad radian radians": 180 / math.pi}
_SIZES = {
    unit: (dimension, size)
    for dimension, sizes in (("length", _METRES), ("angle", _DEGREES))
    for units, size in sizes.items()
    for unit in units.split()
}


def unit_of(title: str) -> str | None:
    """Return the unit in brackets at the end of a title, or after a coordinate's name."""
    if bracketed := re.search(r"(?<=.)[(\[]\s*([^()\[\]]+?)\s*[)\]]$", title):
        unit = bracketed[1]
        return unit if unit in _SIZES or words.is_unit(unit) else None
    last = re.split(r"[ _./,]", title)[-1].lower()
    return last if last in _SIZES and words.axis_of(title) else None


def factor(unit: str | None, target: str | None) -> float | None:
    """Return the factor from `unit` to `target`, or None unless both are lengths or both angles."""
    ours, theirs = _SIZES.get(unit or ""), _SIZES.get(target or "")
    return ours[1] / theirs[1] if ours and theirs and ours[0] == theirs[0] else None


def retitled(title: str, unit: str | None) -> str:
    """Return the title of a column whose values have been converted to this `unit`."""
    if not (old := unit_of(title)) or factor(old, unit) in (None, 1.0):
        return title
    at = title.lower().rindex(old.lower())
    return f"{title[:at]}{unit}{title[at + len(old) :]}"


def spoken(units: Sequence[str | None]) -> str | None:
    """Join up to four distinct units for a message, or return None if there are none."""
    return " and ".join(list(dict.fromkeys(filter(None, units)))[:4]) or None
