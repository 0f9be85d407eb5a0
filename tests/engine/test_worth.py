"""What each sensor is worth, against evaluating layouts one by one."""

import math

import numpy as np
import pytest

import paroed

RNG = np.random.default_rng(0)
ROWS, PLACES = RNG.standard_normal((14, 2, 5)), RNG.random((170, 2))
PRIOR = paroed.PriorKernel("matern32", 0.3)


def test_three_rows():
    worth = paroed.solve(paroed.Problem(paroed.Matrix([[10, 0], [9, 0], [0, 1]]), 2)).worth
    assert worth.site.tolist() == [0, 2, 1]
    assert worth.order[:2].tolist() == [1, 2]
    assert worth.loss_if_removed[:2] == pytest.approx([100 / 101, 1 / 2])
    assert worth.gain_if_added[2] == pytest.approx(1 / 101 - 1 / 182)


def test_one_more_sensor_may_go_where_the_budget_could_not_reach():
    region = paroed.Region(sites=[0, 1, 2], min=2)
    problem = paroed.Problem(paroed.Matrix(np.diag([1.0, 2, 3, 4, 5])), 2, regions=[region])
    worth = paroed.solve(problem).worth
    gains = dict(zip(worth.site.tolist(), worth.gain_if_added, strict=True))
    assert (gains[3], gains[4]) == pytest.approx((16 / 17, 25 / 26))


@pytest.mark.parametrize(
    "problem",
    [
        paroed.Problem(paroed.Matrix(ROWS), 4, required=[13], forbidden=[1]),
        paroed.Problem(paroed.Matrix(ROWS[:, 0]), 4, criterion="D", noise=1e-9),
        paroed.Problem(paroed.Matrix(ROWS), 4, criterion="E", goal=paroed.Goal(np.eye(2, 5))),
        paroed.Problem(paroed.Matrix(ROWS), 3, prior=math.inf),
        paroed.Problem(paroed.Kriging(PLACES), 2, noise=0.1, prior=PRIOR),
        paroed.Problem(paroed.Kriging(PLACES, trend="constant"), 2, noise=0.1, prior=PRIOR),
    ],
)
def test_every_figure_is_a_difference_of_evaluations(problem):
    from paroed.engine.evaluation import evaluator

    result, evaluate = paroed.solve(problem), evaluator(problem)
    worth, chosen, left = result.worth, set(result.selected.tolist()), result.design.objective

    def value(sites):
        return evaluate(sorted(sites)).objective

    ordered, extra = np.split(worth.site, [len(chosen)])
    assert set(ordered) == chosen
    assert ordered[: len(problem.required)].tolist() == list(problem.required)
    losses = [value(chosen - {site}) - left for site in ordered]
    assert worth.loss_if_removed[: len(chosen)] == pytest.approx(losses, rel=1e-6)
    others = set(range(problem.model.site_count)) - chosen - set(problem.forbidden)
    gains = sorted((left - value(chosen | {site}) for site in others), reverse=True)
    assert worth.gain_if_added[len(chosen) :] == pytest.approx(gains[: len(extra)], rel=1e-6)
    for at in range(len(problem.required), len(chosen)) if result.design.gain else ():
        options = [value([*ordered[:at], site]) for site in ordered[at:]]
        assert options[0] <= min(options) + 1e-7 * abs(min(options))


@pytest.mark.parametrize("kind", ["kriging", "trend", "rows"])
@pytest.mark.parametrize("held", ["existing", "both", "required"])
def test_only_chosen_sensors_count_towards_the_limit(kind, held, monkeypatch):
    random = np.random.default_rng(0)
    if kind == "rows":
        model, prior = paroed.Matrix(random.normal(size=(40, 6))), 1.0
    else:
        model = paroed.Kriging(
            random.random((40, 2)), trend="constant" if kind == "trend" else None
        )
        prior = paroed.PriorKernel("exponential", length=0.3)
    design = {
        "existing": {"budget": 3, "existing": range(12)},
        "both": {"budget": 4, "existing": range(12), "required": [20]},
        "required": {"budget": 15, "required": range(12)},
    }[held]
    problem = paroed.Problem(model, prior=prior, noise=0.1, **design)
    whole = paroed.solve(problem).worth
    monkeypatch.setattr("paroed.engine.worth.MAX_SENSORS", 5)
    worth = paroed.solve(problem).worth
    skipped = 12 if held == "required" else 0
    assert worth.site.tolist() == whole.site[skipped:].tolist()
    np.testing.assert_allclose(worth.loss_if_removed, whole.loss_if_removed[skipped:], rtol=1e-4)
    np.testing.assert_allclose(worth.gain_if_added, whole.gain_if_added[skipped:], rtol=1e-4)
