"""Set up the MPI ranks for one call of the public API."""

from collections.abc import Iterator
from contextlib import contextmanager

from paroed.errors import InputError
from paroed.models.kernel import keeping_kernels
from paroed.parallel import Team, memory
from paroed.parallel.node import shared_threads
from paroed.problem import Problem
from paroed.problem.hints import Comm

SITE_BYTES = 56.0
"""The bytes that a solve needs for each site, in addition to the model's memory."""


@contextmanager
def working(problem: Problem, comm: Comm) -> Iterator[Team]:
    """Yield the `Team` of the communicator `comm`, after checking that the sites fit in memory.

    Inside the block, the ranks of a node share its cores, and a failure on one rank does not leave
    the others waiting.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"expected a Problem, not {type(problem).__name__}; see load_problem")
    team, count = Team.of(comm), problem.model.site_count
    with team.guard(), shared_threads(team), keeping_kernels():
        memory.require(team, SITE_BYTES * len(team.share(count)), f"a problem of {count:,} sites")
        yield team
