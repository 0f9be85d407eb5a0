"""PEST's uncertainty files (.unc): blocks of standard deviations, and of covariance matrices."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from paroed.errors import InputError
from paroed.readers import pest
from paroed.readers.cells import number
from paroed.readers.contents import named_beside
from paroed.readers.encoding import detect_encoding
from paroed.readers.source import Source, check_file
from paroed.readers.variable import Variable, dense_if_small, named_matrix

START = rb"(?i)(\xef\xbb\xbf)?(\s*#.*\n)*\s*START[ \t]+(STANDARD_DEV|COVARIANCE_MAT|PEST_CONTROL)"
"""How such a file begins."""

Lines = list[tuple[int, str, str]]
"""The number of each line of a block, its first word, and the rest."""

_MATRIX_KEYS = ("file", "variance_multiplier", "first_parameter", "last_parameter")


def open_uncertainty(source: Source) -> Variable:
    """Return what the key asks for: the covariance, the variances or the standard deviations."""
    from scipy.sparse import block_diag

    readers = {"STANDARD_DEVIATION": _deviations, "COVARIANCE_MATRIX": _covariance}
    names, blocks = [], []
    for kind, lines in _blocks(source):
        if kind not in readers:
            raise InputError(
                f"{source.name} has a {kind} block; only {' and '.join(readers)} are read"
            )
        own, block = readers[kind](source, lines)
        names += own
        blocks.append(block)
    seen: set[str] = set()
    for name in names:
        if name.lower() in seen:
            raise InputError(f"{source.name} gives the uncertainty of {name!r} twice")
        seen.add(name.lower())
    if not names:
        raise InputError(f"{source.name} lists no uncertainties")
    covariance = block_diag(blocks, "csr")
    table, _, wanted = source.key.rpartition(".")
    if wanted.endswith("covariance") or source.kind == "dense":
        source.found("data", f"the covariance of {len(names):,} quantities", "declared")
        return named_matrix(dense_if_small(source, covariance), names, names)
    if wanted not in ("variance", "standard_deviation") and source.kind != "values":
        raise InputError(f"{source.name} holds a covariance, which {source.key} cannot take")
    variances = covariance.diagonal()
    if covariance.count_nonzero() > np.count_nonzero(variances):
        key = {"prior": "prior.covariance", "noise": "noise.site_covariance"}.get(table)
        raise InputError(
            f"{source.name} has correlations, which {source.key} would lose; give it as "
            + (key or "a covariance")
        )
    roots = wanted == "standard_deviation"
    source.found("data", "standard deviations" + ("" if roots else ", squared"), "declared")
    labels = {"name": Variable(np.array(names, object), ("dim_0",), kind="U")}
    return Variable(np.sqrt(variances) if roots else variances, ("dim_0",), labels)


def _blocks(source: Source) -> Iterator[tuple[str, Lines]]:
    """Yield the kind and the lines of each block between START and END."""
    source.require(24.0 * source.size())
    with source.open() as file:
        content = file.read()
    plain = content.isascii() or source.content is not None
    encoding = source.encoding or ("utf-8" if plain else detect_encoding(source.path)[0])
    kind, lines = None, Lines()
    for at, line in enumerate(content.decode(encoding).lstrip("\ufeff").splitlines(), 1):
        first, rest, *_ = [
            *re.split(r"[\s,]+", re.sub(r"(^|\s)#.*", "", line).strip(), maxsplit=1),
            "",
        ]
        if first.upper() == "START" and kind is None:
            kind, lines = rest.upper(), []
        elif first.upper() == "END" and kind == rest.upper():
            yield kind, lines
            kind = None
        elif first and (kind is None or first.upper() in ("START", "END")):
            raise InputError(f"{source.name}, line {at}: {line.strip()!r:.60} is out of place")
        elif first and at not in (source.skip_lines or ()):
            lines.append((at, first, rest))
    if kind is not None:
        raise InputError(f"{source.name} is cut short: it lacks END {kind}")


def _deviations(source: Source, lines: Lines) -> tuple[list[str], Any]:
    """Return the names and the diagonal covariance of a STANDARD_DEVIATION block."""
    from scipy.sparse import diags_array

    scale = [
        _nonnegative_number(source, at, text)
        for at, key, text in lines
        if key.lower() == "std_multiplier"
    ]
    named = [line for line in lines if line[1].lower() != "std_multiplier"]
    deviations = math.prod(scale[-1:]) * np.array(
        [_nonnegative_number(source, at, text) for at, _, text in named]
    )
    return [name.strip("\"'") for _, name, _ in named], diags_array(deviations**2)


def _covariance(source: Source, lines: Lines) -> tuple[list[str], Any]:
    """Return the names and the scaled matrix in the file that a COVARIANCE_MATRIX block names."""
    keywords = {key.lower(): (at, text) for at, key, text in lines}
    for key in keywords.keys() - _MATRIX_KEYS[:2]:
        why = "is not read; name the rows in the matrix" if key in _MATRIX_KEYS else "is unknown"
        raise InputError(f"{source.name}, line {keywords[key][0]}: the keyword {key} {why}")
    if "file" not in keywords:
        raise InputError(f"{source.name} has a COVARIANCE_MATRIX block that names no file")
    inner = replace(source, path=named_beside(source.path, keywords["file"][1]), content=None)
    check_file(f"{source.key}: {source.name}", inner.path)
    with inner.open() as file:
        head = file.read(4096)
    if not pest.is_binary(inner, head) and not pest.is_text(inner, head):
        raise InputError(f"{inner.name}, which {source.name} names, is not a PEST matrix")
    matrix = (pest.open_binary if pest.is_binary(inner, head) else pest.open_text)(inner)
    rows, columns = (list(item.values) for item in matrix.coordinates.values())
    if [name.lower() for name in rows] != [name.lower() for name in columns]:
        raise InputError(f"{inner.name} is no covariance: its rows and columns have other names")
    scale = (
        _nonnegative_number(source, *keywords["variance_multiplier"])
        if "variance_multiplier" in keywords
        else 1
    )
    return rows, scale * matrix.values


def _nonnegative_number(source: Source, line: int, text: str) -> float:
    value = number(text, ".") if re.fullmatch(r"[^\s,]+", text) else None
    if value is None or not 0 <= value < math.inf:
        raise InputError(f"{source.name}, line {line}: {text!r:.40} is not a number of 0 or more")
    return value
