"""Saves a result to a folder, and loads it again. docs/results.md describes the files."""

import dataclasses
import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from paroed.errors import InputError
from paroed.notes import note
from paroed.parallel import Team
from paroed.parallel.io import write_array
from paroed.problem import Problem
from paroed.problem_file.document import input_files, with_paths
from paroed.problem_file.schema import FREE_TABLES, validated
from paroed.problem_file.solved_inputs import RECORD
from paroed.readers.source import Source, check_file, reading
from paroed.record import FileRecord
from paroed.solution import (
    FORMAT,
    MAX_GATHERED,
    Approximation,
    Design,
    Errors,
    Relaxed,
    Seconds,
    Solution,
    Worth,
)
from paroed.store.describe import ARRAY_FILES, describe
from paroed.store.folder import FileSet
from paroed.store.kept_sites import KEPT
from paroed.store.problem_files import model_array_files
from paroed.store.site_files import (
    SIGNATURES,
    foreign_files,
    is_on_earth,
    read_worth,
    write_site_files,
)
from paroed.store.solved_problem import load_problem, write_inputs
from paroed.store.solves import keep_solves, solves_of_result

Folder = str | os.PathLike[str]

_ALWAYS_WRITTEN = ("weights.npy", "selected.npy", "selected.csv", "problem.toml")
RESULT = FileSet(
    "summary.json",
    ("format", "status", "criterion", "lower_bound", "relaxed"),
    (*_ALWAYS_WRITTEN, *SIGNATURES, *ARRAY_FILES, RECORD, KEPT),
    reported=True,
    late_names=model_array_files,
)


def check_output_folder(folder: Folder, problem: Problem) -> None:
    """Refuse a folder that cannot be written, or where a result would replace others' files."""
    RESULT.check(Path(folder))
    written = {*_ALWAYS_WRITTEN, "worth.csv"}
    if is_on_earth(problem.model.sites):
        written.add("selected.geojson")
    for name in sorted(written.intersection(foreign_files(Path(folder)))):
        raise InputError(
            f"{Path(folder, name)} would be replaced, but is not part of an earlier result; "
            "choose another folder, or move it away"
        )
    for name in _inputs_in(folder, problem):
        if name in written:
            raise InputError(
                f"{Path(folder, name)} would be replaced, but the problem reads it; "
                "choose another folder"
            )


def _inputs_in(folder: Folder, problem: Problem) -> list[str]:
    """List the names of the problem's input files that lie in `folder` itself."""
    home = Path(os.path.realpath(folder))
    return [path.name for path in _inputs(problem) if path.parent == home]


def _inputs(problem: Problem) -> list[Path]:
    return input_files(problem.document) if problem.document else []


def save_result(result: Solution, folder: Folder) -> None:
    """Write a result in place of any earlier one, which a failure leaves intact. Collective."""
    team, problem, folder = result.team, result.problem, Path(folder)
    home = Path(os.path.realpath(folder))
    team.on_root(lambda: check_output_folder(folder, problem))
    spared = team.on_root(lambda: [*_inputs_in(folder, problem), *foreign_files(folder)])
    with RESULT.draft(team, folder, spared) as draft:
        write_array(team, draft / "weights.npy", np.asarray(result.weights, np.float64))
        if result.design is not None:
            selected = np.asarray(result.local_selected, np.int64)
            write_array(team, draft / "selected.npy", selected)
            write_site_files(result, draft)
        document = problem.document or describe(problem, team, draft)
        team.on_root(lambda: _write_document(document, draft / "problem.toml", home))
        write_inputs(problem, document, team, draft, home)
        team.on_root(lambda: _write_json(result.summary(), draft / RESULT.marker))


def read_summary(folder: Folder) -> dict[str, Any]:
    """Return the content of a result's summary.json."""
    summary = RESULT.read_marker(Path(folder))
    if summary is None:
        if not os.path.isdir(folder):
            raise InputError(f"there is no result folder {folder}")
        raise InputError(f"{folder} holds no whole result: its summary.json is missing or damaged")
    if summary["format"] != FORMAT:
        raise InputError(
            f"{folder} has format {summary['format']!r}, but this paroed reads format {FORMAT}; "
            "install a newer one"
        )
    return summary


def load_result(folder: Folder, comm: Any = None) -> Solution:
    """Read a result folder, on any number of ranks. With `comm`, every rank must call this."""
    team, folder = Team.of(comm), Path(folder)
    summary = team.on_root(lambda: read_summary(folder))
    with reading(Source("RESULT", folder / RESULT.marker)):
        count, design = int(summary["sites"]), summary["design"]
        fields = {
            **{key: summary[key] for key in ("status", "budget", "ranks", "prior_objective")},
            "warnings": list(summary["warnings"]),
            "records": tuple(map(FileRecord.from_data, summary.get("files", ()))),
            "lower_bound": _or_default(summary["lower_bound"], -np.inf),
            "scale": _or_default(summary["scale"], np.nan),
            **{key: summary.get(key) for key in ("fit", "validation", "scenarios", "types")},
            "relaxed": summary["relaxed"] and _rebuild_record(Relaxed, summary["relaxed"]),
            "design": design and _rebuild_record(Design, design),
            "approximation": _rebuild_record(Approximation, summary["approximation"]),
            "errors": summary.get("errors") and _rebuild_record(Errors, summary["errors"]),
            "seconds": _rebuild_record(Seconds, summary["seconds"]),
            "history": [(step, _or_default(gap, np.inf)) for step, gap in summary["history"]],
        }
    share = team.share(count)
    with team.together():
        weights = _map_vector(folder / "weights.npy", count)[share.start : share.stop].copy()
        chosen = (
            _map_vector(folder / "selected.npy", design["sensors"]) if design else np.zeros(0, int)
        )
        first, last = np.searchsorted(chosen, [share.start, share.stop])
    problem, changes = load_problem(folder, team, count, chosen)
    keep_solves(problem, team, team.on_root(lambda: solves_of_result(folder)))
    for message in changes:
        note(message)
    fields["warnings"] = list(dict.fromkeys([*changes, *fields["warnings"]]))
    return Solution(
        problem,
        **fields,
        weights=weights,
        local_selected=chosen[first:last].copy(),
        team=team,
        worth=team.on_root(lambda: _load_worth(folder / "worth.csv", "types" in summary)),
        gathered=chosen.copy() if len(chosen) <= MAX_GATHERED else None,
    )


def _load_worth(path: Path, typed: bool) -> Worth | None:
    if not path.is_file() or path.name in foreign_files(path.parent):
        return None
    with reading(Source("RESULT", path)):
        return read_worth(path, typed)


def _map_vector(path: Path, length: int) -> np.ndarray:
    """Memory-map a .npy file, and check that it is a vector of this `length`."""
    check_file("the result", path)
    with reading(Source("RESULT", path)):
        values = np.asarray(np.lib.format.open_memmap(path, "r"))
    if values.shape != (length,):
        raise InputError(f"{path} has shape {values.shape}, but its summary.json says ({length},)")
    return values


def _rebuild_record(kind: Any, content: dict[str, Any]) -> Any:
    """Rebuild a record. JSON has null for ∞, and later versions may add keys."""
    names = [field.name for field in dataclasses.fields(kind) if field.name in content]
    infinite = {
        name: _or_default(content[name], np.inf) for name in {"objective", "gap"} & set(names)
    }
    return kind(**{name: content[name] for name in names} | infinite)


def _or_default(value: Any, default: float) -> Any:
    return default if value is None else value


def _write_document(document: Any, path: Path, home: Path) -> None:
    """Write problem.toml. Paths inside the result's folder, `home`, become relative."""
    import tomli_w

    def relative(key: str, text: str) -> str:
        inside = os.path.isabs(text) and Path(text).is_relative_to(home)
        return str(Path(text).relative_to(home)) if inside else text

    solved = validated({name: document[name] for name in document if name not in FREE_TABLES})
    path.write_bytes(
        tomli_w.dumps(with_paths(solved, relative, folders=True)).encode(errors="replace")
    )


def _write_json(content: dict[str, Any], path: Path) -> None:
    path.write_bytes(json.dumps(content, indent=2, allow_nan=False).encode() + b"\n")
