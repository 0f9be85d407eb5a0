"""Where things lie: grids and scattered points, on a plane or on the Earth, and polygons."""

from paroed.geometry.points import AXIS_NAMES, Geometry, Grid, Points, as_geometry
from paroed.geometry.polygons import Polygons
from paroed.geometry.roles import map_order
from paroed.geometry.sphere import EARTH_RADIUS, cartesian

__all__ = [
    "AXIS_NAMES",
    "EARTH_RADIUS",
    "Geometry",
    "Grid",
    "Points",
    "Polygons",
    "as_geometry",
    "cartesian",
    "map_order",
]
