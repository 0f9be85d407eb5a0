"""Operators from Python: answers against dense algebra, the solves that they take, and refusals."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse, stats
from scipy.sparse.linalg import LinearOperator
from support import plume
from support.random_operators import CoarseOperators, Dense

import paroed
from paroed.errors import Stopped
from paroed.formulation.simulators import compression, field

LAYOUT = [3, 4, 24, 38, 88, 94, 125, 126]
QUICK = paroed.Solver(max_nodes=0)


@pytest.fixture
def dense():
    return Dense.draw(0, sites=60, depth=5, unknowns=150, decay=0.6)


def test_the_plume_is_solved_once_for_its_true_model():
    truth = plume.Plume()
    model = plume.build(forward=truth.forward, adjoint=truth.adjoint)
    problem = paroed.Problem(model, plume.BUDGET, noise=plume.NOISE)
    result = paroed.solve(problem)
    design = result.design
    assert result.selected.tolist() == LAYOUT
    assert result.prior_objective == pytest.approx(0.02843989132, rel=1e-9)
    assert design.objective == pytest.approx(0.003843164449, rel=1e-9)
    assert 0.995 <= design.gain / design.gain_bound < 1
    assert not design.proven_optimal
    assert result.errors.rms == pytest.approx((design.objective / truth.M.sum()) ** 0.5, rel=1e-9)
    assert result.errors.largest is None
    assert result.approximation.solves == truth.forwards + truth.adjoints <= 200

    result.infer(np.zeros((8, 7)))
    assert paroed.evaluate(problem, LAYOUT).gain == pytest.approx(design.gain, rel=1e-12)
    assert truth.forwards + truth.adjoints == result.approximation.solves

    roof = paroed.solve(replace(problem, goal=paroed.Goal(truth.roof())))
    assert roof.prior_objective == pytest.approx(0.02250072754, rel=1e-9)
    assert roof.design.objective <= 0.0007255793
    assert roof.approximation.solves == 7 * len(set(roof.selected) - set(LAYOUT))


def test_evaluate_and_simulate_take_only_their_own_solves():
    truth = plume.Plume()
    problem = paroed.Problem(
        plume.build(forward=truth.forward, adjoint=truth.adjoint), 8, noise=0.01
    )
    start = np.sin(3 * truth.nodes[:, 0])
    readings = paroed.simulate(problem, LAYOUT, start)
    assert (truth.forwards, truth.adjoints) == (1, 0)
    assert paroed.evaluate(problem, LAYOUT).objective == pytest.approx(0.003843164449, rel=1e-9)
    assert (truth.forwards, truth.adjoints) == (2, 56)  # one forward solve is the dot test's
    np.testing.assert_array_equal(readings, truth.forward(start).reshape(-1, 7)[LAYOUT])


@pytest.mark.parametrize("seed", range(21))
def test_a_coarse_compression_never_bounds_below_the_optimum(seed):
    operators = CoarseOperators()
    problem = operators.draw(seed)
    assert operators.faults(problem, paroed.solve(problem)) == []


@pytest.mark.parametrize("count", [2, 10, 50])
def test_the_margin_covers_a_matrix_of_rank_one(count):
    chance = stats.chi2.cdf(count / compression.margin(count), count)
    assert compression.FAILURE / 30 < chance < compression.FAILURE


def test_a_low_rank_and_few_readings_take_few_solves_and_are_proven():
    for truth, most in [
        (Dense.draw(1, 300, 1, 200, 0.9, rank=5), 26),
        (Dense.draw(1, 100, 1, 200, 0.99), 101),  # a row each, and the dot test
    ]:
        problem = paroed.Problem(truth.operator(), 2, noise=0.01)
        result = paroed.solve(problem)
        assert result.approximation.solves == truth.solves <= most
        assert result.design.proven_optimal
        assert result.design.gain == pytest.approx(truth.gain(problem, result.selected), rel=1e-9)


def test_inexact_solves_cost_no_more(dense):
    random = np.random.default_rng(0)

    def inexact(solve):
        def call(vector):
            exact = solve(vector)
            return exact + 1e-6 * exact.std() * random.standard_normal(len(exact))

        return call

    models = (
        dense.operator(),
        dense.operator(forward=inexact(dense.forward), adjoint=inexact(dense.adjoint)),
    )
    exact, rough = (paroed.solve(paroed.Problem(model, 3, noise=0.01)) for model in models)
    assert rough.selected.tolist() == exact.selected.tolist()
    assert rough.approximation.solves == exact.approximation.solves


def test_another_noise_budget_criterion_or_scale_repeats_no_solve(dense):
    seen = []

    def recording(solve):
        return lambda vector: seen.append(vector / np.linalg.norm(vector)) or solve(vector)

    model = dense.operator(
        forward=recording(dense.forward), adjoint=recording(dense.adjoint), prior=None
    )
    problem = paroed.Problem(model, 3, noise=0.01, prior=paroed.Covariance(dense.C), solver=QUICK)
    first = paroed.solve(problem)
    assert paroed.solve(problem).approximation.solves == 0
    for change in (
        {"budget": 4, "forbidden": [0]},
        {"noise": np.linspace(0.001, 0.01, 60)},
        {"criterion": "D"},
        {"prior": paroed.Covariance(3 * dense.C)},
    ):
        assert paroed.solve(replace(problem, **change)).approximation.solves < 45
    assert first.approximation.solves > 45
    assert len({vector.round(7).tobytes() for vector in seen}) == len(seen)


def test_a_folder_keeps_solves_apart_by_model_and_survives_damage(dense, tmp_path):
    def solve(truth):
        problem = paroed.Problem(truth.operator(cache=tmp_path), 3, noise=0.01, solver=QUICK)
        result = paroed.solve(problem)
        assert result.design.gain == pytest.approx(truth.gain(problem, result.selected), rel=1e-9)
        return result.approximation.solves

    assert solve(dense) > 45
    assert solve(dense) == 1  # it identifies the operator
    next(tmp_path.glob("*probe3*")).write_bytes(b"PK")
    assert solve(dense) == 2
    assert solve(replace(dense, F=dense.F * 1.001)) > 45


def test_a_stop_during_the_build_loses_no_solve(dense, monkeypatch):
    monkeypatch.setattr("paroed.stopping.GRACE_SECONDS", 0)
    monkeypatch.setattr("paroed.stopping.POLL_SECONDS", 0)
    problem, reports = paroed.Problem(dense.operator(), 3, noise=0.01, solver=QUICK), []
    with pytest.raises(Stopped, match="calling the simulator"):
        paroed.solve(problem, stop=lambda: dense.solves >= 15, progress=reports.append)
    assert [one.solves for one in reports if one.solves] == list(range(1, 16))
    rest = paroed.solve(problem).approximation.solves
    assert 15 + rest == paroed.solve(replace(problem, model=dense.operator())).approximation.solves


def test_max_solves_is_kept_and_loosens_the_bound(dense):
    result = paroed.solve(paroed.Problem(dense.operator(max_solves=40), 3, noise=0.01))
    assert result.approximation.solves <= 40
    assert not result.design.proven_optimal
    assert any("model.max_solves" in text for text in result.warnings)


def test_blocks_go_to_matmat(dense):
    widths = []

    def blockwise(matrix):
        return lambda columns: widths.append(columns.shape[1]) or matrix @ columns

    F = LinearOperator(
        dense.F.shape, dense.forward, dense.adjoint, blockwise(dense.F), float, blockwise(dense.F.T)
    )
    for model in (paroed.Matrix(F, 5), dense.operator(forward=F, adjoint=F.rmatvec)):
        widths.clear()
        dense.solves = 0
        result = paroed.solve(paroed.Problem(model, 3, noise=0.01, solver=QUICK))
        assert dense.solves + sum(widths) == result.approximation.solves
        assert dense.solves <= 2


@pytest.mark.parametrize("criterion", "AD")
def test_a_matrix_of_a_linear_operator_is_compressed_against_its_prior(dense, criterion):
    F = LinearOperator(dense.F.shape, dense.forward, dense.adjoint, dtype=float)
    goal = paroed.Goal(mass=sparse.csr_array(dense.M)) if criterion == "A" else None
    parts = {
        "noise": 0.01,
        "prior": paroed.Covariance(dense.C),
        "goal": goal,
        "criterion": criterion,
    }
    result = paroed.solve(paroed.Problem(paroed.Matrix(F, 5), 3, **parts))
    plain = paroed.solve(paroed.Problem(paroed.Matrix(dense.F, 5), 3, **parts))
    assert result.approximation.solves == dense.solves < len(dense.F) / 3
    assert result.selected.tolist() == plain.selected.tolist()
    assert result.design.objective == pytest.approx(plain.design.objective, rel=1e-8)
    assert result.design.gain_bound >= plain.design.gain * (1 - 1e-9)


@pytest.mark.parametrize(("unknowns", "goal"), [(20, None), (90, paroed.Goal(modes=2))])
def test_a_linear_operator_that_is_not_reduced_agrees_with_its_matrix(unknowns, goal):
    truth = Dense.draw(3, unknowns=unknowns, decay=0.5)
    F = LinearOperator(truth.F.shape, truth.forward, truth.adjoint, dtype=float)
    ours, theirs = (
        paroed.solve(paroed.Problem(paroed.Matrix(values, 6), 2, noise=0.01, goal=goal))
        for values in (F, truth.F)
    )
    assert ours.design.objective == pytest.approx(theirs.design.objective, rel=1e-6)
    assert ours.approximation.solves == truth.solves


def test_the_posterior_is_the_dense_one(dense):
    problem, sites = paroed.Problem(dense.operator(), 3, noise=0.01), [7, 2, 30]
    readings = np.random.default_rng(0).standard_normal((3, 5))
    posterior = paroed.infer(problem, sites, readings)
    covariance = dense.posterior(sites, 0.01)
    mean = covariance @ dense.rows(sites).T @ readings.ravel() / 0.01
    np.testing.assert_allclose(posterior.mean, mean, atol=1e-8)
    np.testing.assert_allclose(posterior.variance, covariance.diagonal(), rtol=1e-8)
    values, axes = np.linalg.eigh(covariance)
    white = (posterior.samples(30) - mean) @ axes / np.sqrt(values)
    assert white.var() == pytest.approx(1, abs=0.07)
    assert np.abs(white).max() < 5


def test_a_large_prior_is_summed_by_an_estimate_that_says_so(dense, monkeypatch):
    monkeypatch.setattr(field, "MAX_EXACT", 0)
    problem = paroed.Problem(dense.operator(), 3, noise=0.01, solver=QUICK)
    result = paroed.solve(problem)
    assert result.prior_objective == pytest.approx(np.vdot(dense.M, dense.C), rel=0.01)
    assert result.design.gain == pytest.approx(dense.gain(problem, result.selected), rel=1e-9)
    assert any("estimate" in text for text in result.warnings)
    posterior = result.infer()
    exact = dense.posterior(result.selected, 0.01).diagonal()
    np.testing.assert_allclose(posterior.variance, exact, rtol=0.1)
    assert any("estimated" in text for text in posterior.warnings)


@pytest.mark.parametrize(
    "parts",
    [
        {"prior": np.inf, "criterion": "D", "budget": 5},
        {"prior": paroed.PriorKernel("matern32", 0.3), "goal": paroed.Goal(box=[[0, 0.3]])},
        {"prior": 2.0, "criterion": "D", "costs": np.linspace(1, 2, 12), "min_spacing": 0.2},
        {"prior": np.geomspace(1e-6, 1e3, 20), "criterion": "E"},
        {"noise": paroed.NoiseKernel("exponential", 0.2, 0.01, 0.1)},
        {"noise": paroed.Covariance(0.01 * (np.eye(6) + 1)), "required": [2]},
        {"budget": None, "target": 0.3},
        {"rounding": "none"},
        {"budget": None, "target_error": 0.8},
        {
            "types": [
                paroed.SensorType("poor", noise=1, cost=1),
                paroed.SensorType("good", noise=0.01, cost=2),
            ]
        },
    ],
    ids=lambda parts: "-".join(parts),
)
def test_an_operator_agrees_with_its_matrix(parts):
    truth = Dense.draw(3, unknowns=20, decay=0.8)
    places = {"sites": paroed.Grid([[0, 1]], [12]), "field": paroed.Grid([[0, 1]], [20])}
    models = truth.operator(prior=None, mass=None, **places), paroed.Matrix(truth.F, 6, **places)
    ours, theirs = (
        paroed.solve(paroed.Problem(model, **{"budget": 3, "noise": 0.01} | parts))
        for model in models
    )
    assert ours.selected.tolist() == theirs.selected.tolist()
    found, expected = (one.design or one.relaxed for one in (ours, theirs))
    assert found.objective == pytest.approx(expected.objective, rel=1e-6)


def test_types_of_sensor_are_judged_with_their_own_noise(dense):
    types = [
        paroed.SensorType("poor", noise=0.1, cost=1),
        paroed.SensorType("good", noise=1e-3, cost=2),
    ]
    problem = paroed.Problem(dense.operator(), 3, types=types, solver=QUICK)
    result, noise = paroed.solve(problem), np.ones(60)
    noise[result.selected] = [{"poor": 0.1, "good": 1e-3}[name] for name in result.types]
    gain = dense.gain(problem, result.selected, noise)
    assert result.design.gain == pytest.approx(gain, rel=1e-9)
    found = paroed.evaluate(problem, result.selected, types=result.types)
    assert found.gain == pytest.approx(gain, rel=1e-9)


def test_the_least_efficiency_is_the_true_models(dense):
    truths = [dense, Dense.draw(1, sites=60, depth=5, unknowns=150, decay=0.6)]
    scenarios = [paroed.Scenario(truth.operator()) for truth in truths]
    problem = paroed.Problem(
        scenarios[0].model, 2, noise=0.01, scenarios=scenarios, robust="efficiency"
    )
    result = paroed.solve(problem)
    gains = [truth.gain(problem, result.selected) for truth in truths]
    assert [row["gain"] for row in result.scenarios] == pytest.approx(gains, rel=1e-9)
    found = paroed.evaluate(problem, result.selected)
    assert found.gain == pytest.approx(min(gains), rel=1e-9)
    assert found.objective == pytest.approx(result.design.objective, rel=1e-3)


def test_a_result_from_python_is_saved_and_pickled(dense, tmp_path):
    model = dense.operator(sites=paroed.Grid([[0, 1]], [60]))
    result = paroed.solve(paroed.Problem(model, 3, noise=0.01, solver=QUICK))
    result.save(tmp_path)
    for again in (paroed.load_result(tmp_path), pickle.loads(pickle.dumps(result))):
        assert (again.design, again.approximation) == (result.design, result.approximation)


@pytest.mark.parametrize("fault", ["wind", "mass"])
@pytest.mark.parametrize("kind", ["operator", "matrix"])
def test_a_wrong_adjoint_is_refused_with_both_numbers(fault, kind):
    truth = plume.Plume()
    if fault == "wind":
        other = plume.Plume()
        step = other.step
        other.step = type("Same", (), {"solve": lambda _, values, trans: step.solve(values)})()
        adjoint = other.adjoint
    else:
        solve = sparse.linalg.splu(truth.M.tocsc()).solve

        def adjoint(readings):
            return solve(truth.adjoint(readings))

    model = plume.build(adjoint=adjoint)
    if kind == "matrix":
        model = paroed.Matrix(LinearOperator(truth.F.shape, truth.forward, adjoint, dtype=float), 7)
    with pytest.raises(paroed.InputError, match=r"dot test: .* = -?\d.*, but .* = -?\d"):
        paroed.solve(paroed.Problem(model, 8))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"forward": lambda x: np.zeros(3)}, "forward must return 300 numbers"),
        ({"forward": lambda x: np.full(300, np.nan)}, "forward"),
        ({"adjoint": lambda y: 1 / 0}, "adjoint raised ZeroDivisionError"),
        ({"adjoint": None}, "must be a function"),
        ({"prior": np.triu(np.ones((150, 150)))}, "prior is not symmetric"),
        ({"prior": -np.eye(150)}, "negative variance"),
        ({"mass": -np.eye(150)}, "must be positive"),
        ({"mass": np.eye(3)}, "mass has shape"),
        ({"shape": (301, 150)}, "do not divide"),
        ({"tolerance": 5}, "model.tolerance"),
        ({"field": paroed.Grid([[0, 1]], [7])}, "its field has 7"),
    ],
)
def test_bad_input_is_refused(dense, given, message):
    with pytest.raises(paroed.InputError, match=message):
        paroed.solve(paroed.Problem(dense.operator(**given), 3))
