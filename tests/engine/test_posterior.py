"""The posterior against the dense formula."""

import math

import numpy as np
import pytest
from scipy import linalg, sparse
from support.dense import model_rows, noise_covariances, prior_root
from support.posteriors import PROBLEMS

import paroed


def dense_posterior(problem, sites, readings):
    rows = model_rows(problem.model)
    count, depth, size = rows.shape
    read = ~np.isnan(readings.ravel())
    noise = linalg.block_diag(*noise_covariances(problem, count, depth)[sites])[np.ix_(read, read)]
    rows, data = rows[sites].reshape(-1, size)[read], readings.ravel()[read]
    if problem.prior == math.inf:
        covariance = np.linalg.inv(rows.T @ np.linalg.solve(noise, rows))
        return covariance @ rows.T @ np.linalg.solve(noise, data), covariance
    snapshots = isinstance(problem.model, paroed.Snapshots)
    mean = problem.model.values.mean(axis=0) if snapshots else np.zeros(size)
    prior = (root := prior_root(problem, size)) @ root.T
    gain = prior @ rows.T @ np.linalg.inv(rows @ prior @ rows.T + noise)
    return mean + gain @ (data - rows @ mean), prior - gain @ rows @ prior


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_posterior_equals_the_dense_formula(name):
    problem, sites = PROBLEMS[name], [9, 2, 11, 0, 5, 7, 3]
    truth = np.random.default_rng(0).standard_normal(model_rows(problem.model).shape[2])
    readings = paroed.simulate(problem, sites, truth)
    assert readings == pytest.approx(model_rows(problem.model)[sites] @ truth, abs=1e-6)
    readings = paroed.simulate(problem, sites, truth, seed=1)
    readings[1, 0] = np.nan
    posterior = paroed.infer(problem, sites, readings)
    mean, covariance = dense_posterior(problem, sites, readings)
    accuracy = 1e-5 if isinstance(problem.model, paroed.Kernel) else 1e-10
    assert posterior.mean == pytest.approx(mean, abs=accuracy)
    assert posterior.variance == pytest.approx(np.diag(covariance), abs=accuracy)
    assert f"1 of {readings.size} readings are missing" in posterior.warnings[-1]

    samples, deviations = posterior.samples(1500, seed=2), np.sqrt(np.diag(covariance))
    assert (abs(samples.mean(axis=0) - mean) < 5 * deviations / math.sqrt(1500)).all()
    spread = abs(np.cov(samples.T) - covariance) / np.outer(deviations, deviations)
    assert spread.max() < 5 * math.sqrt(2 / 1500)


def test_the_total_variance_is_the_designs_objective():
    problem = PROBLEMS["lidar"]
    result = paroed.solve(problem)
    variance = paroed.infer(problem, result.selected).variance
    assert variance.sum() == pytest.approx(result.design.objective, rel=1e-12)


def test_a_million_unknowns_need_no_square_matrix():
    field, sites = paroed.Grid([[0, 1]], [10**6]), paroed.Grid([[0, 1]], [50])
    model = paroed.Kernel("gravity", sites, field, {"depth": 2.0})
    problem = paroed.Problem(model, 3, noise=1e-4, prior=paroed.PriorKernel("matern32", 0.2))
    coarse = paroed.Kernel("gravity", sites, paroed.Grid([[0, 1]], [400]), {"depth": 2.0})
    small = paroed.Problem(coarse, 3, noise=1e-4, prior=problem.prior)
    expected = np.diag(dense_posterior(small, [0, 25, 49], np.zeros(3))[1])
    assert paroed.infer(problem, [0, 25, 49]).variance[1250::2500] == pytest.approx(
        expected, abs=1e-4
    )


@pytest.mark.parametrize(
    ("name", "sites", "readings", "message"),
    [
        ("matrix", [1, 1], np.zeros((2, 2)), "site 1 twice"),
        ("matrix", [1, 2], np.zeros((2, 3)), r"need \(2, 2\)"),
        ("matrix", [1, 2], [[0, 0], [0, np.inf]], "row 1, column 1"),
        ("matrix", [99], [[0, 0]], "site 99"),
        ("no prior", [1], [[0.0]], "leave 3 of the 4 unknowns undetermined"),
    ],
)
def test_bad_readings_are_refused(name, sites, readings, message):
    with pytest.raises(paroed.InputError, match=message):
        paroed.infer(PROBLEMS[name], sites, readings)


def test_a_sparse_precision_equals_its_dense_covariance():
    precision = sparse.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(6, 6))
    priors = paroed.Precision(precision), paroed.Covariance(np.linalg.inv(precision.toarray()))
    model = paroed.Matrix(np.eye(6))
    first, second = (paroed.infer(paroed.Problem(model, 1, prior=p), [2], [1.0]) for p in priors)
    assert first.mean == pytest.approx(second.mean)
