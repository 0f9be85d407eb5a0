"""Problems with scenarios and nonlinear models whose answers are known."""

import math

import numpy as np

import paroed

WINDS = [
    paroed.Scenario(paroed.Lidar(velocity=velocity, diffusivity=diffusivity))
    for velocity in ([1, 0], [0, 1], [-1, 0.5])
    for diffusivity in (0.3, 1.0)
]
BEST_GAINS = [5.2658447, 1.0576007, 5.2758710, 1.0581399, 5.4072888, 1.0572720]
ANSWERS = {
    "mean": ([4, 10, 18, 26], "gain", 2.9102887),
    "worst": ([3, 11, 18, 26], "gain", 1.0461466),
    "efficiency": ([3, 11, 17, 27], "efficiency", 0.8895353),
}


def lidar(scenarios, robust="mean", model=None):
    return paroed.Problem(
        model or paroed.Lidar(), 4, noise=0.01, scenarios=scenarios, robust=robust
    )


def compartments(x, a, b):
    t = x[:, 0]
    return a / (a - b) * (np.exp(-b * t) - np.exp(-a * t))


def saturation(x, V, K):
    return V * x[:, 0] / (K + x[:, 0])


def d_optimal(function, sites, parameters, budget=2, **options):
    model = paroed.Function(function, sites, parameters)
    return paroed.Problem(model, budget, criterion="D", prior=math.inf, **options)


def check_winds(robust, comm=None):
    result = paroed.solve(lidar(WINDS, robust), comm)
    sites, figure, value = ANSWERS[robust]
    assert (result.status, result.selected.tolist()) == ("optimal", sites)
    assert result.design.proven_optimal
    assert abs(getattr(result.design, figure) - value) < 1e-7
    assert np.allclose([row["best_gain"] for row in result.scenarios], BEST_GAINS, 0, 2e-7)
    return result


def check_one_scenario(comm=None, kinds=("mean",)):
    first, other = (paroed.Scenario(scenario.model) for scenario in WINDS[:2])
    plain = paroed.solve(lidar((), model=first.model), comm)
    unlikely = [paroed.Scenario(other.model, probability=0), paroed.Scenario(probability=3)]
    problems = [lidar([first] * count, robust) for count in (1, 2) for robust in kinds]
    for problem in [*problems, lidar(unlikely, model=first.model)]:
        result = paroed.solve(problem, comm)
        assert result.selected.tolist() == plain.selected.tolist()
        assert abs(result.design.gain - plain.design.gain) < 1e-10
        assert abs(result.design.objective - plain.design.objective) < 1e-10
        assert abs(result.lower_bound - plain.lower_bound) < 2e-6 * plain.scale


def check_box_and_lucas(comm=None):
    times = np.arange(1, 1001) / 100
    result = paroed.solve(d_optimal(compartments, times[:, None], {"a": 0.7, "b": 0.2}), comm)
    assert times[result.selected].tolist() == [1.23, 6.86]
    assert abs(result.design.objective - 0.4204158) < 1e-7


def check_saturation(V, K, b, comm=None):
    doses = b * np.arange(1, 501) / 500
    problem = d_optimal(saturation, doses[:, None], {"V": V, "K": K}, noise=(0.01 * V) ** 2)
    low, high = doses[paroed.solve(problem, comm).selected]
    assert high == b
    assert abs(low - K * b / (2 * K + b)) < b / 500


def ignoring():
    return d_optimal(
        lambda x, rate, spare: np.exp(-rate * x[:, 0]),
        [[1.0], [2.0], [3.0]],
        {"rate": 1.0, "spare": 2.0},
    )
