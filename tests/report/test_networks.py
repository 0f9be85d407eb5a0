"""What pictures and pages show of existing sensors and types."""

from dataclasses import replace

import numpy as np
import pytest

import paroed
from paroed.report.budgets import compare_budgets
from paroed.report.result_page import ResultPage
from paroed.report.uncertainty import deviations

OLD = [[0.1, 0.1], [1.2, 0.3]]


@pytest.fixture(scope="module")
def result():
    types = [paroed.SensorType("good", 0.01, 3), paroed.SensorType("cheap", 1.5, 1)]
    model, prior = (
        paroed.Kriging(paroed.Grid([(0, 1)] * 2, (4, 3))),
        paroed.PriorKernel("matern32", 0.6),
    )
    return paroed.solve(paroed.Problem(model, 4, prior=prior, noise=0.1, existing=OLD, types=types))


def test_the_map_tells_old_new_and_passed_over_sites_apart(result):
    figure = result.plot()
    axes = next(axes for axes in figure.axes if axes.get_title().startswith("Chosen"))
    dots = {one.get_label(): one.get_offsets() for one in axes.collections}
    np.testing.assert_allclose(dots["existing sensor"], OLD)
    for site, name in result.type_at.items():
        np.testing.assert_allclose(
            dots[f"new: {name}"], result.problem.model.sites.at(np.array([site]))
        )
    assert "site passed over" in [text.get_text() for text in figure.legends[0].texts]
    assert axes.get_xlim()[1] > 1.2


def test_before_is_the_existing_network(result):
    before, after = deviations(result.problem, result.selected, 0, result.type_at).fields.values()
    assert np.square(before.values).sum() == pytest.approx(result.prior_objective)
    assert np.square(after.values).sum() == pytest.approx(result.design.objective)


def test_a_small_error_gets_a_scale_of_its_own():
    model, prior = (
        paroed.Kriging(paroed.Grid([(0, 1)] * 2, (6, 6))),
        paroed.PriorKernel("gaussian", 2),
    )
    view = deviations(paroed.Problem(model, 9, prior=prior, noise=1e-4), np.arange(0, 36, 4))
    low, high = view.scales([*view.fields])[1].get_clim()
    assert high == view.last.values.max() < 0.1 and low == view.last.values.min()


def test_names_that_would_hide_the_map_are_left_out():
    random = np.random.default_rng(0)
    names = [f"A long name no. {number}" for number in range(55)]
    sites = paroed.Points(random.random((55, 2)), columns={"name": names})
    problem = paroed.Problem(paroed.Matrix(np.eye(55), sites=sites), 50, rounding="sum-up")
    assert not any(axes.texts for axes in paroed.solve(problem).plot().axes)


def test_plain_layouts_add_sensors_of_one_type(result):
    (own,), _ = compare_budgets(result, [4], lambda line: None)
    assert 0 < own.median <= max(own.random) <= own.ours and 0 < own.even <= own.ours


def test_a_slow_solve_still_gets_its_curve(result, monkeypatch):
    monkeypatch.setattr("paroed.report.budgets.MULTIPLES", ())
    slow = replace(result, seconds=replace(result.seconds, total=1e4))
    assert ResultPage(slow, None, lambda line: None)._budgets("Curve").pictures
