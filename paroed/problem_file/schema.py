"""Checks a whole document against the declared keys, and fills in its defaults."""

from collections.abc import Mapping
from typing import Any

from paroed import checks
from paroed.errors import InputError
from paroed.models.kinds import KINDS, ModelKind
from paroed.names import suggest
from paroed.problem import Solver
from paroed.problem_file.keys import (
    KEYS,
    NEEDS,
    OTHER_NAMES,
    TABLES,
    defaults_of,
    keys_of,
    required_of,
    rivals,
)
from paroed.readers.cells import is_number
from paroed.values import FILE_OPTIONS, TABLE, check_file_value

__all__ = ["FREE_TABLES", "KEYS", "Document", "check_file_value", "check_plain", "validated"]

Document = dict[str, Any]

FREE_TABLES = ("sweep", "slurm")
"""Tables that are checked by the sweep layer, and not here."""

_RAW_TABLES = ("scenarios", *FREE_TABLES)
"""Tables that `validated` passes on unchanged."""

MAX_NESTING = 16
"""The most levels of nested lists and tables, which keeps recursion within Python's limit."""


def validated(document: Mapping[str, Any]) -> Document:
    """Check a document's keys and values, and return it in order with its defaults filled in."""
    check_plain("the problem", document)
    given = _flatten(document)
    kind = _kind_of(given)
    specs = keys_of(kind)
    given = {key: specs.get(key, KEYS[key]).spelled(value) for key, value in given.items()}
    for key, value in given.items():
        _check_key(key, value, kind, given)
    defaults = defaults_of(kind, given, "chebyshev" in document)
    filled: Document = {}
    for key, default in defaults.items():
        value = given.get(key, None if given.keys() & rivals(key) else default)
        if value is not None:
            table, _, name = key.partition(".")
            filled.setdefault(table, {})[name] = value
    present = _flatten(filled)
    for wanted in required_of(kind, "model.unsaved" in present):
        if not present.keys() & wanted:
            raise InputError(f"{' or '.join(wanted)} is missing")
    if not present.keys() & {
        "design.budget",
        "design.fraction",
        "design.target",
        "design.target_error",
    }:
        raise InputError(
            "design.budget or design.fraction is missing; "
            "or give design.target or design.target_error"
        )
    _check_kernels(present, kind)
    Solver(**filled["solver"])
    return filled | {table: document[table] for table in _RAW_TABLES if table in document}


def _check_kernels(present: Mapping[str, Any], kind: ModelKind) -> None:
    fitted = any(key in present for key in (*kind.fitted_to, "model.unsaved"))
    if "prior.kernel" in present and "prior.length" not in present and not fitted:
        raise InputError("prior.kernel needs prior.length")
    if "noise.kernel" in present and not present.keys() & {
        "noise.variance",
        "noise.standard_deviation",
    }:
        raise InputError("noise.kernel needs noise.variance: only independent noise is fitted")
    for table in ("noise", "prior"):
        for key in (f"{table}.variance", f"{table}.standard_deviation"):
            if f"{table}.kernel" in present and not checks.is_number(present.get(key, 1)):
                raise InputError(f"{table}.kernel needs one number as {key}")


def _flatten(document: Mapping[str, Any]) -> dict[str, Any]:
    """Return the document's values by dotted key, refusing any unknown table."""
    given: dict[str, Any] = {}
    for table, content in document.items():
        if table not in (*TABLES, *_RAW_TABLES):
            near = suggest(table, [*TABLES, *_RAW_TABLES]) if isinstance(content, dict) else ""
            raise InputError(f"unknown key {table}{near or _suggest_key(table)}")
        TABLE(table, content)
        if table not in _RAW_TABLES:
            given |= {f"{table}.{name}": value for name, value in content.items()}
    return given


def _kind_of(given: Mapping[str, Any]) -> ModelKind:
    """Return the kind of model, after refusing an unknown kind or an unknown key."""
    name = KEYS["model.kind"].spelled(given.get("model.kind"))
    if name is not None:  # First, because the keys of an unregistered kind are unknown too.
        try:
            checks.one_of("model.kind", name, sorted(KINDS))
        except InputError as error:
            raise InputError(f"{error}; a kind of your own needs register_model first") from None
    for key in given:
        if key not in KEYS:
            raise InputError(f"unknown key {key}{_suggest_key(key)}")
    if name is None:
        raise InputError(f"model.kind is missing; it is one of {', '.join(sorted(KINDS))}")
    return KINDS[name]


def _suggest_key(key: str) -> str:
    """Suggest the same name in another table, or else the most similar key."""
    if key in OTHER_NAMES:
        return f"; {OTHER_NAMES[key]}"
    table, _, name = key.rpartition(".")
    if table and name in FILE_OPTIONS and f"{table}.file" in KEYS and name != "column":
        return f"; did you mean {table}.file = {{ path = ..., {name} = ... }}?"
    same = [known for known in KEYS if known.endswith(f".{name}")]
    return suggest(key, same or KEYS, cutoff=0)


def _check_key(key: str, value: Any, kind: ModelKind, given: Mapping[str, Any]) -> None:
    if (spec := keys_of(kind).get(key)) is None:
        others = sorted(name for name, other in KINDS.items() if key in keys_of(other))
        raise InputError(
            f'{key} does not apply to model.kind = "{kind.name}", only to {", ".join(others)}'
        )
    if isinstance(value, str) and is_number(value) and not spec.names:
        raise InputError(
            f"{key} is the text {value!r}; write a number without quotes, with a decimal point"
        )
    spec.check(key, value)
    for other in rivals(key):
        if other in given:
            raise InputError(f"give {key} or {other}, not both")
    if NEEDS.get(key, key) not in given:
        raise InputError(f"{key} needs {NEEDS[key]}")


def check_plain(key: str, value: Any, depth: int = 0) -> None:
    """Refuse what JSON cannot hold (TOML's dates), huge integers, and deep nesting."""
    if depth > MAX_NESTING:
        raise InputError(f"{key:.60} is nested more than {MAX_NESTING} levels deep")
    if isinstance(value, Mapping):
        for name, entry in value.items():
            check_plain(f"{key}.{name}" if depth else name, entry, depth + 1)
    elif isinstance(value, list):
        for entry in value:
            check_plain(key, entry, depth + 1)
    elif not isinstance(value, str | int | float):
        raise InputError(f"{key} must be a number, text, a list or a table, not {value!s:.60}")
    elif isinstance(value, int) and abs(value) >= 1 << 63:
        raise InputError(f"{key} is too large: whole numbers must fit in 64 bits")
