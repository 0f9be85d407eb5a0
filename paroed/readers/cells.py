"""Parsing the cells of a table: numbers in their many spellings, gaps and dates."""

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
"""Weather services' marks for a gap. Case matters, since "m" and "mm" are units."""

NUMERIC_CELL_MARK = "\u2063"
"""An invisible suffix on a cell that a workbook stores as a number, always with a decimal point."""

_CURRENCY = re.compile(r"[A-Z]{0,2}\$|[€£¥₹₩]|(?<=[\d ])(?:EUR|USD|GBP|CHF|CAD|AUD|JPY)$")
_MAX_VOTES = 5000  # cells that are inspected to find the decimal mark
_THOUSANDS_MARKS = " '’"  # no-break spaces are normalised to plain ones before these apply
# Typographic minus signs, and Fortran's exponent letter D.
_TO_PYTHON_SIGNS = str.maketrans({"−": "-", "–": "-", "d": "e", "D": "e"})
_SIMPLE = re.compile(r"-?[0-9]+\.?[0-9]*").fullmatch
_BARE_EXPONENT = re.compile(r"([+-]?[0-9]?\.[0-9]+)([+-][0-9]{3})").fullmatch  # Fortran's 1.0-100
_COMPLEX = re.compile(r"\(?[-+]?[\d.]+(e[-+]?\d+)? ?\+?[-+] ?[\d.]*(e[-+]?\d+)?[ij]\)?").fullmatch
_DATE = re.compile(
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d{4}-\d\d$|\d\d?[-/.]\d\d?[-/.]\d{2,4}|\d\d?:\d\d|\d{4}年"
    r"|\d\d?\.?[- ][^\W\d]{3,}\.?,?[- ]\d{2,4}|[^\W\d]{3,}\.? \d\d?,? \d{4}"
    r"|\d{8}[T_ ]\d\d|\d{4}[-/ ]?[QWM]\d|Q\d[- ]\d{4}|\d\d?/\d{4}$|\d+ days? \d\d:"
    r"|(?i:(\d\d?[-. ]*)(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\d*$"
    r"|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(uary|ruary|ch|il|e|y|ust|tember|ober|ember)?"
    r"[-. ]+\d{1,4}$)"
)


def _number_pattern(decimal: str, marks: str) -> re.Pattern[str]:
    """Return the pattern of a number with this `decimal` mark and `marks` between thousands."""
    point = re.escape(decimal)
    grouped = rf"[1-9]\d{{0,2}}(?:[{marks}]\d{{3}})+"
    bare = r"|\d+\." if decimal == "." else ""  # "3." is a number, but "3," ends a cell
    digits = rf"(?:\d+|{grouped})(?:{point}\d+)?|{point}\d+{bare}"
    return re.compile(rf"[+-]?(?:(?:{digits})(?:e[+-]?\d+)?|inf|infinity)", re.I | re.A)


_SPELLINGS = {  # by decimal mark; where none is known, "1,234" could be either and is refused
    None: (_number_pattern(".", _THOUSANDS_MARKS), str.maketrans("", "", _THOUSANDS_MARKS)),
    ".": (
        _number_pattern(".", f",{_THOUSANDS_MARKS}"),
        str.maketrans("", "", f",{_THOUSANDS_MARKS}"),
    ),
    ",": (
        _number_pattern(",", f".{_THOUSANDS_MARKS}"),
        str.maketrans(",", ".", f".{_THOUSANDS_MARKS}"),
    ),
}


def number(cell: str, decimal: str | None) -> float | None:
    """Return the value of a trimmed cell: NaN if it is missing, None if it is not a number."""
    if decimal != "," and _SIMPLE(cell):
        return float(cell)
    if cell.endswith(NUMERIC_CELL_MARK):
        return number(without_numeric_mark(cell), ".")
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
    if pattern.fullmatch(spelled := cell.translate(_TO_PYTHON_SIGNS)):
        return float(spelled.translate(to_python))
    if parts := _BARE_EXPONENT(cell):
        return float("e".join(parts.groups()))
    return math.nan if is_gap(cell) else None


def complex_number(cell: str, decimal: str | None) -> complex | None:
    """Return the value of a cell that may be complex, such as 1+2i, (1+2j) or 2i, or else None."""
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

    Python's `float` parses the usual spellings quickly. Cells that it would read differently from
    `number`, such as 1_000, are first made invalid, so that they go to `other`.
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


def without_numeric_mark(cell: str) -> str:
    """Return a cell without the mark `NUMERIC_CELL_MARK`."""
    return cell.removesuffix(NUMERIC_CELL_MARK)


@functools.lru_cache(1 << 15)  # finding a dialect tests each cell several times
def is_number(cell: str) -> bool:
    """Tell whether a trimmed cell is a number with either decimal mark, or a limit such as <3."""
    if _SIMPLE(cell):
        return True
    cell = limit_of(cell) or cell
    real = not is_gap(cell) and any(number(cell, mark) is not None for mark in ".,")
    return real or bool(_COMPLEX(cell))


def is_missing(cell: str) -> bool:
    """Tell whether a trimmed cell holds no value."""
    return cell.lower() in MISSING


def is_gap(cell: str) -> bool:
    """Tell whether a trimmed cell among numbers is missing or one of the `MISSING_MARKS`."""
    return cell in MISSING_MARKS or cell.lower() in MISSING


def is_date(cell: str) -> bool:
    """Tell whether a trimmed cell begins with a date or a time of day."""
    return bool(_DATE.match(cell))


def decimal_mark(cells: Iterable[str]) -> str | None:
    """Return the decimal mark of most cells that can be read in only one way, or else None."""
    votes = Counter(
        marks[0]
        for cell in itertools.islice((c for c in cells if "." in c or "," in c), _MAX_VOTES)
        if len(marks := [mark for mark in ".," if number(limit_of(cell) or cell, mark) is not None])
        == 1
    )
    return max(".,", key=votes.__getitem__) if votes else None
