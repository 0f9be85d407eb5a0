"""Converts a document's values to Python objects, by reading files and loading functions."""

import json
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from paroed import checks
from paroed.errors import InputError
from paroed.geometry import Grid, Points, map_order, sphere
from paroed.geometry.systems import differ, in_system_of
from paroed.labelled import Labelled
from paroed.models.covariates import covariates_of, with_numbers
from paroed.models.kinds import KINDS, ModelKind
from paroed.models.sites import in_order, rows_axis
from paroed.names import Axis, folded, listed, order_of
from paroed.notes import note
from paroed.parallel import Team
from paroed.problem.joins import TITLES
from paroed.problem_file.functions import load_function
from paroed.readers import data as readers
from paroed.readers.cells import is_number
from paroed.readers.objects import labelled
from paroed.readers.source import Source
from paroed.readers.stored import stacked
from paroed.readers.table import InputTable
from paroed.readers.titles import check_title
from paroed.values import is_file

_BY_UNKNOWN = ("prior.variance", "prior.standard_deviation", "goal.weights", "field.volumes")
"""The keys that have a value for each unknown. Other vectors have one for each site."""

_FILES_READ: ContextVar[list[Labelled] | None] = ContextVar("files", default=None)


@contextmanager
def watch_files() -> Iterator[list[Labelled]]:
    """Yield a list that receives the content of each file that is read in the body."""
    contents: list[Labelled] = []
    token = _FILES_READ.set(contents)
    try:
        yield contents
    finally:
        _FILES_READ.reset(token)


def _attach_record(data: Labelled, source: Source) -> Labelled:
    """Return `data` with the record of how `source` was read, and pass it to `watch_files`."""
    data = replace(data, record=source.record)
    if (contents := _FILES_READ.get()) is not None:
        contents.append(data)
    return data


@dataclass(frozen=True)
class Inputs:
    """The values of one `document`, as Python objects. Every method is collective.

    `cache` holds what has been read, so that each file is read once and scenarios share what they
    do not change. An argument `side` is the name of a table of points: "sites" or "field".
    """

    document: Mapping[str, Any]
    team: Team
    cache: dict[str, Any] = field(default_factory=dict)

    @property
    def kind(self) -> ModelKind:
        """The kind of the document's model."""
        return KINDS[self.value("model.kind")]

    def value(self, key: str) -> Any:
        """Return a dotted key's value as it was written, or None."""
        table, _, name = key.partition(".")
        return self.document.get(table, {}).get(name)

    def once(self, what: Any, make: Callable[[], Any]) -> Any:
        """Return `make()`, cached under the key `what`, which must be serialisable as JSON."""
        if (identity := json.dumps(what)) not in self.cache:
            self.cache[identity] = make()
        return self.cache[identity]

    def function(self, key: str) -> Any:
        """Load the function that a key names."""
        with self.team.together():
            return self.once(
                ["function", self.value(key)], lambda: load_function(key, self.value(key))
            )

    def data(
        self, key: str, read: Callable[[Team, Source], Labelled], options: object = None
    ) -> Labelled:
        """Read the file that a key names. `options` is the plain data that `read` depends on."""
        source = Source.of(key, self.value(key))
        data: Labelled = self.once(
            [key, self.value(key), options], lambda: _attach_record(read(self.team, source), source)
        )
        return data

    def points(self, side: str) -> Labelled | None:
        """Return the table "sites" or "field", or None if it gives neither a grid nor a file."""
        data, rasters = self._positions(side), self.value(f"{side}.rasters") or {}
        if side == "field" and data is not None:  # a covariate is needed on both sides
            lacking = {*map(folded, covariates_of(self.value("prior.trend")))}
            lacking -= {*map(folded, [*data.labels, *rasters])}
            shared = (self.value("sites.rasters") or {}).items()
            rasters = {name: file for name, file in shared if folded(name) in lacking} | rasters
        if not rasters:
            return data
        tables = [self.document.get(name) for name in ("sites", "field")]
        found: Labelled = self.once(
            ["rasters", side, tables, rasters], lambda: self._with_rasters(side, data, rasters)
        )
        return found

    def _with_rasters(self, side: str, data: Labelled | None, files: Mapping[str, Any]) -> Labelled:
        """Return `data` with a column for each raster in `files`, sampled at its points."""
        if data is None or (points := data.sites) is None:
            raise InputError(f"{side}.rasters needs the positions of its points in [{side}]")
        labels, what = dict(data.labels), "sites" if side == "sites" else "points of the field"
        for name, file in files.items():
            if folded(name) in map(folded, [*labels, *points.names]):
                raise InputError(f"{side}.rasters.{name}: {data.name} has such a column already")
            source = Source.of(f"{side}.rasters.{name}", file)
            opened = readers.open_source(self.team, source)
            with self.team.together():
                labels[name] = readers.sampled(source, opened, points, what)
        if isinstance(points, Points):
            points = replace(points, columns=labels)
        return replace(data, labels=labels, sites=points)

    def _positions(self, side: str) -> Labelled | None:
        """Return the grid or the points of a side. The field is converted to the sites' system."""
        table = self.document.get(side, {})
        if "box" in table:
            try:
                geographic = self.geographic(side, len(table["box"]))
                grid = Grid(table["box"], table["shape"], bool(geographic))
            except InputError as error:
                raise InputError(f"{side}: {error}") from None
            return Labelled(None, sites=grid, name=f"[{side}]")
        if "file" not in table:
            return None
        data = self._table(side)[1]
        sites = self.points("sites") if side == "field" else None
        if sites and sites.sites and (own := data.sites) and differ(own, target := sites.sites):
            what = ["moved", table, self.document["sites"]]
            moved = self.once(what, lambda: in_system_of(own, target, data.name))
            return replace(data, sites=moved)
        data = self.on_earth(side, data)
        if sites is None:
            return data
        matched: Labelled = self.once(
            ["matched", table, self.document["sites"]], lambda: readers.like_sites(data, sites)
        )
        return matched

    def with_volumes(self, side: str) -> Labelled | None:
        """Return `points(side)`, with `field.volumes` if this side holds the field's points."""
        table, key = self.points(side), "field.volumes"
        if self.value(key) is None or side != self._side_of(key):
            return table
        if table is None or (points := table.sites) is None:
            raise InputError(
                f"{key} needs the positions of its points in [{side}]; "
                "without them, give the volumes as goal.weights"
            )
        if isinstance(points, Grid):
            every = np.arange(points.count)
            points = Points(points.at(every), points.names, geographic=points.geographic or None)
        given = labelled(key, self.vector(key), "values")
        volumes = checks.array(key, given.values, [1])
        theirs = Axis(given.name, volumes.shape[0], given.row_names, given.labels)
        if (order := order_of(theirs, rows_axis(table), "unknowns", spare=True)) is not None:
            volumes = in_order(volumes, order)
        return replace(table, sites=replace(points, volumes=volumes))

    def geographic(self, side: str, dimension: int) -> bool | None:
        """Return whether the document declares a side geographic, or None if it does not say.

        A side with no declaration follows the other, if it is two-dimensional or the sites lie in
        the field.
        """
        said = self.value(f"{side}.coordinates")
        if said is None and (dimension == 2 or self.kind.model.reads_field):
            said = self.value("sites.coordinates") or self.value("field.coordinates")
        return None if said is None else said == "geographic"

    def on_earth(self, side: str, data: Labelled) -> Labelled:
        """Return `data` with its positions marked as geographic or plane, if the file says so."""
        if self.geographic(side, 2):
            data = self.once([side, id(data)], lambda: (_with_lon_lat_sites(data), data))[0]
        points = data.sites
        if points is None or (said := self.geographic(side, points.dimension)) is None:
            return data
        if said and isinstance(points, Grid) and not points.geographic:
            raise InputError(
                f"{side}.coordinates is geographic, but {data.name} gives no longitudes and "
                f"latitudes; add {side}.box and {side}.shape, or {side}.file"
            )
        try:
            marked = self.once([side, id(points), said], lambda: replace(points, geographic=said))
        except InputError as error:
            raise InputError(f"{side}: {error}") from None
        return replace(data, sites=marked)

    def vector(self, key: str) -> Any:
        """Return a number, or values for each site or unknown with any names that they have."""
        value = self.value(key)
        if key == "goal.weights" and value == "area":
            return self._areas()
        if not is_file(value):
            return value
        if isinstance(value, str) and not os.path.isabs(value):
            return self._column(key, value)
        read = partial(readers.read_values, titles=TITLES[key], infinite=key.startswith("prior."))
        return self.data(key, read)

    def matrix(self, key: str) -> Any:
        """Return a matrix that every rank holds whole, or None."""
        if is_file(value := self.value(key)):
            return self.data(key, readers.read_dense)
        return None if value is None else checks.real(key, checks.array(key, value, [1, 2]))

    def sites(self, key: str, value: Any) -> Any:
        """Return a list of sites. `value` is that list, a file of it, or one site's name."""
        if not is_file(value):
            return value
        if isinstance(value, str) and not os.path.isabs(value):
            if os.path.splitext(value)[1].lower() in (".csv", ".txt", ".tsv", ".xlsx", ".npy"):
                raise InputError(f"{key}: there is no file {value}")
            return [value]
        with self.team.together():
            source = Source.of(key, value)
            return _attach_record(readers.read_sites(source), source)

    def polygons(self, key: str, value: Any) -> Any:
        """Return corners or GeoJSON geometries, given directly in `value` or in a file it names."""
        if not is_file(value):
            return value
        with self.team.together():
            return readers.read_polygons(Source.of(key, value))

    def _side_of(self, key: str) -> str:
        """Return the side, "sites" or "field", that has a row for each of a key's values."""
        at_sites = self.kind.model.reads_field
        own = "file" in self.document.get("field", {}) or "box" in self.document.get("field", {})
        return "field" if key in _BY_UNKNOWN and (own or not at_sites) else "sites"

    def _table(self, side: str) -> tuple[Any, Labelled]:
        """Open the file of "sites" or "field", and return it with the points in it."""
        table = self.document[side]
        source, columns = Source.of(f"{side}.file", table["file"]), table.get("columns")
        values = [self.value(key) for key in TITLES if self._side_of(key) == side]
        taken = [value for value in values if isinstance(value, str) and not os.path.isabs(value)]
        covariates = covariates_of(self.value("prior.trend"))
        taken += covariates
        geographic = bool(self.geographic(side, 2))
        unique_rows = self.kind.model.reads_field

        def read() -> tuple[Any, Labelled]:
            wanted = [column for column in [*(columns or ()), *taken] if isinstance(column, str)]
            opened = readers.open_source(self.team, source, wanted)
            points = readers.read_points(opened, source, columns, taken, geographic, unique_rows)
            if columns is None and not geographic:
                self._note_axis_order(side, points)
            return opened, _attach_record(with_numbers(points, opened, covariates), source)

        found: tuple[Any, Labelled] = self.once(
            [side, table["file"], columns, taken, geographic], read
        )
        return found

    def _note_axis_order(self, side: str, data: Labelled) -> None:
        """Warn if a file has north before east, since boxes and lengths follow that order."""
        points = data.sites
        if points is None or (order := map_order(points.roles)) == sorted(order):
            return
        regions = self.value("design.regions") or ()
        boxes = [self.value(f"{table}.box") for table in ("sites", "field", "goal")]
        boxes += [region.get("box") for region in regions]
        if any(boxes) or any(
            isinstance(self.value(f"{t}.length"), list) for t in ("prior", "noise")
        ):
            usual = json.dumps([points.names[at] for at in order], ensure_ascii=False)
            note(
                f"{data.name} has its axes in the order {listed(points.names)}, which boxes and "
                f"lengths follow; for east before north, use {side}.columns = {usual}"
            )

    def _column(self, key: str, title: str) -> Labelled:
        """Return a column of the sites or the field, with the names beside it."""
        side, lacking = self._side_of(key), f"{key}: there is no file {title}, and"
        for name in self.value(f"{side}.rasters") or ():
            if folded(name) == folded(title) and (data := self.points(side)):
                return replace(data, values=data.labels[name], sites=None)
        if is_number(title) and "file" not in self.document.get(side, {}):
            raise InputError(
                f"{key} is the text {title!r}; write a number without quotes, with a decimal point"
            )
        if "file" not in self.document.get(side, {}):
            raise InputError(f"{lacking} no {side}.file to have it as a column")
        opened, points = self._table(side)
        if isinstance(opened, InputTable):
            try:
                opened.position(title)
            except InputError as error:
                raise InputError(f"{lacking} {error}") from None
            check_title(key, opened.names[opened.position(title)], opened.source)
            values = readers.table_column(opened, title, key.startswith("prior."))
            return replace(points, values=values, sites=None)
        for name, column in points.labels.items():
            if folded(name) == folded(title):
                return replace(points, values=checks.real(key, column[:]), sites=None)
        known = listed(list(points.labels)) or "none"
        raise InputError(f"{lacking} {points.name} has no such column; it has {known}")

    def _areas(self) -> Any:
        """Return the user's column "area", scaled to a mean of 1, or else the word "area"."""
        side = self._side_of("goal.weights")
        if "file" not in self.document.get(side, {}) or self.value("field.volumes") is not None:
            return "area"
        if "area" not in map(folded, self._table(side)[1].labels):
            return "area"
        column = self._column("goal.weights", "area")
        areas = np.asarray(column.values[:])
        note(f'goal.weights = "area" took the column of that name in {column.name}')
        return replace(column, values=areas / (areas.mean() or 1))


def _with_lon_lat_sites(data: Labelled) -> Labelled:
    """Use longitude and latitude as the positions, where a projected grid has them as labels."""
    titles = list(data.labels)
    axes = sphere.named_axes(titles)
    if not axes or (isinstance(data.sites, Points) and sphere.named_axes(data.sites.names)):
        return data
    pair = {titles[at]: data.labels[titles[at]] for at in axes}
    if any(np.asarray(column[:1]).dtype.kind != "f" for column in pair.values()):
        return data  # a table's labels are text, and its coordinates were chosen on purpose
    labels = {title: column for title, column in data.labels.items() if title not in pair}
    return replace(data, sites=Points(stacked(list(pair.values())), list(pair)), labels=labels)
