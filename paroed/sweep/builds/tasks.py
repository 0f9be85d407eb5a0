"""Dask tasks that call a user's function and build scenarios, and the client's wait for them."""

import operator
import os
import sys
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import psutil
from distributed import Client, Future, KilledWorker

from paroed.arrays import Floats
from paroed.engine.network import Network
from paroed.engine.ranks import working
from paroed.engine.routes import relaxed_scenario, scenario_optimum
from paroed.errors import ParoedError, RankTooHigh
from paroed.formulation.choice import relaxation_needed_by
from paroed.models.base import Linearisation, NonlinearModel
from paroed.models.cache import Entry
from paroed.models.function_calls import Call, Failure, UserFunction
from paroed.notes import collect_notes
from paroed.parallel import Team
from paroed.problem import Problem
from paroed.problem_file.document import build_problem, input_files
from paroed.problem_file.schema import Document
from paroed.scenarios.whitening import build_scenario, shared_constraints
from paroed.store.identity import code_files
from paroed.sweep.builds.cache import (
    function_key,
    optimum_entry,
    pack_scenario,
    scenario_key,
)

POLL_SECONDS = 0.25
"""Seconds between two checks for a stop request or a lost scheduler."""

T = TypeVar("T")

_LOST = "the Dask scheduler was lost, or cancelled the tasks; solve again to go on"
_CHANGED = (
    "a Dask worker sees other input files than this command did: they changed during the solve, "
    "or its host has other copies"
)

_loading = threading.Lock()
_prepared: dict[tuple[str, str], Any] = {}  # a worker's last few, by run and key
_last_code: list[Any] = []  # the run and the files of the user's code that it last loaded


class Tasks:
    """Submits tasks to a `client`, for threads that each wait for their own."""

    def __init__(self, client: Client) -> None:
        self.client, self.abandoned, self.run = client, threading.Event(), os.urandom(8).hex()

    def submit(self, kind: str, task: Callable[..., Any], *arguments: Any) -> Future:
        """Start a task, giving it the run's name first. The dashboard counts each `kind`."""
        if self.abandoned.is_set() or self.client.status != "running":
            raise ParoedError(_LOST)
        # As a partial, or Dask would search the arguments for keys and futures.
        work = partial(_return_errors, task, self.run, *arguments)
        return self.client.submit(operator.call, work, key=f"{kind}-{os.urandom(16).hex()}")

    def result(self, future: Future, what: str) -> Any:
        """Wait for a task's value, or raise its error. `what` names the task if its workers die."""
        done = threading.Event()
        future.add_done_callback(lambda _: done.set())
        while not done.wait(POLL_SECONDS):
            if self.abandoned.is_set() or self.client.status != "running":
                raise ParoedError(_LOST)
        try:
            answer = future.result()
        except KilledWorker:
            raise ParoedError(f"every Dask worker that tried it died: {what}") from None
        except (CancelledError, OSError):
            raise ParoedError(_LOST) from None
        finally:
            future.release()
        if isinstance(answer, ParoedError):
            raise answer
        return answer


def _return_errors(task: Callable[..., Any], *arguments: Any) -> Any:
    """Run `task`, and return a `ParoedError` as a value, since Dask would log it as a crash."""
    try:
        with collect_notes():  # the client has already shown the notes on this input
            return task(*arguments)
    except ParoedError as error:
        return error


def call_function(run: str, document: Document, key: str, call: Call) -> Floats | Failure:
    """Run one call of a document's function, which has this `key`."""

    def prepare(problem: Problem) -> UserFunction:
        assert isinstance(problem.model, NonlinearModel)
        return problem.model.bound(Team())

    return loaded(run, document, function_key, key, prepare)(call)


def loaded(
    run: str,
    document: Document,
    key_of: Callable[[Document], str],
    key: str,
    prepare: Callable[[Problem], T],
) -> T:
    """Return what `prepare` makes of a document's problem. A worker does that once in a run."""
    with _loading:
        if (run, key) not in _prepared:
            for old in list(_prepared)[:-3]:
                del _prepared[old]
            _prepared[run, key] = prepare(_load_problem(run, document, key_of, key))
        found: T = _prepared[run, key]
    return found


def build_entry(
    run: str, document: Document, key: str, linearised: Linearisation | None
) -> Entry | None:
    """Build the scenario of this `key`, with its own optimum, as an entry of the cache.

    Returns None if the scenario cannot be built in advance, so that the solve must build it.
    """
    started = time.perf_counter()
    with _loading:
        problem = _load_problem(run, document, scenario_key, key)
    if isinstance(problem.model, NonlinearModel) and linearised is not None:
        problem = replace(problem, model=problem.model.holding(linearised))
    with working(problem, None) as team, suppress(RankTooHigh):
        problem = Network.of(problem, team).plain
        if (relaxed := relaxed_scenario(problem, team)) is not None:
            built = build_scenario(relaxed, team, shared_constraints(problem, team))
            return pack_scenario(built, time.perf_counter() - started)
        if not relaxation_needed_by(problem):
            return optimum_entry(scenario_optimum(problem, team), "searched")
    return None


def _load_problem(
    run: str, document: Document, key_of: Callable[[Document], str], key: str
) -> Problem:
    """Build a document's problem, and check that its files still have the cache `key`."""
    if lost := [path for path in input_files(document) if not path.exists()]:
        raise ParoedError(
            f"a Dask worker cannot see {lost[0]}; workers need the problem's files at the same "
            "paths, on a shared file system"
        )
    if _last_code != [run, files := code_files(document)]:
        _unload_stale_modules(files)
        _last_code[:] = run, files
    problem = build_problem(document, Team())
    if key_of(document) != key:
        raise ParoedError(_CHANGED)
    return problem


def _unload_stale_modules(files: Sequence[Path]) -> None:
    """Unload modules that a long-lived worker may have in place of the user's current `files`."""
    started, installed = psutil.Process().create_time() - 2, (sys.prefix, sys.base_prefix)
    top_level = {file.stem for file in files if not file.with_name("__init__.py").is_file()}
    edited = any(file.stat().st_ctime > started for file in files)
    for name, module in list(sys.modules.items()):
        source = getattr(module, "__dict__", {}).get("__file__")
        if isinstance(source, str) and (
            (name in top_level and not source.startswith(installed))
            or (edited and Path(source) in files)
        ):
            del sys.modules[name]
