"""A solve that first builds its scenarios and derivatives, on Dask or locally, and caches them."""

import copy
import time
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, ExitStack, nullcontext, suppress
from dataclasses import dataclass, fields, replace
from functools import partial
from pathlib import Path
from typing import Any

from paroed import checks
from paroed.arrays import Floats
from paroed.engine.pipeline import check
from paroed.errors import InputError, Stopped
from paroed.models.base import Linearisation, NonlinearModel
from paroed.models.cache import FOLDER, BuildStore
from paroed.models.function import linearise
from paroed.models.function_calls import Call, Failure, shared_calls
from paroed.models.kinds import KINDS
from paroed.parallel import Team
from paroed.problem import Problem
from paroed.problem_file.scenarios import expand
from paroed.problem_file.schema import Document
from paroed.scenarios.ensemble import name_scenario_in_errors, scenario_name, scenario_problems
from paroed.scenarios.whitening import CachedScenario
from paroed.solution import Progress, Solution
from paroed.store.lock import sole_writer
from paroed.store.resume import solve_into
from paroed.store.solves import operators_of
from paroed.sweep.builds.cache import (
    StoredScenario,
    function_key,
    scenario_key,
)

GRACE_SECONDS = 5.0
"""After a stop request, building goes on this long, since a layout needs a finished model."""

MAX_THREADS = 256
"""The most scenarios, and the most derivatives, that wait for their tasks at one time."""

ClusterOpener = Callable[[], AbstractContextManager[Any]]
"""Starts or joins a Dask cluster, and yields its `Connection`."""


def solve_built(
    folder: Path | None,
    problem: Problem,
    team: Team,
    stop: Callable[[], bool],
    progress: Callable[[Progress], None] | None = None,
    notes: Sequence[str] = (),
    reading: float = 0.0,
    cluster: ClusterOpener | None = None,
) -> Solution:
    """Build the scenarios and derivatives, caching them in `folder`, then call `solve_into`.

    With a `cluster`, its workers do the building, and the cache stays after the solve. Without one,
    the ranks do it, and the cache is removed unless the solve is interrupted. Collective.
    `reading` is the seconds already spent on reading the problem; the building time is added to it.
    """
    if operators_of(problem):  # operators cache their own solves, and the rest is cheap to rebuild
        with ExitStack() as stack:
            if cluster is not None:
                from paroed.sweep.builds.simulators import solving_on_workers

                stack.enter_context(solving_on_workers(problem, team, cluster))
            return solve_into(folder, problem, team, stop, progress, notes, reading)
    nonlinear = isinstance(problem.model, NonlinearModel)
    if cluster is not None and not (nonlinear or problem.scenarios):
        raise InputError(
            "--workers and --scheduler build [scenarios] and call a model.kind = "
            '"function" or "operator", but this problem has neither; to share one solve, '
            "use --ranks"
        )
    if cluster is not None and not nonlinear and problem.has_target:
        raise InputError(
            "--workers and --scheduler cannot build scenarios ahead for a design.target, since "
            "their own optima depend on the budget; give a budget, or use --ranks"
        )
    if not (nonlinear or problem.scenarios) or (folder is None and cluster is None):
        return solve_into(folder, problem, team, stop, progress, notes, reading)
    with nullcontext() if folder is None else sole_writer(team, folder):
        started, builds = time.perf_counter(), _Builds(problem, team, folder, stop)
        if cluster is not None:
            team.on_root(lambda: builds.on_dask(cluster))
        ready = builds.ready()
        reading += time.perf_counter() - started
        notes = [*notes, *builds.notes()]
        result = solve_into(folder, ready, team, stop, progress, notes, reading)
        if result.status != "interrupted":
            team.on_root(lambda: builds.kept.prune(builds.keys if cluster else ()))
    return replace(result, problem=problem)


@dataclass(frozen=True)
class _Case:
    """One scenario to build, or the problem itself if it has no scenarios.

    Attributes:
        values: The keys that the scenario sets; None for the problem itself.
        key: The cache key of the built scenario, if that is cached.
        function: The cache key of the user's nonlinear function, if there is one.
    """

    number: int
    values: Any
    problem: Problem
    document: Document
    key: str | None
    function: str | None

    def name_scenario_in_errors(self) -> AbstractContextManager[None]:
        return (
            nullcontext()
            if self.values is None
            else name_scenario_in_errors(self.number, self.values)
        )


class _Builds:
    """Builds the cases of one problem, and caches them in `kept`. Constructed collectively."""

    def __init__(
        self, problem: Problem, team: Team, folder: Path | None, stop: Callable[[], bool]
    ) -> None:
        self.problem, self.team, self.stop = problem, team, stop
        self.kept, self.stopped_at = BuildStore(folder and folder / FOLDER), 0.0
        team.on_root(lambda: check(problem))  # before any work
        whole = dict(problem.document or {})
        documents = [one.document for one in expand(whole, team)] or [whole]
        problems = scenario_problems(problem) or [problem]
        keys = team.on_root(lambda: [*map(self._keys, documents)])
        values: list[Any] = [scenario.values for scenario in problem.scenarios or ()]
        values = values or [None]
        self.cases = [
            _Case(at, values[at], one, documents[at], *keys[at]) for at, one in enumerate(problems)
        ]
        self.keys = {key for pair in keys for key in pair if key}

    def _keys(self, document: Document) -> tuple[str | None, str | None]:
        nonlinear = issubclass(KINDS[document["model"]["kind"]].model, NonlinearModel)
        # A target's budget is not known yet, and each budget has its own optima.
        cached = self.problem.scenarios and not self.problem.has_target
        key = scenario_key(document) if cached else None
        return key, function_key(document) if nonlinear else None

    def ready(self) -> Problem:
        """Return the problem with its caches, and with the derivatives that it still needs."""
        problem, models = copy.copy(self.problem), [case.problem.model for case in self.cases]
        for case, model in zip(self.cases, list(models), strict=True):
            if isinstance(model, NonlinearModel) and not self.team.on_root(
                partial(self._has_rows, case)
            ):
                with case.name_scenario_in_errors():
                    models[case.number] = model.holding(self._linearise_on_ranks(case, model))
        scenarios = []
        for scenario, case, model in zip(problem.scenarios, self.cases, models, strict=False):
            parts = {field.name: getattr(scenario, field.name) for field in fields(scenario)}
            parts |= {"model": model} if isinstance(model, NonlinearModel) else {}
            cache = (
                StoredScenario(self.kept, case.key, self._check_stop_on_all_ranks)
                if case.key
                else None
            )
            scenarios.append(CachedScenario(**parts, cache=cache))
        model = problem.model if scenarios else models[0]
        checks.settle(problem, scenarios=tuple(scenarios), model=model)
        return problem

    def notes(self) -> list[str]:
        """Return the notes for the user about the cache. They are valid on the first rank."""
        kept, notes = self.kept, []
        if kept.earlier and any(":" in c.document["model"].get("function", "") for c in self.cases):
            notes.append(
                f"model.function is unchanged, so its values were taken from {kept.folder}; "
                "delete that folder if the function reads files or settings that have changed"
            )
        if kept.trouble:
            notes.append(f"what was built could not be kept in {kept.folder}: {kept.trouble}")
        return notes

    def on_dask(self, cluster: ClusterOpener) -> None:
        """Build on a cluster whatever is not cached. The cluster is opened only if it is needed."""
        from paroed.sweep.builds.tasks import POLL_SECONDS, Tasks

        groups: dict[Any, dict[str | None, _Case]] = {}
        for case in (c for c in self.cases if (c.key or c.function) and self._is_missing(c)):
            model = case.problem.model
            shared = (case.function, model.guess if isinstance(model, NonlinearModel) else case.key)
            groups.setdefault(shared, {}).setdefault(case.key, case)
        if not groups:
            return
        with ExitStack() as stack:
            client, _, check_workers = stack.enter_context(cluster())
            tasks = Tasks(client)
            inner, outer = (stack.enter_context(ThreadPoolExecutor(MAX_THREADS)) for _ in range(2))
            stack.callback(outer.shutdown, wait=False, cancel_futures=True)
            stack.callback(tasks.abandoned.set)
            cases = ([*group.values()] for group in groups.values())
            left = {outer.submit(self._build_on_workers, some, tasks, inner.map) for some in cases}
            while left:
                done, left = wait(left, POLL_SECONDS, FIRST_EXCEPTION)
                for future in done:
                    future.result()
                if left:
                    self._check_stop(self.stop())
                    check_workers()

    def _has_rows(self, case: _Case) -> bool:
        return case.key is not None and "rows" in (self.kept.get(case.key) or {})

    def _is_missing(self, case: _Case) -> bool:
        if case.key is not None:
            return self.kept.get(case.key) is None
        model, function = case.problem.model, str(case.function)
        assert isinstance(model, NonlinearModel)

        def calls(wanted: Sequence[Call]) -> list[Any]:
            answers = self.kept.calls(function, wanted)
            if any(answer is None for answer in answers):
                raise LookupError
            return answers

        with suppress(LookupError), case.name_scenario_in_errors():
            linearise(model.bound(Team()), model.guess, calls)
            return False
        return True

    def _build_on_workers(
        self, cases: Sequence[_Case], tasks: Any, each: Callable[..., Any]
    ) -> None:
        """Build `cases`, which share their function and its guess if they have one."""
        from paroed.sweep.builds.tasks import build_entry

        found, first = None, cases[0]
        if isinstance(first.problem.model, NonlinearModel):
            with first.name_scenario_in_errors():
                found = self._linearise_on_workers(first, first.problem.model, tasks, each)
        futures = [
            (case, tasks.submit("scenario", build_entry, case.document, case.key, found))
            for case in cases
            if case.key is not None
        ]
        for case, future in futures:
            with case.name_scenario_in_errors():
                if entry := tasks.result(future, scenario_name(case.number, case.values)):
                    self.kept.put(str(case.key), entry)

    def _linearise_on_workers(
        self, case: _Case, model: NonlinearModel, tasks: Any, each: Callable[..., Any]
    ) -> Linearisation:
        from paroed.sweep.builds.tasks import call_function

        user, function = model.bound(Team()), str(case.function)

        def calls(wanted: Sequence[Call]) -> list[Floats | Failure]:
            answers: list[Any] = self.kept.calls(function, wanted)
            futures = {
                at: tasks.submit("function", call_function, case.document, function, wanted[at])
                for at, answer in enumerate(answers)
                if answer is None
            }
            for at, future in futures.items():
                where = f"{user.name} with {user.spelled(wanted[at].parameters)}"
                answers[at] = tasks.result(future, where)
                self.kept.put_call(function, wanted[at], answers[at])
            return answers

        return linearise(user, model.guess, calls, each)

    def _linearise_on_ranks(self, case: _Case, model: NonlinearModel) -> Linearisation:
        """Linearise on the MPI ranks. Cached calls are reused, and new ones cached as they end."""
        team, user, function = self.team, model.bound(self.team), str(case.function)

        def calls(wanted: Sequence[Call]) -> list[Floats | Failure]:
            answers: list[Any] = team.on_root(lambda: self.kept.calls(function, wanted))
            missing = [at for at, answer in enumerate(answers) if answer is None]
            for first in range(0, len(missing), team.size):
                self._check_stop_on_all_ranks()
                turn = missing[first : first + team.size]
                found = shared_calls(team, user)([wanted[at] for at in turn])
                for at, answer in zip(turn, found, strict=True):
                    answers[at] = answer
                    if team.is_root:
                        self.kept.put_call(function, wanted[at], answer)
            return answers

        return linearise(user, model.guess, calls)

    def _check_stop_on_all_ranks(self) -> None:
        asked = self.team.any(self.stop())
        self.team.on_root(lambda: self._check_stop(asked))

    def _check_stop(self, asked: bool) -> None:
        """Raise `Stopped` once a stop has been `asked` for during more than `GRACE_SECONDS`."""
        if not asked:
            return
        self.stopped_at = self.stopped_at or time.monotonic()
        if time.monotonic() - self.stopped_at > GRACE_SECONDS:
            folder = self.kept.folder
            kept = f"what was built is in {folder}, so the same command goes on from there"
            raise Stopped(
                "stopped before the model was built; "
                + (kept if folder else "with --out, what was built would have been kept")
            )
