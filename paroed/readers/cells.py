"""How numbers are spelled in the cells of a table."""

import functools
import itertools
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable

import numpy as np

MISSING = frozenset(
    {"", "nan", "-nan", "+nan", "na", "n/a", "n.a.", "#n/a", "<na>", "nat", "null", "none"}
    | {"missing", "nodata", "no data", "#div/0!", "#value!", "#num!", "#nv"}
    | {"-", "--", "---", "–", "—", "?", ".", "..", "...", *("*" * count for count in range(1, 13))}
)
"""Cells that hold no value, in lower case."""

MISSING_MARKS = frozenset({"M", "MM", "NR"})
"""Weather services' marks for a gap. They could also be titles, and in lower case units."""

TYPED = "\u2063"
"""An invisible mark after a workbook's number, whose point is then always a decimal point."""

_CURRENCY = re.compile(r"[A-Z]{0,2}\$|[€£¥₹₩]|(?<=[\d ])(?:EUR|USD|GBP|CHF|CAD|AUD|JPY)$")
_MAX_VOTES = 5000
_GAPS = " '’"  # between thousands; no-break spaces have become plain ones by then
_PLAIN = str.maketrans({"−": "-", "–": "-", "d": "e", "D": "e"})
_SIMPLE = re.compile(r"-?[0-9]+\.?[0-9]*").fullmatch
_BARE_EXPONENT = re.compile(r"([+-]?[0-9]?\.[0-9]+)([+-][0-9]{3})").fullmatch  # Fortran's 1.0-100
_TWO_PARTS = re.compile(r"\(?[-+]?[\d.]+(e[-+]?\d+)? ?\+?[-+] ?[\d.]*(e[-+]?\d+)?[ij]\)?").fullmatch
_DATE = re.compile(
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d{4}-\d\d$|\d\d?[-/.]\d\d?[-/.]\d{2,4}|\d\d?:\d\d|\d{4}年"
    r"|\d\d?\.?[- ][^\W\d]{3,}\.?,?[- ]\d{2,4}|[^\W\d]{3,}\.? \d\d?,? \d{4}"
    r"|\d{8}[T_ ]\d\d|\d{4}[-/ ]?[QWM]\d|Q\d[- ]\d{4}|\d\d?/\d{4}$|\d+ days? \d\d:"
    r"|(?i:(\d\d?[-. ]*)(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\d*$"
    r"|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(uary|ruary|ch|il|e|y|ust|tember|ober|ember)?"
    r"[-. ]+\d{1,4}$)"
)


def _spelling(decimal: str, marks: str) -> re.Pattern[str]:
    point = re.escape(decimal)
    grouped = rf"[1-9]\d{{0,2}}(?:[{marks}]\d{{3}})+"
    bare = r"|\d+\." if decimal == "." else ""  # "3." is a number, but "3," ends a cell
    digits = rf"(?:\d+|{grouped})(?:{point}\d+)?|{point}\d+{bare}"
    return re.compile(rf"[+-]?(?:(?:{digits})(?:e[+-]?\d+)?|inf|infinity)", re.I | re.A)


_SPELLINGS = {  # by decimal mark; where none is known, "1,234" could be either and is refused
    None: (_spelling(".", _GAPS), str.maketrans("", "", _GAPS)),
    ".": (_spelling(".", f",{_GAPS}"), str.maketrans("", "", f",{_GAPS}")),
    ",": (_spelling(",", f".{_GAPS}"), str.maketrans(",", ".", f".{_GAPS}")),
}


def number(cell: str, decimal: str | None) -> float | None:
    """Return the value of a trimmed cell: NaN if it is missing, None if it is not a number."""
    if decimal != "," and _SIMPLE(cell):
        return float(cell)
    if cell.endswith(TYPED):
        return number(untyped(cell), ".")
    if (sign := currency(cell)) and re.search(r"\d", cell):
        before, _, after = (part.strip() for part in cell.partition(sign))
        return number(before + after, decimal) if before in ("", "-") or not after else None
    if not cell.isascii():
        # Full-width digits and no-break spaces, but not superscripts: 10² is not 102.
        plain = functools.partial(unicodedata.normalize, "NFKC")
        cell = "".join(
            str(int(c)) if c.isdecimal() else c if c.isdigit() else plain(c) for c in cell
        )
    pattern, to_python = _SPELLINGS[decimal]
    if pattern.fullmatch(spelled := cell.translate(_PLAIN)):
        return float(spelled.translate(to_python))
    if parts := _BARE_EXPONENT(cell):
        return float("e".join(parts.groups()))
    return math.nan if is_gap(cell) else None


def complex_number(cell: str, decimal: str | None) -> complex | None:
    """Like `number`, but also read 1+2i, (1+2j) and 2i."""
    if (real := number(cell, decimal)) is not None or not re.search(r"[-+\d][ij]\)?$", cell):
        return real
    try:
        return complex(re.sub(r"\+?-", "-", cell.replace(" ", "").replace("i", "j")))
    except ValueError:
        return None


def numbers(
    cells: list[str], decimal: str | None, other: Callable[[int], float | complex]
) -> np.ndarray:
    """Return the values of many trimmed cells. `other(at)` reads one that is spelled unusually.

    Python reads the usual spellings, on which it agrees with `number`.
    """
    spelled = cells
    if decimal == "," or "_" in "".join(cells):
        table = str.maketrans("_.,", "??.") if decimal == "," else str.maketrans("_", "?")
        spelled = re.sub(r",(?!\d)", "?", "\0".join(cells)).translate(table).split("\0")
    rest = iter(spelled if len(spelled) == len(cells) else ["?"] * len(cells))
    values: list[float | complex] = []
    while len(values) < len(cells):
        try:
            values.extend(map(float, rest))  # keeps what it had read when it meets an error
        except ValueError:
            values.append(other(len(values)))
    return np.array(values)


def currency(cell: str) -> str | None:
    """Return the sign of a currency in a cell, if it has one."""
    return sign[0] if (sign := _CURRENCY.search(cell)) else None


def limit_of(cell: str) -> str | None:
    """Return the detection limit of a non-detect: "3" for "<3"."""
    return cell.lstrip("<≤= ") if cell.startswith(("<", "≤")) else None


def untyped(cell: str) -> str:
    """Return a cell without the mark `TYPED`."""
    return cell.removesuffix(TYPED)


@functools.lru_cache(1 << 15)  # finding a dialect asks of each cell several times
def is_number(cell: str) -> bool:
    """Tell whether a trimmed cell is a number with either decimal mark, or below one."""
    if _SIMPLE(cell):
        return True
    cell = limit_of(cell) or cell
    real = not is_gap(cell) and any(number(cell, mark) is not None for mark in ".,")
    return real or bool(_TWO_PARTS(cell))


def is_missing(cell: str) -> bool:
    """Tell whether a trimmed cell holds no value."""
    return cell.lower() in MISSING


def is_gap(cell: str) -> bool:
    """Tell whether a trimmed cell that stands among numbers holds no value."""
    return cell in MISSING_MARKS or cell.lower() in MISSING


def is_date(cell: str) -> bool:
    """Tell whether a trimmed cell begins with a date or a time of day."""
    return bool(_DATE.match(cell))


def decimal_mark(cells: Iterable[str]) -> str | None:
    """Return the decimal mark that most cells prove, or None if none proves any."""
    votes = Counter(
        marks[0]
        for cell in itertools.islice((c for c in cells if "." in c or "," in c), _MAX_VOTES)
        if len(marks := [mark for mark in ".," if number(limit_of(cell) or cell, mark) is not None])
        == 1
    )
    return max(".,", key=votes.__getitem__) if votes else None
