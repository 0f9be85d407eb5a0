"""The search on many kinds of problem, beside greedy choice with exchange in plain NumPy."""

import itertools
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist

import paroed

VAGUE = 1e6
"""The prior variance that stands in for none, in the baseline's covariances."""

HIGH_EFFORT = 20


@dataclass
class Case:
    """A `problem`, with the dense covariances that the baseline takes.

    `readings` is K, noise included. For criterion A, `cross` is their covariance with the field.
    """

    problem: paroed.Problem
    readings: np.ndarray
    cross: np.ndarray | None

    def best_addition(self, layout: list[int], per_cost: bool) -> tuple[int, np.ndarray]:
        """Return the allowed site that gains most beside `layout`, and every site's gain."""
        problem, rows = self.problem, self.readings[layout]
        weights = np.linalg.solve(rows[:, layout], rows)
        gains = variances = np.maximum(self.readings.diagonal() - (weights * rows).sum(0), 1e-12)
        if self.cross is None:
            gains = np.log(variances)
        else:
            gains = np.square(self.cross - weights.T @ self.cross[layout]).sum(1) / variances
        costs = np.ones(len(gains)) if problem.costs is None else np.asarray(problem.costs)
        allowed = costs <= problem.budget - costs[layout].sum() + 1e-9
        if problem.min_spacing:
            points = problem.model.sites.at(np.arange(len(gains)))
            allowed &= (cdist(points[layout], points) >= problem.min_spacing).all(axis=0)
        allowed[layout] = False
        site = int(np.where(allowed, gains / costs**per_cost, -np.inf).argmax())
        return site if allowed.any() else -1, gains

    def baseline(self) -> list[int]:
        """Add the best site while any fits, then move each sensor to its best place in turn."""
        layout = [int(site) for site in self.problem.required]
        fixed, moved = len(layout), True
        while moved:
            while (site := self.best_addition(layout, per_cost=True)[0]) >= 0:
                layout.append(site)
            moved = False
            for at in range(fixed, len(layout)):
                site, gains = self.best_addition(layout[:at] + layout[at + 1 :], per_cost=False)
                if gains[site] > gains[layout[at]] + 1e-6 * abs(gains[site]):
                    layout[at], moved = site, True
        return layout


def square(side: int) -> np.ndarray:
    """Return the centres of the cells of the unit square."""
    return paroed.Grid([[0, 1], [0, 1]], [side, side]).at(np.arange(side**2))


def kriged(
    sites: np.ndarray,
    field: np.ndarray,
    budget: float,
    length: float,
    noise: object,
    **rules: object,
) -> Case:
    """Return kriging with a Matérn 3/2 kernel."""

    def kernel(points: np.ndarray) -> np.ndarray:
        distances = 3**0.5 / length * cdist(sites, points)
        return (1 + distances) * np.exp(-distances)

    model = paroed.Kriging(sites, None if field is sites else field)
    prior = paroed.PriorKernel("matern32", length)
    problem = paroed.Problem(model, budget, noise=noise, prior=prior, **rules)
    return Case(problem, kernel(sites) + np.eye(len(sites)) * noise, kernel(field))


def linear(rows: np.ndarray, budget: int, criterion: str, prior: float, noise: float = 1.0) -> Case:
    """Return a matrix model."""
    problem = paroed.Problem(
        paroed.Matrix(rows), budget, criterion=criterion, prior=prior, noise=noise
    )
    cross = rows * min(prior, VAGUE)
    readings = cross @ rows.T + noise * np.eye(len(rows))
    return Case(problem, readings, cross if criterion == "A" else None)


def history(budget: int) -> Case:
    """Return 80 correlated snapshots of 300 stations."""
    random = np.random.default_rng(1)
    places = random.random((300, 2))
    past = random.multivariate_normal(np.zeros(300), np.exp(-cdist(places, places) / 0.4), 80)
    solver, covariance = paroed.Solver(validation=False), np.cov(past.T)
    problem = paroed.Problem(paroed.Snapshots(past), budget, noise=0.01, solver=solver)
    return Case(problem, covariance + 0.01 * np.eye(300), covariance)


def factorial(levels: list[float], factors: int, quadratic: bool) -> np.ndarray:
    """Return the model matrix of every combination of `levels`."""
    runs = np.array(list(itertools.product(levels, repeat=factors)), float)
    first, second = np.triu_indices(factors * quadratic)
    return np.hstack([np.ones((len(runs), 1)), runs, runs[:, first] * runs[:, second]])


def cases() -> dict[str, Callable[[], Case]]:
    """Return one problem of each kind, by its description."""
    random, small, cells = np.random.default_rng(0), square(12), square(20)
    scattered, old = random.random((400, 2)), random.random((100, 2))
    prices, uniform = np.exp(2 * scattered[:, 0]), random.random((300, 30))
    blur = 0.25 / (0.0625 + cdist(random.random((800, 2)), small) ** 2) ** 1.5 / 144
    noises, costs = np.repeat([[0.1, 0.7], [5.0, 1.5]], 144, axis=1)
    return {
        "A history of 300 stations, 25 sensors": lambda: history(25),
        "A field of 400 cells, 20 sensors": lambda: kriged(cells, cells, 20, 0.2, 0.01),
        "The same, 22 sensors 0.21 apart": lambda: kriged(
            cells, cells, 22, 0.2, 0.01, min_spacing=0.21
        ),
        "144 cells, a cheap and a good sensor": lambda: kriged(
            np.tile(small, (2, 1)), small, 100, 0.6, noises, costs=costs
        ),
        "400 sites with prices": lambda: kriged(scattered, scattered, 60, 0.2, 0.01, costs=prices),
        "10 sensors beside 100": lambda: kriged(
            np.vstack([old, cells]), cells, 110, 0.15, 0.05, required=range(100)
        ),
        "11 factors at two levels, 12 runs, D": lambda: linear(
            factorial([-1, 1], 11, False), 12, "D", np.inf
        ),
        "6 factors, quadratic, 28 runs": lambda: linear(
            factorial([-1, 0, 1], 6, True), 28, "A", np.inf
        ),
        "Uniform rows, 300×30, 45 runs": lambda: linear(uniform, 45, "A", np.inf),
        "A blurred field, 30 of 800 sites": lambda: linear(blur, 30, "A", 1.0, 1e-4),
    }


def kinds() -> Iterator[tuple[str, str]]:
    """Solve each kind at the default effort and at a high one, and by the baseline."""
    for name, make in cases().items():
        case = make()
        problem, figures = case.problem, []
        paroed.solve(replace(problem, solver=paroed.Solver(effort=0.01)))  # loads compiled code
        for effort in (1, HIGH_EFFORT):
            started = time.process_time()
            result = paroed.solve(replace(problem, solver=replace(problem.solver, effort=effort)))
            figures += [f"{result.design.objective:.5g}", f"{time.process_time() - started:.1f} s"]
        figures.append(f"{paroed.evaluate(problem, case.baseline()).objective:.5g}")
        yield name, "{} in {}; at high effort {} in {}; the baseline {}".format(*figures)


PARTS = {"kinds": kinds}
