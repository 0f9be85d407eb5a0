"""The sweep folder, which every back end reads and writes alike. docs/sweeps.md has its layout."""

import json
import math
import os
import tomllib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from paroed.errors import InputError
from paroed.store.folder import remove_report
from paroed.store.lock import locked
from paroed.store.result_folder import RESULT, read_summary
from paroed.store.resume import FINISHED
from paroed.store.writing import write_atomic
from paroed.sweep.plan import Axes, changes_of, describe, values_at

FORMAT = 1
KIND = "paroed sweep"
MANIFEST, TABLE = "sweep.json", "results.csv"
POINTS, FAILURES, LOGS, RUNNING, INPUTS = "points", "failures", "logs", "running", "inputs"


@dataclass(frozen=True)
class Slot:
    """The place in the sweep folder `root` for the problem with this `identity`."""

    root: Path
    identity: str

    @property
    def folder(self) -> Path:
        """The result folder, which exists once the point has run."""
        return self.root / POINTS / self.identity

    def summary(self) -> dict[str, Any] | None:
        """Return the point's `summary.json`, or None if it has no whole result."""
        with suppress(InputError, OSError, EOFError, ValueError, KeyError, TypeError):
            summary = read_summary(self.folder)
            if _is_whole(self.folder, summary):
                return summary
        return None

    def error(self) -> str | None:
        """Return why the point's last run failed, if it did."""
        try:
            return self._failure.read_text("utf-8").partition("\n")[0]
        except FileNotFoundError:
            return None

    def status(self) -> str:
        """Return the result's status, or "failed", or "missing" if there is no whole result."""
        return self.status_of(self.summary())

    def status_of(self, summary: dict[str, Any] | None) -> str:
        """Return the `status`, given the `summary` that has been read already."""
        status: str = summary["status"] if summary else "missing"
        return "failed" if status not in FINISHED and self._failure.exists() else status

    def is_settled(self, time_limit: float | None) -> bool:
        """Tell whether a solve could add nothing. With more time, a proof may get further."""
        status = self.status()
        if status == "bounded" and time_limit is not None:
            return bool(time_limit <= _stored(self.folder)["solver"].get("time_limit", 0))
        return status in FINISHED

    def record_failure(self, cause: str, details: str = "") -> None:
        """Keep the cause on the first line, and the traceback or output below it."""
        self._failure.parent.mkdir(exist_ok=True)
        text = f"{' '.join(cause.split())}\n\n{details}"
        write_atomic(self._failure, text.encode("utf-8", "replace"))

    def forget_failure(self) -> None:
        """Drop the record of an earlier run's failure."""
        self._failure.unlink(missing_ok=True)

    @contextmanager
    def claimed(self, stop: Callable[[], bool], time_limit: float | None = None) -> Iterator[bool]:
        """Wait for any other process that is solving this point. Yield whether work is left."""
        if os.path.lexists(self.folder) and not self.folder.is_dir():
            self.folder.unlink(missing_ok=True)
        with locked(self.folder, stop) as held:
            left = held and not self.is_settled(time_limit)
            if left:
                remove_report(self.root)
                if self.summary() is None:  # what a damaged result has left would be in the way
                    RESULT.remove(self.folder)
            yield left

    @property
    def _failure(self) -> Path:
        return self.root / FAILURES / f"{self.identity}.txt"


@dataclass(frozen=True)
class Point(Slot):
    """A point of a sweep: its `values` by axis, its result `folder` and its `status()`."""

    values: dict[str, Any]

    @property
    def changes(self) -> dict[str, Any]:
        """The dotted keys that the point sets: its `values`, unless the points were listed."""
        return changes_of(self.values)

    def __str__(self) -> str:
        return describe(self.changes)


@dataclass(frozen=True)
class Sweep:
    """A sweep folder: the values on each axis, and the points of their product.

    An axis is a swept key. Listed points make one axis, "point", of the tables that were given.
    """

    folder: Path
    axes: Axes
    identities: list[str]

    def point(self, number: int) -> Point:
        """Return one point, counting from 0."""
        return Point(self.folder, self.identities[number], values_at(self.axes, number))

    def __iter__(self) -> Iterator[Point]:
        return map(self.point, range(len(self)))

    def __len__(self) -> int:
        return len(self.identities)

    def save(self) -> None:
        """Make this the folder's sweep. The results of earlier points stay, for later use."""
        manifest = {"format": FORMAT, "kind": KIND, "axes": self.axes, "points": self.identities}
        text, path = json.dumps(manifest, indent=1) + "\n", self.folder / MANIFEST
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            if not path.exists() or path.read_text() != text:
                (self.folder / TABLE).unlink(missing_ok=True)  # it describes other points
                remove_report(self.folder)
                write_atomic(path, text)
        except OSError as error:
            raise InputError(f"cannot write in {self.folder}: {error.strerror}") from None


def is_sweep(folder: str | os.PathLike[str]) -> bool:
    """Tell whether `folder` was made by a sweep."""
    return _manifest(Path(folder)) is not None


def read_sweep(folder: str | os.PathLike[str]) -> Sweep:
    """Open a sweep folder. Iterate over the answer for its points; the last key varies fastest."""
    folder = Path(folder)
    manifest = _manifest(folder)
    if manifest is None:
        raise InputError(f"{folder} is not a sweep folder: it has no {MANIFEST} of ours")
    if manifest.get("format") != FORMAT:
        raise InputError(
            f"the sweep in {folder} has format {manifest.get('format')}, "
            f"but this paroed reads format {FORMAT}; upgrade it"
        )
    with suppress(KeyError, TypeError, AttributeError):
        axes, identities = manifest["axes"], manifest["points"]
        whole = len(identities) == math.prod(map(len, axes.values()))
        if whole and all(identity.isalnum() for identity in identities):
            return Sweep(folder, axes, identities)
    raise InputError(f"{folder / MANIFEST} is damaged")


def check_folder(folder: Path) -> None:
    """Refuse a folder in which a sweep would overwrite, or mix with, what is not a sweep's."""
    if os.path.lexists(folder) and not folder.is_dir():
        raise InputError(f"{folder} is not a folder")
    names = (MANIFEST, TABLE, POINTS, FAILURES, LOGS, RUNNING, "summary.json")
    taken = [name for name in names if os.path.lexists(folder / name)]
    if is_sweep(folder):
        read_sweep(folder)
    elif taken:
        raise InputError(
            f"{folder} is not a sweep folder, and its {taken[0]} is in the way; choose another"
        )


def scratch(root: Path, name: str) -> Path:
    """Return the path for a file that matters only while a sweep runs."""
    (root / RUNNING).mkdir(exist_ok=True)
    return root / RUNNING / name


def _manifest(folder: Path) -> dict[str, Any] | None:
    with suppress(OSError, ValueError, RecursionError):
        manifest = json.loads((folder / MANIFEST).read_bytes())
        if isinstance(manifest, dict) and manifest.get("kind") == KIND:
            return manifest
    return None


def _stored(folder: Path) -> dict[str, Any]:
    return {"solver": {}} | tomllib.loads((folder / "problem.toml").read_text("utf-8"))


def _is_whole(folder: Path, summary: dict[str, Any]) -> bool:
    """Check a result's files against its summary. A missing or garbled one may also raise."""
    design = summary["design"]
    lengths = {"weights.npy": summary["sites"]}
    if design:
        lengths["selected.npy"] = design["sensors"]
        with (folder / "selected.csv").open("rb") as file:
            file.seek(-1, os.SEEK_END)
            if file.read() != b"\n":
                return False
    return (
        isinstance(summary["status"], str)
        and isinstance(summary["warnings"], list)
        and "model" in _stored(folder)
        and all(_has_length(folder / name, length) for name, length in lengths.items())
    )


def _has_length(path: Path, length: int) -> bool:
    """Tell whether a `.npy` file holds all of a vector so long. Mapping it would take longer."""
    with path.open("rb") as file:
        np.lib.format.read_magic(file)
        shape, _, kind = np.lib.format.read_array_header_1_0(file)
        start = file.tell()
        return shape == (length,) and file.seek(0, os.SEEK_END) - start >= length * kind.itemsize
