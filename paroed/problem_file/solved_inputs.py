"""The record of a solved problem's input files, by which they are found again after a move.

The record lies beside a result's `problem.toml`. Each entry has an input's full `path`, its path
`relative` to the result, and its `sha256`, which is null if the file changed during the solve.
"""

import json
import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from paroed.notes import note
from paroed.parallel import Team
from paroed.readers.contents import Stamp, content_hash, stamp

PROBLEM = "problem.toml"
RECORD = "problem-inputs.json"

MAX_LEVELS_UP = 4
"""How many parent folders are searched for inputs if a result has no record.

The result of a sweep's point lies three levels below the problem file.
"""


@dataclass(frozen=True)
class SolvedInput:
    """One entry of the record."""

    path: str
    relative: str | None
    sha256: str | None

    def locate(self, folder: Path) -> Path:
        """Return where the input is now, for a result in `folder`."""
        absolute = Path(self.path)
        if self.relative is None:
            return absolute
        beside = Path(os.path.normpath(Path(os.path.realpath(folder), self.relative)))
        if beside == absolute or not os.path.exists(beside):
            return absolute
        if os.path.exists(absolute) and self.is_at(absolute) and not self.is_at(beside):
            note(f"{beside} has changed since the solve, so {absolute} was read, which has not")
            return absolute
        return beside

    def is_at(self, path: Path, team: Team | None = None) -> bool:
        """Tell whether `path` has the content that was solved. Collective, given a `team`."""
        return self.sha256 is not None and content_hash(team or Team(), path) == self.sha256


def record_text(team: Team, paths: Iterable[Path], read: Mapping[str, Stamp], home: Path) -> str:
    """Return the record of `paths`, as JSON, for a result in `home`. Collective.

    `read` has the time and size that each file had when it was read.
    """
    entries = []
    for path in paths:
        sha256, relative = content_hash(team, path), None
        if str(path) in read and stamp(path) != read[str(path)]:
            sha256 = None
        with suppress(ValueError):  # on another drive
            relative = Path(os.path.relpath(path, home)).as_posix()
        entries.append(vars(SolvedInput(str(path), relative, sha256)))
    return json.dumps({"inputs": entries}, indent=2) + "\n"


def read_record(folder: Path) -> list[SolvedInput] | None:
    """Return the record of the result in `folder`. Releases 1 and 2 kept none."""
    with suppress(OSError, ValueError, LookupError, TypeError, RecursionError):
        if (folder / RECORD).is_file():
            return [
                SolvedInput(
                    os.fspath(entry["path"]),
                    entry["relative"] and os.fspath(entry["relative"]),
                    entry["sha256"],
                )
                for entry in json.loads((folder / RECORD).read_bytes())["inputs"]
            ]
    return None


def relocated(folder: Path, record: list[SolvedInput] | None, text: str) -> str:
    """Return where the input that the result in `folder` calls `text` is now."""
    if record is not None:
        return next((str(entry.locate(folder)) for entry in record if entry.path == text), text)
    if not os.path.isabs(text) or os.path.exists(text):
        return text
    # With no record, look above the result for the longest suffix of the path that exists.
    parts, above = Path(text).parts[1:], Path(os.path.realpath(folder)).parents[:MAX_LEVELS_UP]
    for start in range(len(parts)):
        for found in (base.joinpath(*parts[start:]) for base in above):
            if os.path.isfile(found):
                note(f"{text} is gone, so {found} was read in its place")
                return str(found)
    return text
