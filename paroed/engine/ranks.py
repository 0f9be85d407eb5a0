"""The ranks of one call: their threads, their memory, and no waiting after a failure."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from paroed.errors import InputError
from paroed.models.kernel import keeping_kernels
from paroed.parallel import Team, memory
from paroed.parallel.node import shared_threads
from paroed.problem import Problem

SITE_BYTES = 56.0
"""The memory that a solve needs for each site, beside the model's own."""


@contextmanager
def working(problem: Problem, comm: Any) -> Iterator[Team]:
    """Yield the team, with its threads shared out and no rank left waiting after a failure."""
    if not isinstance(problem, Problem):
        raise InputError(f"expected a Problem, not {type(problem).__name__}; see load_problem")
    team, count = Team.of(comm), problem.model.site_count
    with team.guard(), shared_threads(team), keeping_kernels():
        memory.require(team, SITE_BYTES * len(team.share(count)), f"a problem of {count:,} sites")
        yield team
