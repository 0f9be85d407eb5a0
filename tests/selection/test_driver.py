"""Whole solves: known answers, and every claim against enumeration."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse
from support.kriging import Reference, kernel_matrix
from support.random_searches import checked
from support.tuning import tuned

import paroed
from paroed.formulation import choice
from paroed.parallel import memory

OZONE = Path(__file__).parents[3] / "shared" / "data" / "ozone.toml"
needs_ozone = pytest.mark.skipif(not OZONE.exists(), reason="needs ../shared/data/ozone.toml")
LINE, MATERN = paroed.Grid([[0, 1]], [12]), paroed.PriorKernel("matern32", 0.3)


def field(side, sensors, **settings):
    model = paroed.Kriging(paroed.Grid([[0, 1], [0, 1]], [side, side]))
    prior = paroed.PriorKernel("matern32", 0.2)
    return paroed.Problem(model, sensors, noise=0.01, prior=prior, **settings)


def proven(problem):
    result = paroed.solve(replace(problem, solver=paroed.Solver(validation=False)))
    assert (result.status, result.design.proven_optimal) == ("optimal", True)
    assert result.design.bound == result.design.objective
    return result


@needs_ozone
def test_five_ozone_stations_are_proven():
    result = proven(paroed.load_problem(OZONE, ["design.budget=5"]))
    assert result.selected.tolist() == [6, 67, 88, 133, 138]
    assert result.design.objective == pytest.approx(4809.311057, abs=1e-6)
    assert result.lower_bound < 0.5 * result.design.objective  # still the relaxation's


@needs_ozone
@pytest.mark.parametrize(("budget", "gain"), [(5, 17.806435), (10, 31.917186), (20, 53.704452)])
def test_ozone_is_proven_for_d(budget, gain):
    result = proven(paroed.load_problem(OZONE, [f"design.budget={budget}", "design.criterion=D"]))
    assert result.design.gain == pytest.approx(gain, abs=1e-6)
    assert budget > 5 or result.selected.tolist() == [2, 67, 91, 102, 148]


def test_the_digits_are_proven_for_five_and_bounded_for_twenty():
    from sklearn.datasets import load_digits

    problem = paroed.Problem(paroed.Snapshots(load_digits().data), 5)
    assert proven(problem).design.objective == pytest.approx(719.769352, abs=1e-6)
    assert proven(replace(problem, criterion="D")).design.gain == pytest.approx(18.253564, abs=1e-6)
    design = paroed.solve(replace(problem, budget=20, solver=paroed.Solver(max_nodes=0))).design
    assert 0.72 < design.bound / design.objective < 1


@pytest.mark.parametrize("relaxed", [True, False])
@pytest.mark.parametrize(
    ("trend", "sites", "objective"),
    [
        (None, [1, 5, 9], 1.70735431),
        ("constant", [1, 5, 10], 1.74128972),
        ("linear", [1, 5, 10], 1.84097189),
    ],
)
def test_kriging_on_a_line(trend, sites, objective, relaxed, monkeypatch):
    monkeypatch.setattr(choice, "FEW_SITES", 12 * relaxed)
    result = proven(paroed.Problem(paroed.Kriging(LINE, trend=trend), 3, noise=0.01, prior=MATERN))
    assert result.selected.tolist() == sites
    assert result.design.objective == pytest.approx(objective, abs=1e-8)
    assert (result.relaxed is not None) == relaxed
    assert relaxed or result.weights.tolist() == np.isin(range(12), sites).tolist()


def test_one_field_in_four_forms():
    matrix = kernel_matrix(MATERN, LINE, LINE)
    for model, prior in [
        (paroed.Matrix(np.eye(12), field=LINE), MATERN),
        (paroed.Kriging(), paroed.Covariance(matrix)),
        (paroed.Kriging(), paroed.Precision(sparse.csr_array(np.linalg.inv(matrix)))),
    ]:
        result = proven(paroed.Problem(model, 3, noise=0.01, prior=prior))
        assert result.selected.tolist() == [1, 5, 9]
        assert result.design.objective == pytest.approx(1.70735431, abs=1e-8)


@pytest.mark.parametrize("cheap", [0, 150])
@pytest.mark.parametrize("budget", [2, 4])
@pytest.mark.parametrize("criterion", "AD")
def test_two_precise_sites_at_one_point(criterion, budget, cheap, monkeypatch):
    monkeypatch.setattr(choice, "FEW_SITES", cheap)
    model = paroed.Kriging(np.array([0.1, 0.1, 0.5, 0.9]))
    problem = paroed.Problem(model, budget, criterion=criterion, noise=1e-12, prior=MATERN)
    result = paroed.solve(problem)
    assert np.isfinite([result.design.gain, result.design.gain_bound]).all()
    assert budget == 4 or not {0, 1} <= set(result.selected)


def test_correlated_noise_spreads_the_sensors():
    x = np.linspace(-1, 1, 21)
    problem = paroed.Problem(paroed.Matrix(np.vander(x, 3), sites=x), 5, noise=0.1)
    plain = proven(problem)
    assert plain.selected.tolist() == [0, 9, 10, 11, 20]
    assert plain.design.gain == pytest.approx(2.84424004, abs=1e-8)
    problem = replace(problem, noise=paroed.NoiseKernel("matern12", 0.5, 0.1, nugget=0.1))
    result = proven(problem)
    assert (result.selected.tolist(), result.relaxed) == ([0, 6, 10, 14, 20], None)
    assert result.design.gain == pytest.approx(2.81056993, abs=1e-8)
    assert paroed.evaluate(problem, plain.selected).gain == pytest.approx(2.79009156, abs=1e-8)


@pytest.mark.parametrize("as_matrix", [False, True])
def test_a_stopped_solve_has_the_greedy_layout_and_a_bound(as_matrix):
    problem = field(13, 6, solver=paroed.Solver(time_limit=0))
    reference, greedy = Reference(problem), []
    for _ in range(6):
        rest = sorted(set(range(169)) - set(greedy))
        greedy.append(min(rest, key=lambda site: round(reference.objective([*greedy, site]), 8)))
    if as_matrix:
        problem = replace(problem, model=paroed.Matrix(np.eye(169), field=problem.model.sites))
    result = paroed.solve(problem)
    assert result.status == "interrupted"
    assert result.design.objective <= reference.objective(greedy) + 1e-9
    assert 0 < result.design.bound < paroed.solve(field(13, 6)).design.objective


def test_the_field_of_400_cells_beats_exchange_and_has_a_bound_that_tells():
    result = paroed.solve(field(20, 20, solver=paroed.Solver(max_nodes=0)))
    assert (result.status, result.relaxed) == ("bounded", None)
    assert result.design.objective < 86.695
    assert 0.68 < result.design.bound / result.design.objective < 1
    assert result.lower_bound == result.design.bound
    assert result.design.gain_bound == pytest.approx(400 - result.design.bound)


def test_a_rank_of_6000_has_an_answer():
    strengths = np.random.default_rng(0).permutation(np.linspace(0.5, 3, 6000))
    result = paroed.solve(paroed.Problem(paroed.Matrix(sparse.diags_array(strengths)), 10))
    assert result.selected.tolist() == sorted(np.argsort(strengths)[-10:])
    best = np.sort(strengths)[-10:] ** 2
    assert result.design.gain == pytest.approx((best / (1 + best)).sum())
    assert result.design.gain <= result.design.gain_bound < np.inf


def test_a_search_past_the_memory_is_refused_before_it_starts(monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: 5e7)
    with pytest.raises(paroed.InputError, match=r"the search for 900 sensors needs .* of memory"):
        paroed.solve(field(100, 900))


def test_among_many_scattered_sites_the_search_works_in_pools(monkeypatch):
    places = np.random.default_rng(0).random((900, 2))
    problem = replace(field(2, 6), model=paroed.Kriging(places), solver=paroed.Solver(max_nodes=0))
    whole = paroed.solve(problem)
    monkeypatch.setattr(*tuned(all_sites=0, pool_readings=400, least_pool=300))
    pooled = paroed.solve(problem)
    assert pooled.design.objective == pytest.approx(Reference(problem).objective(pooled.selected))
    assert pooled.design.objective < 1.01 * whole.design.objective


@pytest.mark.parametrize("first", [0, 30])
def test_every_model_and_constraint_is_proven_rightly(first):
    for seed in range(first, first + 30):
        result = checked(seed)
        assert result is None or result.design.proven_optimal
