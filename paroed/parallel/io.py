"""Write files to which each rank contributes its own part, and lock files.

The first rank's part is not flushed to disk here. The caller flushes it with its other files.
"""

import io
from os import PathLike, fsync

import numpy as np

from paroed.parallel.team import Team


def write_text(team: Team, path: str | PathLike[str], part: bytes) -> None:
    """Write each rank's `part` to one file, in rank order."""
    _write(team, path, b"", memoryview(part))


def write_array(team: Team, path: str | PathLike[str], rows: np.ndarray) -> None:
    """Write each rank's `rows` to one `.npy` file, stacked along the first axis in rank order."""
    rows = np.ascontiguousarray(rows)
    description = np.lib.format.header_data_from_array_1_0(rows)
    description["shape"] = (int(team.sum(len(rows))), *rows.shape[1:])
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, description)
    _write(team, path, header.getvalue(), rows.reshape(-1).view(np.uint8).data)


def _write(team: Team, path: str | PathLike[str], header: bytes, part: memoryview) -> None:
    # Plain writes, not a memory map: a full disk must be an error, not a SIGBUS.
    offset = len(header) + int(team.sum_before(part.nbytes))
    with team.together():
        if team.is_root:
            with open(path, "wb") as file:
                file.write(header)
    with team.together(), open(path, "r+b") as file:
        file.seek(offset)
        file.write(part)
        if not team.is_root:
            file.flush()
            fsync(file.fileno())


def try_lock(descriptor: int) -> bool:
    """Lock an open file, and return False if another process holds the lock.

    On a system without file locks, return True without locking.
    """
    try:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except (ImportError, OSError):
        pass
    return True
