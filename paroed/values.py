"""A key of the problem file, and the shapes that its value may have.

Each shape is a check, which is called with the key and the value and raises `InputError`.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any, Literal

from paroed import checks
from paroed.errors import InputError
from paroed.names import folded, suggest
from paroed.readers.source import check_below_limit, check_where

Check = Callable[[str, Any], object]


@dataclass(frozen=True)
class Key:
    """A key of the problem file.

    Attributes:
        check: Called with the key and its value. It raises `InputError` for a bad one.
        default: Written into every document that lacks the key, and so into the identity of
            sweeps and checkpoints. Leave it None to take the default of the Python argument.
        names: What text in the value means. "file or column" is a column of the sites or field.
        words: The fixed words that it takes, in any letter case.
        required: For a model's own key, whether a file must give it.
        argument: For a model's own key, the argument that it sets, if that has another name.
        content: For a model's own key that names a file, how that is read: as a "dense" array
            that every rank holds whole, as a "matrix" or "snapshots" that are split by site,
            or as a "survey" of points with a value each.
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
        """Return the fixed word that `value` stands for, or else `value`."""
        same = (word for word in self.words if folded(word) == folded(str(value)))
        return next(same, value)


def choice(words: Collection[str], default: str | None = None) -> Key:
    """Return a key that takes one of some fixed words."""
    return Key(one_of(words), default, words=words)


def auto_or(check: Check, default: Any = None) -> Key:
    """Return a key that takes the word "auto", or a value that passes `check`."""
    return Key(either({str: one_of(["auto"])}, check), default, words=["auto"])


def _is(what: str, test: Callable[[Any], object]) -> Check:
    def check(key: str, value: Any) -> None:
        if not test(value):
            raise InputError(f"{key} must be {what}, not {value!r:.60}")

    return check


def one_of(choices: Collection[str]) -> Check:
    """One of some fixed words."""
    return partial(checks.one_of, choices=choices)


def list_of(item: Check) -> Check:
    """A list whose entries each pass `item`."""

    def check(key: str, value: Any) -> None:
        _LIST(key, value)
        for entry in value:
            item(f"each of {key}", entry)

    return check


def either(checks_by_type: Mapping[type, Check], otherwise: Check) -> Check:
    """Whatever passes the check for its type."""
    return lambda key, value: checks_by_type.get(type(value), otherwise)(key, value)


def one_or_more(item: Check) -> Check:
    """One value that passes `item`, or a list of them."""
    return either({list: list_of(item)}, item)


def by_name(item: Check) -> Check:
    """A table of names, each with a value that passes `item`."""

    def check(key: str, value: Any) -> None:
        _is("a table of names with their values", lambda value: value and type(value) is dict)(
            key, value
        )
        for name, entry in value.items():
            item(f"{key}.{name}", entry)

    return check


def is_file(value: Any) -> bool:
    """Tell text, and a table of a path with its options, from values given in place."""
    if not isinstance(value, dict):
        return isinstance(value, str)
    return any(isinstance(entry, str) for entry in map(value.get, FILE_OPTIONS))


def vector(otherwise: Check | None = None) -> Check:
    """One number for each site or unknown: a list, a table of names, a file or a column."""

    def table(key: str, value: Any) -> None:
        (check_file_value if is_file(value) else by_name(NUMBER))(key, value)

    return either({str: check_file_value, dict: table, list: NUMBERS}, otherwise or NUMBERS)


def _geojson_or_file(key: str, value: Any) -> None:
    if "type" not in value:  # `Polygons` checks a geometry
        check_file_value(key, value)


def _table_of(known: Mapping[str, Check], needs: Collection[str] = ()) -> Check:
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
    """[low, high] for each axis, or a box across the date line."""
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
_CELLS = (int, float, str)
TABLE = _is("a table", lambda value: isinstance(value, dict))
_LIST = _is("a list", lambda value: isinstance(value, list))
TEXT = _is("text", lambda value: isinstance(value, str) and value)
NUMBER = _is("a number", checks.is_number)
COLUMN = _is("a column's name or number", lambda value: type(value) in (str, int))
NUMBERS = list_of(NUMBER)
COUNTS = one_or_more(checks.whole)
_FLAG = _is("true or false", lambda value: isinstance(value, bool))
FILE_OPTIONS = {
    "path": TEXT,
    "encoding": _is('an encoding, such as "cp1252"', _is_encoding),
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
    "fill_value": one_or_more(_is("a number or text", lambda value: type(value) in _CELLS)),
    "transpose": _FLAG,
    "site": one_or_more(COLUMN),
    "time": one_or_more(COLUMN),
    "value": one_or_more(COLUMN),
    "where": check_where,
    "below_limit": check_below_limit,
}
check_file_value = either(
    {dict: _table_of(FILE_OPTIONS, ["path"])},
    _is("a file's name", lambda value: isinstance(value, str) and value),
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
POLYGON = either({list: list_of(NUMBERS), dict: _geojson_or_file}, check_file_value)
SENSOR_TYPE = _table_of({"name": TEXT, "noise": NUMBER, "cost": NUMBER}, ["name"])
REGION = _table_of({"box": box, "sites": SITES, "polygon": POLYGON, "min": COUNT, "max": COUNT})
