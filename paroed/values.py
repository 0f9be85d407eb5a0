"""The declaration of a key of the problem file, and the checks that its value can be given.

A check is a function of the key's name and its value, which raises `InputError` for a bad value.
Small checks are combined into larger ones by `list_of`, `either` and the like.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any, Literal, TypeAlias

from paroed import checks
from paroed.errors import InputError
from paroed.names import folded, suggest
from paroed.readers.source import check_below_limit, check_where

Check: TypeAlias = Callable[[str, Any], object]
"""A function of a key's name and its value, which raises `InputError` if the value is bad."""


@dataclass(frozen=True)
class Key:
    """The declaration of a key of the problem file.

    Attributes:
        check: Called with the key's name and its value. It raises `InputError` for a bad value.
        default: The value that is written into every document that lacks the key, and so enters the
            fingerprints of sweeps and checkpoints. None takes the default of the Python argument.
        names: What a value that is text refers to. "file or column" is a file, or a column of the
            table of sites or of the field. "file or site" is a file, or the name of a site.
        words: The fixed words that the key accepts, in any letter case.
        required: For a model's own key, whether a problem file must give it.
        argument: For a model's own key, the constructor's argument that it sets, if the name
            differs.
        content: For a model's own key that names a file, how the file is read: as a "dense" array
            that every rank holds whole, as a "matrix" or "snapshots" that are split between ranks
            by site, or as a "survey" of points with one value each.
    """

    check: Check
    default: Any = None
    _: KW_ONLY
    names: Literal["function", "file", "folder", "file or column", "file or site"] | None = None
    words: Collection[str] = ()
    required: bool = False
    argument: str | None = None
    content: Literal["dense", "matrix", "snapshots", "survey"] = "dense"

    def spelled(self, value: Any) -> Any:
        """Return the one of `words` that matches `value` in any letter case, or else `value`."""
        same = (word for word in self.words if folded(word) == folded(str(value)))
        return next(same, value)


def choice(words: Collection[str], default: str | None = None) -> Key:
    """Return a key that takes one of some fixed words."""
    return Key(one_of(words), default, words=words)


def auto_or(check: Check, default: Any = None) -> Key:
    """Return a key that takes the word "auto", or a value that passes `check`."""
    return Key(either({str: one_of(["auto"])}, check), default, words=["auto"])


def _check_that(what: str, test: Callable[[Any], object]) -> Check:
    """Return a check that applies `test`, and otherwise says that the key must be `what`."""

    def check(key: str, value: Any) -> None:
        if not test(value):
            raise InputError(f"{key} must be {what}, not {value!r:.60}")

    return check


def one_of(choices: Collection[str]) -> Check:
    """Return a check for one of some fixed words."""
    return partial(checks.one_of, choices=choices)


def list_of(item: Check) -> Check:
    """Return a check for a list whose entries each pass `item`."""

    def check(key: str, value: Any) -> None:
        _LIST(key, value)
        for entry in value:
            item(f"each of {key}", entry)

    return check


def either(checks_by_type: Mapping[type, Check], otherwise: Check) -> Check:
    """Return a check that is chosen by the value's type, with `otherwise` for all other types."""
    return lambda key, value: checks_by_type.get(type(value), otherwise)(key, value)


def one_or_more(item: Check) -> Check:
    """Return a check for one value that passes `item`, or a list of such values."""
    return either({list: list_of(item)}, item)


def by_name(item: Check) -> Check:
    """Return a check for a non-empty table of names, each with a value that passes `item`."""

    def check(key: str, value: Any) -> None:
        _check_that(
            "a table of names with their values", lambda value: value and type(value) is dict
        )(key, value)
        for name, entry in value.items():
            item(f"{key}.{name}", entry)

    return check


def is_file(value: Any) -> bool:
    """Return whether `value` may refer to a file: it is text, or a table of a path and options."""
    if not isinstance(value, dict):
        return isinstance(value, str)
    return any(isinstance(entry, str) for entry in map(value.get, FILE_OPTIONS))


def vector(otherwise: Check | None = None) -> Check:
    """Return a check for one number at each site or unknown.

    It accepts a list, a table of names, a file or a column. Other values must pass `otherwise`.
    """

    def table(key: str, value: Any) -> None:
        (check_file_value if is_file(value) else by_name(NUMBER))(key, value)

    return either({str: check_file_value, dict: table, list: NUMBERS}, otherwise or NUMBERS)


def _check_geojson_or_file(key: str, value: Any) -> None:
    if "type" not in value:  # `Polygons` checks a geometry
        check_file_value(key, value)


def _table_of(known: Mapping[str, Check], needs: Collection[str] = ()) -> Check:
    """Return a check for a table that has only `known` keys, and all of those in `needs`."""

    def check(key: str, value: Any) -> None:
        TABLE(key, value)
        key = key.removeprefix("each of ")
        for name, entry in value.items():
            if name not in known:
                near = suggest(name, known) or f"; the keys are {', '.join(known)}"
                raise InputError(f"unknown key {key}.{name}{near}")
            known[name](f"{key}.{name}", entry)
        for name in needs:
            if name not in value:
                raise InputError(f"{key}.{name} is missing")

    return check


def box(key: str, value: Any) -> None:
    """Check a box: [low, high] for each axis. It may cross the date line."""
    list_of(NUMBERS)(key, value)
    checks.box(key, value, wraps=True)


def _is_encoding(value: Any) -> bool:
    try:
        "x".encode(value)
    except (LookupError, TypeError, ValueError):
        return False
    return True


COUNT = partial(checks.whole, least=0)
NOT_NEGATIVE = partial(checks.positive, zero=True)
_CELL_TYPES = (int, float, str)
TABLE = _check_that("a table", lambda value: isinstance(value, dict))
_LIST = _check_that("a list", lambda value: isinstance(value, list))
TEXT = _check_that("text", lambda value: isinstance(value, str) and value)
NUMBER = _check_that("a number", checks.is_number)
COLUMN = _check_that("a column's name or number", lambda value: type(value) in (str, int))
NUMBERS = list_of(NUMBER)
COUNTS = one_or_more(checks.whole)
_FLAG = _check_that("true or false", lambda value: isinstance(value, bool))
FILE_OPTIONS = {
    "path": TEXT,
    "encoding": _check_that('an encoding, such as "cp1252"', _is_encoding),
    "delimiter": one_of((",", ";", "\t", "|", " ", "fixed")),
    "decimal": one_of((".", ",")),
    "header": _FLAG,
    "skip_lines": list_of(checks.whole),
    "sheet": TEXT,
    "member": TEXT,
    "layer": TEXT,
    "coordinates": list_of(TEXT),
    "crs": TEXT,
    "variable": one_or_more(TEXT),
    "column": COLUMN,
    "ignore": list_of(COLUMN),
    "fill_value": one_or_more(
        _check_that("a number or text", lambda value: type(value) in _CELL_TYPES)
    ),
    "transpose": _FLAG,
    "site": one_or_more(COLUMN),
    "time": one_or_more(COLUMN),
    "value": one_or_more(COLUMN),
    "where": check_where,
    "below_limit": check_below_limit,
}
"""The reading options that may stand beside a file's path, each with its check."""

check_file_value = either(
    {dict: _table_of(FILE_OPTIONS, ["path"])},
    _check_that("a file's name", lambda value: isinstance(value, str) and value),
)


def _named_files(key: str, value: Any) -> None:
    TABLE(key, value)
    for name, file in value.items():
        check_file_value(f"{key}.{name}", file)


NAMED_FILES = _named_files
MATRIX = either({list: list_of(either({list: NUMBERS}, NUMBER))}, check_file_value)
SITES = either({list: list_of(either({str: TEXT}, COUNT))}, check_file_value)
SITES_OR_POINTS = either(
    {list: list_of(either({str: TEXT, list: NUMBERS}, COUNT))}, check_file_value
)
POLYGON = either({list: list_of(NUMBERS), dict: _check_geojson_or_file}, check_file_value)
SENSOR_TYPE = _table_of({"name": TEXT, "noise": NUMBER, "cost": NUMBER}, ["name"])
REGION = _table_of({"box": box, "sites": SITES, "polygon": POLYGON, "min": COUNT, "max": COUNT})
