"""Changes to a document: dotted keys set to new values, and paths made absolute."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from paroed.errors import InputError
from paroed.models.kinds import KINDS
from paroed.problem_file import functions
from paroed.problem_file.keys import KEYS, PATH_KEYS, function_places, keys_of, rivals
from paroed.problem_file.schema import Document, check_plain, validated
from paroed.readers.cells import is_number
from paroed.readers.contents import is_zarr

_LIST_PREFIXES = ("sweep.", "scenarios.")
"""The prefixes under which a key is given a list of values, as in `sweep.design.budget`."""


def with_values(document: Mapping[str, Any], values: Mapping[str, Any]) -> Document:
    """Return a checked copy with dotted keys set. Each replaces the keys that it excludes."""
    changed = plain_data(document)
    assign(changed, values)
    return validated(anchored(changed, [Path.cwd()]))


def with_paths(
    document: Mapping[str, Any], change: Callable[[str, str], str], folders: bool = False
) -> Document:
    """Copy a document, with `change(key, text)` in place of each text that may name a file.

    Keys that name an output folder are not inputs, and are changed only if `folders` is true.
    """

    def visit(key: str, value: Any) -> Any:
        if isinstance(value, dict):
            own = f"{key}.each" in PATH_KEYS  # the user has named these entries
            return {
                name: visit(f"{key}.{'each' if own else name}", entry)
                for name, entry in value.items()
            }
        inner = key.partition(".")[2] if key.startswith(_LIST_PREFIXES) else key
        if isinstance(value, list) and inner == "rows":  # each is a table of dotted keys
            return [with_paths(row, change) if isinstance(row, dict) else row for row in value]
        if isinstance(value, list) and (inner != key or key == "design.regions"):
            return [visit(inner if key not in PATH_KEYS else key, entry) for entry in value]
        key = key if key.removesuffix(".path") in PATH_KEYS else inner
        spec = PATH_KEYS.get(key.removesuffix(".path"))
        if not (isinstance(value, str) and value and spec) or spec.spelled(value) in spec.words:
            return plain_data(value)
        if spec.names == "function":
            return functions.with_file(value, lambda path: change(key, path))
        return change(key, value) if folders or spec.names != "folder" else value

    return {table: visit(table, content) for table, content in document.items()}


def named_paths(document: Mapping[str, Any]) -> list[Path]:
    """List the absolute paths in a document, except those in its [sweep] table."""
    found = []

    def record(key: str, text: str) -> str:
        if os.path.isabs(text):
            found.append(Path(text))
        return text

    with_paths({table: document[table] for table in document if table != "sweep"}, record)
    return found


def assign(document: Document, values: Mapping[str, Any]) -> None:
    """Set dotted keys in place, after removing the keys that they exclude."""
    paths = {key: _split_key(key) for key in values}
    for key, parts in paths.items():
        replaced = list(rivals(".".join(parts[:2])))
        if key == "model.kind" and (kind := KINDS.get(str(KEYS[key].spelled(values[key])))):
            replaced = [other for other in KEYS if other not in keys_of(kind)]
        if key == "scenarios.file":
            replaced = [f"scenarios.{name}" for name in document.get("scenarios", ())]
        for other in replaced:
            table, _, name = other.partition(".")
            if isinstance(document.get(table), dict):
                document[table].pop(name, None)
    for key, parts in paths.items():
        value = plain_data(values[key])
        check_plain(key, value, len(parts))
        node = document
        for depth, part in enumerate(parts[:-1], 1):
            here = ".".join(parts[:depth])
            if isinstance(node.get(part), str) and here in PATH_KEYS:
                node[part] = {"path": node[part]}  # a reading option is being added to a file
            node = node.setdefault(part, {})
            if not isinstance(node, dict):
                raise InputError(f"cannot set {key}: {here} is not a table")
        node[parts[-1]] = value


def _split_key(key: str) -> list[str]:
    """Split a dotted key. What follows `sweep.` or `scenarios.` is one key, quoted or not."""
    table, _, rest = key.partition(".")
    whole = key.startswith(_LIST_PREFIXES) and rest and not key.startswith("scenarios.file.")
    parts = [table, rest] if whole else key.split(".")
    return [part.strip().strip("\"'") for part in parts]


def plain_data(value: Any) -> Any:
    """Copy a Python value, converting tuples, paths and NumPy values to what TOML can hold."""
    if isinstance(value, Mapping):
        return {name: plain_data(entry) for name, entry in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain_data(entry) for entry in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if hasattr(value, "tolist") else value


def anchored(document: Document, folders: list[Path]) -> Document:
    """Make paths absolute, from the first of `folders` that has the file."""
    tables = [document.get(side) for side in ("sites", "field")]
    has_table = any(
        isinstance(table, dict) and table.keys() & {"file", "rasters"} for table in tables
    )

    def absolute(key: str, text: str) -> str:
        spellings = dict.fromkeys([os.path.expanduser(text), text.replace("\\", "/")])
        paths = [folder / spelling for folder in folders for spelling in spellings]
        found = [path for path in paths if os.path.isfile(path) or is_zarr(path)]
        if found:
            return os.path.join(os.path.realpath(found[0].parent), found[0].name)
        names = PATH_KEYS[key].names if key in PATH_KEYS else "file"
        column = names == "file or column" and (has_table or is_number(text))
        return text if column or names == "file or site" else str(paths[0])

    for name, key in function_places():
        if isinstance(table := document.get(name), dict) and isinstance(table.get(key), str):
            table[key] = functions.prefer_local_file(table[key], folders)
    return with_paths(document, absolute, folders=True)
