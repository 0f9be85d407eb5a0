"""The pictures of the standard deviation."""

import numpy as np

import paroed
from paroed.report.thin import MAX_SAMPLED
from paroed.report.uncertainty import deviations

QUICK = paroed.Solver(max_nodes=0)


def solved(sites, budget=4, count=None, field=None, **options):
    rows = np.random.default_rng(0).standard_normal((count or len(sites), 6))
    model = paroed.Matrix(rows, sites=sites, field=field)
    return paroed.solve(paroed.Problem(model, budget, solver=QUICK, **options))


def panels(figure):
    return [axes for axes in figure.axes if axes.get_title()]


def test_the_uncertainty_is_that_of_the_dense_posterior():
    field = paroed.Grid([(0, 3), (0, 2)], (3, 2))
    result = solved(None, count=12, field=field, prior=4.0, noise=0.5)
    rows = result.problem.model.values[result.selected]
    dense = np.sqrt(np.diag(np.linalg.inv(np.eye(6) / 4 + rows.T @ rows / 0.5)))
    before, after = panels(deviations(result.problem, result.selected).plot())
    np.testing.assert_allclose(before.images[0].get_array(), 2)
    np.testing.assert_allclose(after.images[0].get_array(), dense.reshape(3, 2).T)
    assert before.images[0].get_clim() == after.images[0].get_clim()


def test_a_large_field_is_computed_on_a_lattice(monkeypatch):
    monkeypatch.setitem(MAX_SAMPLED, 2, 3)
    grid = paroed.Grid([(0, 1), (0, 2)], (9, 15))
    problem = paroed.Problem(paroed.Kriging(grid), 2, prior=paroed.PriorKernel("matern32", 0.5))
    whole = np.sqrt(paroed.infer(problem, [3, 70]).variance).reshape(9, 15)
    shown = deviations(problem, np.array([3, 70])).last
    np.testing.assert_allclose(shown.values.reshape(3, 3), whole[1::3, 2::5])
    np.testing.assert_allclose(shown.box, grid.box)
