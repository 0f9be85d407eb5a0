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

# The files and folders in a sweep's folder.
MANIFEST = "sweep.json"  # the axes, and each point's fingerprint
TABLE = "results.csv"  # a row of figures for each point
POINTS = "points"  # a result folder for each point
FAILURES = "failures"  # the error of each failed point
LOGS = "logs"  # the output of SLURM jobs
RUNNING = "running"  # temporary files of a running sweep
INPUTS = "inputs"  # the arrays of a problem that was given in Python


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
            if _is_complete(self.folder, summary):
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
        """Tell whether the point needs no further solve under this `time_limit`, in seconds.

        A result with the status "bounded" is solved again if the limit is longer than it had
        before.
        """
        status = self.status()
        if status == "bounded" and time_limit is not None:
            return bool(time_limit <= _read_problem(self.folder)["solver"].get("time_limit", 0))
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
        """Lock the point, after any other process that solves it. Yield whether to solve it."""
        if os.path.lexists(self.folder) and not self.folder.is_dir():
            self.folder.unlink(missing_ok=True)
        with locked(self.folder, stop) as acquired:
            left = acquired and not self.is_settled(time_limit)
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
    """One point of a sweep. `status()`, `summary()` and `error()` tell how its solve went.

    Attributes:
        root: The sweep's folder.
        identity: The fingerprint of the point's problem, which names its result `folder`.
        values: The point's value on each axis of the sweep.
    """

    values: dict[str, Any]

    @property
    def changes(self) -> dict[str, Any]:
        """The dotted keys that the point sets: its `values`, unless the points were listed."""
        return changes_of(self.values)

    def __str__(self) -> str:
        return describe(self.changes)


@dataclass(frozen=True)
class Sweep:
    """A sweep's folder. Iterating over it gives its points, with the last axis varying fastest.

    Attributes:
        folder: Where the sweep is stored.
        axes: The values of each swept key. A sweep over listed points has the one axis "point",
            whose values are the mappings that were given.
        identities: The fingerprint of each point's problem, in the order of the points.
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
    return _read_manifest(Path(folder)) is not None


def read_sweep(folder: str | os.PathLike[str]) -> Sweep:
    """Open a sweep's folder, without loading its results.

    Raises:
        InputError: If the folder holds no sweep, or its `sweep.json` is damaged or too new.
    """
    folder = Path(folder)
    manifest = _read_manifest(folder)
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
    """Refuse a folder that is not a sweep's, if it has files that a sweep would overwrite."""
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


def _read_manifest(folder: Path) -> dict[str, Any] | None:
    with suppress(OSError, ValueError, RecursionError):
        manifest = json.loads((folder / MANIFEST).read_bytes())
        if isinstance(manifest, dict) and manifest.get("kind") == KIND:
            return manifest
    return None


def _read_problem(folder: Path) -> dict[str, Any]:
    return {"solver": {}} | tomllib.loads((folder / "problem.toml").read_text("utf-8"))


def _is_complete(folder: Path, summary: dict[str, Any]) -> bool:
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
        and "model" in _read_problem(folder)
        and all(_has_length(folder / name, length) for name, length in lengths.items())
    )


def _has_length(path: Path, length: int) -> bool:
    """Tell whether a `.npy` file holds a complete vector of this `length`, from its header and
    size.
    """
    with path.open("rb") as file:
        np.lib.format.read_magic(file)
        shape, _, kind = np.lib.format.read_array_header_1_0(file)
        start = file.tell()
        return shape == (length,) and file.seek(0, os.SEEK_END) - start >= length * kind.itemsize
