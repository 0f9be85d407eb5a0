"""A cache of expensive results: solves, calls of a function, and built scenarios.

Each entry is one .npz file of plain arrays. A damaged file is treated as missing, so writes need
not be flushed to the disk.
"""

import hashlib
import json
import os
import re
import shutil
import tempfile
import weakref
import zipfile
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from paroed.arrays import Floats
from paroed.models.function_calls import Call, Failure
from paroed.parallel.io import try_lock

FOLDER = "built.paroed"

MAX_MEMORY_BYTES = 4e6
"""Above this many bytes, a cache without a folder writes to a temporary folder."""

Entry = dict[str, Any]

_PRUNABLE_NAME = re.compile(r"\.?[0-9a-f]{20}(-[0-9a-f]{20})?\.npz(\.tmp)?")
"""Matches the files of scenarios and calls, which `prune` may delete. It keeps all solves."""


def hash_content(content: Any) -> str:
    """Return a hash of JSON-serialisable data, as 20 hexadecimal digits."""
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()[:20]


class BuildStore:
    """A key-value store of arrays in `folder`. No method is collective.

    If `folder` is None, the entries last only as long as this object.

    Attributes:
        earlier: Whether an entry written by an earlier run has been read.
        trouble: The reason why an entry could not be written, or "". Such an entry stays in memory.
    """

    def __init__(self, folder: Path | None) -> None:
        self.folder = folder
        self.earlier = False
        self.trouble = ""
        self._memory: dict[str, Entry] = {}
        self._written: set[str] = set()
        self._temporary: Path | None = None
        self._bytes = 0

    def __reduce__(self) -> tuple[Any, ...]:
        return BuildStore, (self.folder,)

    def __contains__(self, key: str) -> bool:
        home = self._active_folder
        return key in self._memory or (home is not None and os.path.isfile(home / f"{key}.npz"))

    def keys(self, prefix: str) -> list[str]:
        """List the keys that begin with `prefix`."""
        found = list(self._memory)
        if self._active_folder is not None:
            with suppress(OSError):
                found += [
                    name[:-4] for name in os.listdir(self._active_folder) if name.endswith(".npz")
                ]
        return sorted(key for key in found if key.startswith(prefix))

    def get(self, key: str) -> Entry | None:
        """Return an entry, or None if it is missing or damaged."""
        if key in self._memory or self._active_folder is None:
            return self._memory.get(key)
        with (
            suppress(OSError, ValueError, EOFError, NotImplementedError, zipfile.BadZipFile),
            (self._active_folder / f"{key}.npz").open("rb") as file,
            np.lib.npyio.NpzFile(file) as arrays,
        ):
            entry = dict(arrays)
            self.earlier |= key not in self._written
            return entry
        return None

    def put(self, key: str, entry: Entry) -> None:
        """Store an entry, replacing its file atomically."""
        self._bytes += sum(np.asarray(value).nbytes for value in entry.values())
        if self._active_folder is None and self._bytes > MAX_MEMORY_BYTES:
            with suppress(OSError):
                self._temporary = Path(tempfile.mkdtemp(prefix="paroed-"))
                weakref.finalize(self, shutil.rmtree, self._temporary, ignore_errors=True)
        if (home := self._active_folder) is not None and not (key in self._written and key in self):
            self._written.add(key)
            draft = home / f".{key}.npz.tmp"
            try:
                home.mkdir(parents=True, exist_ok=True)
                with draft.open("wb") as file:
                    np.savez(file, **entry)
                draft.replace(home / f"{key}.npz")
                return
            except OSError as error:
                self.trouble = error.strerror or str(error)
                with suppress(OSError):
                    draft.unlink()
        self._memory[key] = entry

    @contextmanager
    def claim(self, key: str) -> Iterator[bool]:
        """Try to lock `key`, and yield whether the caller got the lock and may compute the entry.

        The lock is released when its process ends, so a killed process blocks no other.
        """
        with ExitStack() as stack:
            free = True
            if self.folder is not None:
                with suppress(OSError):  # `put` reports a folder that cannot be written
                    self.folder.mkdir(parents=True, exist_ok=True)
                    path = self.folder / f".{key}.lock"
                    file = stack.enter_context(path.open("ab"))
                    if free := try_lock(file.fileno()):
                        stack.callback(_remove, path)
            yield free

    def prune(self, keys: Collection[str]) -> None:
        """Delete all scenarios and calls except those of `keys`, and the folder if it is empty."""
        if self.folder is None:
            return
        with suppress(OSError):
            for name in os.listdir(self.folder):
                if _PRUNABLE_NAME.fullmatch(name) and name[:20] not in keys:
                    (self.folder / name).unlink()
            self.folder.rmdir()

    def calls(self, function: str, wanted: Sequence[Call]) -> list[Floats | None]:
        """Return the cached result of each call, or None. `function` is the function's key."""
        entries = (self.get(_call_key(function, call)) for call in wanted)
        return [None if entry is None else entry.get("values") for entry in entries]

    def put_call(self, function: str, call: Call, answer: Floats | Failure) -> None:
        """Cache the result of a call. A failure may be temporary, so it is not cached."""
        if not isinstance(answer, Failure):
            self.put(_call_key(function, call), {"values": answer})

    @property
    def _active_folder(self) -> Path | None:
        return self.folder or self._temporary


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


def _call_key(function: str, call: Call) -> str:
    return f"{function}-{hash_content([call.parameters, call.jacobian, call.rows])}"
