"""Criterion E on covariances, against dense algebra and enumeration."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

import paroed
from paroed.formulation import choice

PLACES = np.random.default_rng(0).random((12, 2))
FIELD = paroed.Problem(
    paroed.Kriging(PLACES), 3, criterion="E", noise=0.02, prior=paroed.PriorKernel("matern12", 0.4)
)


def largest(sites, trend):
    """The largest eigenvalue of the kriging covariance, by the bordered system."""
    prior = np.exp(-np.linalg.norm(PLACES[:, None] - PLACES, axis=2) / 0.4)
    sites, ones = list(sites), np.ones((trend, 12))
    system = np.block(
        [
            [prior[np.ix_(sites, sites)] + 0.02 * np.eye(len(sites)), ones[:, sites].T],
            [ones[:, sites], np.zeros((trend, trend))],
        ]
    )
    right = np.vstack([prior[sites], ones])
    return np.linalg.eigvalsh(prior - right.T @ np.linalg.solve(system, right))[-1]


@pytest.mark.parametrize("required", [[], [5]])
@pytest.mark.parametrize("trend", [0, 1])
def test_the_best_layout_is_found_and_the_bound_holds(trend, required, monkeypatch):
    monkeypatch.setattr(choice, "SPECTRAL_SITES", 0)
    monkeypatch.setattr(choice, "FEW_SITES", 0)
    model = paroed.Kriging(PLACES, trend="constant" if trend else None)
    result = paroed.solve(replace(FIELD, model=model, required=required))
    layouts = [one for one in itertools.combinations(range(12), 3) if set(required) <= set(one)]
    best = min(largest(one, trend) for one in layouts)
    assert result.relaxed is None
    assert result.design.objective == pytest.approx(largest(result.selected, trend), rel=1e-9)
    assert result.design.objective == pytest.approx(best, rel=1e-2)
    assert best / 2 < result.design.bound <= best
