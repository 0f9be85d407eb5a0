"""The built-in problems, as commented problem files, with the small files that they read."""

import json
import re
from collections.abc import Mapping
from functools import cache
from pathlib import Path

FOLDER = Path(__file__).parent

_OWN_FILE = re.compile(r'^([^#\n]*= )"(\w[\w-]*\.(?:csv|py))', re.MULTILINE)


@cache
def built_in() -> Mapping[str, Path]:
    """Return the file of each built-in problem, by name."""
    return {path.stem: path for path in sorted(FOLDER.glob("*.toml"))}


def companions(text: str) -> list[Path]:
    """Return the data and the code that the `text` of a built-in problem reads."""
    return [FOLDER / name for name in dict.fromkeys(name for _, name in _OWN_FILE.findall(text))]


def portable(text: str) -> str:
    """Return a built-in problem's `text` with absolute paths, so that it runs in any folder."""

    def spelled(match: re.Match[str]) -> str:
        return match[1] + json.dumps((FOLDER / match[2]).as_posix(), ensure_ascii=False)[:-1]

    return _OWN_FILE.sub(spelled, text)
