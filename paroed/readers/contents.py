"""The files that make up one input, and the hash of their content."""

import functools
import hashlib
import os
import re
import time
from pathlib import Path

from paroed.parallel import Team

SETTLED_SECONDS = 2.0
"""A file younger than this could change again without its time stamp changing."""

PIECE_BYTES = 1 << 28
"""A longer file is hashed in pieces of this many bytes, which are divided among the ranks."""

_READ_BYTES = 1 << 20  # the size of one read while hashing

_RASTER_COMPANIONS = (".prj", ".tfw", ".wld", ".hdr")
# For each file name ending, the endings of the files that belong with it.
_COMPANIONS = {
    ".shp": (".shx", ".dbf", ".prj", ".cpg"),
    **dict.fromkeys((".tif", ".tiff", ".img", ".bil", ".flt"), _RASTER_COMPANIONS),
    ".asc": (".prj",),
}
_ZARR_MARKERS = ("zarr.json", ".zgroup", ".zarray")

Stamp = tuple[int, ...]


def is_zarr(path: str | os.PathLike[str]) -> bool:
    """Tell whether a path is a Zarr store, the one kind of folder that counts as a file."""
    return any(os.path.isfile(os.path.join(path, name)) for name in _ZARR_MARKERS)


def companion(path: Path, ending: str) -> Path | None:
    """Return the file beside `path` that has its name with another `ending`, if there is one."""
    spellings = (path.with_suffix(ending), path.with_suffix(ending.upper()))
    return next((other for other in spellings if other.is_file()), None)


def named_beside(path: Path, text: str) -> Path:
    """Resolve a file name `text` that occurs in the file at `path`, relative to that file.

    The name may be in quotes, and may have Windows backslashes.
    """
    return path.parent / text.strip().strip("\"'").replace("\\", "/")


def files_of(path: Path) -> list[Path]:
    """List the files of an input: itself and those that its format keeps beside it or in it."""
    if path.is_dir():
        return sorted(filter(Path.is_file, path.rglob("*"))) if is_zarr(path) else []
    if path.suffix.lower() == ".unc" and path.is_file():
        named = re.findall(r"(?im)^[ \t]*file[ \t]+([^#\n]+)", path.read_text("utf-8", "replace"))
        return [path, *filter(Path.is_file, (named_beside(path, text) for text in named))]
    beside = (companion(path, ending) for ending in _COMPANIONS.get(path.suffix.lower(), ()))
    return [path, *filter(None, beside)] if path.is_file() else []


def stamp(path: Path) -> Stamp:
    """Return numbers that change whenever an input is written or replaced. Empty if it is gone."""
    found = [file.stat() for file in files_of(path)]
    if not found:
        return ()
    changed = max(status.st_ctime_ns for status in found)
    modified = sum(status.st_mtime_ns for status in found)
    return changed, modified, sum(status.st_size for status in found), found[0].st_ino


def is_settled(now: Stamp) -> bool:
    """Tell whether an input is old enough that any further change would alter its stamp."""
    return time.time() - now[0] / 1e9 > SETTLED_SECONDS


def content_hash(team: Team, path: Path) -> str | None:
    """Return the SHA-256 of an input, or None if it cannot be read. Collective.

    An input of several files or pieces has the SHA-256 of their hashes and names.
    """

    def plan() -> list[tuple[Path, int, Stamp]]:
        files = [(file, file.stat().st_size, stamp(file)) for file in files_of(path)]
        return [(f, at, now) for f, size, now in files for at in range(0, size or 1, PIECE_BYTES)]

    pieces, share = team.on_root(plan), []
    for file, start, now in pieces[team.rank :: team.size]:
        known = _piece_hash if now and is_settled(now) else _piece_hash.__wrapped__
        name = file.relative_to(path).as_posix() if file.is_relative_to(path) else file.suffix
        share.append((name, start, known(file, start, now)))
    hashes = sorted(team.fold(share, lambda first, second: first + second))
    if not hashes or any(value is None for _, _, value in hashes):
        return None
    if len(hashes) == 1:
        return hashes[0][2]  # type: ignore[no-any-return]
    return hashlib.sha256(repr(hashes).encode()).hexdigest()


@functools.lru_cache(maxsize=4096)
def _piece_hash(path: Path, start: int, stamp: Stamp) -> str | None:
    """Hash the piece of a file that begins at byte `start`. `stamp` only keys the cache."""
    total, left = hashlib.sha256(), PIECE_BYTES
    try:
        with path.open("rb") as file:
            file.seek(start)
            while part := file.read(min(left, _READ_BYTES)):
                total.update(part)
                left -= len(part)
    except OSError:
        return None
    return total.hexdigest()
