"""The files of a result that list sites: selected.csv, selected.geojson and worth.csv."""

import csv
import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from paroed.arrays import Floats, Ints
from paroed.geometry import Geometry, crs, map_order
from paroed.parallel.io import write_text
from paroed.solution import Solution, Worth
from paroed.store.site_rows import parts_of, site_header, site_rows
from paroed.store.writing import csv_bytes

MAX_TABLE_ROWS = 1_000_000
"""The most rows of selected.csv and selected.geojson. selected.npy always has every site."""

WORTH_COLUMNS = ["site", "order", "loss_if_removed", "gain_if_added"]

TYPE_COLUMN = "type"

SIGNATURES = {
    "worth.csv": ",".join(WORTH_COLUMNS).encode(),
    "selected.geojson": b'{"type": "FeatureCollection", "generator": "paroed", "features": [',
}
"""The first bytes of the optional files, by which they are told from the user's own files."""


def foreign_files(folder: Path) -> list[str]:
    """List the files in `folder` that have a name in `SIGNATURES` but that paroed did not write."""
    found = []
    for name, signature in SIGNATURES.items():
        if (folder / name).is_file():
            with (folder / name).open("rb") as file:
                if file.read(len(signature)) != signature:
                    found.append(name)
    return found


def write_site_files(result: Solution, folder: Path) -> None:
    """Write selected.csv and, where they apply, selected.geojson and worth.csv. Collective."""
    team, model, selected = result.team, result.problem.model, result.local_selected
    before = int(team.sum_before(len(selected)))
    selected = selected[: max(MAX_TABLE_ROWS - before, 0)]
    header = selected_header(result)
    with team.together():
        text = csv_bytes([header] if team.is_root else [])
        text += csv_bytes(selected_rows(result, selected))
    write_text(team, folder / "selected.csv", text)
    if model.sites is not None and is_on_earth(model.sites):
        with team.together():
            places, system = _map_positions(model.sites, selected)
            rows = zip(places.tolist(), selected_rows(result, selected), strict=True)
            text = b"".join(
                (b",\n" if number else b"\n") + _geojson_feature(header, place, row)
                for number, (place, row) in enumerate(rows, before)
            )
        named = {"type": "name", "properties": {"name": system}}
        member = f', "crs": {json.dumps(named)}' if system else ""
        if team.is_root:
            text = SIGNATURES["selected.geojson"] + text
        if team.rank == team.size - 1:
            text += f"\n]{member}}}\n".encode()
        write_text(team, folder / "selected.geojson", text)
    if result.worth is not None:
        header, table = worth_rows(result, result.worth)
        team.on_root(lambda: (folder / "worth.csv").write_bytes(csv_bytes([header, *table])))


def selected_header(result: Solution) -> list[str]:
    """Return the columns of selected.csv."""
    model = result.problem.model
    last = [] if result.types is None else [TYPE_COLUMN]
    return site_header(model.sites, model.labels, taken=last) + last


def selected_rows(result: Solution, sites: Ints) -> Iterator[tuple[Any, ...]]:
    """Yield the rows of selected.csv for some of the chosen `sites`, which ascend."""
    model, types = result.problem.model, result.type_at
    rows = site_rows(model.sites, model.labels, sites)
    return rows if types is None else ((*row, types[row[0]]) for row in rows)


def worth_rows(result: Solution, worth: Worth) -> tuple[list[str], list[list[Any]]]:
    """Return the header and the rows of worth.csv, with None for an empty cell. Collective."""
    team, model, share = result.team, result.problem.model, result.site_range
    own = np.unique(team.own(worth.site, model.site_count)) + share.start
    with team.together():
        described = {row[0]: row[1:] for row in site_rows(model.sites, model.labels, own)}
    described = team.fold(described, lambda first, second: first | second)
    own_columns = [*WORTH_COLUMNS] if worth.types is None else [*WORTH_COLUMNS, TYPE_COLUMN]
    header = own_columns + site_header(model.sites, model.labels, taken=own_columns)[1:]
    columns = (getattr(worth, name).tolist() for name in WORTH_COLUMNS)
    rows = []
    for at, (site, *figures) in enumerate(zip(*columns, strict=True)):
        kind = [] if worth.types is None else [worth.types[at]]
        order, *changes = (None if math.isnan(value) else value for value in figures)
        rows.append([site, order and int(order), *changes, *kind, *described[site]])
    return header, rows


def read_worth(path: Path, typed: bool = False) -> Worth:
    """Read the figures of a result's worth.csv, and the sensors' types if it is `typed`."""
    with path.open(newline="", encoding="utf-8") as file:
        _, *rows = csv.reader(file)
    count = len(WORTH_COLUMNS)
    table = np.array([[float(cell or "nan") for cell in row[:count]] for row in rows])
    site, order, loss, gain = table.reshape(len(rows), count).T
    types = [row[count] for row in rows] if typed else None
    return Worth(site.astype(np.int64), order, loss, gain, types)


def is_on_earth(sites: Geometry | None) -> bool:
    """Tell whether a GIS could place the sites, so that they get a selected.geojson."""
    return sites is not None and sites.dimension > 1 and bool(sites.geographic or sites.crs)


def _map_positions(sites: Geometry, numbers: Ints) -> tuple[Floats, str | None]:
    """Return the positions of some sites for GeoJSON, (count, 2), and their coordinate system.

    The system is None for longitude and latitude in WGS 84, which is the default of GeoJSON.
    """
    places = np.concatenate(
        [np.zeros((0, sites.dimension)), *(sites.at(part) for part in parts_of(numbers))]
    )[:, map_order(sites.roles)[:2]]
    if sites.crs and not crs.has_pyproj() and not crs.is_geographic(sites.crs):
        return places, sites.crs  # GIS programs still read the older GeoJSON with a `crs`.
    if sites.crs and len(places):
        places = crs.transformed(places, sites.crs, crs.WGS84, "the sites")
    with np.errstate(invalid="ignore"):  # Longitudes in GeoJSON run from −180 to 180.
        east = np.where(np.abs(places[:, 0]) > 180, (places[:, 0] + 180) % 360 - 180, places[:, 0])
    return np.column_stack([east, places[:, 1]]), None


def _geojson_feature(header: list[str], place: list[float], row: tuple[Any, ...]) -> bytes:
    point = {"type": "Point", "coordinates": place} if all(map(math.isfinite, place)) else None
    cells = (None if isinstance(cell, float) and not math.isfinite(cell) else cell for cell in row)
    feature = {
        "type": "Feature",
        "geometry": point,
        "properties": dict(zip(header, cells, strict=True)),
    }
    return json.dumps(feature, ensure_ascii=False, default=str).encode("utf-8", "replace")
