"""Priors and goals by their action, mass matrices and cells' volumes, against dense algebra."""

import itertools
import tracemalloc

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator, splu

import paroed
from paroed import Covariance, Goal, InputError, Kriging, Matrix, Points, Precision, Problem
from paroed.formulation import goal_weights
from paroed.operators import action, explicit


@pytest.fixture
def comm():
    return None


@pytest.fixture
def never_dense(monkeypatch):
    monkeypatch.setattr(explicit, "MAX_DENSIFIED", 0)


def band(size, middle, beside):
    return sparse.diags_array([beside, middle, beside], offsets=[-1, 0, 1], shape=(size, size))


def by_action(matrix):
    """An operator that takes only flat vectors, as most solvers do."""

    def flat(product):
        return lambda vector: product @ vector.reshape(vector.shape[0]) + 0 * vector.sum()

    return LinearOperator(matrix.shape, flat(matrix), flat(matrix.T), dtype=float)


def posterior(rows, prior, sites, noise=0.1):
    seen = rows[list(sites)] @ prior
    return prior - seen.T @ np.linalg.solve(
        seen @ rows[list(sites)].T + noise * np.eye(len(seen)), seen
    )


def check(problem, rows, prior, mass, comm):
    losses = {
        sites: np.vdot(mass, posterior(rows, prior, sites))
        for sites in itertools.combinations(range(len(rows)), 2)
    }
    result, best = paroed.solve(problem, comm), min(losses.values())
    assert result.design.objective == pytest.approx(best, rel=1e-8)
    assert result.design.gain == pytest.approx(np.vdot(mass, prior) - best, rel=1e-8)
    assert result.design.gain_bound >= result.design.gain * (1 - 1e-9)
    assert paroed.evaluate(problem, [0, 5], comm).objective == pytest.approx(losses[0, 5], rel=1e-8)


SIZE = 600
ROWS = np.random.default_rng(0).standard_normal((9, SIZE)) / 10
PRECISION = band(SIZE, 2.2, -1.0).tocsc()
PRIOR = np.linalg.inv(PRECISION.toarray())
WIDTHS = sparse.diags_array(np.linspace(0.2, 2, SIZE))
MASS = (WIDTHS @ band(SIZE, 4.0, 1.0) @ WIDTHS).tocsr()


@pytest.mark.parametrize(
    ("prior", "mass"),
    [
        (Covariance(by_action(PRIOR)), MASS),
        (Precision(by_action(PRECISION)), None),
        (Precision(aslinearoperator(PRECISION)), MASS),
        (Covariance(PRIOR), by_action(MASS)),
        (Covariance(PRIOR), MASS.toarray()),
        (Covariance(PRIOR), MASS),
    ],
)
def test_a_prior_and_a_mass_in_any_form(prior, mass, never_dense, comm):
    goal = None if mass is None else Goal(mass=mass)
    problem = Problem(Matrix(ROWS), 2, noise=0.1, prior=prior, goal=goal)
    check(problem, ROWS, PRIOR, np.eye(SIZE) if mass is None else MASS.toarray(), comm)


@pytest.mark.parametrize("limit", [2000, 2])
def test_a_goal_by_its_action(limit, monkeypatch, comm):
    monkeypatch.setattr(goal_weights, "MAX_GOALS", limit)
    goal = np.random.default_rng(1).standard_normal((3, SIZE))
    problem = Problem(Matrix(ROWS), 2, noise=0.1, goal=Goal(by_action(goal)))
    check(problem, ROWS, np.eye(SIZE), goal.T @ goal, comm)


@pytest.mark.parametrize("count", [12, 160])
def test_kriging_with_a_mass_matrix_and_a_prior_by_its_action(count, never_dense, comm):
    prior, mass = PRIOR[:count, :count], MASS[:count, :count]
    model, given = Kriging(np.arange(count) * 1.0), Covariance(by_action(prior))
    problem = Problem(model, 2, noise=0.1, prior=given, goal=Goal(mass=mass))
    squares, readings = prior @ mass @ prior, prior + 0.1 * np.eye(count)
    pairs = np.array(list(itertools.combinations(range(count), 2)))
    blocks = pairs[:, :, None], pairs[:, None]
    best = np.einsum("ijj->i", np.linalg.solve(readings[blocks], squares[blocks])).max()
    design = paroed.solve(problem, comm).design
    assert design.gain == pytest.approx(best, rel=1e-8)
    assert design.gain_bound >= best * (1 - 1e-9)
    assert design.objective == pytest.approx(np.trace(mass @ prior) - best, rel=1e-8)


@pytest.mark.parametrize("goal", [None, Goal(mass=MASS)])
def test_estimated_variances_are_near_and_leave_the_gain_exact(
    goal, never_dense, monkeypatch, comm
):
    monkeypatch.setattr(action, "MAX_EXACT", 0)
    problem = Problem(Matrix(ROWS), 2, noise=0.1, prior=Covariance(by_action(PRIOR)), goal=goal)
    result = paroed.solve(problem, comm)
    mass = np.eye(SIZE) if goal is None else MASS.toarray()
    after = posterior(ROWS, PRIOR, result.selected)
    assert result.design.gain == pytest.approx(np.vdot(mass, PRIOR - after), rel=1e-8)
    assert result.design.objective == pytest.approx(np.vdot(mass, after), rel=0.03)
    assert any("estimated" in warning for warning in result.warnings)
    found = paroed.infer(problem, result.selected, comm=comm)
    assert found.variance == pytest.approx(np.diag(after)[found.unknown_range], rel=0.4)
    assert any("estimated" in warning for warning in found.warnings)


@pytest.mark.parametrize("inverse", [False, True])
def test_samples_are_the_square_root_times_white_noise(inverse, comm):
    team, size = paroed.parallel.Team.of(comm), 50
    given = PRECISION[:size, :size]
    values, axes = np.linalg.eigh(given.toarray())
    root = axes * values ** (-0.5 if inverse else 0.5) @ axes.T
    drawn = action.ActionCovariance(team, "it", by_action(given), inverse).draw(2, 7)
    white = paroed.arrays.normal_rows(range(size), 2, 7)
    assert team.join(drawn.T) == pytest.approx(root @ white, abs=1e-4)


@pytest.mark.parametrize("form", ["sparse", "action"])
def test_a_prior_on_77255_unknowns_is_never_dense(form, comm):
    size = 77_255
    precision = band(size, 2.01, -1.0).tocsc()
    solve = splu(precision).solve
    rows = np.cos(np.outer(np.arange(1, 7), np.linspace(0, 3, size))) / size**0.5
    operator = LinearOperator((size, size), solve, matmat=solve, dtype=float)
    prior = Precision(precision) if form == "sparse" else Covariance(operator)
    mass = band(size, 4.0, 1.0).tocsr()
    tracemalloc.start()
    result = paroed.solve(Problem(Matrix(rows), 2, prior=prior, goal=Goal(mass=mass)), comm)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    seen = solve(rows[result.selected].T)
    gain = np.linalg.solve(rows[result.selected] @ seen + np.eye(2), seen.T @ (mass @ seen))
    assert result.design.gain == pytest.approx(np.trace(gain), rel=1e-8)
    assert peak < 1000 * 8 * size


@pytest.mark.parametrize(
    ("parts", "words"),
    [
        ({"prior": Covariance(by_action(np.tril(PRIOR)))}, "not symmetric"),
        ({"prior": Covariance(by_action(PRIOR - np.eye(SIZE)))}, "not positive"),
        ({"prior": Precision(by_action(PRIOR - np.eye(SIZE)))}, "not positive"),
        ({"prior": Covariance(by_action(PRIOR * np.nan))}, "finite"),
        ({"prior": Covariance(by_action(PRIOR[:50, :50]))}, "600 unknowns"),
        ({"goal": Goal(mass=MASS), "criterion": "D"}, "goal.mass is for criterion A"),
        ({"goal": Goal(mass=MASS), "criterion": "E"}, "goal.mass is for criterion A"),
        ({"goal": Goal(mass=band(SIZE, 1.0, 1.0))}, "not positive"),
        ({"goal": Goal(mass=np.eye(3))}, "600 unknowns"),
        ({"goal": Goal(LinearOperator((9, SIZE), ROWS.dot))}, "needs `rmatvec`"),
        ({"goal": Goal(LinearOperator((9, SIZE), ROWS.dot, (2 * ROWS.T).dot))}, "transpose"),
    ],
)
def test_refusals(parts, words, never_dense, comm):
    with pytest.raises(InputError, match=words):
        paroed.solve(Problem(Matrix(ROWS), 2, **parts), comm)


def test_results_keep_a_mass_and_volumes_and_tell_of_an_operator(tmp_path):
    field = Points(np.arange(SIZE) * 1.0, volumes=WIDTHS.diagonal())
    for number, goal in enumerate([Goal(mass=MASS), Goal(weights="area")]):
        result = paroed.solve(Problem(Matrix(ROWS, field=field), 2, goal=goal))
        result.save(tmp_path / str(number))
        again = paroed.load_result(tmp_path / str(number)).problem
        assert paroed.evaluate(again, result.selected).gain == pytest.approx(result.design.gain)
    for number, parts in enumerate(
        [{"prior": Covariance(by_action(PRIOR))}, {"goal": Goal(by_action(ROWS))}], 2
    ):
        result = paroed.solve(Problem(Matrix(ROWS), 2, **parts))
        result.save(tmp_path / str(number))
        again = paroed.load_result(tmp_path / str(number))
        assert again.design.gain == result.design.gain
        with pytest.raises(InputError, match="LinearOperator"):
            paroed.solve(again.problem)


def lattice(step, low, high, offset):
    along = np.arange(low + offset * step, high + 1e-9 - offset * step, step)
    return np.array(list(itertools.product(along, along)))


@pytest.mark.parametrize("offset", [0.0, 0.5], ids=["nodes", "centres"])
@pytest.mark.parametrize("fine", [0.3, 0.5, 0.8])
def test_areas_of_a_locally_refined_mesh_need_volumes(offset, fine, comm):
    coarse = lattice(0.1, 0, 1, offset)
    points = np.vstack([coarse[coarse.max(axis=1) > fine + 1e-9], lattice(0.05, 0, fine, offset)])
    rows, volumes = ROWS[:, : len(points)], np.where(points.max(axis=1) > fine + 1e-9, 4.0, 1.0)
    area = Goal(weights="area")
    with pytest.raises(InputError, match=r"field\.volumes"):
        paroed.solve(Problem(Matrix(rows, field=points), 2, goal=area), comm)
    problem = Problem(Matrix(rows, field=Points(points, volumes=volumes)), 2, noise=0.1, goal=area)
    check(problem, rows, np.eye(len(points)), np.diag(volumes / volumes.mean()), comm)


@pytest.mark.parametrize("kind", ["matrix", "kriging"])
@pytest.mark.parametrize("volumes", ['"size"', "[1, 2, 5]", '"volumes.csv"'])
def test_volumes_in_a_problem_file(kind, volumes, tmp_path):
    (tmp_path / "points.csv").write_text("name,x,size\na,0,1\nb,1,2\nc,2.5,5\n")
    (tmp_path / "volumes.csv").write_text("name,volume\nc,5\na,1\nb,2\n")
    np.save(tmp_path / "rows.npy", np.eye(3))
    own = '[prior]\nkernel = "matern32"\nlength = 1e-3\n[sites]'
    own = 'file = "rows.npy"\n[field]' if kind == "matrix" else own
    (tmp_path / "problem.toml").write_text(
        f'[model]\nkind = "{kind}"\n{own}\nfile = "points.csv"\ncolumns = ["x"]\n'
        + "[field]\n" * (kind == "kriging")
        + f'volumes = {volumes}\n[goal]\nweights = "area"\n[design]\nbudget = 1\n'
    )
    result = paroed.solve(paroed.load_problem(tmp_path / "problem.toml"))
    assert result.design.gain == pytest.approx(0.5 * 5 * 3 / 8)
