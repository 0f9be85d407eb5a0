"""Writes the arrays, tables and areas of a problem that was built in Python to files."""

import dataclasses
import json
import math
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, cast

import numpy as np

from paroed import checks
from paroed.errors import InputError
from paroed.geometry import AXIS_NAMES, Geometry, Grid, Points, Polygons, crs, map_order
from paroed.geometry.roles import roles_of
from paroed.models.kinds import KIND_PATH_KEYS
from paroed.models.survey import Survey
from paroed.names import unused_name
from paroed.parallel import Team
from paroed.parallel.io import write_array, write_text
from paroed.store.site_rows import site_header, site_rows
from paroed.store.writing import csv_bytes

_MAX_DENSE_ENTRIES = 1 << 22
"""The most entries of a scenario's sparse matrix, which is saved as a dense one (32 MiB)."""

_SCENARIO_ARRAYS = "problem-scenarios.npz"
ARRAY_FILES = (
    *(
        f"problem-{part}.{ending}"
        for part in (
            "model",
            "sites",
            "field",
            "noise",
            "prior",
            "goal",
            "costs",
            "repeats",
            "volumes",
            "existing",
        )
        for ending in ("npy", "npz", "csv")
    ),
    "problem-survey.csv",
    "problem-goal.geojson",
    "problem-within.geojson",
    _SCENARIO_ARRAYS,
)
"""The names that a problem's arrays may get, beside those of `model_array_files`."""


def part_of(key: str) -> str:
    """Return the part of a file's name that stands for a model's key, as in problem-<part>.npy."""
    return "model" if key == "model.file" else key.replace(".", "-")


def model_array_files() -> list[str]:
    """List the names that the further arrays of the registered kinds of model may get."""
    keys = (key for key, spec in KIND_PATH_KEYS.items() if spec.names == "file")
    parts = [part for part in map(part_of, keys) if part != "model"]
    return [f"problem-{part}.{ending}" for part in parts for ending in ("npy", "npz")]


@dataclasses.dataclass(frozen=True)
class ProblemFiles:
    """Writes each part of a problem into a file of its own in `folder`.

    `written` maps the `id` of each saved array to its file, so that no array is saved twice.
    Unless `located`, coordinate systems and the roles of axes are left out, as in release 2.
    """

    team: Team
    folder: Path
    written: dict[int, Any] = dataclasses.field(default_factory=dict)
    located: bool = True

    def array(self, part: str, values: Any, variables: Any = ()) -> Any:
        """Save an array, unless it has been, and return the value that names its file."""
        if values is None or hasattr(values, "matvec"):  # `model.unsaved` reports an operator.
            return None
        if id(values) not in self.written:  # The array is kept so that its id is not reused.
            self.written[id(values)] = self._save(part, values, variables), values
        return self.written[id(values)][0]

    def polygons(self, part: str, polygons: Polygons | None) -> Any:
        """Save an area as GeoJSON, and return the file's name."""
        if polygons is None:
            return None
        path = self.folder / f"problem-{part}.geojson"
        self.team.on_root(lambda: path.write_text(json.dumps(self.geojson(polygons))))
        return path.name

    def geojson(self, polygons: Polygons | None) -> Any:
        """Return an area, if there is one, as a GeoJSON geometry."""
        if polygons is None:
            return None
        shape = polygons.__geo_interface__
        return {key: shape[key] for key in shape if self.located or key != "crs"}

    def survey(self, survey: Survey) -> Any:
        """Save a survey as a table, and return the value that names it."""
        points = cast(Points, survey.points)  # converted when the survey was made
        title = unused_name("value", [*points.columns, *points.names])
        table = self.points("survey", points, {**points.columns, title: survey.value})
        self.written[id(survey)] = table["file"] | {"value": title}, survey
        return self.written[id(survey)][0]

    def _save(self, part: str, values: Any, variables: Any) -> Any:
        if variables:
            planes = {name: values[:, :, at] for at, name in enumerate(variables)}
            self.team.on_root(lambda: _pack(self.folder / f"problem-{part}.npz", planes))
            return {"path": f"problem-{part}.npz", "variable": list(variables)}
        if hasattr(values, "tocsr"):
            from scipy.sparse import save_npz

            path = self.folder / f"problem-{part}.npz"
            self.team.on_root(lambda: save_npz(path, values.tocsr(), compressed=False))
            return path.name
        path, values = self.folder / f"problem-{part}.npy", checks.array(part, values, [1, 2, 3])
        share = self.team.share(values.shape[0])
        with self.team.together():
            rows = checks.real(part, values[share.start : share.stop])
        write_array(self.team, path, rows)
        return path.name

    def points(self, part: str, points: Geometry | None, labels: Mapping[str, Any]) -> Any:
        """Save points with their labels, and return their table, such as [sites]."""
        if isinstance(points, Grid):
            return {"box": points.box, "shape": points.shape}
        if points is not None and not self.located:
            points = dataclasses.replace(points, crs=None)
        elif points is not None and hides_order(points):
            titles = [
                f"{role} {name}" for role, name in zip(points.roles, points.names, strict=True)
            ]
            points = dataclasses.replace(points, names=titles)  # a table has only its titles
        system = None if points is None or points.crs == crs.WGS84 else points.crs
        bare = points is None or (points.names == AXIS_NAMES[: points.dimension] and not system)
        if not labels and bare:
            return points and {"file": self._save(part, points.coordinates, ())}
        count = len(points) if points is not None else next(iter(labels.values())).shape[0]
        header = site_header(points, labels)[1:]
        with self.team.together():
            rows = site_rows(points, labels, np.array(self.team.share(count), int))
            # Rows start with their number, so that one with empty labels is not a blank line.
            text = csv_bytes([["", *header]] if self.team.is_root else []) + csv_bytes(rows)
        write_text(self.team, self.folder / f"problem-{part}.csv", text)
        # `Source.is_saved_table` knows the table by its name and these options.
        options = {"delimiter": ",", "decimal": ".", "header": True, "skip_lines": []}
        file = {"path": f"problem-{part}.csv", **options, "ignore": [0]}
        file |= {"crs": system} if system else {}
        return {"file": file, "columns": header[: points.dimension if points is not None else 0]}


@dataclasses.dataclass(frozen=True)
class ScenarioFiles(ProblemFiles):
    """Collects the arrays of all scenarios, and writes them to a single .npz file."""

    arrays: dict[str, Any] = dataclasses.field(default_factory=dict)

    def polygons(self, part: str, polygons: Polygons | None) -> Any:
        """Return an area itself, to be written in the document."""
        return self.geojson(polygons)

    def survey(self, survey: Survey) -> Any:
        """Return the value that names the problem's own survey. Another survey cannot be saved."""
        if id(survey) not in self.written:
            raise InputError("they have surveys of their own")
        return self.written[id(survey)][0]

    def write(self) -> None:
        """Write what has been gathered, if anything."""
        if self.arrays:
            self.team.on_root(lambda: _pack(self.folder / _SCENARIO_ARRAYS, self.arrays))

    def _save(self, part: str, values: Any, variables: Any) -> Any:
        if variables or (hasattr(values, "tocsr") and math.prod(values.shape) > _MAX_DENSE_ENTRIES):
            raise InputError("they hold sparse matrices, or snapshots of several variables")
        name = f"{part}_{len(self.arrays)}"
        self.arrays[name] = values.toarray() if hasattr(values, "tocsr") else values
        return {"path": _SCENARIO_ARRAYS, "variable": name}


def hides_order(points: Geometry) -> bool:
    """Tell whether the names of the axes fail to show which is east and which is north."""
    return map_order(points.roles) != map_order(roles_of(points.names))


def _pack(path: Path, arrays: Mapping[str, Any]) -> None:
    """Write an .npz file. `np.savez` would take some names for its own arguments."""
    with zipfile.ZipFile(path, "w") as archive:
        for name, values in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, checks.real(name, values[:]))
