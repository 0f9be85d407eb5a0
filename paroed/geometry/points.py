"""Where the sites and the unknown field lie: a regular grid, or scattered points."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from paroed import checks
from paroed.arrays import Floats, Ints, Sliceable
from paroed.errors import InputError
from paroed.geometry import sphere
from paroed.geometry.roles import ROLES, map_order, roles_of

AXIS_NAMES = ("x", "y", "z")
GEOGRAPHIC_NAMES = ("longitude", "latitude")


@dataclass(frozen=True)
class Grid:
    """A regular grid: the midpoints of the cells of a box, numbered in C order from 0.

    Attributes:
        box: One (low, high) pair for each of 1 to 3 axes, in the user's unit of length.
        shape: The number of cells along each axis.
        geographic: Whether `box` is [[west, east], [south, north]] in degrees. Such a box may cross
            the date line.
    """

    box: Sequence[Sequence[float]]
    shape: Sequence[int]
    geographic: bool = False

    def __post_init__(self) -> None:
        box = _geographic_box(self.box) if self.geographic else checks.box("box", self.box)
        shape = tuple(checks.whole("shape", n) for n in np.atleast_1d(self.shape).tolist())
        if len(box) != len(shape) or len(box) > 3:
            raise InputError(
                f"box has {len(box)} axes and shape has {len(shape)}; both need the same 1 to 3"
            )
        object.__setattr__(self, "box", box)
        object.__setattr__(self, "shape", shape)
        if self.geographic:
            (west, south), (east, north) = self.at(np.array([0, self.count - 1]))
            if max(east - west - 360, north - 90, -90 - south) > sphere.ROUND_OFF:
                raise InputError(
                    f"box = {np.array(box).tolist()} is not [[west, east], [south, north]] in "
                    "degrees: it goes past a pole, or more than once round the Earth"
                )

    def __len__(self) -> int:
        return self.count

    @property
    def count(self) -> int:
        """The number of cells."""
        return math.prod(self.shape)

    @property
    def dimension(self) -> int:
        """The number of axes."""
        return len(self.shape)

    @property
    def names(self) -> Sequence[str]:
        """The name of each axis."""
        return GEOGRAPHIC_NAMES if self.geographic else AXIS_NAMES[: self.dimension]

    @property
    def roles(self) -> Sequence[str]:
        """The role of each axis: "x", "y", "z", "longitude" or "latitude"."""
        return self.names

    @property
    def crs(self) -> str | None:
        """The coordinate reference system, which is always None for a grid."""
        return None

    @property
    def steps(self) -> Floats:
        """The width of a cell along each axis, (dimension,)."""
        return np.diff(self.box).ravel() / self.shape

    def midpoints(self, axis: int, cells: Ints | None = None) -> Floats:
        """Return the coordinates along `axis` of the given cells (default: all of them)."""
        cells = np.arange(self.shape[axis]) if cells is None else cells
        return self.box[axis][0] + (cells + 0.5) * self.steps[axis]

    def at(self, numbers: Ints) -> Floats:
        """Return the coordinates of the numbered cells, (len(numbers), dimension)."""
        cells = np.unravel_index(numbers, tuple(self.shape))
        return np.stack([self.midpoints(axis, at) for axis, at in enumerate(cells)], axis=-1)


@dataclass(frozen=True)
class Mapped:
    """A lazy view of the coordinates `source`, which applies `change` to rows as they are read."""

    source: Sliceable
    change: Callable[[Floats], Floats]

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each axis."""
        return self.source.shape

    def __getitem__(self, index: Any) -> Any:
        rows, *columns = index if isinstance(index, tuple) else (index,)
        return self.change(checks.real("coordinates", self.source[rows]))[..., *columns]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        return np.asarray(self[:], dtype)


@dataclass(frozen=True, eq=False)
class Points:
    """Scattered points, numbered from 0 in the order given.

    Attributes:
        coordinates: An array or a DataFrame, (count, dimension), or (count,) for one axis. Places
            have 1 to 3 dimensions. The sites of a `Function` or a `Matrix` may have any number.
        names: The name of each axis. By default, a DataFrame's column names, or else x, y and z.
        columns: Further values for each point, such as a station's name, each (count,). They appear
            in `selected.csv`. A DataFrame's index becomes a column, unless it only counts the rows.
        geographic: If True, the coordinates are longitude and latitude in degrees. They are stored
            in that order, even if `names` shows that they were given in the other. If None, they
            are plane coordinates, with a warning if they are named like longitude and latitude. If
            False, they are plane coordinates, with no warning.
        volumes: For a field, the volume (or area, or length) of each point's cell, (count,).
        roles: For each axis, one of "x", "y", "z", "longitude" and "latitude". By default they are
            inferred from `names`.
        crs: The coordinate reference system, as a code such as "EPSG:32633" or as WKT, if known.
        unit: The unit of length, such as "km", which is set when a table that states it is read.
            A field, a survey or existing points that have one are converted to the sites' unit.
    """

    coordinates: Sliceable
    names: Sequence[str] = ()
    columns: Mapping[str, Any] = field(default_factory=dict)
    geographic: bool | None = None
    volumes: Sliceable | None = None
    roles: Sequence[str] = ()
    crs: str | None = None
    unit: str | None = None

    def __post_init__(self) -> None:
        names = self.names or [str(name) for name in getattr(self.coordinates, "columns", ())]
        coordinates = checks.array("coordinates", self.coordinates, [1, 2])
        if len(coordinates.shape) == 1:
            coordinates = np.asarray(coordinates[:])[:, None]
        count, dimension = coordinates.shape
        if len(names) not in (0, dimension):
            raise InputError(
                f"coordinates must have a name for each column or none, "
                f"not shape {coordinates.shape} with names {list(names)}"
            )
        default = axis_names(dimension)
        roles = tuple(self.roles) or roles_of(names or default)
        distinct = len(set(roles).intersection(ROLES)) == dimension
        if dimension > 3:
            roles = roles_of(default)
        elif len(roles) != dimension or not distinct:
            raise InputError(f"roles must be {dimension} of {', '.join(ROLES)}, not {list(roles)}")
        if self.geographic:
            if dimension != 2:
                raise InputError(
                    f"geographic coordinates are 2 columns, longitude and latitude, not {dimension}"
                )
            # Plain x and y, in either order, are longitude and latitude as they were given.
            if map_order(roles) == [1, 0] and (self.roles or "latitude" in roles):
                coordinates, names = Mapped(coordinates, _swapped), names[::-1]
            names, roles = names or GEOGRAPHIC_NAMES, GEOGRAPHIC_NAMES
        extra = _index_column(self.coordinates) | dict(self.columns)
        columns = {key: checks.array(key, values, [1]) for key, values in extra.items()}
        for key, values in columns.items():
            if values.shape[0] != count:
                raise InputError(f"column {key!r} has {values.shape[0]} values for {count} points")
        if self.volumes is not None:
            volumes = checks.array("field.volumes", self.volumes, [1])
            if volumes.shape[0] != count:
                raise InputError(f"field.volumes has {volumes.shape[0]} values for {count} points")
            object.__setattr__(self, "volumes", volumes)
        object.__setattr__(self, "coordinates", coordinates)
        object.__setattr__(self, "names", tuple(names) or default)
        object.__setattr__(self, "columns", columns)
        object.__setattr__(self, "roles", roles)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Older pickles have no roles.
        vars(self).update({"roles": roles_of(state["names"])} | state)

    def __len__(self) -> int:
        return self.count

    @property
    def count(self) -> int:
        """The number of points."""
        return self.coordinates.shape[0]

    @property
    def dimension(self) -> int:
        """The number of axes."""
        return self.coordinates.shape[1]

    def at(self, numbers: Ints) -> Floats:
        """Return the coordinates of the numbered points, (len(numbers), dimension).

        Only the span of rows from the least number to the greatest is read.
        """
        if len(numbers) == 0:
            return np.empty((0, self.dimension))
        first = int(numbers.min())
        span = np.asarray(self.coordinates[first : int(numbers.max()) + 1])
        return checks.real("coordinates", span[numbers - first])


Geometry = Grid | Points


def moved(
    like: Geometry, coordinates: Sliceable, columns: Mapping[str, Any] | None = None
) -> Points:
    """Return `Points` at new `coordinates`, with the axes and the coordinate system of `like`."""
    unit = like.unit if isinstance(like, Points) else None
    names, roles = like.names, like.roles
    return Points(coordinates, names, columns or {}, like.geographic, None, roles, like.crs, unit)


def axis_names(dimension: int) -> tuple[str, ...]:
    """Return the names of axes that were given none: x, y and z, or x1, x2, ... for more."""
    if dimension <= len(AXIS_NAMES):
        return AXIS_NAMES[:dimension]
    return tuple(f"x{number + 1}" for number in range(dimension))


def as_geometry(name: str, value: Any) -> Geometry:
    """Return a `Grid` or `Points` as it is, and wrap bare coordinates in `Points`."""
    if isinstance(value, Grid | Points):
        return value
    try:
        return Points(value)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def _geographic_box(values: Any) -> tuple[tuple[float, float], ...]:
    limits = checks.finite("box", checks.array("box", values, [2]))
    if limits.shape != (2, 2):
        raise InputError(f"a geographic box is [[west, east], [south, north]], not {values}")
    return checks.box("box", [sphere.eastward(*limits[0]), limits[1]])


def _index_column(table: Any) -> dict[str, Any]:
    """Return a DataFrame's index as a column, unless it only counts the rows."""
    index: Any = getattr(table, "index", None)
    if not hasattr(index, "to_numpy") or (index.name is None and index.dtype.kind in "iu"):
        return {}
    return {str(index.name or "name"): index.to_numpy()} if index.nlevels == 1 else {}


def _swapped(coordinates: Floats) -> Floats:
    """Exchange the two axes. Pickled `Points` refer to this function by its name."""
    return coordinates[..., ::-1]
