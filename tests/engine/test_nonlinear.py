"""Inference for nonlinear models, against a direct minimisation."""

import math

import numpy as np
import pytest
from scipy.optimize import minimize
from support.scenario_cases import compartments, d_optimal, saturation

import paroed

TIMES, GUESS = np.linspace(0.5, 10, 20)[:, None], {"a": 0.7, "b": 0.2}
SITES = np.array([12, 1, 3, 19, 7])
NEAR = np.exp(-np.abs(TIMES - TIMES.T) / 2)


@pytest.mark.parametrize(
    ("prior", "precision"),
    [
        (math.inf, np.zeros((2, 2))),
        ({"b": 1e-3, "a": math.inf}, np.diag([0, 1e3])),
        (paroed.Precision(np.array([[9.0, 20], [20, 400]])), np.array([[9.0, 20], [20, 400]])),
    ],
)
@pytest.mark.parametrize(
    ("noise", "covariance"),
    [(4e-4, 4e-4 * np.eye(20)), (paroed.SiteCovariance(4e-4 * NEAR), 4e-4 * NEAR)],
)
def test_the_mean_is_the_most_probable_parameters(noise, covariance, prior, precision):
    model = paroed.Function(compartments, TIMES, GUESS)
    problem = paroed.Problem(model, 2, noise=noise, prior=prior)
    readings = paroed.simulate(problem, SITES, {"b": 0.26, "a": 1.3}, seed=0)[:, 0]
    readings[3], read = np.nan, np.array([0, 1, 2, 4])
    posterior, at = paroed.infer(problem, SITES, readings), SITES[read]
    weight = np.linalg.inv(covariance[np.ix_(at, at)])

    def surprise(values):
        misses, moved = compartments(TIMES[at], *values) - readings[read], values - [0.7, 0.2]
        return misses @ weight @ misses + moved @ precision @ moved

    best = minimize(surprise, [1.3, 0.26], method="Nelder-Mead", tol=1e-11).x
    assert posterior.mean == pytest.approx(best, rel=1e-6)
    slopes = np.array([compartments(TIMES[at], *best + 1e-20j * e).imag for e in np.eye(2)]) * 1e20
    spread = np.linalg.inv(slopes @ weight @ slopes.T + precision)
    assert posterior.variance == pytest.approx(np.diag(spread), rel=1e-5)
    assert posterior.warnings == ["1 of 5 readings are missing and are left out"]


def test_a_poor_guess_at_extreme_scales_still_converges():
    doses = np.array([[1e5], [1e6]])
    problem = d_optimal(saturation, doses, {"V": 1e-9, "K": 1e5}, noise=1e-22)
    posterior = paroed.infer(problem, [0, 1], saturation(doses, 2e-8, 3e3))
    assert posterior.mean == pytest.approx([2e-8, 3e3], rel=1e-7, abs=0)


def test_what_the_search_cannot_vouch_for_is_said():
    problem = d_optimal(compartments, TIMES, GUESS, noise=1e-4)
    before = paroed.infer(problem, SITES)
    assert (before.mean.tolist(), "linearised at the guess" in before.warnings[0]) == (
        [0.7, 0.2],
        True,
    )
    readings = compartments(TIMES[SITES], 0.7, 0.2) + np.array([0.2, 0, -0.2, 0, 0])
    assert "variances are too small" in paroed.infer(problem, SITES, readings).warnings[0]
    bounded = d_optimal(lambda x, p: x * math.sqrt(p) ** 2, TIMES, {"p": 1.0}, noise=1e-4)
    assert "standard deviations short" in paroed.infer(bounded, [0], [-1.0]).warnings[0]
