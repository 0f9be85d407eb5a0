"""Loads a user's function from "my_file.py:name" or "package.module:name". This runs code."""

import importlib
import importlib.util
import operator
import os
import sys
import traceback
import types
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from paroed.errors import InputError
from paroed.readers.source import check_file, suggest


def load_function(key: str, text: str) -> Callable[..., Any] | str:
    """Return the function that `text` names. A built-in kernel's name is returned as it is."""
    place, colon, name = text.rpartition(":")
    if not colon:
        if text.endswith(".py") or key != "model.function":
            raise InputError(f'{key} must be "file.py:name" or "module:name", not {text!r}')
        return text
    if in_file := place.endswith(".py"):
        check_file(key, Path(place))
    try:
        module = _run_file(Path(place)) if in_file else importlib.import_module(place)
    except (Exception, SystemExit) as error:
        frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename == place]
        line = f" at line {frames[-1].lineno}" if frames else ""
        raise InputError(
            f"{key}: loading {place} failed{line}: {type(error).__name__}: {error}"
        ) from None
    function = _attribute(module, name)
    if not callable(function):
        raise InputError(f"{key}: {place} has no function {name!r}{suggest(name, dir(module))}")
    return function  # type: ignore[no-any-return]


def name_of(function: Callable[..., Any]) -> str | None:
    """Return the text that loads `function` in another process, or None if there is none."""
    module = sys.modules.get(getattr(function, "__module__", ""))
    name = getattr(function, "__qualname__", "")
    # Loading a function from the main script would run that script again.
    if module is None or module.__name__ == "__main__" or _attribute(module, name) is not function:
        return None
    file = getattr(module, "__file__", None) or ""
    is_standalone_file = not module.__package__ and file.endswith(".py")
    return f"{os.path.abspath(file) if is_standalone_file else module.__name__}:{name}"


def with_file(text: str, change: Callable[[str], str]) -> str:
    """Apply `change` to the path in "my_file.py:name". Text of any other form is left as it is."""
    place, _, name = text.rpartition(":")
    return f"{change(place)}:{name}" if place.endswith(".py") else text


def prefer_local_file(text: str, folders: Sequence[Path]) -> str:
    """Turn "module:name" into "module.py:name" where that file lies in one of `folders`."""
    place, _, name = text.rpartition(":")
    local = place.isidentifier() and any(os.path.isfile(at / f"{place}.py") for at in folders)
    return f"{place}.py:{name}" if local else text


def module_file(text: str) -> Path | None:
    """Return the source file of the module in "package.module:name", if it has one."""
    place = text.rpartition(":")[0]
    if not place or place.endswith(".py"):
        return None
    try:
        spec = importlib.util.find_spec(place)
    except (ImportError, ValueError):
        return None  # `load_function` gives the reason
    return Path(spec.origin) if spec and spec.origin and spec.has_location else None


def _run_file(path: Path) -> types.ModuleType:
    """Run the source itself: cached bytecode can miss an edit made within the same second."""
    module = types.ModuleType(f"paroed_kernel_{zlib.crc32(os.fsencode(path)):08x}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    sys.path.insert(0, str(path.parent))  # so that it can import its neighbours
    try:
        exec(compile(path.read_bytes(), str(path), "exec"), module.__dict__)
    finally:
        sys.path.remove(str(path.parent))
    return module


def _attribute(module: types.ModuleType, name: str) -> Any:
    try:
        return operator.attrgetter(name)(module)
    except AttributeError:
        return None
