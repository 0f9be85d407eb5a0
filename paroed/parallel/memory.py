"""How much memory is left, so that a job too large is refused before it allocates."""

import math
from contextlib import suppress

from paroed.errors import InputError
from paroed.parallel.cgroups import memory_room
from paroed.parallel.node import node_team
from paroed.parallel.team import Team

SMALL = 32e6
"""Requests below this many bytes are granted without checking, which saves communication."""


def require(team: Team, needed: float, what: str) -> None:
    """Raise `InputError` on all ranks unless each can allocate its `needed` bytes. Collective.

    `what` names the purpose of the memory in the error message.
    """
    if shortfall := _shortfall(team, needed):
        wanted, left = shortfall
        raise InputError(
            f"{what} needs {_format_bytes(wanted)} of memory, "
            f"but {_format_bytes(left)} is available; "
            "make the problem smaller, or run on more nodes"
        )


def fits(team: Team, needed: float) -> bool:
    """Tell all ranks whether each can allocate the `needed` bytes that it asks for."""
    return _shortfall(team, needed) is None


def available() -> float:
    """Return the bytes free on this machine, or under this job's cgroup limit if that is less."""
    with suppress(ImportError, OSError):  # if the system does not say, only the cgroup limits it
        import psutil

        return float(min(psutil.virtual_memory().available, memory_room()))
    return memory_room()


def _shortfall(team: Team, needed: float) -> tuple[float, float] | None:
    """Return the bytes needed and available where some node or rank falls short; else None."""
    if team.max(float(needed)) < SMALL:
        return None
    with node_team(team) as node:
        on_node = float(node.sum(float(needed)))
    short = [
        pair
        for pair in ((on_node, available()), (needed, _address_space_left()))
        if pair[0] > pair[1]
    ]
    return team.fold(short[0] if short else None, lambda first, second: first or second)


def _address_space_left() -> float:
    """Return the bytes left under this process's limit on address space (`ulimit -v`)."""
    with suppress(ImportError, OSError):
        import resource

        import psutil

        limit = resource.getrlimit(resource.RLIMIT_AS)[0]
        if limit != resource.RLIM_INFINITY:
            return float(limit - psutil.Process().memory_info().vms)
    return math.inf


def _format_bytes(size: float) -> str:
    for unit, factor in (("PB", 1e15), ("TB", 1e12), ("GB", 1e9)):
        if size >= factor:
            return f"{size / factor:,.1f} {unit}"
    return f"{max(size, 0) / 1e6:.0f} MB"
