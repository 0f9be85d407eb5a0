"""Read the memory and CPU limits that Linux control groups (v1 or v2) put on this process."""

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

ROOT = Path("/sys/fs/cgroup")
MEMBERSHIP = Path("/proc/self/cgroup")

_MEMORY_FILES = {1: ("limit_in_bytes", "usage_in_bytes", "total_"), 2: ("max", "current", "")}
"""By cgroup version: the limit's file, the usage's file, and the prefix of keys in memory.stat."""


def memory_room() -> float:
    """Return the bytes that may still be allocated, or ∞ without a limit."""
    room = math.inf
    for version, folder in _levels("memory"):
        limit, used, prefix = _MEMORY_FILES[version]
        with suppress(OSError, ValueError):  # no such level, or no limit on it
            left = int((folder / f"memory.{limit}").read_text())
            left -= int((folder / f"memory.{used}").read_text())
            stats = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
            # The usage includes the file cache, which the kernel frees before it kills a process.
            cache = sum(
                int(stats.get(f"{prefix}{kind}_file", 0)) for kind in ("active", "inactive")
            )
            room = min(room, left + cache)
    return room


def cpu_quota() -> float:
    """Return the CPU quota as a number of cores, or ∞. The affinity mask does not reflect it."""
    cores = math.inf
    for version, folder in _levels("cpu"):
        names = ["cpu.max"] if version == 2 else ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
        with suppress(OSError, ValueError):  # no such level, or the quota "max"
            quota, period = map(int, " ".join((folder / n).read_text() for n in names).split())
            if quota > 0:
                cores = min(cores, quota / period)
    return cores


def _levels(controller: str) -> Iterator[tuple[int, Path]]:
    """Yield the version and folder of this process's group, and of each one above it."""
    try:
        lines = MEMBERSHIP.read_text().splitlines()
    except OSError:
        return
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if not controllers or controller in controllers.split(","):
            version, root = (1, ROOT / controller) if controllers else (2, ROOT)
            group = Path(path.lstrip("/"))
            yield from ((version, root / level) for level in (group, *group.parents))
