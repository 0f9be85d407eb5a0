"""Each model's factor against the matrix that it stands for."""

import math

import numpy as np
import pytest
from scipy import linalg, sparse
from scipy.interpolate import RegularGridInterpolator
from scipy.sparse.linalg import aslinearoperator, expm_multiply
from support.dense import Dense, coordinates, model_rows
from support.random_problems import bell, kink, spreading

import paroed
from paroed import Chebyshev, Grid, Kernel, Lidar, Points
from paroed.models.base import Accuracy
from paroed.parallel import Team

RNG = np.random.default_rng(0)


def unit(*shape):
    return Grid([[0, 1]] * len(shape), shape)


def built(model):
    return model.low_rank(Team(), Accuracy(1.0, 0.0))


def matrix_of(low_rank):
    rows = low_rank.factor.rows(np.arange(low_rank.factor.count))
    return rows @ low_rank.basis(np.arange(low_rank.unknowns)).T


def error(model, low_rank):
    true = model_rows(model)
    return np.linalg.norm(matrix_of(low_rank) - true) / np.linalg.norm(true)


def surface(x, y):
    return bell(np.pad(x, [(0, 0), (0, 1)]), y, 1.0)


@pytest.mark.parametrize(
    "model",
    [
        Kernel("gravity", unit(300), unit(200)),
        Kernel("gravity", unit(50, 40), unit(30, 31), {"depth": 0.5}),
        Kernel(bell, Points(RNG.random((1500, 2))), Points(RNG.random((700, 2))), {"width": 0.7}),
        Kernel(bell, unit(14, 14, 14), unit(5, 5, 5), {"width": 2.0}),
        Kernel(spreading, unit(40, 40), unit(9, 9)),
        Kernel(surface, unit(30, 30), unit(6, 5, 4)),
    ],
)
def test_chosen_nodes_meet_the_tolerance_and_moments_equal_rows(model):
    low_rank = built(model)
    assert low_rank.nodes is not None
    assert error(model, low_rank) < 1e-6
    assert error(model, low_rank) < 3 * low_rank.error
    factor = low_rank.factor
    rows, weights = factor.rows(np.arange(factor.count)), RNG.random(factor.count)
    root = RNG.standard_normal((factor.rank, 3))
    information = np.einsum("k,kdi,kdj->ij", weights, rows, rows, optimize=True)
    assert factor.information(weights) == pytest.approx(information, abs=1e-12 * information.max())
    assert factor.scores(root) == pytest.approx(np.square(rows @ root).sum(axis=(1, 2)), rel=1e-8)


def test_the_error_falls_geometrically_with_the_nodes():
    models = [
        Kernel("gravity", unit(90), unit(80), {}, Chebyshev(nodes=n)) for n in (8, 16, 24, 32)
    ]
    errors = [error(model, built(model)) for model in models]
    # The kernel's pole at distance 0.25 gives a Bernstein ellipse with ρ = 0.5 + √1.25.
    rates = np.diff(np.log(errors)) / -8
    assert rates == pytest.approx(math.log(0.5 + math.sqrt(1.25)), rel=0.15)


def test_a_rough_kernel_is_compressed_as_it_is_and_never_passes_as_resolved():
    model = Kernel(kink, unit(700), unit(600))
    low_rank = built(model)
    assert low_rank.nodes is None
    assert error(model, low_rank) < 1e-6
    fixed = built(Kernel(kink, unit(700), unit(600), chebyshev=Chebyshev(nodes=12)))
    assert "do not resolve" in fixed.warnings[0]


def test_a_rough_kernel_out_of_reach_is_refused():
    with pytest.raises(paroed.InputError, match="too rough"):
        built(Kernel(kink, unit(1000, 1000), unit(1000, 1000)))


def test_the_papers_rule_takes_c_log_n_nodes():
    low_rank = built(Kernel("gravity", unit(1000), unit(50), chebyshev=Chebyshev(c=2)))
    assert low_rank.nodes == [math.ceil(2 * math.log(1000))]


@pytest.mark.parametrize("wrap", [sparse.csr_array, aslinearoperator, np.asarray])
def test_a_wide_matrix_is_compressed_with_its_error_reported(wrap):
    values = linalg.hilbert(700)[:200]
    low_rank = built(paroed.Matrix(wrap(values), 2))
    true = np.linalg.norm(matrix_of(low_rank).reshape(200, -1) - values) / np.linalg.norm(values)
    assert low_rank.factor.rank < 100
    assert true < 1e-7
    assert true < 10 * low_rank.error + 1e-14


def plume(points):
    return np.exp(-20 * np.square(points - [-0.2, 0.1]).sum(axis=-1))


def finite_differences(model, start, source=0.0, cells=120):
    """What the beams read, from second-order differences on a fine mesh."""
    x, h = np.linspace(-1, 1, cells + 1, retstep=True)
    eye, size = sparse.eye_array(cells - 1), (cells - 1) ** 2
    second = sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=eye.shape) / h**2
    first = sparse.diags_array([-1.0, 1], offsets=[-1, 1], shape=eye.shape) / (2 * h)
    along = [model.diffusivity * second - c * first for c in model.velocity]
    operator = sparse.kron(along[0], eye) + sparse.kron(eye, along[1])
    inner = np.stack(np.meshgrid(x[1:-1], x[1:-1], indexing="ij"), axis=-1).reshape(-1, 2)
    forcing = source * plume(inner)[:, None]
    system = sparse.block_array([[operator, forcing], [None, sparse.csr_array((1, 1))]]).tocsr()
    state = np.append(start * plume(inner), 1)
    states = expm_multiply(system, state, 0, model.final_time, model.times + 1)[1:, :size]
    fields = np.pad(states.T.reshape(cells - 1, cells - 1, -1), [(1, 1), (1, 1), (0, 0)])
    radii = (np.arange(model.radii) + 0.5) / model.radii
    beams = coordinates(model.sites)[:, None] * radii[:, None]
    return RegularGridInterpolator((x, x), fields, "cubic")(beams).reshape(model.sectors, -1)


@pytest.mark.parametrize(
    ("velocity", "diffusivity", "images"), [((0.5, -0.3), 0.2, False), ((1.0, 0.5), 0.03, True)]
)
def test_the_lidar_kernel_solves_the_equation(velocity, diffusivity, images):
    model = Lidar(8, 4, 48, 2, 0.4, velocity, diffusivity, "auto")
    assert (built(model).order is None) == images
    readings = paroed.simulate(paroed.Problem(model, 1), range(8), plume(coordinates(model.field)))
    expected = finite_differences(model, 1.0)
    assert readings == pytest.approx(expected, abs=5e-3 * expected.max())


def test_a_source_changes_the_readings_and_not_the_design():
    plain = Lidar(8, 4, 20, 2, 0.4, (0.5, -0.3), 0.2, 12)
    sourced = Lidar(**{**vars(plain), "source": lambda points, time: 3 * plume(points)})
    problems, truth = [paroed.Problem(m, 3) for m in (plain, sourced)], RNG.random(400)
    first, second = (paroed.simulate(problem, range(8), truth) for problem in problems)
    expected = finite_differences(plain, 0.0, source=3.0)
    assert second - first == pytest.approx(expected, abs=5e-3 * expected.max())
    assert np.array_equal(*(paroed.solve(problem).weights for problem in problems))
    means = [
        paroed.infer(p, range(8), y).mean for p, y in zip(problems, (first, second), strict=True)
    ]
    assert means[1] == pytest.approx(means[0], abs=1e-12)


def test_the_lidar_factor_is_the_truncated_series():
    model = Lidar(7, 3, 9, 2, 0.7, (0.4, -0.8), 0.3, 4)
    assert error(model, built(model)) < 1e-13


def test_an_order_that_is_not_converged_is_warned_of():
    assert "not converged" in built(Lidar(diffusivity=0.1)).warnings[0]
    assert not built(Lidar(diffusivity=0.1, order="auto")).warnings
    with pytest.raises(paroed.InputError, match="cancels to noise"):
        Lidar(velocity=(5, 0), diffusivity=0.1)


@pytest.mark.parametrize("criterion", "AD")
def test_the_certificate_of_an_interpolant_holds_for_the_kernel(criterion):
    model = Kernel("gravity", unit(36, 36), unit(20, 20))
    problem = paroed.Problem(model, 200, criterion=criterion, noise=0.01, rounding="sum-up")
    result, dense = paroed.solve(problem), Dense(problem)
    assert result.approximation.nodes is not None
    assert dense.gap(result.weights) < 1e-6
    true = dense.objective(dense.layout(result.selected))
    assert result.design.objective == pytest.approx(true, abs=1e-6 * result.scale)
