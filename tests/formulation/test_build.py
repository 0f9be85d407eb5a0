"""Every kind of problem as covariances, against dense algebra."""

import dataclasses

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator
from support.kriging import Reference, check_covariance, random_problem

import paroed
from paroed import (
    Covariance,
    Goal,
    Grid,
    Kernel,
    Kriging,
    Matrix,
    NoiseKernel,
    PriorKernel,
    Problem,
)
from paroed.formulation.choice import has_own_rows
from paroed.formulation.covariances.build import as_factor_problem, covariance_of
from paroed.parallel import Team


@pytest.mark.parametrize("seed", range(120))
def test_random_problems_keep_every_promise(seed):
    problem = random_problem(seed)
    assert not has_own_rows(problem)
    check_covariance(problem, covariance_of(problem, Team()), seed)


def matrices():
    rng = np.random.default_rng(0)
    rows, field = rng.standard_normal((9, 2, 14)), rng.random((14, 1))
    flat, line = rows.reshape(18, 14), Grid([[0, 1]], [9])
    return {
        "dense": Matrix(rows, sites=line, field=field),
        "sparse": Matrix(sparse.csr_array(flat * (flat > 0)), 2, line, field),
        "operator": Matrix(aslinearoperator(flat), 2, line, field),
        "kernel": Kernel("gravity", line, Grid([[0, 1]], [14]), {"depth": 0.1}),
    }


@pytest.mark.parametrize("kind", matrices())
@pytest.mark.parametrize("criterion", ["A", "D"])
@pytest.mark.parametrize("variant", range(4))
def test_a_matrix_of_any_rank(kind, criterion, variant):
    options = [
        {"prior": 2.0, "noise": np.linspace(0.1, 1, 9)},
        {"prior": np.linspace(0.5, 2, 14), "goal": Goal(box=[[0.2, 0.7]])},
        {"prior": PriorKernel("matern12", 0.3), "noise": NoiseKernel("matern32", 0.2, 0.5, 0.1)},
        {"prior": Covariance(np.eye(14) + 0.3), "goal": Goal(modes=2)},
    ][variant]
    problem = Problem(matrices()[kind], 3, criterion=criterion, **options)
    check_covariance(problem, covariance_of(problem, Team(), high_rank=True))


def test_a_rank_of_6000_needs_no_factor():
    problem = Problem(Matrix(sparse.diags_array(np.arange(6000.0))), 10)
    assert paroed.evaluate(problem, [1, 2, 3]).gain == pytest.approx(1 / 2 + 4 / 5 + 9 / 10)
    assert paroed.infer(problem, [2], [5.0]).mean[:4] == pytest.approx([0, 0, 2, 0])


@pytest.mark.parametrize("seed", range(40))
def test_the_factor_problem_has_the_same_objective(seed):
    problem = random_problem(seed, noise=0.1)
    factored = as_factor_problem(problem, Team())
    assert has_own_rows(factored)
    sites = np.random.default_rng(seed).permutation(problem.model.site_count)[:6]
    expected = Reference(problem).objective(sites)
    assert paroed.evaluate(factored, sites).objective == pytest.approx(expected, rel=1e-7)


def test_criterion_e_goes_through_the_factor():
    problem = Problem(
        Kriging(Grid([[0, 1]], [9]), trend="constant"),
        2,
        criterion="E",
        prior=PriorKernel("matern32", 0.3),
    )
    expected = np.linalg.eigvalsh(Reference(problem).posterior([1, 6])[1])[-1]
    assert paroed.evaluate(problem, [1, 6]).objective == pytest.approx(expected)
    noisy = dataclasses.replace(problem, noise=NoiseKernel("matern12", 0.2))
    with pytest.raises(paroed.InputError, match="criterion E cannot go with noise"):
        paroed.evaluate(noisy, [1, 6])
