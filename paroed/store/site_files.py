"""The files of a result that list sites: selected.csv, selected.geojson and worth.csv."""

import csv
import json
import math
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from paroed.parallel.io import write_text
from paroed.solution import Solution, Worth
from paroed.store.site_rows import site_header, site_rows
from paroed.store.writing import csv_bytes

MAX_TABLE_ROWS = 1_000_000
"""The most rows of selected.csv and selected.geojson. selected.npy always has every site."""

WORTH_COLUMNS = [field.name for field in fields(Worth)]

SIGNATURES = {
    "worth.csv": ",".join(WORTH_COLUMNS).encode(),
    "selected.geojson": b'{"type": "FeatureCollection", "generator": "paroed", "features": [',
}
"""How we begin the files that only some results have, so that a user's own are left alone."""


def foreign_files(folder: Path) -> list[str]:
    """List the names in `SIGNATURES` under which `folder` has a file that we did not write."""
    found = []
    for name, signature in SIGNATURES.items():
        if (folder / name).is_file():
            with (folder / name).open("rb") as file:
                found += [name] * (file.read(len(signature)) != signature)
    return found


def write_site_files(result: Solution, folder: Path) -> None:
    """Write those of the three files that a result with a layout has. Collective."""
    team, model, selected = result.team, result.problem.model, result.local_selected
    before = int(team.sum_before(len(selected)))
    selected, header = (
        selected[: max(MAX_TABLE_ROWS - before, 0)],
        site_header(model.sites, model.labels),
    )
    with team.together():
        text = csv_bytes([header] * team.is_root)
        text += csv_bytes(site_rows(model.sites, model.labels, selected))
    write_text(team, folder / "selected.csv", text)
    if getattr(model.sites, "geographic", False):
        with team.together():
            rows = enumerate(site_rows(model.sites, model.labels, selected), before)
            text = b"".join(b",\n"[not number :] + _feature(header, row) for number, row in rows)
        start, end = SIGNATURES["selected.geojson"], b"\n]}\n"
        text = start * team.is_root + text + end * (team.rank == team.size - 1)
        write_text(team, folder / "selected.geojson", text)
    if result.worth is not None:
        header, table = worth_rows(result, result.worth)
        team.on_root(lambda: (folder / "worth.csv").write_bytes(csv_bytes([header, *table])))


def worth_rows(result: Solution, worth: Worth) -> tuple[list[str], list[list[Any]]]:
    """Return the header and the rows of worth.csv, with None for an empty cell. Collective."""
    team, model, share = result.team, result.problem.model, result.site_range
    own = np.unique(team.own(worth.site, model.site_count)) + share.start
    with team.together():
        described = {row[0]: row[1:] for row in site_rows(model.sites, model.labels, own)}
    described = team.fold(described, lambda first, second: first | second)
    header = WORTH_COLUMNS + site_header(model.sites, model.labels, taken=WORTH_COLUMNS)[1:]
    columns = (getattr(worth, name).tolist() for name in WORTH_COLUMNS)
    rows = []
    for site, *figures in zip(*columns, strict=True):
        order, *changes = (None if math.isnan(value) else value for value in figures)
        rows.append([site, order and int(order), *changes, *described[site]])
    return header, rows


def read_worth(path: Path) -> Worth:
    """Read the figures of a worth.csv of ours."""
    with path.open(newline="", encoding="utf-8") as file:
        _, *rows = csv.reader(file)
    count = len(WORTH_COLUMNS)
    table = np.array([[float(cell or "nan") for cell in row[:count]] for row in rows])
    site, *figures = table.reshape(len(rows), count).T
    return Worth(site.astype(np.int64), *figures)


def _feature(header: list[str], row: tuple[Any, ...]) -> bytes:
    longitude, latitude = row[1:3]
    if abs(longitude) > 180:  # GeoJSON knows one convention
        longitude = (longitude + 180) % 360 - 180
    cells = (None if isinstance(cell, float) and not math.isfinite(cell) else cell for cell in row)
    feature = {
        "type": "Feature",
        "geometry": {"type": "Point", "coordinates": [longitude, latitude]},
        "properties": dict(zip(header, cells, strict=True)),
    }
    return json.dumps(feature, ensure_ascii=False, default=str).encode("utf-8", "replace")
