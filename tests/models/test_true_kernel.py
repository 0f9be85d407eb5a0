"""A user's kernel: the certificate is about the kernel, and not about its interpolant."""

import itertools

import numpy as np
import pytest

import paroed
from paroed import Chebyshev, Goal, Grid, InputError, Kernel, Matrix, Points, Problem
from paroed.arrays import square_distances
from paroed.engine.evaluation import evaluator
from paroed.formulation import choice
from paroed.models import interpolate, kernel_matrix
from paroed.parallel import Team


@pytest.fixture
def comm():
    return None


@pytest.fixture
def too_large(monkeypatch):
    """Treat every kernel as too large to keep or to check in full."""
    for name in ("MAX_CHECKED", "MAX_KEPT_FOR_CHECK", "SAMPLED_ENTRIES"):
        monkeypatch.setattr(kernel_matrix, name, 0)
    monkeypatch.setattr(interpolate, "MAX_KEPT_FOR_CHECK", 0)


def square(cells):
    return Grid([[0, 1], [0, 1]], [cells, cells])


def smooth(x, y):
    return np.exp(-square_distances(x, y) / 0.5)


def bump(points, grid, cell):
    return np.exp(-square_distances(points, grid.at(np.array([cell]))) / 0.008**2)


def rows_of(model):
    x, y = (side.at(np.arange(side.count)) for side in (model.sites, model.field))
    return model.function(x, y) / len(y)


def test_a_spike_between_the_samples_is_seen(comm):
    grid = square(40)
    model = Kernel(
        lambda x, y: smooth(x, y) + 500 * bump(x, grid, 820) * bump(y, grid, 300).T, grid, grid
    )
    problem = Problem(model, 1, criterion="D", noise=1e-6)
    result = paroed.solve(problem, comm)
    assert result.selected.tolist() == [820] and result.design.proven_optimal
    assert result.design.gain == pytest.approx(11.496003, abs=1e-6)
    assert paroed.evaluate(problem, [820], comm).gain == pytest.approx(11.496003, abs=1e-6)


@pytest.mark.parametrize("site", [0, 12_345, 31_416])
def test_one_strong_site_of_40000_is_seen_and_the_sample_is_told(site, comm, too_large):
    sites = Grid([[0, 1], [0, 1]], [200, 200])
    place = sites.at(np.array([site]))

    def kernel(x, y):
        return np.exp(x @ y.T / 9) * np.where(square_distances(x, place) < 1e-12, 10, 1)

    result = paroed.solve(Problem(Kernel(kernel, sites, square(15)), 1, criterion="D"), comm)
    assert result.selected.tolist() == [site]
    assert "checked on a sample" in str(result)


def test_a_strong_point_of_the_field_is_seen_by_a_sample(comm, too_large):
    field = square(100)
    model = Kernel(
        lambda x, y: smooth(x, y) * (1 + 100 * (bump(y, field, 4321).T > 0.9)), square(11), field
    )
    result = paroed.solve(Problem(model, 1, criterion="D", noise=1e-4), comm)
    best = np.log1p(np.square(rows_of(model)).sum(axis=1) / 1e-4).max()
    assert result.design.gain == pytest.approx(best, rel=1e-9)


@pytest.mark.parametrize("criterion", ["A", "D"])
def test_a_smooth_kernel_keeps_its_proof_with_no_caveat(criterion, comm):
    problem = Problem(Kernel(smooth, square(30), square(30)), 1, criterion=criterion, noise=1e-5)
    result = paroed.solve(problem, comm)
    assert result.design.proven_optimal and result.approximation.caveat is None
    assert result.approximation.nodes


@pytest.mark.parametrize(
    "parts",
    [
        {},
        {"criterion": "D"},
        {"criterion": "D", "goal": Goal(box=[[0, 0.2]])},
        {"criterion": "E", "goal": Goal(np.eye(12)[:2])},
        {"goal": Goal(weights=np.arange(12.0))},
        {"goal": Goal(mass=np.eye(12) + 1)},
        {"existing": [4]},
        {"noise": np.linspace(1e-3, 1e-2, 9)},
    ],
    ids=range(8),
)
@pytest.mark.parametrize("nodes", [3, 7])
def test_the_bound_of_a_coarse_interpolant_holds_for_the_kernel(parts, nodes, comm):
    sites, field = Grid([[0, 1]], [9]), Grid([[0, 1]], [12])
    model = Kernel(lambda x, y: np.cos(7 * x * y.T + x), sites, field, {}, Chebyshev(nodes=nodes))
    parts = {"noise": 1e-2} | parts
    true = evaluator(Problem(Matrix(rows_of(model), field=field), 2, **parts))
    result = paroed.solve(Problem(model, 2, **parts), comm)
    best = max(true(list(pair)).gain for pair in itertools.combinations(range(9), 2))
    assert result.design.gain == pytest.approx(true(result.selected).gain, rel=1e-9)
    assert result.design.objective == pytest.approx(true(result.selected).objective, rel=1e-9)
    assert result.design.gain_bound >= best and not result.design.proven_optimal


@pytest.mark.parametrize("high_rank", [50, 1000], ids=["covariances", "rows"])
def test_a_rough_kernel_is_evaluated_once(high_rank, monkeypatch, comm):
    monkeypatch.setattr(choice, "HIGH_RANK", high_rank)
    counts = []

    def rough(x, y):
        counts.append(len(x) * len(y))
        return np.exp(-np.sqrt(square_distances(x, y)) / 0.1)

    paroed.solve(Problem(Kernel(rough, square(14), square(120)), 1), comm)
    assert Team.of(comm).sum(sum(counts)) < 1.3 * 14**2 * 120**2


def test_a_complex_kernel_is_its_complex_rows(comm):
    model = Kernel(lambda x, y: np.exp(5j * x * y.T), Grid([[0, 1]], [40]), Grid([[0, 1]], [50]))
    ours, theirs = (
        paroed.solve(Problem(one, 2, noise=1e-3), comm) for one in (model, Matrix(rows_of(model)))
    )
    assert ours.design.gain == pytest.approx(theirs.design.gain, rel=1e-8)
    readings = paroed.simulate(ours.problem, [7], np.ones(50), comm)
    total = rows_of(model)[7].sum()
    assert readings[0] == pytest.approx([total.real, total.imag])


def test_volumes_are_the_kernels_weights(comm):
    centres = Grid([[0, 1]] * 3, [10, 10, 4]).at(np.arange(400))

    def problem(**volumes):
        field = Points(centres, **volumes)
        return Problem(Kernel(lambda x, y: np.ones((len(x), len(y))), centres[:5], field), 1)

    given = problem(volumes=np.full(400, 1 / 400))
    assert paroed.simulate(given, [0], np.ones(400), comm) == pytest.approx(1)
    assert not paroed.solve(given, comm).warnings
    (warning,) = paroed.solve(problem(), comm).warnings
    assert f"{0.6075 / 400:.4g}" in warning and "field.volumes" in warning
    with pytest.raises(InputError, match="volumes is -1"):
        paroed.solve(problem(volumes=-np.ones(400)), comm)


@pytest.mark.parametrize("count", [8, 900])
def test_uneven_volumes_pass_through_the_interpolant(count, comm):
    random = np.random.default_rng(0)
    y, volumes, truth = random.random((3, count))
    sites = Grid([[0, 1]], [500])
    problem = Problem(Kernel(smooth, sites, Points(y, volumes=volumes)), 1)
    expected = smooth(sites.at(np.array([3, 400])), y[:, None]) @ (volumes * truth)
    assert paroed.simulate(problem, [3, 400], truth, comm)[:, 0] == pytest.approx(expected)
