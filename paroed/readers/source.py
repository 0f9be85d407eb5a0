"""A data file as the user names it: its path, and the keys that say how to read it."""

import io
import json
import re
import stat
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import IO, Any

import numpy as np

from paroed import checks
from paroed.errors import InputError
from paroed.names import suggest as suggest
from paroed.notes import Guess, library_warnings, note
from paroed.parallel import Team, memory
from paroed.readers.contents import is_zarr
from paroed.record import Basis, FileRecord, Finding, Role, keep

Column = str | int

SHAPE_OPTIONS = ("transpose", "site", "time", "value")

_SAVED_TABLE = re.compile(r"problem-(sites|field|existing|survey)\.csv")


@dataclass(frozen=True, eq=False)
class Source:
    """A data file, the `key` that named it, and the reading options of docs/data-files.md.

    `content`, if set, is read in place of the file: its unpacked bytes, a DataFrame or a DataArray.
    `kind` is set if the data were passed in Python, so that hints show the options as arguments of
    `paroed.read`. `record` collects how the file was read, and is shared by copies of a source.
    `user_options` keeps the options as the user wrote them, since readers change the options of
    their copies.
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
    where: Mapping[str, Any] | None = None
    below_limit: float | None = None
    columns: Sequence[Column] | None = None
    content: Any = field(default=None, repr=False)
    kind: str | None = None
    record: FileRecord = field(default_factory=lambda: FileRecord("", ""), repr=False)
    user_options: Mapping[str, Any] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if self.user_options is None:
            chosen = {name: value for name in OPTIONS if (value := getattr(self, name)) is not None}
            object.__setattr__(self, "user_options", chosen)

    @classmethod
    def of(cls, key: str, value: str | Mapping[str, Any]) -> "Source":
        """Make a source of a checked value: a path, or a table with `path` and options."""
        options = {"path": value} if isinstance(value, str) else dict(value)
        return cls(key, Path(options.pop("path")), **options)

    @property
    def name(self) -> str:
        """What messages call the file."""
        return self.path.name or self.key

    @property
    def is_saved_table(self) -> bool:
        """Whether this is a table of points that was saved with a problem built in Python.

        Every release gives such tables the same names and options, in `ProblemFiles.points`.
        """
        saved_options = self.header is True and self.skip_lines == [] and self.ignore == [0]
        return saved_options and _SAVED_TABLE.fullmatch(self.path.name) is not None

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
        """Show how to add `option` (such as `header = true`) to those that this file has."""
        named = re.findall(r"(?:^|, )(\w+) = ", option)
        kept = (
            f"{k} = {quoted(v)}" for k, v in (self.user_options or {}).items() if k not in named
        )
        option = ", ".join([*kept, option])
        if self.kind:
            option = re.sub(r"(?<== )(true|false)\b", lambda word: word[0].title(), option)
            option = option.replace('" = ', '": ').replace(" = ", "=")
            return f'paroed.read(..., "{self.kind}", {option})'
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
        """Raise an error if the file has changed since `stamp` was taken."""
        if self.content is None and self.stamp() != stamp:
            raise InputError(f"{self.path} was changed or removed while it was in use")

    def refuse(self, options: Iterable[str], reason: str) -> None:
        """Raise an error if the user set any of these `options`, which do not apply to `reason`."""
        for option in options:
            if getattr(self, option) is not None:
                raise InputError(f"{self.name}: the option {option} does not apply to {reason}")

    def require(self, size: float) -> None:
        """Refuse to read `size` bytes unless they fit into memory. Not collective."""
        memory.require(Team(), size, f"reading {self.name}")


_NOT_OPTIONS = ("key", "path", "content", "kind", "record", "user_options")
OPTIONS = tuple(item.name for item in fields(Source) if item.name not in _NOT_OPTIONS)


@contextmanager
def reading(source: Source) -> Iterator[None]:
    """Add the file's name to a library's warnings, and turn its exceptions into `InputError`.

    All exceptions are caught, because a damaged file can make a library raise anything.
    """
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
    """Format text, a number, a list or a table as a TOML value."""
    if isinstance(value, Mapping):
        return f"{{ {', '.join(f'{quoted(k)} = {quoted(v)}' for k, v in value.items())} }}"
    return json.dumps(value, ensure_ascii=False, default=str)


def check_where(key: str, value: Any) -> None:
    """Refuse a `where` that is not a table of columns, each with a value or a list of them."""
    lists = list(map(as_list, value.values())) if isinstance(value, Mapping) else []
    plain = all(isinstance(one, str | int | float) for values in lists for one in values)
    if not (lists and all(lists) and plain):
        raise InputError(
            f"{key} must give each column's name a value or a list of values, with dates in "
            f"quotes, not {value!r:.60}"
        )


def check_below_limit(key: str, value: Any) -> None:
    """Refuse a `below_limit` that is not a share."""
    if not checks.is_number(value) or not 0 <= value <= 1:
        raise InputError(f"{key} must be a share of the limit from 0 to 1, not {value!r:.60}")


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
