"""A matrix that the user gives gets one verdict, whatever it describes and however it is stored."""

import numpy as np
import pytest
from scipy import sparse

import paroed
from paroed import Covariance, InputError, Kriging, Matrix, Precision, Problem, SiteCovariance
from paroed.operators import explicit

MODELS = {"matrix": Matrix(np.eye(3)), "kriging": Kriging()}


def coupled(correlation):
    matrix = np.eye(3)
    matrix[0, 1] = matrix[1, 0] = correlation
    return matrix


@pytest.fixture(params=["dense", "sparse"])
def stored(request, monkeypatch):
    monkeypatch.setattr(explicit, "MAX_DENSIFIED", 0)
    return np.array if request.param == "dense" else sparse.csr_array


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("excess", [0, 1e-7, 1.9e-6])
@pytest.mark.parametrize("units", [[1, 1, 1], [1e-3, 10, 1]])
def test_a_correlation_rounded_to_above_one_counts_as_one(model, excess, units, stored):
    scales = np.outer(units, units)
    problem = Problem(MODELS[model], 1, prior=Covariance(stored(coupled(1 + excess) * scales)))
    exact = coupled(1) * scales
    expected = np.trace(exact) - exact[1] @ exact[1] / (exact[1, 1] + 1)
    assert paroed.evaluate(problem, [1]).objective == pytest.approx(expected, rel=2e-6)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (coupled(1 + 2.1e-6), "nor semidefinite: some combination"),
        (coupled(2), "nor semidefinite: some combination"),
        (coupled(0.1) - np.diag([1, 0, 0]), "nor semidefinite: some combination"),
        (coupled(1) - np.eye(3), "nor semidefinite: some combination"),
        (np.diag([1, -1e-9, 1]), "the variance in row 1 .* is -1e-09"),
        (np.zeros((3, 3)), "all zeros"),
        (np.triu(coupled(0.5)), r"not symmetric: entry \([01], [01]\)"),
        (coupled(np.nan), "nan at row 0, column 1"),
    ],
)
def test_a_prior_covariance_is_refused_alike(model, matrix, message, stored):
    with pytest.raises(InputError, match=f"prior.covariance .*{message}"):
        paroed.evaluate(Problem(MODELS[model], 1, prior=Covariance(stored(matrix))), [1])


DEFINITE = {
    "prior.precision": lambda matrix: Problem(MODELS["matrix"], 1, prior=Precision(matrix)),
    "prior.precision ": lambda matrix: Problem(Kriging(), 1, prior=Precision(matrix)),
    "noise.covariance": lambda matrix: Problem(
        Matrix(np.ones((3, 3, 1))), 1, noise=Covariance(matrix)
    ),
    "noise.site_covariance": lambda matrix: Problem(
        MODELS["matrix"], 1, noise=SiteCovariance(matrix)
    ),
}


@pytest.mark.parametrize("key", DEFINITE)
def test_precisions_and_noises_must_be_definite_alike(key, stored):
    assert paroed.evaluate(DEFINITE[key](stored(coupled(1 - 1e-9))), [1]).gain > 0
    for correlation in (1 - 1e-15, 1, 1 + 1.9e-6):
        with pytest.raises(InputError, match=f"{key.strip()} is not positive definite"):
            paroed.evaluate(DEFINITE[key](stored(coupled(correlation))), [1])
