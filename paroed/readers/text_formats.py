"""Rewriting GeoEAS, RDB, OpenFOAM probes and fixed-width text as tab-separated tables.

Each line stays where it was, so messages and `skip_lines` count the lines of the user's file.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from paroed.errors import InputError
from paroed.readers.cells import is_date, is_gap, is_number
from paroed.readers.dialect import splits_at_spaces
from paroed.readers.rows import is_comment, split_rows, tabbed
from paroed.readers.source import Source

FIXED_WIDTH = "fixed width"

_RDB_WIDTHS = re.compile(r"(?i)\d*[sdnm](\t\d*[sdnm])+\s*")
_RDB_SERIES = re.compile(r"^\d+_(?=\d{5})")  # a site's own number for a series of a parameter
_RULE = re.compile(r"[-=_+ ]*")
_WORD = re.compile(r"\S+")
_BYTES_PER_CHARACTER = 8.0  # the text, its lines and the rewritten text are in memory at once

Lines = Sequence[str]
Rewrite = Callable[[Source, Lines], Iterator[list[str]]]


class Rewritten(NamedTuple):
    """The name of a `format`, and a `source` that stands for the file in it."""

    format: str
    source: Source


def rewritten(
    source: Source, sample: str, whole: Callable[[], str], listing: bool
) -> Rewritten | None:
    """Rewrite a file that begins with `sample`, if it is in one of these formats."""

    def lines_of(text: str) -> Lines:
        skipped = set(source.skip_lines or ())
        return ["" if at in skipped else line for at, line in enumerate(text.split("\n"), 1)]

    rewrite: Rewrite
    head, header = lines_of(sample), source.header
    if source.delimiter == "fixed":
        name, rewrite = FIXED_WIDTH, _rewrite_fixed_width
    elif header is not False and (declared := _declared_format(head)):
        (name, rewrite), header = declared, True
    elif source.delimiter is None and not listing and _is_fixed_width(source, head):
        name, rewrite = FIXED_WIDTH, _rewrite_fixed_width
    else:
        return None
    source.require(_BYTES_PER_CHARACTER * source.size())
    content = tabbed(rewrite(source, lines_of(whole()))).encode()
    return Rewritten(
        name, replace(source, content=content, encoding="utf-8", delimiter="\t", header=header)
    )


def _declared_format(lines: Lines) -> tuple[str, Rewrite] | None:
    """Return the name and the rewriter of the format that the first lines show, if any."""
    table = [line for line in lines if line.strip() and not line.startswith("#")]
    if len(table) > 1 and _RDB_WIDTHS.fullmatch(table[1]) and re.search(r"\d", table[1]):
        return "USGS RDB", _rewrite_rdb
    if re.match(r"# Probe \d+ \(", lines[0]):
        return "OpenFOAM probes", _rewrite_probes
    return ("GeoEAS", _rewrite_geoeas) if _geoeas_names(lines) else None


def _split_at_spaces(source: Source, lines: Lines, start: int) -> Iterator[list[str]]:
    rows = split_rows(source.name, "\n".join(lines[start:]), start + 1, " ")
    return (row.cells if any(row.cells) else [] for row in rows)


def _geoeas_names(lines: Lines) -> list[str]:
    """Return the column names of a GeoEAS or GSLIB file, or [] for any other file.

    Such a file has a title, the number of columns, and then one name per line.
    """
    count = re.fullmatch(r"\s*(\d{1,4})(\s+[-+.\de]+)*\s*", lines[1]) if len(lines) > 3 else None
    names = [" ".join(line.split()) for line in lines[2 : 2 + int(count[1])]] if count else []
    first = " ".join(lines[2 + len(names) :][:1]).split()
    worded = all(name and not is_gap(name) and not is_number(name.split()[0]) for name in names)
    return names if worded and len(first) == len(names) and all(map(is_number, first)) else []


def _rewrite_geoeas(source: Source, lines: Lines) -> Iterator[list[str]]:
    names = _geoeas_names(lines)
    yield from ([] for _ in range(1 + len(names)))
    yield names
    yield from _split_at_spaces(source, lines, 2 + len(names))


def _rewrite_probes(source: Source, lines: Lines) -> Iterator[list[str]]:
    """Rewrite OpenFOAM's probes, whose comments number the columns that follow the time."""
    start = next((at for at, line in enumerate(lines) if not line.startswith("#")), len(lines))
    if any("(" in line for line in lines[start : start + 1]):
        raise InputError(
            f"{source.name} holds probes of a vector or a tensor; only scalars are read"
        )
    yield from ([] for _ in range(start - 1))
    yield ["Time", *re.findall(r"# Probe (\d+) \(", "\n".join(lines[:start]))]
    yield from _split_at_spaces(source, lines, start)


def _rewrite_rdb(source: Source, lines: Lines) -> Iterator[list[str]]:
    """Rewrite RDB, in which each site may have its own header, under the union of the headers."""
    rows = list(split_rows(source.name, "\n".join(_blank_comments(lines)), 1, "\t"))
    columns: dict[tuple[str, int], int] = {}
    titles: list[str] = []
    places: dict[int, list[int]] = {}
    for at in (at for at, line in enumerate(lines[1:]) if _RDB_WIDTHS.fullmatch(line)):
        seen: Counter[str] = Counter()
        places[at] = []
        for title in rows[at].cells:
            seen[quantity := _RDB_SERIES.sub("", title)] += 1
            places[at].append(columns.setdefault((quantity, seen[quantity]), len(columns)))
            if len(titles) < len(columns):
                titles.append(title)
    current: list[int] = []
    for at, (_, cells) in enumerate(rows):
        if at in places or at - 1 in places or not any(cells):
            yield titles if at in places and not current else []
            current = places.get(at, current)
        else:
            placed = dict(zip(current, cells, strict=False))
            yield [*(placed.get(to, "") for to in range(len(titles))), *cells[len(current) :]]


def _blank_comments(lines: Lines) -> Iterator[str]:
    return ("" if line.startswith("#") else line for line in lines)


def _is_fixed_width(source: Source, lines: Lines) -> bool:
    """Tell whether columns are aligned but cannot be split at spaces.

    That is so if some cells are empty or contain spaces.
    """
    start, fields = _fields(lines)
    body = [line for line in lines[start:] if _has_number(line)]
    if len(fields) < 2 or len({len(line.split()) for line in body}) < 2:
        return False
    if not any("  " in line.strip() for line in body):  # without padding, a short row is a fault
        return False
    cells = [line[left:right] for line in body for left, right in fields]
    if any("\t" in line for line in body) or any(map(_runs_together, cells)):
        return False
    return splits_at_spaces(source, "\n".join(body))


def _runs_together(cell: str) -> bool:
    """Tell whether a field holds two values, which shows that the columns are not aligned."""
    values = [word for word in cell.split() if is_number(word) or is_gap(word) or is_date(word)]
    return len(values) == len(cell.split()) > 1 and any(map(is_number, values))


def _has_number(line: str) -> bool:
    return not is_comment(line.lstrip()) and any(map(is_number, line.split()))


def _spans(lines: Lines) -> list[tuple[int, int]]:
    """Return the runs of positions at which some line has a character other than a space."""
    used = np.zeros(max(map(len, lines), default=0) + 2, bool)
    for line in lines:
        used[1 : 1 + len(line)] |= np.frombuffer(line.encode("utf-32-le"), np.uint32) > ord(" ")
    return [(left, right) for left, right in np.flatnonzero(np.diff(used)).reshape(-1, 2).tolist()]


def _fields(lines: Lines) -> tuple[int, list[tuple[int, int]]]:
    """Return the first line of data, from 0, and the span of each field."""
    numbered = [at for at, line in enumerate(lines) if _has_number(line)]
    lower = [lines[at] for at in numbered[len(numbered) // 2 :][:300]]  # the upper may be titles
    numeric = [
        (left, right)
        for left, right in _spans(lower)
        if all(is_number(cell := line[left:right].strip()) or is_gap(cell) for line in lower)
    ]

    def words_over(line: str) -> list[str]:
        found = _WORD.finditer(line)
        return [w[0] for w in found if any(w.start() < b and a < w.end() for a, b in numeric)]

    def is_data(line: str) -> bool:
        over = words_over(line)
        return any(map(is_number, over)) and all(is_number(w) or is_gap(w) for w in over)

    def is_header(line: str) -> bool:
        over = [word for word in words_over(line) if not is_gap(word)]
        return len(over) >= len(numeric) and not _has_number(line) and not is_comment(line)

    # A title may have a number where the data do, but then the header lies below it.
    headers = [at for at in range(max(numbered[:3], default=0)) if is_header(lines[at])]
    below = [at for at in numbered[:300] if at > min(headers, default=-1)]
    start = next((at for at in below if is_data(lines[at])), len(lines))
    body = [lines[at] for at in numbered if at >= start]
    return start, _with_phrases_joined(body, _spans(body))


def _with_phrases_joined(lines: Lines, spans: list[tuple[int, int]]) -> list[tuple[int, int]]:
    """Join adjacent fields that are one text, such as names whose spaces happen to line up."""
    joined = spans[:1]
    for left, right in spans[1:]:
        before, end = joined[-1]
        worded = [line for line in lines if line[left:right].strip()]
        follows = left == end + 1 and len(worded) < len(lines)
        follows = follows and all(line[end - 1] != " " != line[left] for line in worded)
        ragged = follows and any(line[end - 1 : end].strip() == "" for line in lines)
        if ragged and not all(is_number(line[before:end].strip()) for line in worded):
            joined[-1] = before, right
        else:
            joined.append((left, right))
    return joined


def _rewrite_fixed_width(source: Source, lines: Lines) -> Iterator[list[str]]:
    """Cut lines between the fields. A word of the header goes to the field that is nearest."""
    start, fields = _fields(lines)
    worded = [at for at in range(start) if not _RULE.fullmatch(lines[at])]
    for at, line in enumerate(lines):
        if _RULE.fullmatch(line):
            yield []
        elif is_comment(line.lstrip()) or len(fields) < 2:
            yield [line.strip()]
        elif at >= start and _has_number(line):
            yield [line[left:right].strip() for left, right in fields]
        else:
            cells: list[list[str]] = [[] for _ in fields]
            for word in _WORD.finditer(line):
                overlaps = [min(word.end(), b) - max(word.start(), a) for a, b in fields]
                cells[int(np.argmax(overlaps))].append(word[0])
            heads = at in worded[-2:] and 2 * sum(map(bool, cells)) > len(fields)
            yield [" ".join(cell) for cell in cells] if heads or at >= start else [line.strip()]
