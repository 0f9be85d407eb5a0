"""Any number of ranks gives the answer of one."""

from dataclasses import replace

import numpy as np
import pytest
from support.posteriors import PROBLEMS, SQUARE
from support.random_problems import random_problem

import paroed
from paroed import Chebyshev, Grid, Kernel, Lidar, Matrix, Problem, Region, Solver
from paroed.factors import chebyshev
from paroed.parallel import Team
from paroed.relaxation import subsample
from paroed.relaxation.nodal import NodalHessian

pytestmark = [pytest.mark.mpi(min_size=2), pytest.mark.timeout(200)]

rng = np.random.default_rng(0)
SMALL, FIELD = Grid(SQUARE, [4, 4]), Grid(SQUARE, [6, 5])
TALL = Matrix(rng.standard_normal((7000, 5)), sites=rng.random((7000, 2)))


def gravity(sites):
    return Kernel("gravity", sites, FIELD, {"depth": 0.8})


CASES = PROBLEMS | {
    "three sites": Problem(Matrix([[10, 0], [9, 0], [0, 1]]), 2),
    "one site": Problem(Matrix([[2.0]]), 1),
    "a rank's sites forbidden": Problem(Matrix(TALL.values[:12]), 3, forbidden=range(6)),
    "symmetric": Problem(Kernel("gravity", SMALL, SMALL), 3, noise=0.01),
    "the paper's route": Problem(
        Lidar(chebyshev=Chebyshev(nodes=8)), 6, noise=0.01, solver=Solver("sqp", min_decrease=0)
    ),
    "working set": Problem(TALL, 30, criterion="D"),
    "sampled": Problem(TALL, 2000),
    "grid": Problem(gravity(Grid([[0, 1], [0, 0.8]], [75, 61])), 900),
    "scattered": Problem(gravity(TALL.sites), 1500, criterion="D", rounding="sum-up"),
    "constraints": Problem(
        Matrix(TALL.values[:40], sites=TALL.sites.coordinates[:40]),
        7.5,
        required=[39],
        costs=rng.uniform(0.5, 1.5, 40),
        min_spacing=0.15,
        regions=[Region([[0, 0.5], [0, 1]], min=4), Region(sites=range(20), max=2)],
    ),
}


def assert_same(problem, comm):
    alone, shared = paroed.solve(problem), paroed.solve(problem, comm)
    assert shared.status == alone.status == "optimal"
    assert (shared.ranks, len(shared.weights)) == (comm.size, len(shared.site_range))
    close = {"abs": 1e-6 * alone.scale, "rel": 1e-12}
    assert shared.relaxed.objective == pytest.approx(alone.relaxed.objective, **close)
    assert shared.design.objective == pytest.approx(alone.design.objective, **close)
    return alone, shared


@pytest.mark.parametrize("name", CASES)
def test_the_layout_is_the_serial_one(comm, name):
    alone, shared = assert_same(CASES[name], comm)
    assert shared.selected.tolist() == alone.selected.tolist()
    assert shared.design.proven_optimal == alone.design.proven_optimal


@pytest.mark.parametrize("seed", range(12))
def test_random_problems_give_the_serial_answer_or_refusal(comm, seed):
    problem = random_problem(seed, sites=10, chance=0.4)
    try:
        assert_same(problem, comm)
    except paroed.InputError as alone:
        with pytest.raises(paroed.InputError) as shared:
            paroed.solve(problem, comm)
        assert str(shared.value) == str(alone)


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_posterior_is_the_serial_one(comm, name):
    problem, sites = PROBLEMS[name], [9, 2, 11, 0, 5]
    truth = np.cos(np.arange(paroed.infer(problem, sites).size))
    readings = paroed.simulate(problem, sites, truth, comm, seed=1)
    assert readings == pytest.approx(paroed.simulate(problem, sites, truth, seed=1), abs=1e-9)
    alone, shared = (paroed.infer(problem, sites, readings, ranks) for ranks in (None, comm))
    assert shared.mean == pytest.approx(alone.mean[shared.unknown_range], abs=1e-8)
    assert shared.variance == pytest.approx(alone.variance[shared.unknown_range], abs=1e-8)
    assert shared.samples(2).shape == (2, len(shared.unknown_range))
    gains = [paroed.evaluate(problem, sites, ranks).objective for ranks in (None, comm)]
    assert gains[1] == pytest.approx(gains[0], rel=1e-10)


@pytest.mark.parametrize(
    ("sites", "settings"),
    [
        (Grid(SQUARE, [71, 53]), {"regions": [Region([[0, 0.3], [0, 1]], max=100)]}),
        (TALL.sites, {"noise": np.geomspace(0.1, 1, 7000), "forbidden": range(3500)}),
        (Grid(SQUARE, [50, 50]), {"max_per_site": 2}),
    ],
)
def test_the_start_from_a_sample_is_the_serial_one(comm, monkeypatch, sites, settings):
    monkeypatch.setattr(NodalHessian, "affordable", 1000)
    monkeypatch.setattr(chebyshev, "SHARED", 0)
    monkeypatch.setattr(subsample, "SITES", 900)
    monkeypatch.setattr(subsample, "SENSORS", 50)
    alone, shared = assert_same(Problem(gravity(sites), 700, **settings), comm)
    assert shared.history[0][0] == alone.history[0][0] > 0
    assert shared.history[0][1] == pytest.approx(alone.history[0][1], rel=0.01)


def test_all_ranks_turn_to_a_precise_hessian_together(comm):
    model = Kernel("gravity", Grid([[0, 1]], [2000]), Grid([[0, 1]], [100]), {"depth": 0.1})
    result = paroed.solve(problem := Problem(model, 200, noise=1.0, rounding="none"), comm)
    assert result.status == "optimal"
    assert result.relaxed.iterations < 40
    expected = paroed.solve(problem).relaxed.objective
    assert result.relaxed.objective == pytest.approx(expected, abs=1e-6 * result.scale)


def test_one_rank_stops_all(comm):
    result = paroed.solve(CASES["grid"], comm, stop=lambda: comm.rank == comm.size - 1)
    assert (result.status, result.design.sensors) == ("interrupted", 900)


def test_the_traffic_of_an_iteration_does_not_grow_with_the_sites(comm):
    def an_iteration(side):
        team = Team(comm)
        model = replace(gravity(Grid(SQUARE, [side, side])), chebyshev=Chebyshev(nodes=14))
        # The same information in all, so that the small matrices are of one size.
        problem = Problem(model, fraction=0.2, noise=(side / 200) ** 2, rounding="none")
        steps = paroed.solve(problem, team).relaxed.iterations
        return team.traffic.collectives / steps, team.traffic.bytes / steps

    few, many = an_iteration(500), an_iteration(2500)
    # The steps of a line search vary a little; 25 times the sites would show as far more.
    assert many[0] <= 1.2 * few[0]
    assert many[1] <= 1.2 * few[1]
