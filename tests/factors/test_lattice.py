"""Passes through a lattice, against NumPy's own Chebyshev polynomials."""

import numpy as np
import pytest
from numpy.polynomial.chebyshev import chebvander

from paroed.factors.polynomials.lattice import LatticeMesh, SnappedMesh
from paroed.factors.polynomials.mesh import Mesh


@pytest.mark.parametrize("sizes", [(40,), (24, 17), (1, 20), (6, 9, 4)])
@pytest.mark.parametrize("unit", [1e-60, 1.0, 1e60])
def test_a_resolved_function_has_three_digits_in_any_unit(sizes, unit):
    rng, box = np.random.default_rng(0), np.tile([-1.0, 1], (len(sizes), 1))
    points, local = rng.uniform(-1, 1, (3000, len(sizes))), np.arange(0, 3000, 2)
    points[[0, 2]] = [[-1], [1]]
    rows, envelope = np.ones((1500, 1)), np.ones(1)
    for along, size in zip(points[local].T, sizes, strict=True):
        rows = (rows[:, :, None] * chebvander(along, size - 1)[:, None]).reshape(1500, -1)
        envelope = np.outer(envelope, np.geomspace(1, 1e-4, size)).ravel()
    coefficients, weights = unit * envelope * rng.normal(size=len(envelope)), rng.normal(size=1500)
    lattice = LatticeMesh(Mesh(points, box), local, sizes)
    values, true = lattice.values(coefficients.reshape(sizes)), rows @ coefficients
    assert np.abs(values - true).max() < 1e-3 * np.abs(true).max()
    # Newton's method needs the two passes to be each other's transpose.
    moments = lattice.moments(unit * weights, sizes).ravel()
    size = unit * np.abs(values) @ np.abs(weights)
    assert moments @ coefficients == pytest.approx(unit * weights @ values, abs=1e-6 * size)


@pytest.mark.parametrize("sizes", [(9,), (7, 5), (1, 6), (3, 4, 5)])
def test_snapped_points_move_by_under_a_cell_and_their_passes_are_exact_there(sizes):
    rng, side = np.random.default_rng(0), 20
    points = rng.uniform(-1, 1, (500, len(sizes)))
    points[:2] = [[-1], [1]]
    mesh, rows = SnappedMesh(points, side), np.ones((500, 1))
    moved = mesh.points(slice(None))
    assert np.abs(moved - points).max() < 1.5 / side
    for along, size in zip(moved.T, sizes, strict=True):
        rows = (rows[:, :, None] * chebvander(along, size - 1)[:, None]).reshape(500, -1)
    coefficients, weights = rng.normal(size=sizes), rng.normal(size=500)
    assert mesh.values(coefficients) == pytest.approx(rows @ coefficients.ravel())
    assert mesh.moments(weights, sizes).ravel() == pytest.approx(weights @ rows)
