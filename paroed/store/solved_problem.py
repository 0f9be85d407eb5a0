"""Rebuilds the problem of a saved result, from input files that may have moved or changed."""

import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from paroed.arrays import Ints
from paroed.errors import InputError
from paroed.notes import collect_notes, note
from paroed.parallel import Team
from paroed.problem import Problem
from paroed.problem_file.build import Unavailable, build_outline, build_problem
from paroed.problem_file.document import input_files, read_document
from paroed.problem_file.solved_inputs import PROBLEM, RECORD, read_record, record_text
from paroed.store.identity import code_files
from paroed.store.kept_sites import (
    KEPT,
    MAX_KEPT_SITES,
    KeptSites,
    read_kept_sites,
    write_kept_sites,
)


@dataclass(frozen=True, eq=False)
class Superseded(Unavailable):
    """A placeholder for a model whose input files now list other sites than were solved.

    `current` is the problem that the files give now, and `kept` has the sites that were solved.
    """

    current: Problem | None = None
    kept: KeptSites | None = None


def write_inputs(
    problem: Problem, document: Mapping[str, Any], team: Team, draft: Path, home: Path
) -> None:
    """Write the record of a problem's input files, and a copy of its sites. Collective.

    The files go into `draft`, and paths are made relative to `home`, the result's final folder.
    Nothing is written for a problem without input files.
    """

    def list_inputs() -> list[Path]:
        paths = []
        with suppress(InputError):  # they are gone, which is no reason to lose the result
            paths += input_files(document)
            paths += code_files(document)
        return list(dict.fromkeys(paths))

    if not (paths := team.on_root(list_inputs)):
        return
    text = record_text(team, paths, problem.input_stamps or {}, home)
    team.on_root(lambda: (draft / RECORD).write_text(text))
    model = problem.model
    described = model.sites is not None or model.labels
    if problem.document and described and model.site_count <= MAX_KEPT_SITES:
        team.on_root(lambda: write_kept_sites(model, draft / KEPT))


def load_problem(folder: Path, team: Team, count: int, chosen: Ints) -> tuple[Problem, list[str]]:
    """Return a result's problem, with the sites that were solved, and warnings. Collective."""
    with collect_notes() as found:
        document = team.on_root(lambda: read_document(folder / PROBLEM))
    warnings = [*team.broadcast(found), *_changed_input_warnings(folder, team)]
    kept = team.on_root(lambda: read_kept_sites(folder, count, chosen))
    with collect_notes():  # the result's warnings have them already
        try:
            problem = build_problem(document, team)
        except InputError as error:
            reason = f"the model of {folder} cannot be built again: {error}"
            outline = build_outline(document, team, Unavailable(reason, count, None, {}), True)
            if kept.whole is None and _has_solved_sites(team, kept, outline, count):
                return outline, warnings
            model = Unavailable(reason, count, *kept.places(count))
            return build_outline(document, team, model), warnings
        if not _has_solved_sites(team, kept, problem, count):
            change = "the sites that the input files give have changed since the solve"
            if (now := problem.model.site_count) != count:
                change += f": there are now {now} sites, not {count}"
            reason = f"the model of {folder} cannot be built again: {change}"
            model = Superseded(reason, count, *kept.places(count), current=problem, kept=kept)
            warnings.append(f"{change}; the result keeps its own names and positions")
            return build_outline(document, team, model), warnings
    if team.on_root(lambda: read_record(folder) is None):
        for path in team.on_root(lambda: _newer_inputs(folder, document)):
            note(f"{path} is newer than the result, and may have changed; it is used as it is now")
    return problem, warnings


def as_now(problem: Problem, sites: Any) -> tuple[Problem, Any]:
    """Return a loaded result's problem as its files give it now, with `sites` in its numbering.

    `sites` is returned unchanged if it has names, or numbers that are out of range.
    """
    model = problem.model
    if not isinstance(model, Superseded) or model.current is None or model.kept is None:
        return problem, sites
    given = np.asarray(sites)
    if given.dtype.kind in "iuf" and ((given >= 0) & (given < model.site_count)).all():
        sites = model.kept.renumbered(given.astype(np.int64), model.current.model)
    return model.current, sites


def _has_solved_sites(team: Team, kept: KeptSites, problem: Problem, count: int) -> bool:
    """Return whether `problem` has the `count` sites that were solved. Collective."""

    def compare() -> bool:
        with suppress(InputError, IndexError, ValueError):  # an outline's table may be shorter
            return problem.model.site_count == count and kept.describes(problem.model)
        return False

    return bool(team.on_root(compare))


def _changed_input_warnings(folder: Path, team: Team) -> list[str]:
    """Return a warning for each input whose content has changed since the solve. Collective."""

    def locate_inputs() -> list[Any]:
        with collect_notes():  # These notes were made already when the document was read.
            pairs = [(entry, entry.locate(folder)) for entry in read_record(folder) or ()]
        return [(entry, path) for entry, path in pairs if os.path.exists(path)]

    return [
        f"{path} has changed since the solve; whatever is computed anew uses it as it is now"
        for entry, path in team.on_root(locate_inputs)
        if not entry.is_at(path, team)
    ]


def _newer_inputs(folder: Path, document: Mapping[str, Any]) -> list[Path]:
    """List the inputs that are newer than a result of release 1 or 2, which kept no hashes."""
    written, home = (folder / PROBLEM).stat().st_mtime, Path(os.path.realpath(folder))
    # Copying a folder gives its own files their times in any order.
    outside = [path for path in input_files(document) if path.parent != home]
    return [path for path in outside if path.exists() and path.stat().st_mtime > written]
