"""Networks that leave nothing to add, or hardly any room within the constraints."""

import pytest
from support.random_networks import network_faults, random_network

import paroed


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("seed", [31, 36, 181])
def test_every_claim_holds(seed):
    problem = random_network(seed)
    assert network_faults(problem, paroed.solve(problem)) == []
