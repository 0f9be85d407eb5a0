"""The copy of the sites' names and positions that is stored with a result.

It lets a result show the sites that were solved even if the input files change or disappear.
"""

import csv
import json
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from paroed.arrays import Ints
from paroed.errors import InputError
from paroed.geometry import Geometry, Grid, Points
from paroed.models.base import ModelLike
from paroed.names import name_titles
from paroed.readers.stored import Stored
from paroed.store.site_files import WORTH_COLUMNS, foreign_files
from paroed.store.site_rows import site_columns, site_header
from paroed.store.writing import without_apostrophe

KEPT = "summary-sites.npz"

MAX_KEPT_SITES = 200_000
"""With more sites than this, a result keeps only those of selected.csv and worth.csv."""

SAME_NUMBER = 1e-9
"""The relative tolerance for equal numbers. A spreadsheet saves about ten digits."""


@dataclass(frozen=True, eq=False)
class KeptSites:
    """The sites that a stored result knows.

    Attributes:
        numbers: The numbers of the sites that were kept, ascending.
        columns: Their coordinates and labels, under the titles of selected.csv.
        whole: The positions and the labels of all sites, if all were kept.
    """

    numbers: Ints
    columns: Mapping[str, np.ndarray]
    whole: tuple[Geometry | None, Mapping[str, Any]] | None = None

    def describes(self, model: ModelLike) -> bool:
        """Return whether `model` has the same names and positions under the same site numbers."""
        now = _site_table(model, self.numbers)
        shared = self._shared_titles(now)
        if bool(shared or not self.columns) and all(
            _same_column(self.columns[title], now[title]) for title in shared
        ):
            return True
        # Earlier releases gave some coordinates other titles.
        pairs = zip(self.columns.values(), now.values(), strict=False)
        old = self.whole is None and len(self.columns) == len(now)
        return old and all(_same_column(then, cells) for then, cells in pairs)

    def places(self, count: int) -> tuple[Geometry | None, Mapping[str, Any]]:
        """Return the positions and labels of `count` sites. Those not kept have blank cells."""
        if self.whole is not None:
            return self.whole
        return None, {
            title: self._full_column(cells, count) for title, cells in self.columns.items()
        }

    def renumbered(self, numbers: Ints, model: ModelLike) -> Ints:
        """Translate stored site `numbers` to those of `model`, by name or else by all columns."""
        now = _site_table(model, np.arange(model.site_count))
        shared = self._shared_titles(now)
        named = [title for title in name_titles(model.labels) if title in shared]
        rows = np.searchsorted(self.numbers, numbers)
        for titles in (named[:1], shared) if np.isin(numbers, self.numbers).all() else ():
            places: dict[tuple[str, ...], int] = {}
            for at, key in enumerate(_row_keys(now[title] for title in titles)):
                places[key] = -1 if key in places else at  # -1 marks an ambiguous key.
            found = [
                places.get(key, -1) for key in _row_keys(self.columns[t][rows] for t in titles)
            ]
            if len(found) == len(numbers) and -1 not in found:
                return np.array(found, np.int64)
        raise InputError(
            "the sites have changed since the solve, and some of those that were given by number "
            "cannot be found among them; restore the earlier file, or solve again"
        )

    def _shared_titles(self, now: Mapping[str, Any]) -> list[str]:
        return [title for title in self.columns if title in now]

    def _full_column(self, cells: np.ndarray, count: int) -> Stored:
        """Return a lazy column for all `count` sites, which is blank for those not kept."""

        def fetch(spans: tuple[slice, ...]) -> np.ndarray:
            start, stop = spans[0].start, spans[0].stop
            part = np.full(stop - start, "", object)
            kept = slice(*np.searchsorted(self.numbers, [start, stop]))
            part[self.numbers[kept] - start] = cells[kept]
            return part

        return Stored((count,), fetch, np.dtype(object))


def write_kept_sites(model: ModelLike, path: Path) -> None:
    """Save the positions and labels of all of a model's sites."""
    points, arrays = model.sites, {}
    about: dict[str, Any] = {"labels": list(map(str, model.labels))}
    if points is not None:
        settings = {item.name: getattr(points, item.name) for item in fields(points)}
        if isinstance(points, Points):
            arrays["coordinates"] = points.at(np.arange(points.count))
            del settings["coordinates"], settings["columns"]
        about["geometry"] = settings
    for at, column in enumerate(model.labels.values()):
        values = np.asarray(column[:])
        if values.dtype.kind in "OTU":  # NumPy would pad every cell to the longest
            about[f"label_{at}"] = values.tolist()
        else:
            arrays[f"label_{at}"] = values
    arrays["about"] = np.frombuffer(json.dumps(about, default=str).encode(), np.uint8)
    np.savez(path, **arrays)  # type: ignore[arg-type]


def read_kept_sites(folder: Path, count: int, chosen: Ints) -> KeptSites:
    """Read what a result stores about its `count` sites, of which `chosen` have sensors.

    Without a copy of all sites, the rows of selected.csv and worth.csv are used.
    """
    with suppress(OSError, EOFError, ValueError, LookupError, TypeError, BadZipFile):
        if (folder / KEPT).is_file():
            return _read_whole(folder / KEPT, count)
    rows = _read_table(folder / "selected.csv", ["site"])
    if not rows or not np.array_equal(list(rows), np.unique(chosen)[: len(rows)]):
        return KeptSites(np.zeros(0, np.int64), {})
    titles = list(next(iter(rows.values())))
    if "worth.csv" not in foreign_files(folder):
        others = _read_table(folder / "worth.csv", WORTH_COLUMNS).items()
        rows = {at: row for at, row in others if list(row) == titles and 0 <= at < count} | rows
    numbers = sorted(rows)
    columns = {title: _parse_column([rows[at][title] for at in numbers]) for title in titles}
    return KeptSites(np.array(numbers, np.int64), columns)


def _read_whole(path: Path, count: int) -> KeptSites:
    with np.load(path, allow_pickle=False) as arrays:
        about = json.loads(arrays["about"].tobytes())
        labels = {
            title: np.array(about[key], object) if (key := f"label_{at}") in about else arrays[key]
            for at, title in enumerate(about["labels"])
        }
        points: Geometry | None = None
        if "geometry" in about:
            kind, given = (
                (Points, [arrays["coordinates"]]) if "coordinates" in arrays else (Grid, [])
            )
            known = {item.name for item in fields(kind)}
            points = kind(*given, **{k: v for k, v in about["geometry"].items() if k in known})
    numbers = np.arange(count)
    cells = site_columns(points, labels, numbers)
    columns = dict(zip(site_header(points, labels)[1:], cells, strict=True))
    return KeptSites(numbers, columns, (points, labels))


def _read_table(path: Path, first: Sequence[str]) -> dict[int, dict[str, str]]:
    """Return each site's cells after the `first` columns. It is empty if the header differs."""
    with suppress(OSError, ValueError, csv.Error):
        if path.is_file():
            with path.open(newline="", encoding="utf-8-sig") as file:
                header, *rows = ([*map(without_apostrophe, row)] for row in csv.reader(file) if row)
            if header[: len(first)] == list(first):
                titles, own = header[len(first) :], slice(len(first), None)
                return {int(row[0]): dict(zip(titles, row[own], strict=True)) for row in rows}
    return {}


def _parse_column(cells: list[str]) -> np.ndarray:
    """Return floats if every cell is written as `repr` writes a float, and otherwise the text."""
    with suppress(ValueError):
        if all(repr(float(cell)) == cell for cell in cells):
            return np.array(cells, float)
    return np.array(cells, object)


def _site_table(model: ModelLike, numbers: Ints) -> dict[str, np.ndarray]:
    cells = site_columns(model.sites, model.labels, numbers)
    return dict(zip(site_header(model.sites, model.labels)[1:], cells, strict=True))


def _row_keys(columns: Any) -> list[tuple[str, ...]]:
    return list(zip(*(map(_text, column.tolist()) for column in columns), strict=True))


def _text(cell: Any) -> str:
    return "" if cell is None else str(cell)


def _same_column(then: np.ndarray, now: np.ndarray) -> bool:
    if then.dtype.kind == now.dtype.kind == "f":
        return bool(np.allclose(then, now, SAME_NUMBER, 0, equal_nan=True))
    pairs = zip(then.tolist(), now.tolist(), strict=True)
    return all(old == new or _same_cell(old, new) for old, new in pairs)


def _same_cell(then: Any, now: Any) -> bool:
    if isinstance(now, float):
        with suppress(ValueError, TypeError):
            if math.isclose(float(then), now, rel_tol=SAME_NUMBER):
                return True
    return _text(then) == _text(now)
