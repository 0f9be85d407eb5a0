"""Required sites as part of the prior, and the two bounds that cost nothing, by dense algebra."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from support.kriging import Reference
from support.tuning import tuned

import paroed
from paroed.formulation import choice
from paroed.formulation.covariances import conditioning
from paroed.formulation.covariances.build import covariance_of
from paroed.formulation.covariances.objective import Objective
from paroed.parallel import Team

PLACES = np.random.default_rng(0).random((14, 2))
PRIOR = paroed.PriorKernel("matern32", 0.4)
HELD, OTHERS = np.array([1, 4, 5, 9]), np.array([0, 2, 3, 6, 7, 8, 10, 11, 12, 13])
ROWS = np.random.default_rng(1).standard_normal((28, 9))
PROBLEMS = [
    paroed.Problem(paroed.Kriging(PLACES), 6, noise=0.05, prior=PRIOR),
    paroed.Problem(
        paroed.Kriging(PLACES), 6, noise=paroed.NoiseKernel("matern12", 0.3, 0.1, 0.5), prior=PRIOR
    ),
    paroed.Problem(paroed.Matrix(ROWS, rows_per_site=2), 6, goal=paroed.Goal(ROWS[:3])),
]


def conditioned(problem):
    whole = Objective.of(covariance_of(problem, Team()))
    return conditioning.condition_objective(whole, 14, HELD, OTHERS)


@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize("criterion", ["A", "D"])
@pytest.mark.parametrize("problem", PROBLEMS)
def test_the_conditional_matrices_give_the_gain_of_further_sites(problem, criterion, stored):
    problem = replace(problem, criterion=criterion)
    objective, sites, left = (
        conditioned(problem),
        np.array([7, 0, 12]),
        Reference(problem).objective,
    )
    (own,) = objective.covariances
    if stored:
        own.readings.diagonal()
    readings, judged = own.readings.block(sites), None if own.plain else own.judged.block(sites)
    gain = objective.algebra.condition(readings, judged, len(readings))[0]
    assert gain == pytest.approx(left(HELD) - left([*HELD, *sites]), rel=1e-9)
    assert objective.loss(np.array([gain])) == pytest.approx(objective.assess(sites).loss, rel=1e-9)
    columns = own.readings.columns(sites).reshape(len(readings), 14, -1)
    np.testing.assert_allclose(columns[:, sites].reshape(readings.shape), readings, atol=1e-10)


@pytest.fixture
def from_modes(monkeypatch):
    """Send small problems down the path of large ones."""
    monkeypatch.setattr(choice, "FEW_SITES", 0)
    monkeypatch.setattr(choice, "HIGH_RANK", 0)
    monkeypatch.setattr(*tuned(pool_readings=1))


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("problem", PROBLEMS[:2])
def test_the_bound_holds_and_knows_the_required_sites(problem, dense, from_modes, monkeypatch):
    if dense:
        monkeypatch.setattr(conditioning, "MAX_EXTRA_MODES", 0)
        monkeypatch.setattr(conditioning, "LOW_RANK", 0)
    problem = replace(problem, required=HELD, solver=paroed.Solver(max_nodes=0))
    left, design = Reference(problem).objective, paroed.solve(problem).design
    best = min(left([*HELD, *pair]) for pair in itertools.combinations(OTHERS, 2))

    assert design.bound <= best <= design.objective * (1 + 1e-9)
    assert design.bound >= left(range(14)) * (1 - 1e-8)


def test_two_more_readings_gain_at_most_two_eigenvalues_of_what_is_left(from_modes):
    grid = paroed.Grid([[0, 1]] * 2, [12, 12])
    held = np.random.default_rng(0).permutation(144)[:40]
    problem = paroed.Problem(paroed.Kriging(grid), 42, noise=0.01, prior=PRIOR, required=held)
    points = grid.at(np.arange(144)) * 3**0.5 / 0.4
    distances = np.linalg.norm(points[:, None] - points, axis=2)
    prior = (1 + distances) * np.exp(-distances)
    seen = prior[np.ix_(held, held)] + 0.01 * np.eye(40)
    spectrum = np.linalg.eigvalsh(prior - prior[:, held] @ np.linalg.solve(seen, prior[held]))
    design = paroed.solve(replace(problem, solver=paroed.Solver(max_nodes=0))).design
    assert spectrum[:-2].sum() * (1 - 1e-6) <= design.bound <= design.objective


def test_no_layout_gains_more_than_all_sites(from_modes):
    rows = np.random.default_rng(0).standard_normal((60, 200))
    model = paroed.Matrix(rows, rows_per_site=6)
    problem = paroed.Problem(model, 4, forbidden=[0, 1, 2], solver=paroed.Solver(max_nodes=0))
    everything = paroed.evaluate(problem, range(3, 10)).gain
    design = paroed.solve(problem).design
    assert design.gain <= design.gain_bound <= everything * (1 + 1e-8)
