"""Reading Matrix Market files.

SciPy silently ends a number at its first unexpected character, so every line is checked first.
"""

import io
import re

import numpy as np

from paroed.errors import InputError
from paroed.readers.source import Source
from paroed.readers.variable import Variable, dense_if_small

_WHOLE = rb"[+-]?\d++"
_REAL = rb"[+-]?(?:(?:\d++\.?+\d*+|\.\d++)(?:e[+-]?\d++)?+|inf(?:inity)?|nan)"
_VALUES = {"pattern": [], "complex": [_REAL, _REAL], "integer": [_WHOLE + rb"(?:\.0*+)?"]}
_HEADER = re.compile(rb"(?:[ \t]*+(?:%.*+)?\n)*+.*+\n")
_FORTRAN_EXPONENT = re.compile(rb"(?i)(?<=[\d.])(?:[dq](?=[+-]?\d)|(?=[+-]\d{3}\b))")


def open_matrix_market(source: Source) -> Variable:
    """Read a matrix in Matrix Market's format, dense or sparse."""
    from scipy.io import mminfo, mmread

    source.require(5.0 * source.size())
    with source.open() as file:  # SciPy would use an open file after its closing, and abort
        content = file.read().removeprefix(b"\xef\xbb\xbf").rstrip(b"\x1a")
    content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n") + b"\n"
    _, _, entries, layout, field, _ = mminfo(io.BytesIO(content))
    source.require(48.0 * entries)
    indices = [_WHOLE, _WHOLE] if layout == "coordinate" else []
    parts = indices + _VALUES.get(field, [_REAL])
    lines = re.compile(rb"(?i)(?:[ \t]*+(?:%s[ \t]*+)?\n)*+" % rb"[ \t]++".join(parts))
    start = _end(_HEADER, content, 0)
    if _end(lines, content, start) < len(content):
        content = content[:start] + _FORTRAN_EXPONENT.sub(b"e", content[start:])
        if (odd := _end(lines, content, start)) < len(content):
            line = content[odd : content.index(b"\n", odd)].decode(errors="replace").strip()
            number, wanted = content.count(b"\n", 0, odd) + 1, f"{len(parts)} plain number"
            if len(parts) > 1:
                wanted += "s"
            raise InputError(
                f"{source.name}, line {number} is {line!r:.60}, but its header ({layout} {field}) "
                f"calls for {wanted}, with a point as the decimal mark"
            )
    # SciPy rejects a plus sign before a positive number.
    content = content[:start] + content[start:].replace(b"+", b"")
    matrix = mmread(io.BytesIO(content))
    source.found("data", f"a {field} matrix of {matrix.shape[0]} by {matrix.shape[1]}", "declared")
    return Variable(matrix if isinstance(matrix, np.ndarray) else dense_if_small(source, matrix))


def _end(pattern: re.Pattern[bytes], content: bytes, start: int) -> int:
    """Return where a match of `pattern` at `start` ends, or `start` if there is none."""
    match = pattern.match(content, start)
    return match.end() if match else start
