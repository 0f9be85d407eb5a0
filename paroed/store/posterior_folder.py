"""Writes a posterior's folder: plain arrays, and a table or netCDF file with the user's names."""

import io
import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from paroed.arrays import Floats, numbers_of
from paroed.engine.posterior import PosteriorData
from paroed.errors import InputError
from paroed.geometry import Grid
from paroed.notes import library_warnings
from paroed.parallel import Team, memory
from paroed.parallel.io import write_text
from paroed.problem import Problem
from paroed.solution import FORMAT
from paroed.store.datasets import Described, unknown_labels
from paroed.store.folder import FileSet
from paroed.store.site_rows import site_header, site_rows
from paroed.store.writing import csv_bytes

TABLE = "posterior.csv"
NETCDF = "posterior.nc"
POSTERIOR = FileSet(
    "posterior.json", ("format", "unknowns"), ("mean.npy", "variance.npy", TABLE, NETCDF)
)

FIGURES = ("mean", "standard_deviation")

MAX_TABLE_ROWS = 1_000_000
"""About the most that a spreadsheet opens. A longer table is written as netCDF instead."""

NETCDF_BYTES_PER_ROW = 24.0
"""The memory that writing netCDF takes: the mean, the deviation and one copy, in float64."""


def problem_of(posterior: PosteriorData) -> Problem:
    """Return the problem of a posterior, or raise an error if it did not come from `infer`."""
    if posterior.problem is None:
        raise InputError("this posterior does not know its problem; get it from paroed.infer")
    return posterior.problem


def check_posterior_folder(folder: Path) -> None:
    """Refuse a folder that cannot be written, or where a posterior would replace others' files."""
    POSTERIOR.check(folder)
    ours = (POSTERIOR.read_marker(folder) or {"files": [TABLE, NETCDF]}).get("files", ())
    for name in (TABLE, NETCDF):
        if name not in ours and os.path.lexists(folder / name):
            raise InputError(
                f"{folder / name} would be replaced, but is not part of an earlier posterior; "
                "choose another folder, or move it away"
            )


def save_posterior(posterior: PosteriorData, folder: Path, warnings: list[str]) -> list[str]:
    """Write a posterior's folder, and return the names of its labelled files. Collective."""
    team, unknowns = posterior.team, unknown_labels(problem_of(posterior).model)
    rows = posterior.size * (1 if posterior.times is None else len(posterior.times))
    tabular = rows <= MAX_TABLE_ROWS and not isinstance(unknowns.points, Grid)
    gridded = not tabular or team.on_root(lambda: unknowns.lattice() is not None)
    files = [name for name, wanted in ((NETCDF, gridded), (TABLE, tabular)) if wanted]
    needed = NETCDF_BYTES_PER_ROW * rows if gridded and team.is_root else 0.0
    memory.require(team, needed, f"writing {NETCDF}")
    team.on_root(lambda: check_posterior_folder(folder))
    summary = {"format": FORMAT, "unknowns": posterior.size, "files": files, "warnings": warnings}
    if posterior.times is not None:
        summary["times"] = _time_labels(posterior.times)
    with POSTERIOR.draft(team, folder) as draft:
        _write_columns(team, draft / "mean.npy", posterior.mean, posterior.size)
        _write_columns(team, draft / "variance.npy", posterior.variance, posterior.size)
        if tabular:
            with team.together():
                text = _csv_lines(posterior, unknowns)
            write_text(team, draft / TABLE, text)
        if gridded:
            team.on_root(lambda: _write_netcdf(draft, unknowns, posterior.times))
        team.on_root(lambda: (draft / POSTERIOR.marker).write_text(json.dumps(summary, indent=2)))
    return files


def _write_columns(team: Team, path: Path, values: Floats, size: int) -> None:
    """Write each rank's part of the last axis. Fortran's order keeps each part in one piece."""
    header, shape = io.BytesIO(), (*values.shape[:-1], size)
    description = {"descr": "<f8", "fortran_order": values.ndim > 1, "shape": shape}
    np.lib.format.write_array_header_1_0(header, description)
    start = header.getvalue() if team.is_root else b""
    write_text(team, path, start + values.astype("<f8").tobytes("F"))


def _csv_lines(posterior: PosteriorData, unknowns: Described) -> bytes:
    """Return this rank's lines: one for each unknown, or for each of its times."""
    times = [[]] if posterior.times is None else [[text] for text in _time_labels(posterior.times)]
    last = [*FIGURES] if posterior.times is None else ["time", *FIGURES]
    header = [*site_header(unknowns.points, unknowns.labels, unknowns.title, last), *last]
    described = site_rows(unknowns.points, unknowns.labels, numbers_of(posterior.unknown_range))
    figures = np.dstack(
        [np.atleast_2d(posterior.mean).T, np.atleast_2d(np.sqrt(posterior.variance)).T]
    )
    cells = np.where(np.isnan(figures), None, figures).tolist()  # type: ignore[call-overload]
    rows = (
        [*row, *time, *pair]
        for row, pairs in zip(described, cells, strict=True)
        for time, pair in zip(times, pairs, strict=True)
    )
    return csv_bytes([header] if posterior.team.is_root else []) + csv_bytes(rows)


def _write_netcdf(folder: Path, unknowns: Described, times: Any) -> None:
    mean, variance = (np.load(folder / name) for name in ("mean.npy", "variance.npy"))
    dataset = unknowns.dataset(
        dict(zip(FIGURES, (mean, np.sqrt(variance, out=variance)), strict=True)), times
    )
    # netCDF takes a slash for a group, and wants a name to begin with a letter or a digit.
    names = {name: str(name).replace("/", " per ").strip() for name in dataset.variables}
    names = {old: new if new[:1].isalnum() else f"_{new}" for old, new in names.items()}
    dataset = dataset.rename({old: new for old, new in names.items() if old != new})
    with library_warnings(NETCDF):
        dataset.to_netcdf(folder / NETCDF)


def _time_labels(times: Any) -> list[str]:
    """Return times as text. Dates are written in days or seconds where that loses nothing."""
    times = np.asarray(times)
    if times.dtype.kind == "M":
        whole_days = (times == times.astype("datetime64[D]")).all()
        times = (
            times.astype("datetime64[D]" if whole_days else "datetime64[s]")
            if (times == times.astype("datetime64[s]")).all()
            else times
        )
    return [str(time) for time in times]
