"""Builds xarray Datasets of values at sites or unknowns, with the user's names and coordinates."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from paroed.arrays import Floats
from paroed.geometry import Geometry, Grid
from paroed.models.base import ModelLike
from paroed.names import name_titles, unknown_axis
from paroed.store.site_rows import site_header

if TYPE_CHECKING:
    import xarray

_UNITS = ({"units": "degrees_east"}, {"units": "degrees_north"})


@dataclass(frozen=True)
class Described:
    """The description of a model's sites or unknowns.

    Attributes:
        title: What one of them is called: "site" or "unknown".
        points: Their positions, if they have any.
        labels: The user's columns for them, by title.
    """

    title: str
    points: Geometry | None
    labels: Mapping[str, Any]

    @property
    def header(self) -> list[str]:
        """The names of the number, the coordinates and the labels, each made unique."""
        return site_header(self.points, self.labels, self.title)

    def lattice(self) -> tuple[list[Floats], np.ndarray | None] | None:
        """Return the grid that the points fill, or None if they fill none or have names.

        The result is the coordinates along each axis, and the permutation that puts the points into
        C order. The permutation is None for a `Grid`, which is in that order already.
        """
        points = self.points
        if isinstance(points, Grid):
            return [points.midpoints(axis) for axis in range(points.dimension)], None
        if points is None or points.dimension == 1 or name_titles(self.labels):
            return None
        lines, cells = [], []
        for along in points.at(np.arange(points.count)).T:
            values, first, places = np.unique(along, return_index=True, return_inverse=True)
            # Points that come line by line keep their order, such as from north to south.
            in_lines = len(np.unique(np.diff(np.sort(first)))) == 1
            order = np.argsort(first) if in_lines else np.arange(len(values))
            lines.append(values[order])
            cells.append(np.argsort(order)[places])
        shape = [len(line) for line in lines]
        if min(shape) < 2 or np.prod(shape, dtype=float) != points.count:
            return None
        flat_indices = np.ravel_multi_index(cells, shape)
        return (
            (lines, np.argsort(flat_indices))
            if len(np.unique(flat_indices)) == len(flat_indices)
            else None
        )

    def dataset(self, arrays: Mapping[str, np.ndarray], times: Any = None) -> "xarray.Dataset":
        """Return `arrays` as a labelled Dataset. Values on a grid get its shape.

        Each array is (count,) or, with `times`, (times, count).
        """
        import xarray

        count = next(iter(arrays.values())).shape[-1]
        points = self.points
        lattice = self.lattice()
        taken = [*arrays] if times is None else [*arrays, "time"]
        number, *names = site_header(points, self.labels, self.title, taken)
        dimension = 0 if points is None else points.dimension
        axes = names[:dimension]
        is_geographic = getattr(points, "geographic", False)
        columns = {
            name: np.asarray(values[:])
            for name, values in zip(names[dimension:], self.labels.values(), strict=True)
        }
        dims, shape, order = [number], [count], None
        coordinates: dict[str, Any] = {number: np.arange(count)}
        if lattice is not None:
            (lines, order), dims = lattice, axes
            coordinates, shape = dict(zip(axes, lines, strict=True)), [len(line) for line in lines]
        elif points is not None:
            columns = dict(zip(axes, points.at(np.arange(count)).T, strict=True)) | columns

        def shaped(values: np.ndarray) -> tuple[list[str], np.ndarray]:
            values = values if order is None else values[..., order]
            return ["time"] * (values.ndim - 1) + dims, values.reshape(*values.shape[:-1], *shape)

        for name, values in columns.items():
            coordinates[name] = shaped(values.astype(str) if values.dtype.kind in "OT" else values)
        if times is not None:
            coordinates["time"] = _as_times(np.asarray(times))
        found = xarray.Dataset(
            {name: shaped(values) for name, values in arrays.items()}, coordinates
        )
        for name, units in zip(axes, _UNITS, strict=True) if is_geographic else ():
            found[name].attrs.update(units)
        roles = () if points is None else points.roles
        east_first = dimension == 2 and (is_geographic or tuple(roles) == ("longitude", "latitude"))
        # Maps and GIS expect latitude before longitude.
        return found.transpose(..., *axes[::-1]) if lattice and east_first else found


def site_labels(model: ModelLike) -> Described:
    """Describe a model's sites."""
    return Described("site", model.sites, model.labels)


def unknown_labels(model: ModelLike) -> Described:
    """Describe a model's unknowns. If they are the field at the sites, they are called sites."""
    axis, points = unknown_axis(model), model.field
    if axis.labels is model.labels and axis.names is None and axis.count == model.site_count:
        return site_labels(model)
    named = axis.names is not None and not any(axis.names is own for own in axis.labels.values())
    return Described("unknown", points, {**({"name": axis.names} if named else {}), **axis.labels})


def _as_times(labels: np.ndarray) -> np.ndarray:
    """Read labels as dates if all are in ISO form; any other text stays as it is."""
    if labels.dtype.kind not in "OUT":
        return labels
    texts = labels.astype(object).astype(str)
    try:
        dated = all(text[4:5] == "-" and len(text) <= 19 for text in texts)
        return texts.astype("datetime64[s]") if dated else texts
    except ValueError:
        return texts
