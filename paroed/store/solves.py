"""Decides where the solves of a problem file's simulators are cached, and under which key."""

import json
import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from paroed.models.cache import FOLDER, hash_content
from paroed.models.operator import Operator
from paroed.parallel import Team
from paroed.problem import Problem
from paroed.problem_file.document import input_files
from paroed.store.identity import code_files, digest


def operators_of(problem: Problem) -> list[Operator]:
    """List the operators that a problem file's function built, those of its scenarios included."""
    models = dict.fromkeys(
        one
        for one in (problem.model, *(scenario.model for scenario in problem.scenarios))
        if isinstance(one, Operator) and one.function is not None
    )
    return [*models] if problem.document else []


def keep_solves(problem: Problem, team: Team, folder: Path | None) -> None:
    """Make the operators cache their solves in `folder`, unless they have a folder. Collective.

    Each operator's cache is keyed by its code and its options, so no solve is needed to find it.
    """
    for model in operators_of(problem):
        simulator = model.simulator
        simulator.store.folder = simulator.store.folder or (folder and folder.absolute())
        if simulator.identity is None:
            simulator.identity = team.on_root(partial(_cache_key, problem, model))


def solves_of_result(folder: Path) -> Path | None:
    """Return the folder of the solves that led to a result: its own, or that of its sweep."""
    folder = folder.absolute()
    folders = [folder, folder.parent.parent] if folder.parent.name == "points" else [folder]
    return next((parent / FOLDER for parent in folders if (parent / FOLDER).is_dir()), None)


def reuse_notes(problem: Problem) -> list[str]:
    """Warn if cached solves were reused: they may be stale, as the key omits other inputs."""
    simulators = (model.simulator for model in operators_of(problem))
    return [
        f"model.function and its options are unchanged, so solves were taken from {folder}; delete "
        "that folder if the function reads other files or settings that have changed"
        for folder in dict.fromkeys(one.store.folder for one in simulators if one.recognised)
    ]


def _cache_key(problem: Problem, model: Operator) -> str:
    """Hash an operator's source files, function, options, and the files that its options name."""
    document = dict(problem.document or {})
    code = code_files(
        {table: document[table] for table in document.keys() & {"model", "scenarios"}}
    )
    folders = [Path.cwd(), *{path.parent for path in input_files({"model": document["model"]})}]
    named = [parent / text for text in _strings_in(model.options) for parent in folders]
    files = [*code, *filter(os.path.isfile, named)]
    function = getattr(model.function, "__code__", None)
    where = document["model"]["function"].rpartition(":")[2]
    if function is not None:  # scenarios may name different functions
        where += f" {Path(function.co_filename).name} {function.co_qualname}"
    options = json.dumps(model.options, sort_keys=True)
    return hash_content([sorted({*map(digest, files)}), where, options, model.shape[0]])


def _strings_in(value: Any) -> Iterator[str]:
    """Yield the texts in an option. Any of them may name a file, such as a mesh."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for entry in value.values() if isinstance(value, dict) else value:
            yield from _strings_in(entry)
