"""Snapshots shrunk towards their diagonal."""

import numpy as np
import pytest
from support.kriging import Reference, check_covariance, ledoit_wolf

import paroed
from paroed import Goal, NoiseKernel, Problem, Snapshots
from paroed.formulation.covariances.build import as_factor_problem, covariance_of
from paroed.parallel import Team


def history(count, sites=10):
    rng = np.random.default_rng(count)
    return (
        5
        + rng.standard_normal((count, 3)) @ rng.standard_normal((3, sites))
        + rng.standard_normal((count, sites))
    )


@pytest.mark.parametrize("count", [6, 40])
@pytest.mark.parametrize("shrinkage", [0.2, 1.0, "auto"])
@pytest.mark.parametrize("criterion", ["A", "D"])
@pytest.mark.parametrize("variables", [(), ("u", "v")])
def test_shrinkage_against_its_definition(count, shrinkage, criterion, variables):
    values, size = history(count), 5 if variables else 10
    shaped = values.reshape(count, 5, 2) if variables else values
    model = Snapshots(shaped, sites=np.arange(size), shrinkage=shrinkage, variables=variables)
    for options in (
        {"noise": 0.3},
        {"noise": NoiseKernel("matern12", 2.0), "goal": Goal(box=[[0, 2]])},
    ):
        problem = Problem(model, 2, criterion=criterion, **options)
        check_covariance(problem, covariance := covariance_of(problem, Team()))
    expected = ledoit_wolf(values) if shrinkage == "auto" else shrinkage
    assert covariance.fit == {"shrinkage": pytest.approx(expected)}


@pytest.mark.parametrize("count", [6, 40])
@pytest.mark.parametrize("criterion", ["A", "D"])
def test_without_shrinkage_it_is_the_factors_problem(count, criterion):
    values = history(count)
    values[:, 3], values[1, 5] = np.nan, np.nan
    problem = Problem(Snapshots(values), 2, criterion=criterion, noise=0.3)
    found = covariance_of(problem, Team(), high_rank=True).evaluate(np.array([5, 8]))
    assert vars(found) == pytest.approx(vars(paroed.evaluate(problem, [5, 8])))


@pytest.mark.parametrize("criterion", ["A", "D"])
def test_sites_without_data_are_left_out(criterion):
    values = history(6)
    whole = Problem(Snapshots(values[:, 1:], shrinkage="auto"), 2, criterion=criterion)
    values = np.column_stack([np.full(6, np.nan), values[:, 1:]])
    problem = Problem(Snapshots(values, shrinkage="auto"), 2, criterion=criterion)
    expected = pytest.approx(Reference(whole).objective([0, 4]))
    assert paroed.evaluate(problem, [1, 5]).objective == expected
    assert paroed.evaluate(as_factor_problem(problem, Team()), [1, 5]).objective == expected
    posterior = paroed.infer(problem, [1, 5])
    assert posterior.mean == pytest.approx(values.mean(axis=0), nan_ok=True)
    assert np.isnan(posterior.variance).tolist() == [True] + [False] * 9
    with pytest.raises(paroed.InputError, match="site 0, which lacks values"):
        paroed.evaluate(problem, [0])
