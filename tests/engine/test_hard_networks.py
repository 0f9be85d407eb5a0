"""Networks that leave nothing to add, or hardly any room within the constraints."""

import pytest
from support.random_networks import network_faults, random_network
from support.random_targets import goal_faults, random_goal

import paroed


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("seed", [31, 36, 181])
def test_every_claim_holds(seed):
    problem = random_network(seed)
    assert network_faults(problem, paroed.solve(problem)) == []


def test_existing_sensors_that_reach_the_target_in_every_scenario_need_no_more():
    problem = random_goal(54)
    result = paroed.solve(problem)
    assert (result.design.sensors, goal_faults(problem, result)) == (0, [])
