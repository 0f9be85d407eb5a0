"""Writes a set of files into a folder, without harming an earlier result or the user's own files.

Each set has a marker, which is a JSON file that is written last. If the marker is present, the
other names of the set were written by paroed and may be replaced. New files are first written to a
hidden draft folder, and then moved into place.
"""

import json
import os
import shutil
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from paroed.errors import InputError, ParoedError
from paroed.parallel import Team
from paroed.store.lock import sole_writer
from paroed.store.writing import flush

MAX_MARKER_BYTES = 16 << 20
"""A larger file under a marker's name is taken to be the user's own, and is not parsed."""

REPORT = "report.html"
REPORT_SIGNATURE = '<meta name="generator" content="paroed">'
"""The text near the top of an HTML page by which a report of paroed is recognised."""


def remove_report(folder: Path) -> None:
    """Delete the report in `folder` if paroed wrote it, because its result is about to change."""
    with suppress(FileNotFoundError, IsADirectoryError, PermissionError):
        with (folder / REPORT).open("rb") as file:
            ours = REPORT_SIGNATURE.encode() in file.read(1000)
        if ours:
            (folder / REPORT).unlink()


@dataclass(frozen=True)
class FileSet:
    """A set of files that are written and replaced together.

    Attributes:
        marker: The name of the set's JSON file.
        keys: The keys that the marker always has, by which it is recognised.
        names: The names that the other files may have.
        reported: Whether the folder's report shows this set, and so is deleted when it is replaced.
        late_names: Returns further names, which depend on the kinds of model registered later.
    """

    marker: str
    keys: Collection[str]
    names: Collection[str]
    reported: bool = False
    late_names: Callable[[], Collection[str]] = tuple

    def read_marker(self, folder: Path) -> dict[str, Any] | None:
        """Return the content of the marker, or None if it is missing or paroed did not write it."""
        path = folder / self.marker
        with suppress(OSError, ValueError, RecursionError):
            if path.is_file() and path.stat().st_size <= MAX_MARKER_BYTES:
                content = json.loads(path.read_bytes())
                if isinstance(content, dict) and all(key in content for key in self.keys):
                    return content
        return None

    def check(self, folder: Path) -> None:
        """Refuse a folder that cannot be written, or where the set would replace others' files."""
        nearest = next(at for at in (folder, *folder.absolute().parents) if os.path.lexists(at))
        if not nearest.is_dir():
            raise InputError(f"cannot write to {folder}: {nearest} is not a folder")
        if not os.access(nearest, os.W_OK | os.X_OK):
            raise InputError(f"cannot write to {folder}: {nearest} is read-only")
        if not (taken := self._names_present(folder)):
            return
        # A save that was killed between two renames has left its marker in the draft.
        ours = any(self.read_marker(at) for at in (folder, *self._draft_folders(folder)))
        for path in (folder / name for name in sorted(taken, key=self.marker.__ne__)):
            if not (ours and os.path.isfile(path)):
                raise InputError(
                    f"{path} would be replaced, but is not part of an earlier result; "
                    "choose another folder, or move it away"
                )

    @contextmanager
    def draft(self, team: Team, folder: Path, keep: Collection[str] = ()) -> Iterator[Path]:
        """Yield a hidden folder to fill. If all goes well, its files replace the earlier set.

        Every rank must enter. Names in `keep` stay even if the draft lacks them.
        """
        draft = folder / team.broadcast(f".{self.marker}.{os.urandom(4).hex()}.draft")
        team.on_root(lambda: self.check(folder))
        with sole_writer(team, folder):
            try:
                team.on_root(draft.mkdir)
                yield draft
                team.on_root(lambda: self._publish(draft, folder, keep))
            except OSError as error:
                raise ParoedError(f"cannot write to {folder}: {error.strerror or error}") from None
            finally:
                if team.is_root:
                    shutil.rmtree(draft, ignore_errors=True)

    def remove(self, folder: Path) -> None:
        """Delete the set's files in `folder`. The caller must know that paroed wrote them."""
        if self.reported:
            remove_report(folder)
        for name in self._names_present(folder):
            (folder / name).unlink(missing_ok=True)

    def _names_present(self, folder: Path) -> list[str]:
        """List the set's names that exist in `folder`, with the marker last."""
        names = [*self.names, *self.late_names(), self.marker]
        # One listing saves a system call for each absent name. The remaining names are then
        # tested singly, because only some file systems ignore letter case.
        with suppress(OSError):
            listed = {name.casefold() for name in os.listdir(folder)}
            names = [name for name in names if name.casefold() in listed]
        return [name for name in names if os.path.lexists(folder / name)]

    def _publish(self, draft: Path, folder: Path, keep: Collection[str]) -> None:
        """Move the draft's files into `folder`, finishing the move even after Ctrl-C."""
        written = self._names_present(draft)
        stale = [name for name in self._names_present(folder) if name not in (*written, *keep)]
        for name in written:
            flush(draft / name)

        def swap() -> None:
            if (draft / self.marker).exists():
                if self.reported:
                    remove_report(folder)
                for name in (self.marker, *stale):
                    (folder / name).unlink(missing_ok=True)
            for name in written:
                with suppress(FileNotFoundError):  # moved before the interruption
                    (draft / name).replace(folder / name)

        try:
            swap()
        except KeyboardInterrupt:
            swap()
            raise
        for abandoned in self._draft_folders(folder):
            shutil.rmtree(abandoned, ignore_errors=True)

    def _draft_folders(self, folder: Path) -> list[Path]:
        return list(folder.glob(f".{self.marker}.*.draft"))
