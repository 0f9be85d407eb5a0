"""PEST's matrices with their names: binary Jacobians (.jco, .jcb), and its text format."""

import re
import struct

import numpy as np

from paroed.errors import InputError
from paroed.readers.cells import number
from paroed.readers.source import Source
from paroed.readers.variable import Variable, check_length, dense_if_small, named_matrix

# Each binary layout is the dtype of an entry, and the lengths in characters of a parameter's and of
# an observation's name. The classic layout has negated sizes in its header, and numbers entries
# from 1 in column-major order. PEST++'s extended layout gives each entry's row and column, from 0.
_CLASSIC = (np.dtype([("place", "<i4"), ("value", "<f8")]), 12, 20)
_EXTENDED = (np.dtype([("row", "<i4"), ("column", "<i4"), ("value", "<f8")]), 200, 200)
_SIZES = re.compile(rb"\s*(\d+)[ \t]+(\d+)[ \t]+(-1|1|2)[ \t]*\r?\n")
_NAMES = re.compile(rb"(?im)^[ \t]*\* *(?:row and column|row|column) names\s*$")


def is_binary(source: Source, head: bytes) -> bool:
    """Recognise a Jacobian by its length, or by its name's ending if it is damaged."""
    if len(head) < 12 or 0 not in head:
        return False
    named = source.path.suffix.lower() in (".jco", ".jcb") and source.content is None
    return named or _binary_length(*struct.unpack("<3i", head[:12])) == source.size()


def is_text(source: Source, head: bytes) -> bool:
    """Recognise PEST's text format by its line of sizes, and the names that follow the numbers."""
    if not (sizes := _SIZES.match(head)):
        return False
    with source.open() as file:
        file.seek(max(source.size() - 204 * (int(sizes[1]) + int(sizes[2])) - 100, 0))
        return bool(_NAMES.search(file.read()))


def open_binary(source: Source) -> Variable:
    """Read a Jacobian: a row for each observation, and a column for each parameter."""
    from scipy.sparse import coo_array

    with source.open() as file:
        first, second, count = struct.unpack("<3i", file.read(12))
        if first * second <= 0 or count < 0:
            raise InputError(
                f"{source.name} is in PEST++'s dense format, in an old one of PEST's, or damaged; "
                "convert it with JCOTRANS or pyemu"
            )
        check_length(source, _binary_length(first, second, count))
        source.require(48.0 * count)
        entry, parameter, observation = _CLASSIC if first < 0 else _EXTENDED
        shape = abs(second), abs(first)
        entries = np.frombuffer(file.read(count * entry.itemsize), entry)
        columns = [_name(file.read(parameter)) for _ in range(shape[1])]
        rows = [_name(file.read(observation)) for _ in range(shape[0])]
    if first < 0:
        places = np.divmod(entries["place"].astype(np.int64) - 1, shape[0])[::-1]
    else:
        places = entries["row"], entries["column"]
    matrix = coo_array((entries["value"].copy(), places), shape)
    source.found("data", f"{shape[0]:,} named rows and {shape[1]:,} named columns", "declared")
    return named_matrix(dense_if_small(source, matrix), rows, columns)


def open_text(source: Source) -> Variable:
    """Read a matrix in PEST's text format, in which it also keeps covariances."""
    from scipy.sparse import diags_array

    source.require(12.0 * source.size())
    with source.open() as file:
        body, *lists = _NAMES.split(file.read())
    height, width, code, *cells = body.decode("latin-1").replace(",", " ").split()
    values = [number(cell, ".") for cell in cells]
    if None in values:
        raise InputError(f"{source.name} has {cells[values.index(None)]!r:.40} among its numbers")
    names = [[_name(line) for line in part.splitlines() if line.strip()] for part in lists]
    shape, diagonal = (int(height), int(width)), code == "-1"
    found = (len(values), len(names[0]), len(names[-1]))
    if found != (shape[0] * (1 if diagonal else shape[1]), *shape):
        raise InputError(
            f"{source.name} declares a PEST matrix of {height} by {width}, but has {found[0]} "
            f"numbers, and names for {found[1]} rows and {found[2]} columns"
        )
    source.found("data", f"{shape[0]:,} named rows and {shape[1]:,} named columns", "declared")
    numbers = np.array(values, float)
    matrix = dense_if_small(source, diags_array(numbers)) if diagonal else numbers.reshape(shape)
    return named_matrix(matrix, names[0], names[-1])


def _binary_length(first: int, second: int, count: int) -> int:
    """Return the bytes of a binary file whose header holds these three integers."""
    entry, parameter, observation = _CLASSIC if first < 0 else _EXTENDED
    return 12 + count * entry.itemsize + abs(first) * parameter + abs(second) * observation


def _name(raw: bytes) -> str:
    return raw.decode(errors="replace").strip(" \t\0")
