"""Coordinate reference systems, each given as a code such as "EPSG:32633" or as WKT.

Only moving points between two of them needs pyproj, from the extra `gis`.
"""

import math
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np

from paroed.arrays import Floats
from paroed.errors import InputError
from paroed.notes import LIBRARY_LOCK

WGS84 = "EPSG:4326"
"""Longitude and latitude as GeoJSON has them. East always comes first here, whatever EPSG says."""

# EPSG numbers most geographic systems from 4000 to 4999, among a few projected ones.
_GEOGRAPHIC = re.compile(
    r"(?i)\s*GEOG(CS|CRS)\s*\[.*|OGC:CRS\d\d|EPSG:(4\d{3}|6318|6365|6668|6706|7844)", re.DOTALL
)


def gis_library(name: str, purpose: str) -> Any:
    """Import a library of the extra `gis`, or say that `purpose` needs it."""
    try:
        return import_module(name)
    except ImportError:
        raise InputError(
            f"{purpose} needs {name.partition('.')[0]}; install it with: pip install 'paroed[gis]'"
        ) from None


def has_pyproj() -> bool:
    """Tell whether points can be moved between systems."""
    return find_spec("pyproj") is not None


def spelled(text: str) -> str:
    """Normalise a coordinate system's code to the form "EPSG:32633". Other text is stripped."""
    text = text.strip().lstrip("\ufeff")
    if re.fullmatch(r"(?i)\S*CRS:?84", text):
        return WGS84
    code = re.fullmatch(r"(?i)(?:\S*EPSG\S*[:/])?(\d+)", text)
    return f"EPSG:{code[1]}" if code else text


def readable(text: str) -> str | None:
    """Return the system that a file declares, or None if it is not tied to the Earth."""
    crs = spelled(text)
    if not has_pyproj():
        return crs if re.match(r"(?i)EPSG:|(GEOG|PROJ|COMP)\w+\s*\[", crs) else None
    with suppress(InputError):
        if (system := _system(crs)).geodetic_crs and "Undefined" not in system.name:
            return crs
    return None


def from_grid_mapping(attributes: Mapping[str, Any]) -> str | None:
    """Return the WKT of a CF grid mapping's attributes, or None if they cannot be interpreted."""
    with suppress(InputError, LookupError, ValueError, TypeError), _offline("it") as pyproj:
        return str(pyproj.CRS.from_cf(dict(attributes)).to_wkt())
    return None


def with_unit(crs: str, metres: float) -> str | None:
    """Return the projected system `crs` with an axis unit of `metres` m, or None if impossible."""
    if not has_pyproj():
        return crs if metres == 1 else None
    system = _system(crs)
    if math.isclose(system.axis_info[0].unit_conversion_factor, metres, rel_tol=1e-4):
        return crs
    described = system.to_json_dict()
    if "coordinate_system" not in described:
        return None
    described.pop("id", None)
    for axis in described["coordinate_system"]["axis"]:
        axis["unit"] = {"type": "LinearUnit", "name": f"{metres:g} m", "conversion_factor": metres}
    return str(type(system).from_json_dict(described).to_wkt())


def title(crs: str) -> str:
    """Return a system's code, or the name in its WKT."""
    name = re.match(r'\w+\s*\[\s*"([^"]*)"', crs)
    return name[1] if name else crs[:80]


def is_geographic(crs: str) -> bool:
    """Tell whether a system's coordinates are longitude and latitude, in degrees."""
    if crs == WGS84 or not has_pyproj():
        return bool(_GEOGRAPHIC.fullmatch(crs))
    system = _system(crs)
    return bool(system.is_geographic and not system.is_derived and unit_of(crs) == "degrees")


def unit_of(crs: str) -> str | None:
    """Return the unit of a system's first axis, or None if it is not known."""
    if crs == WGS84 or not has_pyproj():
        return "degrees" if is_geographic(crs) else None
    units = [axis.unit_name.lower() for axis in _system(crs).axis_info]
    return {"degree": "degrees", "metre": "m", "kilometre": "km"}.get(units[0], units[0])


def transformed(coordinates: Floats, source: str, target: str, name: str) -> Floats:
    """Transform `coordinates`, (count, 2) as east and north. Points that fail become infinite."""
    # Without pyproj, two datums count as one: they differ by some hundred metres at most.
    if source == target or (not has_pyproj() and is_geographic(source) and is_geographic(target)):
        return coordinates
    with _offline(f"moving {name} from {title(source)} to {title(target)}") as pyproj:
        mover = pyproj.Transformer.from_crs(source, target, always_xy=True)
        return np.column_stack(mover.transform(*np.asarray(coordinates, float).T.tolist()))


def are_alike(first: str, second: str) -> bool:
    """Tell whether two spellings are known to mean one system."""
    if first == second or not has_pyproj():
        return first == second
    return bool(_system(first).equals(_system(second), ignore_axis_order=True))


def _system(crs: str) -> Any:
    with _offline(f"the coordinate system {title(crs)}") as pyproj:
        return pyproj.CRS.from_user_input(crs)


@contextmanager
def _offline(purpose: str) -> Iterator[Any]:
    """Yield pyproj with its network access off, so that it never downloads datum grids."""
    pyproj = gis_library("pyproj", purpose)
    with LIBRARY_LOCK:
        online = pyproj.network.is_network_enabled()
        pyproj.network.set_network_enabled(False)
        try:
            yield pyproj
        except pyproj.exceptions.ProjError as error:
            raise InputError(f"{purpose}: {str(error)[:200]}") from None
        finally:
            pyproj.network.set_network_enabled(online)
