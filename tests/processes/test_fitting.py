"""Kernels fitted to past measurements."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from support.kriging import Reference, kernel_matrix

import paroed
from paroed import Kriging, Points, PriorKernel, Problem
from paroed.parallel import Team
from paroed.processes import fitting, likelihood
from paroed.processes.variogram import variogram

DATA = Path(paroed.__file__).parents[2] / "shared" / "data"
TRUTH = PriorKernel("matern32", 0.3, 4.0)
OPEN = PriorKernel("matern32", None, None)


def network(stations=12, times=40, gaps=0.1):
    rng = np.random.default_rng(stations)
    points = Points(rng.random((stations, 2)))
    covariance = kernel_matrix(TRUTH, points, points) + 0.5 * np.eye(stations)
    values = rng.multivariate_normal(50 + 10 * points.coordinates[:, 0], covariance, times)
    return points, np.where(rng.random(values.shape) < gaps, np.nan, values)


def fit_of(problem):
    return fitting.fit_problem(problem, Team())[1]


def test_the_ozone_stations():
    if not DATA.is_dir():
        pytest.skip("needs ../shared/data, which is not part of the project")
    sites = pd.read_csv(DATA / "ozone-sites.csv")
    points = Points(
        sites[["longitude", "latitude"]], columns={"name": sites["name"]}, geographic=True
    )
    complete = pd.read_csv(DATA / "ozone.csv").dropna(axis=1)
    problem = Problem(
        Kriging(points, history=complete), 5, prior=PriorKernel("matern12", None, None), noise=None
    )
    assert fit_of(problem) == pytest.approx(
        {"variance": 230.115, "length": 524.586, "noise": 26.136}, abs=2e-3
    )


@pytest.mark.parametrize("given", [{}, {"noise": 0.5}, {"length": 0.3, "variance": 4.0}])
def test_the_fit_is_the_likeliest_despite_gaps(given):
    points, values = network(8, 15)
    counts = (~np.isnan(values)).sum(axis=0)
    anomalies = (values - np.nanmean(values, axis=0)) * np.sqrt(counts / (counts - 1))
    names = [name for name in ("length", "variance", "noise") if name not in given]

    def deviance(logarithms):
        trial = given | dict(zip(names, np.exp(logarithms), strict=True))
        kernel = PriorKernel("matern32", trial["length"], trial["variance"])
        whole = kernel_matrix(kernel, points, points) + trial["noise"] * np.eye(8)
        return -sum(
            stats.multivariate_normal.logpdf(row[read], cov=whole[read][:, read])
            for row, read in zip(anomalies, ~np.isnan(anomalies), strict=True)
        )

    best = np.exp(optimize.minimize(deviance, np.zeros(len(names))).x)
    prior = PriorKernel("matern32", given.get("length"), given.get("variance"))
    problem = Problem(Kriging(points, history=values), 2, prior=prior, noise=given.get("noise"))
    assert fit_of(problem) == pytest.approx(dict(zip(names, best, strict=True)), rel=1e-3)


def test_a_large_network_is_fitted_by_neighbourhoods(monkeypatch):
    monkeypatch.setattr(likelihood, "MAX_WORK", 0)
    points, values = network(130, 200, 0.002)
    problem = Problem(Kriging(points, history=values), 2, prior=OPEN, noise=None)
    assert fit_of(problem) == pytest.approx({"length": 0.3, "variance": 4, "noise": 0.5}, rel=0.1)


def test_sites_without_a_history_are_candidates():
    points, values = network()
    names = [f"well {number}" for number in range(12)]
    sites = pd.DataFrame(
        {"name": names, "x": points.coordinates[:, 0], "y": points.coordinates[:, 1]}
    )
    history = pd.DataFrame(values, columns=names).iloc[:, :2:-1]
    problem = Problem(Kriging(sites, history=history), 2, prior=OPEN, noise=None)
    fit = fit_of(problem)
    alone = Kriging(points.coordinates[3:], history=values[:, 3:])
    assert fit == pytest.approx(fit_of(Problem(alone, 2, prior=OPEN, noise=None)), rel=1e-5)

    kernel = PriorKernel("matern32", fit["length"], fit["variance"])
    dense = Reference(Problem(Kriging(points), 2, prior=kernel, noise=fit["noise"]))
    assert paroed.evaluate(problem, ["well 0", "well 5"]).objective == pytest.approx(
        dense.objective([0, 5])
    )
    usual = paroed.infer(problem, []).mean
    assert usual[3:] == pytest.approx(history.mean()[::-1].to_numpy())
    assert usual[:3] == pytest.approx(50 + 10 * points.coordinates[:3, 0], abs=2.5)
    mean = paroed.infer(problem, [0, 5], usual[[0, 5]] + [1, -2]).mean
    assert mean == pytest.approx(usual + dense.posterior([0, 5], [1, -2])[0])


def test_the_variogram_is_that_of_the_pairs():
    points, values = network(30, 400, 0)
    problem = Problem(Kriging(points, history=values), 2, prior=OPEN, noise=None)
    found = variogram(problem, fit := fit_of(problem))
    halves = [np.var(values[:, i] - values[:, j], ddof=1) / 2 for i in range(30) for j in range(i)]
    assert found.pairs.sum() == len(halves) and (np.diff(found.distance) > 0).all()
    assert np.average(found.empirical, weights=found.pairs) == pytest.approx(np.mean(halves))
    assert found.fitted == pytest.approx(found.empirical, rel=0.1)
    assert found.curve[0] == pytest.approx(fit["noise"])
    assert np.interp(found.distance, found.curve_distance, found.curve) == pytest.approx(
        found.fitted, rel=0.05
    )


def test_a_history_of_noise_gets_a_warning():
    values = np.random.default_rng(0).standard_normal((200, 9))
    problem = Problem(Kriging(np.arange(9), history=values), 2, prior=OPEN, noise=None)
    assert "almost no correlation" in paroed.infer(problem, [1]).warnings[0]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([[1, 2, 3]], "two or more values"),
        ([[1, 2, 3], [1, 2, 3]], "does not vary"),
        ([[1, 2, 3], [1, np.inf, 3]], "row 1, column 1"),
        (
            [[1, np.nan, np.nan], [2, np.nan, np.nan], [np.nan, 1, np.nan], [np.nan, 3, np.nan]],
            "no time at which",
        ),
        ([[1, 2], [3, 4]], "2 sites of the 3"),
    ],
)
def test_a_history_that_tells_nothing_is_refused(values, message):
    with pytest.raises(paroed.InputError, match=message):
        fit_of(Problem(Kriging([0, 1, 2], history=np.array(values, float)), 1, prior=OPEN))
