"""Nonlinear models: their derivatives, their known designs, and their faults."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import scenario_cases as cases

import paroed
from paroed import Function, InputError, Problem
from paroed.parallel import Team

T = np.linspace(0.1, 3, 30)


def linearised(function, parameters, **options):
    return Function(function, T[:, None], parameters, **options).linearisation(Team())


def test_the_design_of_box_and_lucas():
    cases.check_box_and_lucas()


@pytest.mark.parametrize(("V", "K", "b"), [(2.0, 0.5, 3.0), (1e-9, 1e5, 1e6)])
def test_the_design_for_saturation_at_any_scale(V, K, b):
    cases.check_saturation(V, K, b)


@pytest.mark.parametrize("scale", [1e-30, 1e-12, 1e-5, 1.0, 1e5, 1e12, 1e30])
@pytest.mark.parametrize("guess", [0.0, 1e-13, 1.0])
def test_a_derivative_is_accurate_whatever_the_scale(guess, scale):
    found = linearised(lambda x, p: np.exp(-p / scale * x[:, 0]), {"p": guess * scale})
    assert found.jacobian.ravel() * scale == pytest.approx(-T * np.exp(-guess * T), rel=1e-7)
    assert not found.warnings


def by_solver(t, rate):
    return solve_ivp(lambda _, y: -rate * y, (0, t[-1]), [1.0], t_eval=t, rtol=1e-6).y[0]


HARD = {  # a function of t and p, a guess, the derivative there, and the error allowed
    "a date": (lambda t, p: np.tanh(t - (p - 1.7e9)), 1.7e9, -(np.cosh(T) ** -2), 1e-6),
    "an offset": (lambda t, p: 1e9 + p * t, 1.0, T, 1e-7),
    "a narrow peak": (
        lambda t, p: t * np.exp(-(((p - 500) / 0.01) ** 2)),
        500.01,
        -200 * T / np.e,
        1e-7,
    ),
    "a bound below": (lambda t, p: np.sqrt(p) ** 2 * t + np.exp(p), 0.0, T + 1, 1e-7),
    "a bound that raises": (lambda t, p: np.exp(t * math.sqrt(1 - p) ** 2), 1.0, -T, 1e-7),
    "a lag": (lambda t, p: np.maximum(t - p, 0), 1.0002, -1.0 * (T > 1.0002), 1e-7),
    "single precision": (lambda t, p: np.exp(-p * t).astype("f4"), 1.0, -T * np.exp(-T), 1e-4),
    "five decimals": (lambda t, p: np.exp(-p * t).round(5), 1.0, -T * np.exp(-T), 2e-3),
    "a solver": (by_solver, 1.0, -T * np.exp(-T), 1e-4),
    "a turning point": (lambda t, p: np.cos(p * t), 0.0, 0 * T, 0),
}


@pytest.mark.parametrize("name", HARD)
def test_a_derivative_of_a_hard_function(name):
    function, guess, expected, error = HARD[name]
    found = linearised(lambda x, p: function(x[:, 0], p), {"p": guess}).jacobian.ravel()
    assert np.abs(found - expected).max() <= error * np.abs(expected).max()


def test_rows_in_different_units_are_each_accurate():
    def rows(x, p):
        return np.hstack([1e9 * p * x, 1e-9 * np.sin(300 * p * x)])

    found = linearised(rows, {"p": 1.0}).jacobian[:, 1, 0]
    assert found * 1e9 == pytest.approx(300 * T * np.cos(300 * T), abs=1e-4)


def test_a_noisy_function_is_warned_of_and_a_jump_refused():
    rng = np.random.default_rng(0)
    noisy = linearised(lambda x, p: np.exp(-p * x) + 1e-4 * rng.random(x.shape), {"p": 1.0})
    assert "derivative of model.function in p is uncertain" in noisy.warnings[0]
    with pytest.raises(InputError, match="no derivative in p at p = 1: it jumps"):
        linearised(lambda x, p: x * (p >= 1), {"p": 1.0})


def test_the_users_derivatives_are_used_and_checked():
    def model(x, a, b, power):
        return a * x[:, 0] ** power + b

    def jacobian(x, a, b, power):
        return np.column_stack([x[:, 0] ** power, np.ones(len(x))])

    found = linearised(model, {"a": 2, "b": 0}, jacobian=jacobian, options={"power": 2})
    assert (found.jacobian[:, 0, 0].tolist(), found.warnings) == ((T**2).tolist(), [])
    swapped = linearised(model, {"b": 1, "a": 2}, jacobian=jacobian, options={"power": 2})
    assert "model.jacobian disagrees" in swapped.warnings[0]
    with pytest.raises(
        InputError, match=r"jacobian `model` returned shape \(30,\) and not \(30, 2"
    ):
        linearised(model, {"a": 2, "b": 1}, jacobian=model, options={"power": 2})


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (
            lambda x, a: np.log(a - x[:, 0] - 0.01),
            r"returned NaN at site 19, x = \[2\], with a = 2",
        ),
        (
            lambda x, a: [math.sqrt(a - t - 0.01) for t in x[:, 0]],
            r"raised ValueError \(line \d+\) at site 19, x = \[2\], with a = 2: math domain",
        ),
        (
            lambda x, a: np.array([x[:, 0]] * 2),
            r"shape \(2, 30\).*transpose.*\[0.1\] to \[3\].*a = 2",
        ),
        (lambda x, a: a, r"returned shape \(\) and not \(30,\)"),
        (lambda x, a: None, "returned None"),
        (lambda x, a: "text", "not an array of numbers"),
        (lambda x, a: x * 1j, "complex"),
        (lambda x, b: x, "raised TypeError.*unexpected keyword argument 'a'"),
        (lambda x, a: x if a == 2 else x[:3], "no derivative in a.*as at the guess"),
    ],
)
def test_a_fault_is_named_with_the_point_and_the_parameters(function, message):
    with pytest.raises(InputError, match=message):
        paroed.solve(Problem(Function(function, T[:, None], {"a": 2}), 1))


def test_an_ignored_parameter_is_named():
    with pytest.raises(InputError, match="spare") as refusal:
        paroed.solve(cases.ignoring())
    assert "rate" not in str(refusal.value)
    result = paroed.solve(Problem(cases.ignoring().model, 2, prior={"rate": math.inf, "spare": 1}))
    assert "does not change with spare" in result.warnings[0]


def test_parameters_that_only_round_off_tells_apart_are_named():
    guess = {"mass": 3.0, "rate": 0.3, "volume": 7.0}
    problem = cases.d_optimal(
        lambda x, mass, rate, volume: np.exp(-rate * x) * mass / volume, T[:, None], guess, 3
    )
    with pytest.raises(InputError, match=r"mass.*volume"):
        paroed.solve(problem)


@pytest.mark.parametrize("parameters", [{}, [1.0], {"a": math.nan}, {"a": "1"}])
def test_bad_parameters_are_refused(parameters):
    with pytest.raises(InputError, match=r"model\.parameters"):
        Function(cases.compartments, T[:, None], parameters)
