"""The keys of the problem file: what each holds, where it applies, and its default."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

from paroed import checks
from paroed.errors import InputError
from paroed.problem import CRITERIA, METHODS, PRIOR_KERNELS, ROUNDINGS, Solver
from paroed.readers.cells import folded, is_number
from paroed.readers.source import suggest

Document = dict[str, Any]
Check = Callable[[str, Any], object]

KINDS = ("lidar", "kernel", "matrix", "snapshots")
FREE_TABLES = ("sweep", "slurm")
"""Tables that the sweep layer checks."""

MAX_NESTING = 16


def _is(what: str, test: Callable[[Any], object]) -> Check:
    def check(key: str, value: Any) -> None:
        if not test(value):
            raise InputError(f"{key} must be {what}, not {value!r:.60}")

    return check


def _one_of(choices: Collection[str]) -> Check:
    return partial(checks.one_of, choices=choices)


def _list_of(item: Check) -> Check:
    def check(key: str, value: Any) -> None:
        _LIST(key, value)
        for entry in value:
            item(f"each of {key}", entry)

    return check


def _either(checks_by_type: Mapping[type, Check], otherwise: Check) -> Check:
    return lambda key, value: checks_by_type.get(type(value), otherwise)(key, value)


def _table_of(known: Mapping[str, Check], needs: Collection[str] = ()) -> Check:
    def check(key: str, value: Any) -> None:
        _TABLE(key, value)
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


def _box(key: str, value: Any) -> None:
    _list_of(_NUMBERS)(key, value)
    checks.box(key, value)


def _is_encoding(value: Any) -> bool:
    try:
        "x".encode(value)
    except (LookupError, TypeError, ValueError):
        return False
    return True


_COUNT = partial(checks.whole, least=0)
_NOT_NEGATIVE = partial(checks.positive, zero=True)
_TABLE = _is("a table", lambda value: isinstance(value, dict))
_LIST = _is("a list", lambda value: isinstance(value, list))
_TEXT = _is("text", lambda value: isinstance(value, str) and value)
_NUMBER = _is("a number", checks.is_number)
_COLUMN = _is("a column's name or number", lambda value: type(value) in (str, int))
_NUMBERS = _list_of(_NUMBER)
_SITES = _list_of(_COUNT)
_COUNTS = _either({list: _list_of(checks.whole)}, checks.whole)
_FILE_OPTIONS = {
    "path": _TEXT,
    "encoding": _is('an encoding, such as "cp1252"', _is_encoding),
    "delimiter": _one_of((",", ";", "\t", "|", " ")),
    "decimal": _one_of((".", ",")),
    "header": _is("true or false", lambda value: isinstance(value, bool)),
    "skip_lines": _list_of(checks.whole),
    "sheet": _TEXT,
    "variable": _TEXT,
    "column": _COLUMN,
    "ignore": _list_of(_COLUMN),
    "fill_value": _NUMBER,
}
check_file_value = _either(
    {dict: _table_of(_FILE_OPTIONS, ["path"])},
    _is("a file's name", lambda value: isinstance(value, str) and value),
)
_PER_SITE: dict[type, Check] = {str: check_file_value, dict: check_file_value, list: _NUMBERS}
_MATRIX = _either({list: _list_of(_either({list: _NUMBERS}, _NUMBER))}, check_file_value)
_REGION = _table_of({"box": _box, "sites": _SITES, "min": _COUNT, "max": _COUNT})


@dataclass(frozen=True)
class Key:
    """How a key's value is checked, its default, and the kinds of model that it applies to.

    `names` says what text in the value means: a "function", a "file", or a "file or column" of
    the sites. `words` are the fixed words that it takes, in any letter case.
    """

    check: Check
    default: Any = None
    kinds: Collection[str] = KINDS
    names: str | None = None
    words: Collection[str] = ()

    def spelled(self, value: Any) -> Any:
        """Return the fixed word that `value` stands for, or else `value`."""
        same = (word for word in self.words if folded(word) == folded(str(value)))
        return next(same, value)


def _choice(words: Collection[str], default: Any = None, kinds: Collection[str] = KINDS) -> Key:
    return Key(_one_of(words), default, kinds, words=words)


def _geometry(table: str, kinds: Collection[str]) -> dict[str, Key]:
    return {
        f"{table}.box": Key(_box, kinds=kinds),
        f"{table}.shape": Key(_COUNTS, kinds=kinds),
        f"{table}.file": Key(check_file_value, kinds=kinds, names="file"),
        f"{table}.columns": Key(_list_of(_COLUMN), kinds=kinds),
    }


_LIDAR, _KERNEL = ["lidar"], ["kernel"]
_SMOOTH, _WITH_PRIOR = ["lidar", "kernel"], ["lidar", "kernel", "matrix"]

KEYS: dict[str, Key] = {
    "model.kind": _choice(KINDS),
    "model.sectors": Key(checks.whole, 30, _LIDAR),
    "model.radii": Key(checks.whole, 30, _LIDAR),
    "model.grid": Key(checks.whole, 30, _LIDAR),
    "model.times": Key(checks.whole, 5, _LIDAR),
    "model.final_time": Key(checks.positive, 1.0, _LIDAR),
    "model.velocity": Key(_NUMBERS, [0.1, 0.0], _LIDAR),
    "model.diffusivity": Key(checks.positive, 1.0, _LIDAR),
    "model.order": Key(_either({str: _one_of(["auto"])}, checks.whole), 3, _LIDAR, None, ["auto"]),
    "model.source": Key(_TEXT, kinds=_LIDAR, names="function"),
    "model.function": Key(_TEXT, kinds=_KERNEL, names="function"),
    "model.options": Key(_TABLE, {}, _KERNEL),
    "model.file": Key(check_file_value, kinds=["matrix", "snapshots"], names="file"),
    "model.rows_per_site": Key(checks.whole, kinds=["matrix"]),
    "model.missing": _choice(["mean", "drop-sites"], "mean", ["snapshots"]),
    "model.unsaved": Key(_TEXT),
    **_geometry("sites", ["kernel", "matrix", "snapshots"]),
    **_geometry("field", ["kernel", "matrix"]),
    "chebyshev.tolerance": Key(checks.positive, 1e-6, _SMOOTH),
    "chebyshev.nodes": Key(checks.whole, kinds=_SMOOTH),
    "chebyshev.c": Key(checks.positive, kinds=_SMOOTH),
    "noise.variance": Key(_either(_PER_SITE, checks.positive), 1.0, names="file or column"),
    "noise.covariance": Key(_MATRIX, names="file"),
    "prior.variance": Key(checks.variance, 1.0, _WITH_PRIOR),
    "prior.covariance": Key(_MATRIX, kinds=_WITH_PRIOR, names="file"),
    "prior.precision": Key(_MATRIX, kinds=_WITH_PRIOR, names="file"),
    "prior.kernel": _choice(PRIOR_KERNELS, kinds=_WITH_PRIOR),
    "prior.length": Key(checks.positive, kinds=_WITH_PRIOR),
    "goal.matrix": Key(_MATRIX, names="file"),
    "goal.box": Key(_box),
    "goal.modes": Key(checks.whole),
    "design.criterion": _choice(CRITERIA, "A"),
    "design.budget": Key(_NOT_NEGATIVE),
    "design.fraction": Key(_NOT_NEGATIVE),
    "design.rounding": _choice(ROUNDINGS, "exchange"),
    "design.required": Key(_SITES),
    "design.forbidden": Key(_SITES),
    "design.costs": Key(_either(_PER_SITE, _NUMBERS), names="file or column"),
    "design.min_spacing": Key(_NOT_NEGATIVE),
    "design.regions": Key(_list_of(_REGION)),
    # `Solver` checks its own values.
    **{f"solver.{name}": Key(lambda *_: None, value) for name, value in asdict(Solver()).items()},
    "solver.method": _choice(METHODS, Solver.method),
}
TABLES = tuple(dict.fromkeys(key.partition(".")[0] for key in KEYS))

_LIDAR_DEFAULTS = {"noise.variance": 0.01, "design.fraction": 0.2}
_ALTERNATIVES = (  # the entries of a row exclude one another; an entry may be several keys
    ("design.budget", "design.fraction"),
    ("noise.variance", "noise.covariance"),
    ("prior.variance prior.kernel prior.length", "prior.covariance", "prior.precision"),
    ("goal.matrix", "goal.box", "goal.modes"),
    ("chebyshev.tolerance", "chebyshev.nodes", "chebyshev.c"),
    ("sites.box sites.shape", "sites.file sites.columns"),
    ("field.box field.shape", "field.file field.columns"),
    ("model.unsaved", "model.function model.source model.file"),
)
_NEEDS = {  # a key, and the key that it cannot do without
    "prior.kernel": "prior.length",
    "prior.length": "prior.kernel",
    **{
        f"{table}.{key}": f"{table}.{needed}"
        for table in ("sites", "field")
        for key, needed in (("box", "shape"), ("shape", "box"), ("columns", "file"))
    },
}
_REQUIRED = {  # by kind of model: one key of each entry
    "lidar": [],
    "kernel": ["model.function model.unsaved", "sites.box sites.file", "field.box field.file"],
    "matrix": ["model.file model.unsaved"],
    "snapshots": ["model.file model.unsaved"],
}


def rivals(key: str) -> list[str]:
    """List the keys that cannot be given together with `key`."""
    return [
        other
        for row in _ALTERNATIVES
        if key in " ".join(row).split()
        for entry in row
        if key not in entry.split()
        for other in entry.split()
    ]


def validated(document: Mapping[str, Any]) -> Document:
    """Check a document's keys and values, and return it in order with its defaults filled in."""
    check_plain("the problem", document)
    given = _flatten(document)
    if (kind := given.get("model.kind")) is None:
        raise InputError(f"model.kind is missing; it is one of {', '.join(KINDS)}")
    checks.one_of("model.kind", kind, KINDS)
    for key, value in given.items():
        _check_key(key, value, kind, given)
    defaults = {key: spec.default for key, spec in KEYS.items() if kind in spec.kinds}
    if kind == "lidar":
        defaults |= _LIDAR_DEFAULTS
    if "chebyshev" not in document:  # for LIDAR, the table's presence chooses the route
        defaults.pop("chebyshev.tolerance", None)
    filled: Document = {}
    for key, default in defaults.items():
        value = given.get(key, None if given.keys() & rivals(key) else default)
        if value is not None:
            table, _, name = key.partition(".")
            filled.setdefault(table, {})[name] = value
    present = _flatten(filled)
    for entry in [*_REQUIRED[kind], "design.budget design.fraction"]:
        if not present.keys() & entry.split():
            wanted = [key for key in entry.split() if key != "model.unsaved"]
            raise InputError(f"{' or '.join(wanted)} is missing")
    Solver(**filled["solver"])
    return filled | {table: document[table] for table in FREE_TABLES if table in document}


def _flatten(document: Mapping[str, Any]) -> dict[str, Any]:
    given: dict[str, Any] = {}
    for table, content in document.items():
        if table not in (*TABLES, *FREE_TABLES):
            near = suggest(table, [*TABLES, *FREE_TABLES]) if isinstance(content, dict) else ""
            raise InputError(f"unknown key {table}{near or _nearest(table)}")
        _TABLE(table, content)
        if table not in FREE_TABLES:
            given |= {f"{table}.{name}": value for name, value in content.items()}
    for key in given:
        if key not in KEYS:
            raise InputError(f"unknown key {key}{_nearest(key)}")
    return {key: KEYS[key].spelled(value) for key, value in given.items()}


def _nearest(key: str) -> str:
    """Suggest the same name in another table, or else the most similar key."""
    table, _, name = key.rpartition(".")
    if table and name in _FILE_OPTIONS and f"{table}.file" in KEYS and name != "column":
        return f"; did you mean {table}.file = {{ path = ..., {name} = ... }}?"
    same = [known for known in KEYS if known.endswith(f".{name}")]
    return suggest(key, same or KEYS, cutoff=0)


def _check_key(key: str, value: Any, kind: str, given: Mapping[str, Any]) -> None:
    spec = KEYS[key]
    if kind not in spec.kinds:
        raise InputError(
            f'{key} does not apply to model.kind = "{kind}", only to {", ".join(spec.kinds)}'
        )
    if isinstance(value, str) and is_number(value) and not spec.names:
        raise InputError(
            f"{key} is the text {value!r}; write a number without quotes, with a decimal point"
        )
    spec.check(key, value)
    for other in rivals(key):
        if other in given:
            raise InputError(f"give {key} or {other}, not both")
    if _NEEDS.get(key, key) not in given:
        raise InputError(f"{key} needs {_NEEDS[key]}")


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
