"""Cross-validation, against the error on fields that were never seen."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import paroed

OZONE = Path(__file__).parents[3] / "shared" / "data" / "ozone.toml"
QUICK = paroed.Solver(max_nodes=0)


def fields(count, seed):
    x = np.linspace(0, 1, 50)
    root = np.linalg.cholesky(np.exp(-abs(x[:, None] - x) / 0.3))
    return np.random.default_rng(seed).standard_normal((count, 50)) @ root.T


def unseen_error(problem, sites, unseen):
    """The total squared error, and the share of the unread values inside their 95% intervals."""
    noise = np.random.default_rng(1).standard_normal((len(unseen), len(sites)))
    posterior = paroed.infer(problem, sites, unseen[:, sites] + noise * problem.noise**0.5)
    errors = np.square(posterior.mean - unseen)
    return errors.sum(axis=1).mean(), (errors < 1.96**2 * posterior.variance).mean()


@pytest.mark.parametrize("count", [14, 400])
def test_the_error_holds_on_unseen_fields_where_the_claim_may_not(count):
    problem = paroed.Problem(paroed.Snapshots(fields(count, 0)), 10, noise=0.05, solver=QUICK)
    result = paroed.solve(problem)
    error = unseen_error(problem, result.selected, fields(2000, 1))[0]
    assert result.validation["claimed"] == pytest.approx(result.design.objective)
    assert result.validation["error"] == pytest.approx(error, rel=0.5 if count == 14 else 0.1)
    assert (error > 4 * result.design.objective) == (count == 14)


def test_gaps_and_lost_sites_are_left_out_of_the_error():
    values = fields(200, 0)
    values[np.random.default_rng(0).random(values.shape) < 0.02] = np.nan
    values[:, :25] = np.nan
    result = paroed.solve(paroed.Problem(paroed.Snapshots(values), 4, noise=0.05, solver=QUICK))
    assert result.validation["error"] == pytest.approx(result.design.objective, rel=0.2)


def test_it_is_left_out_on_request_and_says_why_it_cannot_be_had():
    problem = paroed.Problem(paroed.Snapshots(fields(4, 0)), 2)
    assert (paroed.solve(problem).validation, paroed.solve(problem).warnings) == (None, [])
    asked = paroed.solve(replace(problem, solver=paroed.Solver(validation=True)))
    assert asked.warnings == ["there is no cross-validation: it needs 5 snapshots or more"]
    problem = paroed.Problem(
        paroed.Snapshots(fields(9, 0)), 2, solver=paroed.Solver(validation=False)
    )
    assert paroed.solve(problem).validation is None


@pytest.mark.skipif(not OZONE.exists(), reason="needs ../shared/data/ozone.toml")
def test_shrinkage_makes_the_claim_honest_on_ozone():
    days = np.array(paroed.load_problem(OZONE).model.values[:])
    days = days[:, ~np.isnan(days).any(axis=0)]
    model = paroed.Snapshots(days[::2], shrinkage="auto")
    problem = paroed.Problem(model, 20, noise=9.0, solver=QUICK)
    result = paroed.solve(problem)
    posterior = paroed.infer(problem, result.selected, days[1::2, result.selected])
    errors = np.square(posterior.mean - days[1::2])
    assert result.fit["shrinkage"] == pytest.approx(0.09, abs=0.01)
    assert result.design.objective <= 2979
    assert errors.sum(axis=1).mean() <= 3090
    assert (errors < 1.96**2 * posterior.variance).mean() >= 0.935
    assert 0.5 < result.validation["error"] / errors.sum(axis=1).mean() < 2
