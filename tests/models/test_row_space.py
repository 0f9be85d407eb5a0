"""The row space, against the singular values that the matrix was built from."""

import numpy as np
import pytest

from paroed.models.row_space import row_space


@pytest.mark.parametrize("shape", [(150, 120), (60, 200)])
@pytest.mark.parametrize("lost", [1e-8, 1e-14, 1e-22, 0.0])
def test_it_keeps_what_matters_and_little_more(shape, lost):
    rng, sizes = np.random.default_rng(0), 0.5 ** np.arange(60)
    left, right = (np.linalg.qr(rng.standard_normal((side, 60)))[0] for side in shape)
    rows = 1e-120 * (left * sizes) @ right.T
    basis = row_space(rows, lost)
    assert basis.T @ basis == pytest.approx(np.eye(basis.shape[1]), abs=1e-12)
    missed = np.linalg.norm(1e120 * (rows - rows @ basis @ basis.T)) ** 2 / (sizes @ sizes)
    assert missed <= 2 * max(lost, 1e-28)
    assert basis.shape[1] <= np.count_nonzero(sizes**2 > max(lost, 1e-30)) + 4


def test_a_zero_matrix_has_one_direction():
    assert row_space(np.zeros((5, 1, 4)), 0.0).shape == (4, 1)


@pytest.mark.parametrize("lost", [1e-6, 1e-12, 1e-18])
def test_the_share_holds_where_many_columns_lose_a_little(lost):
    points = np.random.default_rng(0).random((2, 700, 2))
    rows = (np.square(points[0][:, None] - points[1]).sum(axis=2) + 0.3) ** -1.5
    basis = row_space(rows, lost)
    assert np.square(rows - rows @ basis @ basis.T).sum() <= 2 * lost * np.square(rows).sum()
    assert basis.shape[1] < 600
