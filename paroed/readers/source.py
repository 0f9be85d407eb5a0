"""A data file as the user names it: its path, and the keys that say how to read it."""

import difflib
import json
import stat
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from paroed.errors import InputError


@dataclass(frozen=True)
class Source:
    """A data file, the `key` that named it, and the reading options of docs/data-files.md."""

    key: str
    path: Path
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    skip_lines: Sequence[int] | None = None
    sheet: str | None = None
    variable: str | None = None
    column: str | int | None = None
    ignore: Sequence[str | int] | None = None
    fill_value: float | None = None

    @classmethod
    def of(cls, key: str, value: str | Mapping[str, Any]) -> "Source":
        """Make a source of a checked value: a path, or a table with `path` and options."""
        options = {"path": value} if isinstance(value, str) else dict(value)
        return cls(key, Path(options.pop("path")), **options)

    @property
    def name(self) -> str:
        """What messages call the file."""
        return self.path.name

    def hint(self, option: str) -> str:
        """Show how to give `option` (such as `header = true`) for this file."""
        path = json.dumps(self.name, ensure_ascii=False)
        return f"{self.key} = {{ path = {path}, {option} }}"


@contextmanager
def reading(source: Source) -> Iterator[None]:
    """Name the file in whatever a library raises: for damaged files that can be anything."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(
            f"cannot read {source.path}: {str(error) or type(error).__name__}"
        ) from None


def check_file(key: str, path: Path) -> None:
    """Refuse a path that is missing, or is a folder, pipe or device (reading could hang)."""
    try:
        mode = path.stat().st_mode
    except FileNotFoundError:
        beside = [entry.name for entry in path.parent.glob("*")]
        raise InputError(f"{key}: no file {path}{suggest(path.name, beside)}") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{key}: cannot read {path}: {error}") from None
    if not stat.S_ISREG(mode):
        raise InputError(f"{key}: {path} is not an ordinary file")


def suggest(word: str, known: Iterable[str], cutoff: float = 0.6) -> str:
    """Return "; did you mean ...?" with the nearest of `known`, or nothing if none is near."""
    folded = {name.casefold(): name for name in known}
    nearest = difflib.get_close_matches(word.casefold(), folded, 1, cutoff)
    return f"; did you mean {folded[nearest[0]]}?" if nearest else ""


def listed(names: Sequence[object], most: int = 8) -> str:
    """Join the first few `names` for a message."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(str, names[:most])) + more
