"""A solve whose simulator runs on Dask workers."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cache, partial
from typing import Any

import numpy as np

from paroed.arrays import Floats
from paroed.errors import InputError
from paroed.models.base import as_model
from paroed.models.simulator import Direction, Simulator
from paroed.models.solves import MAX_SUBMITTED
from paroed.parallel import Team
from paroed.problem import Problem
from paroed.problem_file.scenarios import expand
from paroed.problem_file.schema import Document
from paroed.stopping import check_stop
from paroed.sweep.builds.cache import scenario_key
from paroed.sweep.builds.tasks import POLL_SECONDS, Tasks, loaded


@contextmanager
def solving_on_workers(
    problem: Problem, team: Team, cluster: Callable[[], AbstractContextManager[Any]]
) -> Iterator[None]:
    """Within the body, run the simulator on Dask workers. The cluster opens at the first call."""
    whole = dict(problem.document or {})
    documents = [one.document for one in expand(whole, team)] or [whole]
    models = [one.model or problem.model for one in problem.scenarios] or [problem.model]
    simulators = {
        simulator: document
        for model, document in zip(models, documents, strict=True)
        if (simulator := as_model(model).simulator) is not None
    }
    if team.size > 1 or any(one.distributed for one in simulators):
        raise InputError(
            "--workers and --scheduler share out the calls of a serial solver, from one rank; "
            "for a distributed solver, or under mpiexec, use the ranks alone"
        )
    with ExitStack() as stack:

        @cache
        def connection() -> tuple[Tasks, ThreadPoolExecutor, Callable[[], None]]:
            client, _, check_workers = stack.enter_context(cluster())
            tasks, threads = Tasks(client), stack.enter_context(ThreadPoolExecutor(MAX_SUBMITTED))
            stack.callback(tasks.abandoned.set)
            return tasks, threads, check_workers

        def solve(
            document: Document, key: str, direction: Direction, vectors: Iterator[Floats]
        ) -> Iterator[tuple[int, Floats]]:
            tasks, threads, check_workers = connection()
            sent = (tasks.submit(direction, _solve, document, key, direction, v) for v in vectors)
            what = f"the operator's {direction}"
            left = {threads.submit(tasks.result, one, what): at for at, one in enumerate(sent)}
            while left:
                for future in wait(left, POLL_SECONDS, FIRST_COMPLETED).done:
                    yield left.pop(future), future.result()
                if left:
                    check_stop("calling the simulator")
                    check_workers()

        for simulator, document in simulators.items():
            simulator.workers = partial(solve, document, scenario_key(document))
            stack.callback(setattr, simulator, "workers", None)
        yield


def _solve(run: str, document: Document, key: str, direction: Direction, vector: Floats) -> Floats:
    """On a worker, make one solve. A solver need not be safe for threads, so they take turns."""

    def prepare(problem: Problem) -> tuple[Simulator | None, threading.Lock]:
        return as_model(problem.model).simulator, threading.Lock()

    simulator, turn = loaded(run, document, scenario_key, key, prepare)
    assert simulator is not None
    with turn:
        return np.asarray(simulator.action(direction)(vector[None])[0])
