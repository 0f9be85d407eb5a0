"""Synthetic surveys, and the problems of the reference cases for kernels and covariates."""

from pathlib import Path

import numpy as np
import pandas as pd
from support.kriging import KERNELS, Reference, kernel_matrix

import paroed

INPUTS = Path(__file__).parents[1] / "fixtures" / "inputs"

CASES = {
    "drift": ([1, 5, 8, 11], 5.780989),
    "spherical": ([2, 9], 7.025527),
    "rotated": ([2, 11], 7.275541),
    "survey": ([0, 50], 95.4488),
}
"""The best sites and their objective, for problem files in `INPUTS`."""


def places(count, seed):
    """A table of points in a square of side 1000, with a covariate."""
    random = np.random.default_rng(seed)
    table = pd.DataFrame(1000 * random.random((count, 2)), columns=["x", "y"])
    return table.assign(elevation=100 + 30 * np.sin(table.x / 200) + table.y / 50)


def samples(count, seed=0, kernel=None, noise=0.5):
    """The same with `zinc`: a field about a slope on the elevation, read with noise."""
    table, kernel = places(count, seed), kernel or paroed.PriorKernel("exponential", 150, 4.0)
    points = paroed.Points(table[["x", "y"]])
    root = np.linalg.cholesky(kernel_matrix(kernel, points, points) + noise * np.eye(count))
    field = root @ np.random.default_rng([seed, 1]).standard_normal(count)
    return table.assign(zinc=20 + 0.1 * table.elevation + field)


def hole_effect(r):
    """A correlation with negative values, in up to three dimensions."""
    return np.exp(-r / 2) * np.sinc(r)


def random_kernel(random, dimension, geographic, kind=paroed.PriorKernel, **more):
    """Any kind of kernel, perhaps rotated, for the unit cube or some tens of degrees."""
    name = [*KERNELS, "matern", "matern", "spherical", "spherical", hole_effect][random.integers(9)]
    smoothness = float(10 ** random.uniform(-0.8, 0.6)) if name == "matern" else None
    length, angle = float(random.uniform(0.15, 0.8)) * (3000 if geographic else 1), None
    if dimension > 1 and not geographic and random.random() < 0.7:
        length, angle = random.uniform(0.15, 0.9, dimension), float(random.uniform(-180, 180))
    variance = float(10 ** random.uniform(-1, 0.5))
    return kind(name, length, variance, smoothness=smoothness, angle=angle, **more)


def random_problem(seed):
    """A small kriging problem with those kernels, and often with covariates."""
    random = np.random.default_rng([seed, 25])
    geographic = random.random() < 0.2
    dimension = 2 if geographic else int(random.choice([1, 2, 2, 2, 3]))
    side = 60 if geographic else 1

    def geometry(grid):
        if grid:
            shape = [[9], [4, 3], [2, 3, 2]][dimension - 1]
            return paroed.Grid([[0, side]] * dimension, shape, geographic)
        count = int(random.integers(8, 12))
        columns = {name: random.normal(50, 10, count) for name in "ab"}
        return paroed.Points(side * random.random((count, dimension)), (), columns, geographic)

    sites = geometry(random.random() < 0.4)
    field = geometry(False) if random.random() < 0.4 else None
    labels = {name: random.normal(50, 10, sites.count) for name in "ab"}
    trends = [None, "constant", ["a"], ["b", "a"], ["a", "linear"]][: 4 + (dimension < 3)]
    trend = trends[random.integers(len(trends))]
    terms = 0 if trend is None else 1 + (trend != "constant") * len(trend)
    terms += (dimension - 1) * ("linear" in (trend or ()))
    noise = float(10 ** random.uniform(-2, 0))
    if random.random() < 0.25:
        noise = random_kernel(random, dimension, geographic, paroed.NoiseKernel, nugget=0.2)
    return paroed.Problem(
        paroed.Kriging(sites, field, trend, labels=labels),
        max(terms, 1) + int(random.integers(2)),
        prior=random_kernel(random, dimension, geographic),
        noise=noise,
    )


def faults(problem, result):
    """Compare a result with enumeration by dense kriging. Return what is wrong."""
    dense = Reference(problem)
    best, found = dense.optimum(problem.budget)[1], dense.objective(result.selected.tolist())
    checks = {
        "the objective is not that of the layout": abs(result.design.objective / found - 1) < 1e-6,
        "the bound is above the optimum": (result.design.bound or 0) <= best * (1 + 1e-6),
        "a worse layout is called optimal": found <= best * (1 + 1e-5)
        or not result.design.proven_optimal,
    }
    return [fault for fault, holds in checks.items() if not holds]
