"""The row space, against the singular values that the matrix was built from."""

import numpy as np
import pytest

from paroed.factors.polynomials.basis import along_axes, analysis, nodes, product_points
from paroed.models.row_space import row_space


@pytest.mark.parametrize("shape", [(150, 120), (60, 200)])
@pytest.mark.parametrize("lost", [1e-8, 1e-14, 1e-22, 0.0])
def test_it_keeps_what_matters_and_little_more(shape, lost):
    rng, sizes = np.random.default_rng(0), 0.5 ** np.arange(60)
    left, right = (np.linalg.qr(rng.standard_normal((side, 60)))[0] for side in shape)
    rows = 1e-120 * (left * sizes) @ right.T
    space = row_space(rows[:, None], lost)
    basis = space.basis
    assert basis.T @ basis == pytest.approx(np.eye(basis.shape[1]), abs=1e-12)
    missed = np.linalg.norm(1e120 * (rows - space.coordinates[:, 0] @ basis.T)) ** 2 / (
        sizes @ sizes
    )
    assert missed <= 2 * max(lost, 1e-28)
    assert basis.shape[1] <= np.count_nonzero(sizes**2 > max(lost, 1e-30)) + 4


def test_a_zero_matrix_has_one_direction():
    assert row_space(np.zeros((5, 1, 4)), 0.0).basis.shape == (4, 1)


@pytest.mark.parametrize("lost", [1e-6, 1e-12, 1e-18])
def test_the_share_holds_where_many_columns_lose_a_little(lost):
    points = np.random.default_rng(0).random((2, 700, 2))
    rows = (np.square(points[0][:, None] - points[1]).sum(axis=2) + 0.3) ** -1.5
    space = row_space(rows[:, None], lost)
    basis = space.basis
    assert (
        np.square(rows - space.coordinates[:, 0] @ basis.T).sum()
        <= 2 * lost * np.square(rows).sum()
    )
    assert basis.shape[1] < 600


@pytest.mark.parametrize("seed", range(40))
def test_the_share_holds_however_the_rows_and_columns_are_graded(seed):
    rng = np.random.default_rng(seed)
    height, depth, width = rng.integers(2, 150), rng.choice([1, 1, 3]), rng.integers(2, 150)
    size = min(rng.integers(1, 150), height, width)
    left, right = (rng.standard_normal((side, size)) for side in (height * depth, width))
    rows = (left * np.logspace(0, -rng.uniform(0, 16), size)) @ right.T
    rows *= np.logspace(0, -rng.choice([0, 4, 12]), len(rows))[:, None]
    rows *= np.logspace(0, -rng.choice([0, 4, 12]), width)
    rows[rng.integers(len(rows), size=seed % 3)] = rows[0]
    lost = 10 ** -rng.uniform(6, 28)
    space = row_space(rows.reshape(height, depth, width), lost)
    basis, coordinates = space.basis, space.coordinates.reshape(len(rows), -1)
    assert basis.T @ basis == pytest.approx(np.eye(basis.shape[1]), abs=1e-12)
    assert np.square(rows - coordinates @ basis.T).sum() <= 2 * lost * np.square(rows).sum()


@pytest.mark.parametrize("lost", [1e-12, 1e-16, 1e-20])
def test_one_look_is_enough_for_the_coefficients_of_a_smooth_kernel(lost):
    points = product_points([nodes(24)] * 2)
    values = (np.square(points[:, None] - points).sum(axis=2) + 2) ** -1.5
    core = along_axes([analysis(24)] * 4, values.ravel()).reshape(values.shape)
    space = row_space(core[:, None], lost)
    assert not space.orthonormal
    missed = np.square(core - space.coordinates[:, 0] @ space.basis.T).sum()
    assert missed <= 2 * lost * np.square(core).sum()
