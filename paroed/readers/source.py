"""A data file as the user names it: its path, and the keys that say how to read it."""

import io
import json
import re
import stat
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

import numpy as np

from paroed.errors import InputError
from paroed.names import suggest as suggest
from paroed.notes import Guess, library_warnings, note
from paroed.parallel import Team, memory
from paroed.readers.contents import is_zarr
from paroed.record import Basis, FileRecord, Finding, Role, keep

Column = str | int

SHAPE_OPTIONS = ("transpose", "site", "time", "value")


@dataclass(frozen=True, eq=False)
class Source:
    """A data file, the `key` that named it, and the reading options of docs/data-files.md.

    `content` stands in for the file: its bytes once unpacked, or a DataFrame or DataArray.
    `kind` is set where the caller is `paroed.read`, which takes the options as arguments.
    `record` gathers how the file was read; copies of a source share it.
    """

    key: str
    path: Path
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    skip_lines: Sequence[int] | None = None
    sheet: str | None = None
    variable: str | Sequence[str] | None = None
    column: Column | None = None
    ignore: Sequence[Column] | None = None
    fill_value: float | str | Sequence[float | str] | None = None
    transpose: bool | None = None
    site: Column | Sequence[Column] | None = None
    time: Column | Sequence[Column] | None = None
    value: Column | Sequence[Column] | None = None
    member: str | None = None
    layer: str | None = None
    coordinates: Sequence[str] | None = None
    crs: str | None = None
    content: Any = field(default=None, repr=False)
    kind: str | None = None
    record: FileRecord = field(default_factory=lambda: FileRecord("", ""), repr=False)

    @classmethod
    def of(cls, key: str, value: str | Mapping[str, Any]) -> "Source":
        """Make a source of a checked value: a path, or a table with `path` and options."""
        options = {"path": value} if isinstance(value, str) else dict(value)
        return cls(key, Path(options.pop("path")), **options)

    @property
    def name(self) -> str:
        """What messages call the file."""
        return self.path.name or self.key

    def found(self, role: Role, what: str, basis: Basis, unit: str | None = None) -> None:
        """Record that `what`, such as some columns or axes, was given this `role`."""
        if not self.record.findings:
            self.record.key, self.record.name = self.key, self.name
            keep([] if isinstance(self.content, np.ndarray) else [self.record])  # it has no labels
        self.record.add(Finding(role, what, basis, unit))

    def guessed(self, role: Role, what: str, warning: str) -> None:
        """Record a guess that could change the answer. The `warning` names what settles it."""
        self.found(role, what, "guessed")
        note(Guess(f"{self.name}: {warning}"))

    def hint(self, option: str) -> str:
        """Show how to give `option` (such as `header = true`) for this file."""
        if self.kind:
            option = re.sub(r"\b(true|false)$", lambda word: word[0].title(), option)
            return f'paroed.read(..., "{self.kind}", {option.replace(" = ", "=")})'
        return f"{self.key} = {{ path = {quoted(self.name)}, {option} }}"

    def open(self) -> IO[bytes]:
        """Open the file, or what was unpacked from it."""
        return self.path.open("rb") if self.content is None else io.BytesIO(self.content)

    def size(self) -> int:
        """Return the number of bytes that `open` gives."""
        return self.path.stat().st_size if self.content is None else len(self.content)

    def stamp(self) -> tuple[int, int]:
        """Return the file's size and time of change."""
        try:
            status = self.path.stat()
        except OSError:
            return (-1, -1)
        return (status.st_size, status.st_mtime_ns) if self.content is None else (0, 0)

    def check_unchanged(self, stamp: tuple[int, int]) -> None:
        """Refuse to go on with a file that is no longer the one of `stamp`."""
        if self.content is None and self.stamp() != stamp:
            raise InputError(f"{self.path} was changed or removed while it was in use")

    def refuse(self, options: Iterable[str], reason: str) -> None:
        """Refuse any of these `options` that the user gave, since they would go unheeded."""
        for option in options:
            if getattr(self, option) is not None:
                raise InputError(f"{self.name}: the option {option} does not apply to {reason}")

    def require(self, size: float) -> None:
        """Refuse to read `size` bytes unless they fit into memory. Not collective."""
        memory.require(Team(), size, f"reading {self.name}")


@contextmanager
def reading(source: Source) -> Iterator[None]:
    """Name the file in whatever a library warns of or raises: with damaged files, anything."""
    try:
        with library_warnings(source.name):
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        place = source.path if source.path.name else source.key
        raise InputError(f"cannot read {place}: {str(error) or type(error).__name__}") from None


def as_list(option: Any) -> list[Any]:
    """Return the values of an option that takes none, one or several."""
    return [] if option is None else list(option) if isinstance(option, list | tuple) else [option]


def quoted(value: Any) -> str:
    """Spell text, a number or a list of them as TOML does."""
    return json.dumps(value, ensure_ascii=False)


def check_file(key: str, path: Path) -> None:
    """Refuse a path that is missing, or is a folder, pipe or device (reading could hang)."""
    try:
        mode = path.stat().st_mode
    except FileNotFoundError:
        beside = [entry.name for entry in path.parent.glob("*")]
        raise InputError(f"{key}: no file {path}{suggest(path.name, beside)}") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{key}: cannot read {path}: {error}") from None
    if not stat.S_ISREG(mode) and not is_zarr(path):
        raise InputError(f"{key}: {path} is not an ordinary file")
