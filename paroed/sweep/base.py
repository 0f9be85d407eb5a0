"""The problem that a sweep varies, from any of the forms in which Python callers give it."""

import os
import shutil
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from paroed.errors import InputError
from paroed.parallel import Team
from paroed.problem import Problem
from paroed.problem_file.document import read_document, with_paths, with_values
from paroed.problem_file.schema import Document
from paroed.store.describe import describe
from paroed.store.writing import replacing
from paroed.sweep.identity import digest
from paroed.sweep.store import INPUTS, check_folder

Base = str | os.PathLike[str] | Mapping[str, Any] | Problem


def document_of(problem: Base, settings: Sequence[str], folder: Path) -> Document:
    """Return the document of a problem. Arrays from Python are saved in the sweep's `folder`."""
    if isinstance(problem, str | os.PathLike):
        return read_document(problem, settings)
    if settings:
        raise InputError("`settings` apply only to a problem file or a built-in name")
    if isinstance(problem, Problem):
        problem = problem.document or _saved(problem, folder)
    return with_values({}, problem)


def _saved(problem: Problem, folder: Path) -> Document:
    """Put a problem's arrays where workers can read them, each named by its content."""
    check_folder(folder)
    with tempfile.TemporaryDirectory() as drafts:
        document = describe(problem, Team(), Path(drafts))
        if reason := document["model"].get("unsaved"):
            raise InputError(f"a sweep's workers cannot build this model: {reason}")

        def keep(key: str, name: str) -> str:
            if os.path.isabs(name):  # the user's own kernel file
                return name
            path = folder / INPUTS / digest(Path(drafts, name))
            if not path.exists():
                path.parent.mkdir(parents=True, exist_ok=True)
                with replacing(path) as draft:
                    shutil.move(Path(drafts, name), draft)
            return str(path)

        return with_paths(document, keep)
