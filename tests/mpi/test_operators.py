"""The suite of tests/operators on several ranks, some of which may have no sites."""

import pytest
from operators.test_operators import *  # noqa: F403

from paroed.parallel import Team

pytestmark = [pytest.mark.mpi(min_size=2), pytest.mark.timeout(60)]


@pytest.fixture
def team(comm):
    return Team(comm)
