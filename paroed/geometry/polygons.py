"""Study areas of any shape, as polygons with holes. Shapely is imported on first use."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from paroed import checks
from paroed.arrays import Bools, Floats
from paroed.errors import InputError
from paroed.geometry import crs, sphere
from paroed.geometry.points import Geometry
from paroed.geometry.systems import system_of

AMBIGUOUS_EDGE_DEGREES = 300.0
"""An edge that spans from 180 to this many degrees of longitude is ambiguous, and gets a warning.

GeoJSON draws every edge straight, so there the warning is given for any span below 360 degrees.
"""

EDGE_PIECES = 500
"""Before reprojection, which bends edges, they are cut into pieces of the extent over this."""


class HasGeoInterface(Protocol):
    """A shapely geometry, a GeoDataFrame, or any other object that converts to GeoJSON."""

    @property
    def __geo_interface__(self) -> Mapping[str, Any]: ...


PolygonLike: TypeAlias = ArrayLike | Mapping[str, Any] | HasGeoInterface
"""Corners (corners, 2), a GeoJSON mapping, or an object with a `__geo_interface__`."""


class Polygons:
    """An area: the union of some polygons, less the holes of each. Its edge belongs to it.

    `shape` is a list of corners, (corners, 2); a GeoJSON mapping; anything with a
    `__geo_interface__`, such as a shapely geometry or a GeoDataFrame; or a list of these. Error
    messages call it `name`.

    On the Earth an edge is straight in longitude and latitude, as in GeoJSON, and goes the shorter
    way round. A ring that goes right round encloses the nearer pole.

    Attributes:
        polygons: For each polygon its rings, the outer one first, each closed, (corners + 1, 2).
            Each corner is (x, y) or (longitude, latitude), whatever the order of the sites' axes.
        crs: The coordinate system, if `shape` declares one. Otherwise it is that of the points.
    """

    crs: str | None = None
    from_geojson = False

    def __init__(
        self, shape: PolygonLike | Sequence[PolygonLike], name: str = "the polygon"
    ) -> None:
        self.name = name
        self.polygons = [[_ring(name, ring) for ring in rings] for rings in _polygons(name, shape)]
        if not self.polygons:
            raise InputError(f"{name} holds no polygon")
        self.crs = _system(shape)
        self.from_geojson = _is_geojson(shape)

    def __repr__(self) -> str:
        return f"Polygons({len(self.polygons)} within {self.box.tolist()})"

    @property
    def __geo_interface__(self) -> dict[str, Any]:
        """The area as a GeoJSON geometry."""
        corners = [[ring.tolist() for ring in rings] for rings in self.polygons]
        named = {"crs": {"type": "name", "properties": {"name": self.crs}}} if self.crs else {}
        return {"type": "MultiPolygon", "coordinates": corners, **named}

    def on(self, points: Geometry | None) -> "Polygons":
        """Return the area in the coordinate system of some `points`, where both are known."""
        import shapely

        target = None if points is None else system_of(points)
        if self.crs is None or target is None or crs.are_alike(self.crs, target):
            return self
        if points is not None and points.crs is None and crs.is_geographic(self.crs):
            return self
        piece = np.ptp(self.box, axis=1).max() / EDGE_PIECES
        moved = copy.copy(self)
        rings = self.outlines(crs.is_geographic(self.crs))
        rings = [shapely.get_coordinates(shapely.LineString(r).segmentize(piece)) for r in rings]
        corners = crs.transformed(np.concatenate(rings), self.crs, target, self.name)
        if not np.isfinite(corners).all():
            raise InputError(f"{self.name} reaches beyond the range of {crs.title(target)}")
        parts = iter(np.split(corners, np.cumsum([len(ring) for ring in rings])[:-1]))
        moved.polygons = [[next(parts) for _ in own] for own in self.polygons]
        moved.crs, moved.from_geojson = target, False
        return moved

    @property
    def box(self) -> Floats:
        """The least and the greatest coordinate along each axis, (2, 2)."""
        corners = np.concatenate(self.outlines())
        return np.stack([corners.min(axis=0), corners.max(axis=0)], axis=1)

    def outlines(self, geographic: bool = False) -> list[Floats]:
        """Return every ring, holes included. If `geographic`, longitude never jumps along one."""
        rings = [ring for rings in self.polygons for ring in rings]
        return [_unwrap_ring(ring) for ring in rings] if geographic else rings

    def contains(self, coordinates: Floats, geographic: bool = False) -> Bools:
        """Return a mask, (count,), of the `coordinates` that lie in the area or on its edge.

        `coordinates` is (count, 2 or 3), in the order east, north, up. If `geographic`, east and
        north are longitude and latitude in degrees.
        """
        import shapely

        area = self._area(geographic)
        shapely.prepare(area)
        x, y = np.asarray(coordinates, float).T[:2]
        x = sphere.wrapped(x) if geographic else x
        inside: Bools = shapely.intersects_xy(area, x, y)
        # A point on the edge may miss it by round-off.
        slack = sphere.ROUND_OFF if geographic else 1e-12 * np.abs(area.bounds).max()
        left, low, right, high = np.add(area.bounds, [-slack, -slack, slack, slack])
        near = np.flatnonzero(~inside & (x >= left) & (x <= right) & (y >= low) & (y <= high))
        inside[near] = shapely.dwithin(area, shapely.points(x[near], y[near]), slack)
        if geographic:  # a pole has every longitude
            inside |= (np.abs(y) >= 90 - slack) & (y >= low) & (y <= high)
        return inside

    def doubts(self, geographic: bool = False) -> list[str]:
        """Return warnings about a ring that crosses itself, or an edge of ambiguous direction."""
        import shapely

        rings = self.outlines()
        shapes = [shapely.Polygon(_close_at_pole(ring) if geographic else ring) for ring in rings]
        found = [
            f"crosses itself ({shapely.is_valid_reason(shape)}); list its corners in order along "
            "its edge"
            for shape in shapes
            if not shape.is_valid and abs(_make_valid(shape).area - shape.area) > 1e-6 * shape.area
        ][:1]
        for ring in rings if geographic else ():
            steps, turned = np.abs(np.diff(ring[:, 0])), _unwrap_ring(ring)[:, 0]
            straight = self.from_geojson and abs(turned[-1] - turned[0]) < 180
            doubtful = (steps > 180) & (steps < (360 if straight else AMBIGUOUS_EDGE_DEGREES))
            for at in np.flatnonzero(doubtful)[:1]:
                west, east = np.sort(ring[at : at + 2, 0])
                seam, shifted = "the date line", f"{west + 360:g} for {west:g}"
                if west >= 0:
                    seam, shifted = "longitude 0", f"{east - 360:g} for {east:g}"
                doubt = (
                    f"has an edge across {steps[at]:g} degrees of longitude, from {west:g} to "
                    f"{east:g}. It is taken the shorter way round, {360 - steps[at]:g} degrees "
                    f"across {seam}; write {shifted} to confirm that. "
                    "If the longer way is meant, as a GIS draws it, add a corner along it"
                )
                return [*found, doubt]
        return found

    def _area(self, geographic: bool) -> Any:
        """Return the area in the plane; on the Earth, as a map from −180 to 180 shows it."""
        import shapely

        if geographic and (np.abs(self.box) > [[360], [90]]).any():
            raise InputError(
                f"{self.name} spans {self.box.tolist()}, which is not longitude and latitude"
            )

        def filled(ring: Floats) -> Any:
            if not geographic:
                return _make_valid(shapely.Polygon(ring))
            ring = _close_at_pole(ring)
            west, east = ring[:, 0].min(), ring[:, 0].max()
            turns = np.arange(np.ceil((west - 181) / 360), np.floor((east + 181) / 360) + 1)
            copies = (shapely.Polygon(ring - [360 * turn, 0]) for turn in turns)
            return shapely.union_all([_make_valid(copy) for copy in copies])

        parts = [
            filled(outer).difference(shapely.union_all([filled(hole) for hole in holes]))
            for outer, *holes in self.polygons
        ]
        if (area := shapely.union_all(parts)).is_empty:
            raise InputError(f"{self.name} encloses no area")
        return area


def _system(shape: Any) -> str | None:
    """Return the system of a GeoDataFrame, or the one in GeoJSON's older member `crs`."""
    if _is_list(shape):
        return _system(shape[0]) if not isinstance(shape, np.ndarray) and len(shape) else None
    if not isinstance(shape, Mapping):
        own: Any = getattr(shape, "crs", None)
        return own.to_string() if hasattr(own, "to_string") else own if type(own) is str else None
    with suppress(LookupError, TypeError):
        return crs.readable(str(shape["crs"]["properties"]["name"]))
    return None


def _is_geojson(shape: Any) -> bool:
    if isinstance(shape, Polygons):
        return shape.from_geojson
    if isinstance(shape, list | tuple):
        return _is_geojson(shape[0]) if shape else False
    return isinstance(shape, Mapping) or hasattr(shape, "__geo_interface__")


def _polygons(name: str, shape: Any) -> Iterator[Sequence[Any]]:
    """Yield the rings of each polygon in `shape`. Points and lines beside them are passed over."""
    shape = getattr(shape, "__geo_interface__", shape)
    if isinstance(shape, Mapping):
        kind, corners = shape.get("type"), shape.get("coordinates")
        if kind in ("Polygon", "MultiPolygon"):
            polygons: Any = [corners] if kind == "Polygon" else corners
            if not _is_list(polygons) or not all(map(_is_list, polygons)):
                raise InputError(f"{name} has a {kind} with no list of coordinates")
            yield from (rings for rings in polygons if len(rings))
        for part in shape.get("features") or shape.get("geometries") or [shape.get("geometry")]:
            if part is not None:
                yield from _polygons(name, part)
    elif hasattr(shape, "to_numpy"):
        table = shape.to_numpy()
        yield [table[:, list(axes)] if (axes := sphere.named_axes(shape.columns)) else table]
    elif not _is_list(shape):
        raise InputError(f"{name} must be a list of corners, GeoJSON or a shapely polygon")
    elif len(shape) and _is_list(shape[0]) and len(shape[0]) and not _is_list(shape[0][0]):
        yield [shape]
    else:
        for part in shape:
            yield from _polygons(name, part)


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def _ring(name: str, corners: Any) -> Floats:
    ring = checks.finite(name, checks.array(name, corners, [2]))
    if ring.shape[1] not in (2, 3) or len(np.unique(ring[:, :2], axis=0)) < 3:
        raise InputError(f"{name} needs 3 or more different corners, each [x, y]")
    ring = ring[:, :2]  # GeoJSON may give a height too
    return np.array(ring if (ring[0] == ring[-1]).all() else [*ring, ring[0]])


def _unwrap_ring(ring: Floats) -> Floats:
    """Shift each corner by whole turns, so that each edge goes the shorter way round."""
    steps = np.diff(ring[:, 0])
    turns = np.where(np.abs(steps) > 180, np.rint(steps / 360), 0)
    # An edge of 360° next to a meridian is the border of a world map. Any other has length zero.
    upright = steps == 0
    turns[(np.abs(steps) == 360) & (np.roll(upright, 1) | np.roll(upright, -1))] = 0
    return np.column_stack([ring[:, 0] - 360 * np.append(0, np.cumsum(turns)), ring[:, 1]])


def _close_at_pole(ring: Floats) -> Floats:
    """Unwrap a ring's longitudes, and close it through the nearer pole if it circles the Earth."""
    ring = _unwrap_ring(ring)
    if abs(ring[-1, 0] - ring[0, 0]) < 180:
        return ring
    pole = np.copysign(90, np.abs(np.diff(ring[:, 0])) @ (ring[1:, 1] + ring[:-1, 1]))
    return np.vstack([ring, [[ring[-1, 0], pole], [ring[0, 0], pole], ring[0]]])


def _make_valid(polygon: Any) -> Any:
    """Return the area that a ring encloses, even if it touches or crosses itself."""
    import shapely

    parts = shapely.get_parts(shapely.get_parts(shapely.make_valid(polygon)))
    return shapely.MultiPolygon([part for part in parts if part.area > 0])
