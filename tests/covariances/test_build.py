"""Every kind of problem as covariances, against dense algebra."""

import pytest
from support.kriging import check_covariance, random_problem

from paroed.covariances.build import covariance_of, needs_covariance
from paroed.parallel import Team


@pytest.mark.parametrize("seed", range(120))
def test_random_problems_keep_every_promise(seed):
    problem = random_problem(seed)
    assert needs_covariance(problem)
    check_covariance(problem, covariance_of(problem, Team()), seed)
