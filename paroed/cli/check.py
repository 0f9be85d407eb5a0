"""The command `paroed check`, which shows how each file of a problem is read."""

import argparse
from typing import Any

import numpy as np

from paroed.arrays import blocks
from paroed.cli import options
from paroed.cli.terminal import answer, warn, working
from paroed.constraints.places import plane_warnings, polygon_warnings
from paroed.geometry import Geometry, Grid
from paroed.labelled import Labelled
from paroed.names import listed, spelled
from paroed.parallel import Team
from paroed.problem_file.document import load_problem
from paroed.problem_file.inputs import watch_files
from paroed.readers.stored import slabs
from paroed.record import FileRecord

SHOWN = 4
"""How many of a file's first rows, columns or names are shown."""


def add_check(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `check`."""
    options.add_problem(parser)
    options.add_json(parser)


def run_check(args: argparse.Namespace) -> int:
    """Read a problem and all of its files, and print how each was understood."""
    team = args.team
    with working() as notes, watch_files() as contents:
        problem = load_problem(args.problem, args.settings, team)
        warnings = [*notes, *plane_warnings(problem), *polygon_warnings(problem)]
        seen = {id(data.record): _describe_contents(team, data) for data in contents}
    if not team.is_root:
        return 0
    warn(warnings)
    files = [(record, seen.get(id(record), {})) for record in problem.records]
    count = problem.model.site_count
    if args.json:
        described = [record.as_data() | {"contents": content} for record, content in files]
        answer({"sites": count, "files": described, "warnings": warnings})
    else:
        lines = [line for record, content in files for line in _record_lines(record, content)]
        answer([*lines, f"The problem has {count:,} sites. Nothing was solved."])
    return 0


def _record_lines(record: FileRecord, content: dict[str, str]) -> list[str]:
    rows = [[one.role, f"{one} ({one.basis})"] for one in record.findings]
    rows += map(list, content.items())
    width = max(len(title) for title, _ in rows)
    return [f"{record.key}: {record.name}", *(f"  {a:{width}}  {b}" for a, b in rows), ""]


def _describe_contents(team: Team, data: Labelled) -> dict[str, str]:
    """Return the size, the first entries and the extent of what a file held. Collective."""
    found, values, sites = {}, data.values, data.sites
    if values is not None and all(values.shape):
        found["size"] = " × ".join(f"{length:,}" for length in values.shape)
    for title, names in (("first rows", data.row_names), ("first columns", data.column_names)):
        if names is not None:
            found[title] = listed(spelled(names[:SHOWN]))
    if sites is not None:
        first = sites.at(np.arange(min(SHOWN, sites.count)))
        found["first positions"] = ", ".join(f"({_format_numbers(row)})" for row in first)
        ends = zip(sites.names, sites.roles, *_extent(team, sites), strict=True)
        found["extent"] = "; ".join(
            f"{name if name.lower() == role else f'{name} ({role})'} {low:.7g} to {high:.7g}"
            for name, role, low, high in ends
        )
    positions_only = sites is not None and values is not None and _are_positions(values, sites)
    if "size" in found and not positions_only and _read_rows(values, slice(1)).dtype.kind != "O":
        row = _read_rows(values, slice(SHOWN if len(values.shape) == 1 else 1)).ravel()
        found["first values"] = _format_numbers(row[:SHOWN])
        found["range"] = _describe_range(team, values)
    return found


def _are_positions(values: Any, sites: Geometry) -> bool:
    """Tell whether a file's `values` are just the coordinates of its `sites`."""
    if tuple(values.shape) != (sites.count, sites.dimension):
        return False
    first = np.sort(_read_rows(values, slice(1)))
    return np.array_equal(first, np.sort(sites.at(np.arange(1))))


def _read_rows(values: Any, rows: slice) -> np.ndarray:
    """Return some rows as an array. Of a sparse matrix, return the entries that it stores."""
    return np.asarray(values.tocsr()[rows].data if hasattr(values, "tocsr") else values[rows])


def _format_numbers(values: np.ndarray) -> str:
    return ", ".join(f"{value:.7g}" for value in values)


def _extent(team: Team, sites: Geometry) -> np.ndarray:
    """Return the least and the greatest coordinates, (2, dimension)."""
    if isinstance(sites, Grid):
        return sites.at(np.array([0, sites.count - 1]))
    share, ends = team.share(sites.count), [sites.at(np.arange(1))]
    with team.together():
        for part in blocks(len(share), sites.dimension):
            box = sites.at(np.array(share[part]))
            ends += [np.fmin.reduce(box)[None], np.fmax.reduce(box)[None]]
    every = np.concatenate(team.fold(ends, list.__add__))
    return np.stack([np.fmin.reduce(every), np.fmax.reduce(every)])


def _describe_range(team: Team, values: Any) -> str:
    """Return the least and the greatest value, and the number of gaps."""
    share, parts = team.share(values.shape[0]), [(np.nan, np.nan, 0)]
    with team.together():
        for part in slabs(len(share), int(np.prod(values.shape[1:]))):
            box = _read_rows(values, slice(share[part].start, share[part].stop)).ravel()
            box = np.concatenate([box.real, box.imag]) if np.iscomplexobj(box) else box * 1.0
            if box.size:
                parts.append((np.fmin.reduce(box), np.fmax.reduce(box), np.isnan(box).sum()))
    lows, highs, gaps = np.array(team.fold(parts, list.__add__)).T
    words = f"{np.fmin.reduce(lows):.7g} to {np.fmax.reduce(highs):.7g}"
    return f"{words}, with {int(gaps.sum()):,} missing" if gaps.sum() else words
