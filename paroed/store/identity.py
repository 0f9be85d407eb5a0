"""The fingerprint of a problem: a hash of its keys and of the content of the files that they name.

Stored sweeps and checkpoints are found by it, so any change here makes users solve them again.
"""

import functools
import hashlib
import json
import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from paroed.parallel import Team
from paroed.problem import Solver
from paroed.problem_file.document import input_files, with_paths
from paroed.problem_file.keys import function_places
from paroed.problem_file.scenarios import named_files
from paroed.problem_file.schema import FREE_TABLES
from paroed.readers.contents import content_hash, files_of, is_settled, stamp
from paroed.readers.source import check_file


def fingerprint(document: Mapping[str, Any], swept: Collection[str] = ()) -> str:
    """Return 20 hexadecimal digits that depend on a problem's content, and not on its paths.

    The time limit counts only if it is among the `swept` keys, so that a solve can be resumed with
    a longer limit.
    """
    content = with_paths(
        {table: keys for table, keys in document.items() if table not in FREE_TABLES},
        lambda key, text: digest(Path(text), key) if os.path.isabs(text) else text,
    )
    content["model"].pop("cache", None)  # where solves are kept does not change them
    if "solver.time_limit" not in swept and "solver" not in swept:
        content["solver"].pop("time_limit", None)
    # Defaults are left out, so that new options and new defaults keep the fingerprint the same.
    for name in content["solver"].keys() - {"method", "tolerance"}:
        if content["solver"][name] == getattr(Solver, name):
            del content["solver"][name]
    parts = [content, sorted(digest(path) for path in code_files(document))]
    # The order of these keys has a meaning, and a table of scenarios may name further files.
    ordered = [content["model"].get("parameters"), content.get("scenarios")]
    if any(ordered):
        parts += [json.dumps(ordered), [digest(path) for path in named_files(document)]]
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:20]


def code_files(document: Mapping[str, Any]) -> list[Path]:
    """List the source of the user's functions, and the modules beside them that they may import."""
    # A LIDAR's known source shifts the readings, but has no effect on the design.
    code: dict[str, dict[str, str]] = {}
    for table, key in function_places():
        if key != "source":
            code.setdefault(table, {})[key] = document.get(table, {}).get(key, "")
    named = input_files(code)
    if "scenarios" in document:
        varied = input_files({"model": {}, "scenarios": document["scenarios"]})
        named += [path for path in varied if path.suffix == ".py"]
    found = []
    for path in named:
        check_file("model.function", path)
        found += [path, *_sibling_modules(path)]
    return list(dict.fromkeys(found))


def digest(path: Path, key: str = "an input") -> str:
    """Return the hash of a file's content, followed by its suffix, which decides how it is read."""
    check_file(key, path)
    if files_of(path) != [path]:
        return f"{content_hash(Team(), path)}{path.suffix.lower()}"
    now = stamp(path)
    return (_cached_digest if is_settled(now) else _cached_digest.__wrapped__)(
        path, now
    ) + path.suffix.lower()


@functools.lru_cache(maxsize=4096)
def _cached_digest(path: Path, stamp: tuple[int, ...]) -> str:
    """Return a file's SHA-256. `stamp` is only part of the cache's key, so that edits are seen."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _sibling_modules(path: Path) -> list[Path]:
    """List the modules in the folder of `path` that it imports, or all of them in a package."""
    if path.with_name("__init__.py").is_file():
        return sorted(path.parent.glob("*.py"))
    import modulefinder

    finder = modulefinder.ModuleFinder([str(path.parent)])
    try:
        finder.run_script(str(path))
    except (SyntaxError, ImportError, ValueError, AttributeError):
        return []  # loading the kernel gives the reason
    files = (getattr(module, "__file__", None) for module in finder.modules.values())
    return [Path(file) for file in files if file]
