"""Expands the lists, rows or file of `[scenarios]` into a document for each scenario."""

import itertools
import math
import os
import re
import tomllib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from paroed import checks
from paroed.errors import InputError
from paroed.names import folded, suggest
from paroed.parallel import Team
from paroed.problem_file.schema import KEYS, Document, check_file_value
from paroed.problem_file.settings import with_paths, with_values
from paroed.readers import data as readers
from paroed.readers.cells import number
from paroed.readers.source import Source
from paroed.scenarios.ensemble import name_scenario_in_errors

MAX_SCENARIOS = 100_000
"""The most scenarios, so that a product of long lists is refused before it fills the memory."""

VARYING = ("model", "field", "chebyshev", "noise", "prior", "goal")
"""The tables in which scenarios may differ. The others hold the sites and the constraints."""

PROBABILITY = "probability"
NAME = "name"
PARAMETERS = "model.parameters"

_LIST_ENTRY = re.compile(r"(.+?) ?\[(\d+)\]")  # as in model.velocity[0]

Row = tuple[dict[str, Any], float | None]
"""The dotted keys that a scenario sets, and its probability if one is given."""


class Expanded(NamedTuple):
    """A scenario's `values` as they are shown, and its problem as a `document`."""

    values: dict[str, Any]
    probability: float | None
    document: Document


def expand(document: Mapping[str, Any], team: Team) -> list[Expanded]:
    """Check the scenarios of a document, and return each. No model is built. Collective."""
    if "scenarios" not in document:
        return []
    return team.on_root(lambda: _expand_rows(document))


def named_files(document: Mapping[str, Any]) -> list[Path]:
    """List the files that the rows of `scenarios.file` name."""
    table = document.get("scenarios")
    if not isinstance(table, dict) or "file" not in table:
        return []
    paths = (path for values, _ in _file_rows(table["file"]) for path in _absolute_paths(values))
    return [Path(path) for path in dict.fromkeys(paths)]


def first_values(table: Any) -> dict[str, Any]:
    """Return the first scenario's values of the keys that every scenario sets."""
    first, *others = (values for values, _ in _all_rows(table))
    return {
        key: value
        for key, value in first.items()
        if key != NAME and all(key in values for values in others)
    }


def _expand_rows(document: Mapping[str, Any]) -> list[Expanded]:
    base = {name: table for name, table in document.items() if name != "scenarios"}
    base["design"] = {key: value for key, value in base["design"].items() if key != "robust"}
    rows, found = _all_rows(document["scenarios"]), []
    folders = [os.path.dirname(path) for values, _ in rows for path in _absolute_paths(values)]
    common = os.path.commonpath(folders) if folders else ""
    for at, (values, probability) in enumerate(rows):
        shown = _map_paths(values, lambda p: os.path.relpath(p, common) if os.path.isabs(p) else p)
        with name_scenario_in_errors(at, shown):
            found.append(Expanded(shown, probability, with_values(base, _settings(values, base))))
    return found


def _all_rows(table: Any) -> list[Row]:
    """Combine every row with every combination of the lists. The last list varies fastest."""
    if not isinstance(table, dict):
        raise InputError(f"scenarios must be a table, [scenarios], not {table!r:.60}")
    own = ("file", "rows", PROBABILITY)
    axes = dict(_listed_values({key: entry for key, entry in table.items() if key not in own}))
    rows: list[Row] = [({}, None)]
    if "file" in table and "rows" in table:
        raise InputError("give scenarios.file or scenarios.rows, not both")
    if "file" in table:
        rows = _file_rows(table["file"])
    elif "rows" in table:
        rows = _listed_rows(table["rows"])
    elif not axes:
        raise InputError(
            '[scenarios] holds no scenario: add a list, such as "noise.variance" = [0.01, 0.1], '
            'or file = "scenarios.csv"'
        )
    if twice := axes.keys() & {key for values, _ in rows for key in values}:
        raise InputError(f"{min(twice)} is both a list in [scenarios] and a key of its rows")
    if (count := len(rows) * math.prod(map(len, axes.values()))) > MAX_SCENARIOS:
        raise InputError(f"there are {count:,} scenarios, but there may be {MAX_SCENARIOS:,}")
    lists = [dict(zip(axes, chosen, strict=True)) for chosen in itertools.product(*axes.values())]
    rows = [(values | more, probability) for values, probability in rows for more in lists]
    if PROBABILITY in table:
        given = table[PROBABILITY]
        if rows[0][1] is not None:
            raise InputError("give scenarios.probability or one in each row, not both")
        if not isinstance(given, list) or len(given) != count:
            raise InputError(
                f"scenarios.probability must be a list of {count} numbers, one for each "
                f"scenario, not {given!r:.60}"
            )
        shares = [checks.positive("scenarios.probability", one, zero=True) for one in given]
        rows = [(values, share) for (values, _), share in zip(rows, shares, strict=True)]
    if rows[0][1] is not None and not any(probability for _, probability in rows):
        raise InputError("the scenarios' probabilities are all 0")
    return rows


def _listed_values(table: Mapping[str, Any]) -> Iterator[tuple[str, list[Any]]]:
    """Yield each dotted key that is given a list of values, with that list."""
    for key, entry in _dotted_items(table, lambda key: False):
        _check_key(key, "[scenarios]")
        if not isinstance(entry, list) or not entry:
            raise InputError(
                f"scenarios.{key} must be a list of one value or more, not {entry!r:.60}"
            )
        yield key, entry


def _dotted_items(
    table: Mapping[str, Any], whole: Callable[[str], bool], prefix: str = ""
) -> Iterator[tuple[str, Any]]:
    """Flatten nested tables to (dotted key, value), since TOML nests keys that are not quoted.

    A key for which `whole` is true keeps its table as its value.
    """
    for name, entry in table.items():
        if isinstance(entry, dict) and entry and not whole(prefix + name):
            yield from _dotted_items(entry, whole, f"{prefix}{name}.")
        else:
            yield prefix + name, entry


def _listed_rows(tables: Any) -> list[Row]:
    """Check `[[scenarios.rows]]`, a table of keys for each scenario."""
    if not (isinstance(tables, list) and tables and all(isinstance(t, dict) for t in tables)):
        raise InputError(f"scenarios.rows must be a list of one table or more, not {tables!r:.60}")
    rows: list[Row] = []
    for at, table in enumerate(tables):
        with name_scenario_in_errors(at, {}):
            values = dict(_dotted_items(table, KEYS.__contains__))
            if (share := values.pop(PROBABILITY, None)) is not None:
                share = checks.positive(PROBABILITY, share, zero=True)
            for key in values.keys() - {NAME}:
                _check_key(key, "scenarios.rows")
        rows.append((values, share))
    if len({share is None for _, share in rows}) > 1:
        raise InputError("give a probability for every scenario or for none")
    return rows


def _check_key(key: str, where: str) -> str:
    """Refuse a key that is unknown, or that scenarios may not differ in."""
    if ".".join(key.split(".")[:2]) not in KEYS:
        known = [other for other in KEYS if other.partition(".")[0] in VARYING]
        same = [other for other in known if other.endswith(f".{folded(key)}")]
        near = suggest(key, same or [*known, PROBABILITY], 0.0 if same else 0.6)
        advice = "; write it in full, such as model.velocity or model.parameters.rate"
        raise InputError(f"unknown key {key} in {where}{near or advice}")
    if key.partition(".")[0] not in VARYING:
        raise InputError(
            f"{key} cannot differ between scenarios, which share their sites, constraints and "
            "solver; to compare its values, put it in [sweep]"
        )
    return key


def _settings(values: Mapping[str, Any], base: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keys that a scenario sets.

    It may change the values of `model.parameters`, but not which parameters there are.
    """
    settings = {key: value for key, value in values.items() if key != NAME}
    known = base["model"].get("parameters", {})
    if not known or "model.function" in settings:  # another function may have other unknowns
        return settings
    if isinstance(settings.get(PARAMETERS), dict):
        settings |= {f"{PARAMETERS}.{name}": v for name, v in settings.pop(PARAMETERS).items()}
    for key in settings:
        if (name := key.removeprefix(f"{PARAMETERS}.")) != key and name not in known:
            near = suggest(name, known) or f"; it has {', '.join(known)}"
            raise InputError(f"unknown key {key}: {PARAMETERS} has no {name}{near}")
    return settings


def _file_rows(file: Any) -> list[Row]:
    """Read a table with a row for each scenario. A blank cell keeps the problem's own value."""
    check_file_value("scenarios.file", file)
    source = Source.of("scenarios.file", file)
    titles, cells, decimal = readers.read_cells(source)
    special = {PROBABILITY: PROBABILITY, NAME: NAME, "scenario": NAME}
    spelling = special | {key: key for key in KEYS}
    titles = [spelling.get(folded(title), title) for title in titles]
    columns = [_LIST_ENTRY.fullmatch(title) for title in titles]
    keys = [entry[1] if entry else title for entry, title in zip(columns, titles, strict=True)]
    for title, key in zip(titles, keys, strict=True):
        if titles.count(title) > 1 or (key != title and key in titles):
            raise InputError(f"{source.name} has {key} in two columns")
    varied = [_check_key(key, source.name) for key in keys if key not in special]
    if not cells or not varied:
        lacking = "row" if varied else "column named by a key, such as model.diffusivity"
        raise InputError(f"{source.name} holds no scenario: it has no {lacking}")
    rows: list[Row] = []
    for at, row in enumerate(cells):
        with name_scenario_in_errors(at, {}, f" of {source.name}"):
            values: dict[str, Any] = {}
            for key, entry, cell in zip(keys, columns, row, strict=True):
                if entry:
                    values.setdefault(key, {})[int(entry[2])] = _parse_cell(key, cell, decimal)
                elif cell or key == PROBABILITY:
                    values[key] = cell if key == NAME else _parse_cell(key, cell, decimal)
            for key in {entry[1] for entry in columns if entry}:
                values[key] = _list_of(key, values[key])
            if (share := values.pop(PROBABILITY, None)) is not None:
                share = checks.positive(PROBABILITY, share, zero=True)
        rows.append((_map_paths(values, lambda text: _resolve_path(source.path, text)), share))
    return rows


def _parse_cell(key: str, cell: str, decimal: str | None) -> Any:
    """Convert a cell to a number, a boolean, a TOML list or table, or else leave it as text."""
    if re.fullmatch(r"[+-]?\d{1,18}", cell):
        return int(cell)
    percent = key == PROBABILITY and cell.endswith("%")
    value = number(cell.removesuffix("%").strip() if percent else cell, decimal)
    if value is not None and not math.isnan(value):
        return value / 100 if percent else value
    if cell.lower() in ("true", "false"):
        return cell.lower() == "true"
    if not cell.startswith(("[", "{")):
        return cell
    try:
        return tomllib.loads(f"value = {cell}")["value"]
    except (ValueError, RecursionError):
        raise InputError(f"{key} is {cell!r:.60}; write a list as [1.0, 0.5]") from None


def _list_of(key: str, entries: Mapping[int, Any]) -> list[Any]:
    """Assemble the list of a key from the columns `key[0]`, `key[1]` and so on."""
    if sorted(entries) != list(range(len(entries))):
        raise InputError(f"the columns of {key} must count from {key}[0], with no gap")
    return [entries[at] for at in range(len(entries))]


def _resolve_path(table: Path, text: str) -> str:
    """Make a path in a cell absolute, if the file is beside `table` or in the working directory."""
    places = (folder / os.path.expanduser(text) for folder in (table.parent, Path.cwd()))
    return next((os.path.abspath(path) for path in places if os.path.isfile(path)), text)


def _map_paths(values: Mapping[str, Any], change: Callable[[str], str]) -> dict[str, Any]:
    """Apply `change` to every text among a scenario's `values` that may name a file."""
    lists = {"scenarios": {key: [value] for key, value in values.items()}}
    changed = with_paths(lists, lambda key, text: change(text))["scenarios"]
    return {key: value for key, (value,) in changed.items()}


def _absolute_paths(values: Mapping[str, Any]) -> list[str]:
    """List the absolute paths among a scenario's `values`."""
    texts: list[str] = []

    def record(text: str) -> str:
        texts.append(text)
        return text

    _map_paths(values, record)
    return [text for text in texts if os.path.isabs(text)]
