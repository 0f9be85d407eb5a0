"""Kriging models: their known answers, their kinds of prior and place, and their refusals."""

import math

import numpy as np
import pytest
from scipy import sparse
from support.kriging import Reference, check_covariance, kernel_matrix

import paroed
from paroed import Covariance, Goal, Grid, Kriging, Points, Precision, PriorKernel, Problem
from paroed.formulation.covariances.build import covariance_of
from paroed.operators import explicit
from paroed.parallel import Team

LINE, SQUARE = Grid([[0, 1]], [12]), [[0, 1], [0, 1]]
MATERN = PriorKernel("matern32", 0.3)
MATRIX = kernel_matrix(MATERN, LINE, LINE)


@pytest.mark.parametrize(
    ("model", "prior", "sites", "objective"),
    [
        (Kriging(LINE), MATERN, [1, 5, 9], 1.70735431),
        (Kriging(LINE, trend="constant"), MATERN, [1, 5, 10], 1.74128972),
        (Kriging(LINE, trend="linear"), MATERN, [1, 5, 10], 1.84097189),
        (Kriging(), Covariance(MATRIX), [1, 5, 9], 1.70735431),
        (Kriging(), Precision(np.linalg.inv(MATRIX)), [1, 5, 9], 1.70735431),
        (paroed.Matrix(np.eye(12), field=LINE), MATERN, [1, 5, 9], 1.70735431),
    ],
)
def test_the_field_on_twelve_cells(model, prior, sites, objective):
    problem = Problem(model, 3, prior=prior, noise=0.01)
    assert paroed.evaluate(problem, sites).objective == pytest.approx(objective, abs=1e-8)
    assert Reference(problem).optimum(3)[1] == pytest.approx(objective, abs=1e-8)


def test_correlated_noise_changes_what_a_layout_gains():
    x = np.linspace(-1, 1, 21)
    model = paroed.Matrix(np.vander(x, 3), sites=x)
    problem = Problem(model, 5, noise=paroed.NoiseKernel("matern12", 0.5, 0.1, 0.1))
    gains = [paroed.evaluate(problem, s).gain for s in ([0, 6, 10, 14, 20], [0, 9, 10, 11, 20])]
    assert gains == pytest.approx([2.81056993, 2.79009156], abs=1e-8)


@pytest.mark.parametrize("noise", [1e-12, 1e-30])
@pytest.mark.parametrize("criterion", ["A", "D"])
def test_two_precise_sensors_at_one_point(noise, criterion):
    model = Kriging([[0.2], [0.2], [0.7], [0.9]])
    problem = Problem(model, 3, prior=MATERN, noise=noise, criterion=criterion)
    found = paroed.evaluate(problem, [0, 1, 2])
    assert math.isfinite(found.objective) and math.isfinite(found.gain)
    if criterion == "A":
        assert found.objective == pytest.approx(paroed.evaluate(problem, [0, 2]).objective)
    posterior = paroed.infer(problem, [0, 1, 2], [1.0, 1.0, 2.0])
    assert posterior.mean[:3] == pytest.approx([1, 1, 2])


@pytest.mark.parametrize("criterion", ["A", "D"])
@pytest.mark.parametrize("trend", [None, "linear"])
def test_a_geographic_grid_across_the_date_line(criterion, trend):
    sites = Grid([[170, -170], [40, 70]], [4, 3], geographic=True)
    noise, prior = paroed.NoiseKernel("matern12", 300.0, 0.1, 0.3), PriorKernel("matern32", 900.0)
    problem = Problem(Kriging(sites, trend=trend), 4, prior=prior, noise=noise, criterion=criterion)
    check_covariance(problem, covariance_of(problem, Team()))


def test_a_prior_kernel_of_any_model_takes_lengths_and_the_sphere():
    rows = np.random.default_rng(0).standard_normal((5, 12))
    for field, length in [
        (Grid(SQUARE, [4, 3]), (0.2, 0.7)),
        (Points(rows.T[:, :2]), (0.2, 0.7)),
        (Grid([[0, 40], [30, 80]], [4, 3], geographic=True), 1500.0),
    ]:
        problem = Problem(
            paroed.Matrix(rows, field=field), 2, prior=PriorKernel("matern52", length)
        )
        expected = Reference(problem).objective([1, 3])
        assert paroed.evaluate(problem, [1, 3]).objective == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("kernel", ["matern12", "gaussian"])
def test_a_goal_of_modes(kernel):
    sites = np.random.default_rng(1).random((40, 2))
    for model in (Kriging(sites), Kriging(sites, Grid(SQUARE, [5, 4]))):
        prior = PriorKernel(kernel, 0.4)
        problem = Problem(model, 3, prior=prior, noise=sites[:, 0] + 0.1, goal=Goal(modes=3))
        check_covariance(problem, covariance_of(problem, Team()))


def test_a_semidefinite_covariance_may_have_been_printed():
    root = np.random.default_rng(2).standard_normal((12, 3))
    root[4] = 0
    exact = Problem(Kriging(), 2, prior=Covariance(root @ root.T))
    check_covariance(exact, covariance_of(exact, Team()))
    printed = Problem(Kriging(), 2, prior=Covariance((root @ root.T).astype(np.float32)))
    expected = paroed.evaluate(exact, [0, 7]).objective
    assert paroed.evaluate(printed, [0, 7]).objective == pytest.approx(expected, rel=1e-5)


def laplacian(side, shift=0.2):
    along = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    return (sparse.kronsum(along, along) + shift * sparse.eye_array(side**2)).tocsr()


@pytest.mark.parametrize("form", [Covariance, Precision])
@pytest.mark.parametrize("criterion", ["A", "D"])
def test_sparse_matrices_stay_sparse(form, criterion, monkeypatch):
    monkeypatch.setattr(explicit, "MAX_DENSIFIED", 0)
    matrix = sparse.block_diag([laplacian(15), sparse.eye_array(3), laplacian(4)])
    weights = np.random.default_rng(0).integers(0, 3, matrix.shape[0])
    goal = Goal(weights=weights) if criterion == "A" else None
    model, noise = Kriging(trend="constant"), paroed.SiteCovariance(matrix / 10)
    problem = Problem(model, 3, prior=form(matrix), criterion=criterion, goal=goal, noise=noise)
    check_covariance(problem, covariance_of(problem, Team()))


def skewed():
    matrix = laplacian(40).tolil()
    matrix[3, 4] = 0.5
    return matrix


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (Kriging(), {"prior": Covariance([[1, 2], [2, 1]])}, "not positive definite"),
        (Kriging(), {"prior": Covariance([[1, 0], [0, -1]])}, "row 1"),
        (Kriging(), {"prior": Covariance([[1, 0], [0.5, 1]])}, "not symmetric"),
        (Kriging(), {"prior": Precision([[1, 1], [1, 1]])}, "not positive definite"),
        (Kriging(), {"prior": Precision(laplacian(40, -0.5))}, "not positive definite"),
        (Kriging(), {"prior": Covariance(laplacian(40, -0.5))}, "not positive definite"),
        (Kriging(), {"prior": Precision(skewed())}, r"not symmetric: entry \([34], [34]\)"),
        (Kriging(), {"prior": Precision(laplacian(40) * np.nan)}, "nan at row 0"),
        (Kriging(), {}, "needs the sites' coordinates"),
        (Kriging(LINE), {"prior": 2.0}, "prior.kernel, prior.covariance or prior.precision"),
        (Kriging(LINE), {"prior": Covariance(np.eye(3))}, "3"),
        (Kriging(LINE, [[0.5]]), {"prior": Covariance(np.eye(1))}, "separate field needs"),
        (Kriging(LINE), {"prior": PriorKernel("matern32", (1, 2))}, "2 values.*1 axes"),
        (Kriging(LINE), {"noise": paroed.SiteCovariance(np.ones((12, 12)))}, "not positive def"),
        (Kriging(LINE, trend="linear"), {}, "2 unknown coefficient.*budget is 1"),
        (Kriging([[0, 0], [1, 1], [2, 2]], [[0, 1]], "linear"), {}, "on one line"),
        (
            Kriging(Grid(SQUARE, [2, 4]), trend="linear"),
            {"budget": 3, "forbidden": range(4)},
            "allowed sites cannot",
        ),
        (Kriging(LINE, [[0.5], [0.5]]), {"criterion": "D"}, "determinant is 0"),
        (Kriging(Grid(SQUARE, [10**6, 10**6])), {}, "memory"),
    ],
)
def test_bad_input_is_refused(model, options, message):
    with pytest.raises(paroed.InputError, match=message):
        covariance_of(Problem(model, **{"budget": 1, "prior": MATERN, **options}), Team())


def test_sites_on_a_line_determine_the_trend_along_it():
    along = np.linspace(0, 1, 9)
    straight, slanted = (
        Problem(Kriging(points, trend="linear"), 2, prior=MATERN)
        for points in (along, np.outer(along, [0.6, 0.8]) + 5e5)
    )
    expected = paroed.evaluate(straight, [1, 6]).objective
    assert paroed.evaluate(slanted, [1, 6]).objective == pytest.approx(expected)
    assert paroed.evaluate(slanted, [1]).objective == math.inf
    with pytest.raises(paroed.InputError, match="cannot determine the 2 coefficient"):
        paroed.infer(slanted, [1])


@pytest.mark.parametrize(
    ("sites", "prior", "known"),
    [
        (LINE, MATERN, True),
        ([0.1, 0.1, 0.5, 0.8], MATERN, True),
        (LINE, Covariance(np.vander(np.arange(12.0), 3) @ np.vander(np.arange(12.0), 3).T), True),
        (Grid([[0, 1]], [40]), PriorKernel("gaussian", 0.5), False),
    ],
)
def test_a_solve_and_evaluate_agree_on_the_determinant(sites, prior, known):
    problem = Problem(Kriging(sites), 2, prior=prior, criterion="D", noise=0.1)
    result = paroed.solve(problem)
    found = paroed.evaluate(problem, result.selected)
    expected = Reference(problem).objective(result.selected) if known else math.nan
    assert [found.objective, result.design.objective] == pytest.approx([expected] * 2, nan_ok=True)
    assert found.gain == pytest.approx(result.design.gain)


@pytest.mark.parametrize("cells", [9, 160])
def test_scenarios_are_evaluated_as_they_are_solved(cells):
    scenarios = [paroed.Scenario(prior=PriorKernel("matern32", length)) for length in (0.1, 0.5)]
    model = Kriging(Grid([[0, 1]], [cells]))
    problem = Problem(model, 2, prior=MATERN, scenarios=scenarios, robust="efficiency")
    result = paroed.solve(problem)
    assert paroed.evaluate(problem, result.selected).objective == pytest.approx(
        result.design.objective
    )
