"""The posterior against the dense formula."""

import dataclasses
import math
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, sparse
from support.dense import model_rows, noise_covariances, prior_root
from support.kriging import Reference, random_problem
from support.posteriors import PROBLEMS

import paroed
from paroed.engine.posterior import variances
from paroed.operators import stationary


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


def assert_sampled(samples, mean, covariance):
    deviations = np.sqrt(np.diag(covariance))
    assert (abs(samples.mean(axis=0) - mean) < 5 * deviations / math.sqrt(len(samples))).all()
    spread = abs(np.cov(samples.T) - covariance) / np.outer(deviations, deviations)
    assert spread.max() < 5 * math.sqrt(2 / len(samples))


@pytest.mark.parametrize("seed", range(40))
def test_many_times_with_gaps_equal_the_kriging_equations(seed):
    problem, rng = random_problem(seed), np.random.default_rng(seed)
    dense, sites = Reference(problem), rng.permutation(problem.model.site_count)[:7]
    readings = rng.standard_normal((3, len(sites), dense.depth))
    readings[1, 2, 0] = np.nan
    posterior = pickle.loads(pickle.dumps(paroed.infer(problem, sites, readings)))
    samples = posterior.samples(2000, seed)
    assert posterior.times.tolist() == [0, 1, 2]
    for time, values in enumerate(readings):
        mean, covariance = dense.posterior(sites, values)
        assert posterior.mean[time] == pytest.approx(mean, abs=1e-7)
        assert posterior.variance[time] == pytest.approx(np.diag(covariance), abs=1e-7)
        assert_sampled(samples[:, time], mean, covariance)
    before, after = variances(problem, sites, np.arange(1, 2))
    assert after == pytest.approx(posterior.variance[0, 1:2])
    assert before is None if dense.H.size else before == pytest.approx(dense.field[1, 1:2])


@pytest.mark.parametrize("kind", ["waves", "precision", "covariance", "shrinkage"])
def test_large_fields_are_sampled_without_their_matrix(kind, monkeypatch):
    monkeypatch.setattr(stationary, "MAX_DRAWN", 0)
    monkeypatch.setattr("paroed.operators.explicit.MAX_DENSIFIED", 0)
    matrix = sparse.diags_array([-1.0, 2.5, -1.0], offsets=[-2, 0, 2], shape=(6, 6)).tocsr()
    model, prior = {
        "waves": (paroed.Kriging(np.arange(6), [0.5, 4.2]), paroed.PriorKernel("matern12", 2, 3)),
        "precision": (paroed.Kriging(), paroed.Precision(matrix)),
        "covariance": (paroed.Kriging(), paroed.Covariance(matrix)),
        "shrinkage": (
            paroed.Snapshots(np.eye(4, 6, 1) - np.eye(4, 6, -1) + np.eye(4, 6, 2), shrinkage=0.3),
            None,
        ),
    }[kind]
    problem = paroed.Problem(model, 2, prior=prior, noise=0.2)
    posterior = paroed.infer(problem, [4, 1])
    assert_sampled(posterior.samples(1500), posterior.mean, Reference(problem).posterior([4, 1])[1])


def test_simulated_noise_is_correlated_between_sites():
    noise = paroed.NoiseKernel("matern12", 2.0, 0.5, 0.1)
    rows = paroed.Problem(paroed.Matrix(np.eye(4), sites=np.arange(4)), 1, noise=noise)
    kriged = paroed.Problem(
        paroed.Kriging(np.arange(4)), 1, noise=noise, prior=paroed.PriorKernel("matern12", 1)
    )
    for problem in (rows, kriged):
        draws = [paroed.simulate(problem, [3, 2], [5, 6, 7, 8], seed=s)[:, 0] for s in range(200)]
        assert_sampled(np.array(draws), [8, 7], Reference(problem).noise[2:, 2:])


def test_a_separate_field_is_read_between_its_points():
    field, sites = paroed.Grid([[0, 1]] * 2, [30, 30]), np.array([[0.31, 0.5], [0.77, 0.123]])
    problem = paroed.Problem(
        paroed.Kriging(sites, field), 1, prior=paroed.PriorKernel("matern32", 0.3)
    )
    truth = 100 + np.sin(field.at(np.arange(900)) @ [3, 2])
    assert paroed.simulate(problem, [0, 1], truth)[:, 0] == pytest.approx(
        100 + np.sin(sites @ [3, 2]), abs=1e-3
    )


WELLS = paroed.Problem(
    paroed.Kriging(pd.DataFrame({"name": ["Ash", "Elm", "Fir", "Oak"], "x": [0.0, 1, 2, 4]})),
    2,
    prior=paroed.PriorKernel("matern32", 2.0),
    noise=0.1,
)
DAYS = pd.date_range("2020-01-01", periods=3)
TABLE = pd.DataFrame({"Oak": [1.0, 2, 3], "Elm": pd.array([4, None, 6], "Int64")}, DAYS)


@pytest.mark.parametrize(
    ("sites", "readings"),
    [
        (None, TABLE),
        (["Elm", "Oak"], TABLE.assign(Ash=9.0)),
        ([1, 3], TABLE.reset_index(names="date")),
        (None, TABLE.T),
        (None, TABLE.set_axis([3, 1], axis=1)),
        ([3, 1], TABLE.set_axis(["first", "second"], axis=1)),
        (None, TABLE.astype(float).to_xarray().to_dataarray("station").rename(index="time")),
    ],
)
def test_tables_of_many_times_are_joined_by_name(sites, readings):
    posterior = paroed.infer(WELLS, sites, readings)
    expected = paroed.infer(WELLS, [3, 1], [[1, 4], [2, np.nan], [3, 6]])
    assert posterior.mean == pytest.approx(expected.mean)
    assert posterior.variance == pytest.approx(expected.variance)
    assert (pd.to_datetime(posterior.times) == DAYS).all()


@pytest.mark.parametrize(
    ("sites", "readings"),
    [
        (["Oak", "Elm"], [1, 4]),
        (None, {"Elm": 4, "Oak": 1}),
        ([3, 1], pd.Series({"Elm": 4, "Oak": 1})),
        ([3, 1], pd.DataFrame({"site": [1, 3], "level": [4, 1]})),
        ([3, 1], pd.DataFrame({"well": ["Elm", "Oak"], "level": [4, 1]})),
        ([3, 1], pd.DataFrame({"level": [1, 4]})),
    ],
)
def test_one_time_is_joined_by_name(sites, readings):
    posterior = paroed.infer(WELLS, sites, readings)
    assert posterior.mean == pytest.approx(Reference(WELLS).posterior([3, 1], [1, 4])[0])


def test_readings_that_lack_a_site_are_refused():
    with pytest.raises(paroed.InputError, match=r"lack site 0 \(Ash\)"):
        paroed.infer(WELLS, ["Ash", "Oak"], TABLE)


@pytest.mark.parametrize("problem", [WELLS, PROBLEMS["snapshots"]])
def test_repeats_are_independent_readings(problem):
    problem = dataclasses.replace(problem, max_per_site=2)
    dense = Reference(problem)
    assert paroed.evaluate(problem, [1, 3, 1]).objective == pytest.approx(
        dense.objective([1, 3, 1])
    )
    change = (
        paroed.infer(problem, [1, 3, 1], [1, 2, 4]).mean
        - paroed.infer(problem, [1, 3, 1], [0, 0, 0]).mean
    )
    assert change == pytest.approx(dense.posterior([1, 3, 1], [1, 2, 4])[0])


def test_complex_readings_are_two_real_ones():
    problem = paroed.Problem(paroed.Matrix(np.array([[2, 2j], [1 + 1j, 3]])), 1)
    expected = paroed.infer(problem, [1, 0], [[1, 2], [3, -4]]).mean
    assert paroed.infer(problem, [1, 0], [1 + 2j, 3 - 4j]).mean == pytest.approx(expected)


def test_the_variance_after_very_many_sensors():
    rows = np.random.default_rng(0).standard_normal((5000, 4))
    problem = paroed.Problem(paroed.Matrix(rows), 1, noise=np.full(5000, 2.0))
    expected = np.diag(np.linalg.inv(np.eye(4) + rows[:3000].T @ rows[:3000] / 2))
    assert variances(problem, range(3000))[1] == pytest.approx(expected)


def test_a_field_past_the_memory_is_refused_at_once():
    model = paroed.Kernel("gravity", [[0.5, 0.5]], paroed.Grid([[0, 1]] * 2, [10**6] * 2))
    with pytest.raises(paroed.InputError, match=r"1,000,000,000,000 unknowns needs .* memory"):
        paroed.infer(paroed.Problem(model, 1), [0])


def test_kriging_warns_of_readings_far_from_its_known_mean():
    assert "prior.trend" in paroed.infer(WELLS, [0, 3], [20, 21]).warnings[0]
    assert paroed.infer(WELLS, [0, 3], [2, 1]).warnings == []
