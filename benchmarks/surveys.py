"""The time to fit a kernel, and to choose samples beside a survey."""

import time
from collections.abc import Iterator

import numpy as np
from scipy.spatial.distance import cdist

import paroed
from paroed.parallel import Team
from paroed.processes.fitting import fit_problem

Row = tuple[str, str]

VARIANCE = 4.0
LENGTH = 150.0
NOISE = 0.5
OPEN = paroed.PriorKernel("exponential", None, None)
CELLS = paroed.Grid([[0, 1000], [0, 1000]], [60, 50])


def draws(count: int, times: int) -> tuple[np.ndarray, np.ndarray]:
    """Return random points, and noisy fields there, (times, count)."""
    random = np.random.default_rng(count)
    points = 1000 * random.random((count, 2))
    covariance = VARIANCE * np.exp(-cdist(points, points) / LENGTH) + NOISE * np.eye(count)
    return points, 30 + random.standard_normal((times, count)) @ np.linalg.cholesky(covariance).T


def survey(count: int) -> Row:
    """Fit a survey, add 20 samples among 3,000 cells, and map the field."""
    points, values = draws(count, 1)
    model = paroed.Kriging(CELLS, trend="constant", survey=paroed.Survey(points, values[0]))
    problem = paroed.Problem(model, 20, prior=OPEN, noise=None)
    clock = [time.process_time()]
    for step in (lambda one: fit_problem(one, Team()), paroed.solve, paroed.infer):
        step(problem)
        clock.append(time.process_time())
    fit, solve, infer = np.diff(clock)
    return (
        f"20 samples beside a survey of {count:,}, on 3,000 cells",
        f"fit {fit:.2f} s, solve {solve:.2f} s, map {infer:.2f} s; {described(problem)}",
    )


def described(problem: paroed.Problem) -> str:
    """List the fitted values."""
    fit = fit_problem(problem, Team())[1] or {}
    return ", ".join(f"{name} {value:.3g}" for name, value in fit.items())


def surveys() -> Iterator[Row]:
    """Time surveys of several sizes, after one that loads the libraries."""
    survey(154)
    yield from map(survey, (155, 1000, 3000))


def history(stations: int = 600, days: int = 365) -> Iterator[Row]:
    """Fit a history of which a tenth is missing."""
    points, values = draws(stations, days)
    values[np.random.default_rng(0).random(values.shape) < 0.1] = np.nan
    problem = paroed.Problem(paroed.Kriging(points, history=values), 5, prior=OPEN, noise=None)
    start = time.process_time()
    fit = described(problem)
    yield (
        f"A fit to {stations} stations by {days} days",
        f"{time.process_time() - start:.2f} s; {fit}",
    )


PARTS = {"survey": surveys, "history-fit": history}
