"""Scenarios and nonlinear models give their known answers on any number of ranks."""

import numpy as np
import pytest
from support import scenario_cases as cases
from support.random_scenarios import random_scenarios

import paroed

pytestmark = [pytest.mark.mpi(min_size=2), pytest.mark.timeout(200)]


@pytest.mark.parametrize("robust", cases.ANSWERS)
def test_a_lidar_under_six_winds(robust, comm):
    cases.check_winds(robust, comm)


def test_one_scenario_is_the_plain_solve(comm):
    cases.check_one_scenario(comm)


def test_classical_nonlinear_designs(comm):
    cases.check_box_and_lucas(comm)
    cases.check_saturation(2.0, 0.5, 3.0, comm)
    cases.check_saturation(1e-9, 1e5, 1e6, comm)


def test_refusals_reach_every_rank(comm):
    with pytest.raises(paroed.InputError, match="spare"):
        paroed.solve(cases.ignoring(), comm)
    problem = cases.d_optimal(lambda x, a: np.log(a - x[:, 0]), [[0.0], [1.0], [3.0]], {"a": 2.0})
    with pytest.raises(paroed.InputError, match="NaN at site 2"):
        paroed.solve(problem, comm)


def test_a_rank_may_have_no_sites(comm):
    problem = random_scenarios(3, "worst", sites=3, chance=0)
    alone, shared = paroed.solve(problem), paroed.solve(problem, comm)
    assert shared.design.objective == pytest.approx(alone.design.objective, rel=1e-9)


def test_inference_finds_the_parameters(comm):
    problem = cases.d_optimal(cases.compartments, [[1.0], [7.0]], {"a": 0.7, "b": 0.2})
    readings = paroed.simulate(problem, [0, 1], [1.1, 0.3], comm)
    posterior = paroed.infer(problem, [0, 1], readings, comm)
    assert np.allclose(posterior.mean, np.array([1.1, 0.3])[list(posterior.unknown_range)])
