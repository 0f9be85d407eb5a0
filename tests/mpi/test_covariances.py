"""Covariances and the posterior on several ranks, some of which may have no sites."""

import numpy as np
import pytest
from scipy import sparse
from support.kriging import Reference, check_covariance, random_problem

import paroed
from paroed import Goal, Grid, Kriging, Matrix, PriorKernel, Problem, Snapshots
from paroed.formulation.covariances.build import as_factor_problem, covariance_of
from paroed.operators import explicit, stationary
from paroed.parallel import Team

pytestmark = [pytest.mark.mpi(min_size=2), pytest.mark.timeout(200)]

rng = np.random.default_rng(0)
SQUARE, MATERN = [[0, 1], [0, 1]], PriorKernel("matern32", 0.3)
CHAIN = sparse.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(7, 7)).tocsr()
BOTH = Snapshots(rng.random((9, 3, 2)), sites=[0, 1, 2], shrinkage="auto", variables=("u", "v"))

CASES = {f"seed {seed}": random_problem(seed) for seed in range(6)} | {
    "two sites": Problem(Kriging([0.1, 0.5], Grid([[0, 1]], [3]), "constant"), 1, prior=MATERN),
    "grid": Problem(Kriging(Grid(SQUARE, [7, 7]), trend="linear"), 3, prior=MATERN),
    "globe": Problem(
        Kriging(Grid([[0, 360], [-90, 90]], [2, 3], True)), 2, prior=PriorKernel("matern12", 5e3)
    ),
    "modes": Problem(Kriging(rng.random((9, 2))), 3, prior=MATERN, goal=Goal(modes=2)),
    "precision": Problem(
        Kriging(), 2, prior=paroed.Precision(CHAIN), noise=paroed.SiteCovariance(CHAIN)
    ),
    "variables": Problem(BOTH, 1, criterion="D", goal=Goal(box=[[0, 1]])),
    "any rank": Problem(Matrix(rng.random((3, 2, 5))), 1, prior=paroed.Covariance(np.eye(5) + 1)),
}


@pytest.mark.parametrize("name", CASES)
def test_the_promises_and_the_posterior(name, comm, monkeypatch):
    monkeypatch.setattr(explicit, "MAX_DENSIFIED", 0)
    monkeypatch.setattr(stationary, "MAX_STORED", 0 if name == "two sites" else 1e6)
    problem, team = CASES[name], Team(comm)
    check_covariance(problem, covariance_of(problem, team, high_rank=name == "any rank"))
    sites = np.random.default_rng(0).permutation(problem.model.site_count)[:7]
    truth = np.arange(len(Reference(problem).field))
    readings = paroed.simulate(problem, sites, truth, comm, seed=1)
    assert readings == pytest.approx(paroed.simulate(problem, sites, truth, seed=1))
    readings = np.array([readings, np.where(readings == readings.max(), np.nan, readings)])
    alone, shared = (paroed.infer(problem, sites, readings, on) for on in (None, comm))
    own = np.array(shared.unknown_range, int)
    assert shared.mean == pytest.approx(alone.mean[:, own])
    assert shared.variance == pytest.approx(alone.variance[:, own])
    assert shared.samples(2).shape == (2, 2, len(own))


def test_a_large_grid_is_split_by_rows(comm):
    problem, sites = (
        Problem(Kriging(Grid(SQUARE, [151, 150])), 3, prior=MATERN),
        np.array([9, 20000, 7]),
    )
    alone, shared = (covariance_of(problem, Team(on)).judged for on in (None, comm))
    np.testing.assert_allclose(
        Team(comm).join(shared.columns(sites).T).T, alone.columns(sites), atol=1e-9
    )
    shared.base._tiles_cost = lambda sites: np.inf
    np.testing.assert_allclose(shared.block(sites), alone.block(sites), atol=1e-9)


def test_a_fit_and_its_factor_problem(comm):
    history = np.cumsum(np.random.default_rng(1).standard_normal((30, 5)), axis=1)
    model = Kriging(np.arange(5), trend="constant", history=history)
    problem = Problem(model, 2, prior=PriorKernel("matern12", None, None))
    expected = pytest.approx(paroed.evaluate(problem, [0, 3]).objective)
    assert (
        paroed.evaluate(as_factor_problem(problem, Team(comm)), [0, 3], comm).objective == expected
    )
    assert Team(comm).join(paroed.infer(problem, [0], None, comm).mean) == pytest.approx(
        history.mean(axis=0)
    )


def test_a_bad_covariance_is_refused_on_all_ranks(comm):
    with pytest.raises(paroed.InputError, match="not positive definite"):
        paroed.evaluate(Problem(Kriging(), 1, prior=paroed.Covariance([[1, 2], [2, 1]])), [0], comm)
