"""Cutting values down for a picture."""

import numpy as np
import pytest

import paroed
from paroed.geometry import Points
from paroed.parallel import Team
from paroed.report import thin as thinning
from paroed.report.thin import thin


@pytest.mark.parametrize("scattered", [False, True])
def test_thinning_takes_means_and_keeps_a_lone_weight(monkeypatch, scattered):
    monkeypatch.setitem(thinning.MAX_CELLS, 2, 10)
    grid = paroed.Grid([(0, 1), (0, 2)], (300, 400))
    values = np.random.default_rng(0).random(grid.shape) * (np.arange(400) < 200)
    values[299, 399], values[:30, :40] = 1, np.nan
    sites = paroed.Points(grid.at(np.arange(grid.count))) if scattered else grid
    data = thin(Team(), sites, values.ravel(), "xy")
    assert data.pooled and data.cells.shape == (10, 10)
    np.testing.assert_allclose(data.values, values.reshape(10, 30, 10, 40).mean((1, 3)).ravel())
    assert data.values[-1] == pytest.approx(1 / 1200)


def test_a_refined_mesh_is_drawn_on_its_points_and_a_masked_grid_in_its_cells():
    lattice = np.indices((21, 21)).reshape(2, -1).T * 1.0
    corner = (lattice <= 12).all(axis=1)
    refined, masked = lattice[corner | (lattice % 2 == 0).all(axis=1)], lattice[~corner]
    on_mesh, on_grid = (thin(Team(), Points(at), at[:, 0], "xy") for at in (refined, masked))
    assert on_mesh.cells is None and np.array_equal(on_mesh.places, refined)
    assert on_grid.cells.shape == (21, 21)
