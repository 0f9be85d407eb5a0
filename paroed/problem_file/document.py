"""Reads a problem file, with any `--set` settings, into a checked document and then a `Problem`.

A document is the file's tables as plain data, with defaults filled in and paths made absolute.
"""

import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from paroed.errors import InputError
from paroed.examples import built_in
from paroed.notes import note
from paroed.parallel import Team
from paroed.problem import Problem
from paroed.problem.hints import Comm
from paroed.problem_file import functions, scenarios
from paroed.problem_file.build import build_problem
from paroed.problem_file.keys import function_places, rivals
from paroed.problem_file.schema import MAX_NESTING, Document, check_plain, validated
from paroed.problem_file.settings import (
    anchored,
    assign,
    named_paths,
    plain_data,
    with_paths,
    with_values,
)
from paroed.problem_file.solved_inputs import PROBLEM, read_record, relocated
from paroed.readers.encoding import detect_encoding
from paroed.readers.source import check_file, suggest

__all__ = [
    "build_problem",
    "input_files",
    "load_problem",
    "parse_value",
    "plain_data",
    "read_document",
    "with_paths",
    "with_values",
]

MAX_BYTES = 16 << 20
"""The largest size of a problem file, in bytes. Data belongs in files of its own."""

_LONG_KEY = re.compile(rf"^[\[ \t]*(?:[\w\"' -]++\.){{{4 * MAX_NESTING}}}", re.MULTILINE)
_LOOSE_FLOAT = re.compile(r"[+-]?(\d+\.|\.\d+)(e[+-]?\d+)?|inf", re.I | re.A)
"""Numbers such as "1." and ".5", which users type on the command line but TOML refuses."""


def load_problem(
    source: str | os.PathLike[str], settings: Iterable[str] = (), comm: Comm = None
) -> Problem:
    """Read a problem file or a built-in problem, and build its `Problem`.

    A problem file that names a function runs that code.

    Args:
        source: The path of a TOML file, or the name of a built-in problem such as "lidar".
        settings: Changes to the file, each as "KEY=VALUE", such as "design.budget=10".
        comm: An mpi4py communicator, all of whose ranks make this call. Each rank keeps only its
            own rows of the data. None: this process alone.
    """
    team = Team.of(comm)
    return build_problem(team.on_root(lambda: read_document(source, settings)), team)


def read_document(source: str | os.PathLike[str], settings: Iterable[str] = ()) -> Document:
    """Return the document of a problem file or a built-in name, with `KEY=VALUE` settings.

    No data is read and no code is run. `[sweep]` and `[slurm]` are kept unchecked, but swept
    paths are made absolute like any other.
    """
    path, folder = _locate(source)
    document = _parse(_read_text(path), path.name)
    if not document and not settings:
        raise InputError(f"{path.name} is empty; `paroed example lidar` prints a problem to edit")
    check_plain(path.name, document)
    # The problem file of a result may have been moved together with its inputs.
    if path.name == PROBLEM and (folder / "weights.npy").is_file():
        record = read_record(folder)
        document = with_paths(document, lambda key, text: relocated(folder, record, text))
    document = anchored(document, [folder])
    for setting in settings:
        key, equals, text = setting.partition("=")
        if not equals or not key.strip():
            raise InputError(f"--set needs KEY=VALUE, such as design.budget=10, not {setting!r}")
        assign(document, {key.strip(): parse_value(text.strip())})
    # A path typed on the command line may also be relative to the working directory.
    document = anchored(document, [folder, Path.cwd()])
    try:
        return validated(document)
    except InputError:
        if "scenarios" not in document:
            raise
    # A required key may be absent if every scenario sets it. Take the first scenario's value.
    first = scenarios.first_values(document["scenarios"])
    assign(document, {key: first[key] for key in first if not _is_given(document, key)})
    return validated(document)


def input_files(document: Mapping[str, Any]) -> list[Path]:
    """List every data file that the document names, and the source of the user's function."""
    found: list[Path | None] = [*named_paths(document)]
    for table, key in function_places():
        found.append(functions.module_file(document.get(table, {}).get(key, "")))
    found += scenarios.named_files(document)
    return [path for path in dict.fromkeys(found) if path is not None]


def parse_value(text: str) -> Any:
    """Read a TOML value. Anything else is a bare word, unless it opens a list, table or string."""
    try:
        parsed = _parse(f"value = {text}", f"the value {text!r:.60}")
    except InputError:
        if text.startswith(("[", "{", '"', "'")):
            raise
        return float(text) if _LOOSE_FLOAT.fullmatch(text) else text
    value = parsed["value"]
    return value if isinstance(value, str | int | float | list | dict) else text


def _is_given(document: Document, key: str) -> bool:
    """Return whether a dotted key has a value, or a key that excludes it has one."""
    keys = [key.split("."), *(other.split(".") for other in rivals(key))]
    return any(_has(document, parts) for parts in keys)


def _has(node: Any, parts: list[str]) -> bool:
    if not parts or not isinstance(node, dict):
        return True
    return parts[0] in node and _has(node[parts[0]], parts[1:])


def _locate(source: str | os.PathLike[str]) -> tuple[Path, Path]:
    """Return the problem file, and the folder that its paths start from."""
    path, examples = Path(os.path.expanduser(source)), built_in()
    if source in examples and not path.is_file():
        return examples[str(source)], examples[str(source)].parent
    if not os.path.lexists(path) and not path.suffix:
        near = suggest(path.name, examples) or f"; the built-in ones are {', '.join(examples)}"
        raise InputError(f"no problem file or built-in problem {source}{near}")
    check_file("the problem", path)
    return path, path.absolute().parent


def _read_text(path: Path) -> str:
    if (size := path.stat().st_size) > MAX_BYTES:
        raise InputError(
            f"{path.name} has {size:,} bytes, but a problem file may have {MAX_BYTES:,}; "
            "keep long lists in files of their own"
        )
    try:
        encoding, certain = detect_encoding(path)
        text = path.read_text(encoding)
    except (OSError, UnicodeError) as error:
        raise InputError(f"cannot read {path}: {error}") from None
    if not certain and not re.sub("#.*", "", text).isascii():
        note(f"{path.name} is not UTF-8 and was read as {encoding}; save it as UTF-8 to be sure")
    return text.lstrip("\ufeff").rstrip("\x1a")


def _parse(text: str, name: str) -> Document:
    too_deep = InputError(f"{name} is nested more than {MAX_NESTING} levels deep")
    if _LONG_KEY.search(text):  # tomllib's time grows with the square of a dotted key's length
        raise too_deep
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise InputError(f"{name} is not valid TOML: {error}{_toml_hint(text, error)}") from None


def _toml_hint(text: str, error: ValueError) -> str:
    """Quote the line with the error, and give advice on mistakes that are hard to see."""
    place = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
    for pattern, advice in (
        ("^```", "remove this line, which came with the text when it was copied"),
        ("[“”‘’„]", "use straight quotes"),
        ("[\u00a0\u202f\u200b]", "replace the no-break space with a plain one"),
        (r'"[^"]*\\', "write paths with / or in single quotes"),
        (r"=\s*-?\d+,\d", "write numbers with a decimal point"),
        (r"=\s*-?\.\d", "write a 0 before the decimal point"),
        (
            r"=\s*(?!true|false|inf|nan)[^\W\d]",
            "put text in quotes, and true or false in lower case",
        ),
    ):
        if re.search(pattern, line[:200]):
            return f" in {line!r:.80}; {advice}"
    return f" in {line!r:.80}"
