"""Ordinary problems that are large in one way, beside plain greedy choice in NumPy.

Times are process times. The greedy script forms its matrices whole, and gives no bound.
"""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

import paroed

Rows = Iterator[tuple[str, str]]

LENGTH = 0.2
NOISE = 0.01


class Case(NamedTuple):
    """A `problem`, and a `script` that returns the greedy layout."""

    problem: paroed.Problem
    script: Callable[[], list[int]]


def greedy(covariance: np.ndarray, noise: float, count: int, required=(), share=1.0) -> list[int]:
    """Choose `count` sensors that read a field, or as many as remove that `share` of variance."""
    chosen, left = list(required), covariance
    if chosen:
        lower = np.linalg.cholesky(left[np.ix_(chosen, chosen)] + noise * np.eye(len(chosen)))
        seen = np.linalg.solve(lower, left[chosen])
        left = left - seen.T @ seen
    squares, variances = np.einsum("ij,ij->i", left, left), left.diagonal().copy()
    factor, goal = np.zeros((count - len(chosen), len(left))), (1 - share) * covariance.trace()
    for step in range(len(factor)):
        if variances.sum() <= goal:
            break
        gains = squares / (variances + noise)
        gains[chosen] = -np.inf
        chosen.append(site := int(gains.argmax()))
        done = factor[:step]
        row = (left[site] - done[:, site] @ done) / np.sqrt(variances[site] + noise)
        squares += row * (row * (row @ row) - 2 * (left @ row - (done @ row) @ done))
        factor[step], variances = row, variances - row**2
    return chosen


def greedy_rows(rows: np.ndarray, count: int, criterion: str = "A", groups=None) -> list[int]:
    """Do the same for `rows`, (sites, depth, unknowns), with one sensor at most in each group."""
    covariance, chosen, barred = np.eye(rows.shape[2]), [], np.zeros(len(rows), bool)
    images, unit = rows.copy(), np.eye(rows.shape[1])
    for _ in range(count):
        inner = images @ rows.mT + unit
        if criterion == "D":
            gains = np.linalg.slogdet(inner)[1]
        else:
            gains = np.einsum("iak,iak->i", images, images) / inner[:, 0, 0]
        chosen.append(site := int(np.where(barred, -np.inf, gains).argmax()))
        barred |= np.arange(len(rows)) == site if groups is None else groups == groups[site]
        step = np.linalg.solve(inner[site], images[site])
        flat = rows.reshape(-1, len(covariance))
        images -= ((flat @ images[site].T) @ step).reshape(images.shape)
    return chosen


def kriging(side: int, required: int = 0, **design) -> Case:
    """Kriging on the cells of the unit square."""
    grid = paroed.Grid([[0, 1]] * 2, [side, side])
    held = np.random.default_rng(0).permutation(side**2)[:required].tolist()
    prior = paroed.PriorKernel("matern32", LENGTH)
    problem = paroed.Problem(
        paroed.Kriging(grid), noise=NOISE, prior=prior, required=held, **design
    )

    def script() -> list[int]:
        points = grid.at(np.arange(side**2)) * 3**0.5 / LENGTH
        covariance = cdist(points, points)
        covariance = (1 + covariance) * np.exp(-covariance)
        count = int(problem.budget or side**2)
        return greedy(covariance, NOISE, count, held, problem.target or 1.0)

    return Case(problem, script)


def snapshots(count: int, sites: int, budget: int) -> Case:
    """Snapshots whose spectrum decays slowly."""
    random = np.random.default_rng(0)
    values = random.standard_normal((count, 60)) / np.arange(1, 61) ** 0.5
    values = values @ random.standard_normal((60, sites)) + random.standard_normal((count, sites))
    problem = paroed.Problem(paroed.Snapshots(values), budget, noise=NOISE)
    return Case(problem, lambda: greedy(np.cov(values.T), NOISE, budget))


def normal(sites: int, unknowns: int, budget: int) -> Case:
    """A matrix of normal entries."""
    rows = np.random.default_rng(0).standard_normal((sites, unknowns))
    problem = paroed.Problem(paroed.Matrix(rows), budget)
    return Case(problem, lambda: greedy_rows(rows[:, None], budget))


def deep(sites: int, depth: int, budget: int, criterion: str = "D") -> Case:
    """Sites of many rows, which are sparse and of full rank."""
    random, size = np.random.default_rng(0), sites * depth
    rows = np.eye(size) + random.standard_normal((size, size)) * (
        random.random((size, size)) < 0.003
    )
    model = paroed.Matrix(rows, rows_per_site=depth)
    problem = paroed.Problem(model, budget, criterion=criterion)
    return Case(problem, lambda: greedy_rows(rows.reshape(sites, depth, size), budget, criterion))


def boxes(side: int, budget: int) -> Case:
    """Ten unknowns, and boxes of 2×2 sites that take one sensor each at most."""
    rows = np.random.default_rng(0).standard_normal((side**2, 10))
    cells, half = np.divmod(np.arange(side**2), side), side // 2
    regions = [
        paroed.Region(box=[[2 * i, 2 * i + 2], [2 * j, 2 * j + 2]], max=1)
        for i in range(half)
        for j in range(half)
    ]
    model = paroed.Matrix(rows, sites=paroed.Grid([[0, side]] * 2, [side, side]))
    groups = cells[0] // 2 * half + cells[1] // 2
    problem = paroed.Problem(model, budget, regions=regions)
    return Case(problem, lambda: greedy_rows(rows[:, None], budget, groups=groups))


CASES: dict[str, Callable[[], Case]] = {
    "Kriging on 60×60; 1,200 required sites and 5 more": lambda: kriging(60, 1200, budget=1205),
    "Kriging on 52×52; 150 required sites and 10 more": lambda: kriging(52, 150, budget=160),
    "Kriging on 50×50; `target = 0.99`": lambda: kriging(50, target=0.99),
    "Kriging on 100×100; 2,000 sensors": lambda: kriging(100, budget=2000),
    "3,000 snapshots of 3,000 sites; 10 sensors": lambda: snapshots(3000, 3000, 10),
    "20,000×300 normal entries; 500 sensors": lambda: normal(20_000, 300, 500),
    "60 sites × 30 rows of full rank; D; 18 sensors": lambda: deep(60, 30, 18),
    "10,000×10; 50 sensors; 2,500 boxes with `max = 1`": lambda: boxes(100, 50),
    "Kriging on 40×40; E; 10 sensors": lambda: kriging(40, budget=10, criterion="E"),
}


def timed(work: Callable):
    """Return what `work` returns, and its seconds."""
    started = time.process_time()
    return work(), time.process_time() - started


def cliffs() -> Rows:
    """Solve each problem, and compare with the script's time and layout."""
    paroed.solve(kriging(20, budget=5).problem)  # loads the compiled loops
    for name, make in CASES.items():
        problem, script = make()
        layout, plain = timed(script)
        result, seconds = timed(lambda problem=problem: paroed.solve(problem))
        design, theirs = result.design, paroed.evaluate(problem, layout).objective
        yield (
            name,
            f"{seconds:.1f} s, {design.sensors} sensors, {design.objective:.5g}, bound "
            f"{design.bound:.5g}; script {plain:.2f} s, {len(layout)} sensors, {theirs:.5g}",
        )


def stops() -> Rows:
    """Solve each problem with a time limit of one second."""
    paroed.solve(kriging(20, budget=5).problem)
    for name, make in CASES.items():
        problem, started = make().problem, time.process_time()
        try:
            design = paroed.solve(replace(problem, solver=paroed.Solver(time_limit=1))).design
            found = f"{design.objective:.5g}, bound {design.bound:.5g}"
        except paroed.ParoedError as error:
            found = str(error)
        yield f"{name}; `time_limit = 1`", f"{time.process_time() - started:.1f} s, {found}"


PARTS = {"large": cliffs, "stops": stops}
