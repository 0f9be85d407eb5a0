"""A sweep's results side by side: `results.csv`, and an xarray Dataset."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

import numpy as np

from paroed import checks
from paroed.store.writing import csv_bytes, replacing
from paroed.sweep.plan import POINT_AXIS, Axes, cell, keys_of
from paroed.sweep.store import POINTS, TABLE, Point, Sweep, read_sweep

if TYPE_CHECKING:
    import xarray

_NUMBERS = {  # a column, and its place in summary.json
    "relaxed_gain": "relaxed.gain",
    "design_gain": "design.gain",
    "relaxed_objective": "relaxed.objective",
    "design_objective": "design.objective",
    "lower_bound": "lower_bound",
    "relaxed_gap": "relaxed.gap",
    "design_gap": "design.gap",
    "sensors": "design.sensors",
    "sites": "sites",
    "rank": "approximation.rank",
    "iterations": "relaxed.iterations",
    "seconds": "seconds.total",
    "design_bound": "design.bound",
    "gain_bound": "design.gain_bound",
    "proven_optimal": "design.proven_optimal",
    "cost": "design.cost",
    "fewest": "design.fewest",
    "efficiency": "design.efficiency",
    "validation_error": "validation.error",
    "fit_variance": "fit.variance",
    "fit_length": "fit.length",
    "fit_noise": "fit.noise",
    "shrinkage": "fit.shrinkage",
}
# Times stay out of the file, so that the same sweep gives the same file wherever it ran. New
# columns go last, for those who read them by position.
_FIRST = [
    *("status", "relaxed_gain", "design_gain", "folder", "relaxed_objective", "design_objective"),
    *("lower_bound", "relaxed_gap", "design_gap", "sensors", "sites", "rank", "iterations"),
    *("warnings", "error"),
]
COLUMNS = [*_FIRST, *(name for name in _NUMBERS if name not in (*_FIRST, "seconds"))]


def collect(sweep: Sweep, warnings: list[list[str]] | None = None) -> dict[str, list[int]]:
    """Write `results.csv`, a row for each point that has run. Return the points by status.

    If `warnings` is a list, each point's list of warnings is appended to it.
    """
    by_status: dict[str, list[int]] = {}
    keys = keys_of(sweep.axes)
    with replacing(sweep.folder / TABLE) as draft, draft.open("wb") as file:
        file.write(csv_bytes([[*keys, *COLUMNS]]))
        for number, point in enumerate(sweep):
            row = _row(point, warnings)
            by_status.setdefault(row["status"], []).append(number)
            if row["status"] != "missing":
                values = (cell(point.changes.get(key)) for key in keys)
                file.write(csv_bytes([[*values, *map(row.get, COLUMNS)]]))
    return by_status


def load_sweep(folder: str | os.PathLike[str], *, designs: bool = False) -> xarray.Dataset:
    """Load the figures of a sweep's points as an xarray Dataset.

    Args:
        folder: The sweep's folder.
        designs: Whether to add the variables `weights` and the boolean `selected`, along a further
            dimension `site`.

    Returns:
        A Dataset with a dimension for each swept key, such as "model.order". Its variables are the
            columns of `results.csv`, and `seconds`. A number that a point lacks is NaN. Values that
            are lists or tables are labelled by their JSON, such as "[0.1, 0.0]". Listed points lie
            along one dimension, `point`, with their keys as its coordinates.
    """
    import xarray

    sweep = read_sweep(folder)
    keys, shape = list(sweep.axes), [len(values) for values in sweep.axes.values()]
    columns = {
        name: np.full(len(sweep), np.nan) if name in _NUMBERS else np.full(len(sweep), "", object)
        for name in (*COLUMNS, "seconds")
    }
    for number, point in enumerate(sweep):
        for name, value in _row(point).items():
            if value is not None and not (name in _NUMBERS and isinstance(value, str)):
                columns[name][number] = value
    variables = {name: (keys, column.reshape(shape)) for name, column in columns.items()}
    dataset = xarray.Dataset(variables, _coordinates(sweep.axes))
    if designs:
        for name, array in _designs(sweep, np.nan_to_num(columns["sites"]).astype(int)).items():
            dataset[name] = ([*keys, "site"], array.reshape(*shape, array.shape[1]))
        dataset["site"] = np.arange(dataset.sizes["site"])
    return dataset


def _row(point: Point, warnings: list[list[str]] | None = None) -> dict[str, Any]:
    status = point.status_of(summary := point.summary())
    if warnings is not None:
        warnings.append([] if summary is None or status == "failed" else summary["warnings"])
    if summary is None or status == "failed":
        return {"status": status, "error": point.error()}
    row: dict[str, Any] = {
        "status": status,
        "folder": f"{POINTS}/{point.identity}",
        "warnings": "; ".join(summary["warnings"]),
    }
    for name, place in _NUMBERS.items():
        table, _, key = place.rpartition(".")
        value = ((summary.get(table) or {}) if table else summary).get(key)
        row[name] = int(value) if isinstance(value, bool) else cell(value)
    return row


def _coordinates(axes: Axes) -> dict[str, Any]:
    if POINT_AXIS not in axes:
        return {key: _labels(values) for key, values in axes.items()}
    return {
        key: (POINT_AXIS, _labels([table.get(key) for table in axes[POINT_AXIS]]))
        for key in keys_of(axes)
    }


def _labels(values: list[Any]) -> list[Any]:
    if all(value is None or checks.is_number(value) for value in values):
        return [np.nan if value is None else value for value in values]
    return ["" if value is None else str(cell(value)) for value in values]


def _designs(sweep: Sweep, sites: np.ndarray) -> dict[str, np.ndarray]:
    weights = np.full((len(sweep), sites.max()), np.nan)
    selected = np.zeros(weights.shape, bool)
    for number in np.flatnonzero(sites):
        folder = sweep.point(int(number)).folder
        weights[number, : sites[number]] = np.load(folder / "weights.npy")
        if (folder / "selected.npy").exists():
            selected[number, np.load(folder / "selected.npy")] = True
    return {"weights": weights, "selected": selected}
