"""Small problems whose answers are known."""

import itertools
import math

import numpy as np
import pytest
from support.dense import Dense

import paroed
from paroed import Goal, Matrix, Problem, Solver, solve


def classical(rows, criterion):
    return solve(Problem(Matrix(rows), 1, criterion=criterion, prior=math.inf, rounding="none"))


def low_rank(sites, rank, unknowns=4):
    rng = np.random.default_rng(0)
    return rng.standard_normal((sites, rank)) @ rng.standard_normal((rank, unknowns))


def test_a_strong_row_is_not_taken_twice():
    result = solve(Problem(Matrix([[10, 0], [9, 0], [0, 1]]), 2))
    assert result.selected.tolist() == [0, 2]
    assert result.design.objective == pytest.approx(1 / 101 + 1 / 2, rel=1e-12)


@pytest.mark.parametrize("rounding", ["exchange", "sum-up"])
def test_the_identity_ties(rounding):
    result = solve(Problem(Matrix(np.eye(2)), 1, rounding=rounding))
    assert result.weights == pytest.approx([0.5, 0.5])
    assert result.relaxed.objective == pytest.approx(4 / 3)
    assert result.selected.tolist() == [0]
    assert result.design.objective == pytest.approx(1.5)


def test_one_row():
    assert solve(Problem(Matrix([[2.0]]), 1)).design.objective == pytest.approx(0.2)


@pytest.mark.parametrize("criterion", "ADE")
@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_units_do_not_matter(criterion, scale):
    rows = low_rank(25, 4)
    plain = solve(Problem(Matrix(rows), 6, criterion=criterion))
    scaled = solve(Problem(Matrix(rows * scale), 6, criterion=criterion, noise=scale**2))
    assert scaled.selected.tolist() == plain.selected.tolist()
    assert scaled.design.gain == pytest.approx(plain.design.gain, rel=1e-12)
    assert scaled.relaxed.gain == pytest.approx(plain.relaxed.gain, rel=1e-6)


def test_near_ties_go_to_the_lowest_sites():
    grid = paroed.Grid([[0, 1], [0, 1]], [4, 4])
    problem = Problem(paroed.Kernel("gravity", grid, grid), 3, noise=0.01)
    dense, layouts = Dense(problem), list(itertools.combinations(range(16), 3))
    values = np.array([dense.objective(dense.layout(sites)) for sites in layouts])
    tied = np.flatnonzero(values < values.min() + 1e-11)
    assert len(tied) > 1
    assert tuple(solve(problem).selected) == layouts[tied[0]]


def test_sensors_beyond_the_rank_still_count():
    problem = Problem(Matrix(low_rank(10, 2)), 5)
    design = solve(problem).design
    assert design.sensors == 5
    assert design.objective == pytest.approx(Dense(problem).optimum(), rel=1e-12)


@pytest.mark.parametrize("method", ["newton", "sqp"])
@pytest.mark.parametrize("criterion", "AD")
@pytest.mark.parametrize("budget", [0, 3, 6])
@pytest.mark.parametrize(
    "rows",
    [np.ones((6, 3)), np.zeros((6, 3)), np.eye(6, 2), np.tile(np.eye(2), (3, 1))],
    ids=["repeated", "all zero", "some zero", "pairs"],
)
def test_degenerate_problems_have_answers(rows, budget, criterion, method):
    solver = Solver(method, min_decrease=0)
    problem = Problem(Matrix(rows), budget, criterion=criterion, solver=solver)
    result = solve(problem)
    assert result.status == "optimal"
    assert result.design.sensors == budget
    assert result.design.objective == pytest.approx(Dense(problem).optimum(), abs=1e-12)
    summary = result.summary()
    assert None not in [*summary["relaxed"].values(), *summary["design"].values()]
    assert np.isfinite(result.weights).all()


def test_a_budget_of_nothing_is_optimal_under_e():
    result = solve(Problem(Matrix(low_rank(6, 4)), 0, criterion="E"))
    assert (result.status, result.design.gap, result.design.sensors) == ("optimal", 0, 0)
    assert result.design.objective == pytest.approx(1)


def test_the_budget_counts_sites_not_rows():
    result = solve(Problem(Matrix(np.diag([1.0, 1, 3, 3, 2, 2]), rows_per_site=2), 1))
    assert result.selected.tolist() == [1]
    assert result.design.objective == pytest.approx(4 + 2 / 10)


def test_forbidden_sites_leave_one_layout():
    result = solve(Problem(Matrix(low_rank(6, 2)), 4, forbidden=[0, 1]))
    assert result.selected.tolist() == [2, 3, 4, 5]


@pytest.mark.parametrize(
    ("criterion", "weights", "objective"),
    [("D", [1 / 3] * 3, math.log(27 / 4)), ("A", [0.25, 0.5, 0.25], 8), ("E", [0.2, 0.6, 0.2], 5)],
)
def test_quadratic_regression(criterion, weights, objective):
    result = classical(np.vander(np.linspace(-1, 1, 201), 3), criterion)
    assert result.status == "optimal"
    assert result.weights[[0, 100, 200]] == pytest.approx(weights, abs=1e-3)
    assert result.relaxed.objective == pytest.approx(objective, rel=2e-6)
    assert result.lower_bound <= objective * (1 + 1e-12)
    assert (result.relaxed.gain, result.prior_objective, result.design) == (None, None, None)


@pytest.mark.parametrize(("criterion", "objective"), [("A", 4), ("E", 2)])
def test_the_identity_without_a_prior(criterion, objective):
    result = classical(np.eye(2), criterion)
    assert result.status == "optimal"
    assert result.weights == pytest.approx([0.5, 0.5], abs=1e-6)
    assert result.relaxed.objective == pytest.approx(objective, rel=1e-6)


def test_the_full_quadratic_on_a_square():
    x, y = np.indices((21, 21)).reshape(2, -1) / 10 - 1
    result = classical(np.column_stack([x**0, x, y, x * y, x * x, y * y]), "D")
    corner, edge, centre = 0.145791, 0.080161, 0.096193
    expected = [[corner, edge, corner], [edge, centre, edge], [corner, edge, corner]]
    assert result.weights.reshape(21, 21)[::10, ::10] == pytest.approx(np.array(expected), abs=1e-5)
    assert result.relaxed.objective == pytest.approx(4.4717764, abs=6e-6)


def test_a_single_goal_is_c_optimality():
    # Elfving's theorem: the slope of a line is best measured at the two ends.
    rows = np.vander(np.linspace(-1, 1, 21), 2)
    problem = Problem(Matrix(rows), 1, prior=math.inf, goal=Goal([1, 0]), rounding="none")
    result = solve(problem)
    assert result.weights[[0, -1]] == pytest.approx([0.5, 0.5], abs=1e-3)
    assert result.relaxed.objective == pytest.approx(1, rel=2e-6)


def test_half_of_a_pair_of_modes_is_warned_of():
    result = solve(Problem(Matrix(np.diag([2.0, 1, 1])), 1, goal=Goal(modes=2)))
    assert "modes 2 and 3 are equally well observed" in result.warnings[0]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"budget": 1, "prior": math.inf}, "too few for 2 unknowns"),
        ({"required": [0, 1], "min_spacing": 1.5}, "sites 0 and 1, which are 1 apart"),
        (
            {"regions": [paroed.Region(sites=[0, 1], min=2)], "min_spacing": 1.5},
            r"regions\[0\].min = 2; design.min_spacing = 1.5",
        ),
        (
            {"regions": [paroed.Region(sites=[0, 1], min=2), paroed.Region(sites=[2], min=1)]},
            r"the budget of 2; design.regions\[0\].min = 2; design.regions\[1\].min = 1",
        ),
    ],
)
def test_conflicts_are_named(settings, message):
    model = Matrix(low_rank(4, 2, 2), sites=np.arange(4.0))
    with pytest.raises(paroed.InputError, match=message):
        solve(Problem(model, **{"budget": 2, **settings}))


def test_spacing_that_leaves_no_room_is_warned_of():
    result = solve(Problem(Matrix(np.eye(4), sites=np.arange(4.0)), 3, min_spacing=2))
    assert result.design.sensors == 2
    assert "2 sensors of the 3 allowed" in result.warnings[0]


def test_evaluate_ignores_the_constraints_and_refuses_repeats():
    problem = Problem(Matrix(low_rank(9, 3)), 1, forbidden=[4])
    dense = Dense(problem)
    assert paroed.evaluate(problem, [7, 4]).objective == pytest.approx(
        dense.objective(dense.layout([4, 7])), rel=1e-12
    )
    with pytest.raises(paroed.InputError, match="site 4 twice"):
        paroed.evaluate(problem, [4, 4])
