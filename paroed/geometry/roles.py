"""Which axis of a table of positions is east, north or up, whatever the order of its columns."""

import re
from collections.abc import Sequence

from paroed.geometry import sphere

ROLES = ("x", "y", "z", "longitude", "latitude")

_PLANE = {"x": "x", "easting": "x", "y": "y", "northing": "y", "z": "z"}


def roles_of(names: Sequence[str]) -> tuple[str, ...]:
    """Return the roles that the `names` of 1 to 3 axes show, or else x, y and z in order.

    More axes are the variables of an experiment, which has no east or north.
    """
    if len(names) > 3:
        return ("variable",) * len(names)
    if pair := sphere.named_axes(names):
        known = dict(zip(pair, ("longitude", "latitude"), strict=True))
        return tuple(known.get(at, "z") for at in range(len(names)))
    found = [_PLANE.get(re.split(r"[\W_]", name.lower())[0]) for name in names]
    if found.count("x") == found.count("y") == 1:
        return tuple(role or "z" for role in found)
    return ROLES[: len(names)]


def map_order(roles: Sequence[str]) -> list[int]:
    """Return the axes in the order east, north, up, or unchanged if east or north is missing."""
    rank = [{"x": 0, "longitude": 0, "y": 1, "latitude": 1}.get(role, 2) for role in roles]
    axes = list(range(len(roles)))
    return sorted(axes, key=rank.__getitem__) if {0, 1} <= set(rank) else axes
