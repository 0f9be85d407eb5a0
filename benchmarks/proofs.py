"""Proofs of exact designs, the cost of repeats, and D's bound with half the sites chosen."""

from collections.abc import Iterator
from dataclasses import replace
from time import process_time
from unittest.mock import patch

import numpy as np

import paroed

PLAIN_TREE = {(50, 12, "D"): 0.01, (50, 12, "A"): 0.5, (80, 8, "D"): 0.06, (80, 8, "A"): 0.4}
"""The seconds that a plain compiled depth-first tree took to prove the optimum."""


def uniform(sites: int, unknowns: int, criterion: str, seed: int = 0) -> paroed.Problem:
    """Return a design on uniform random rows, with no prior and 1.5 sensors an unknown."""
    model = paroed.Matrix(np.random.default_rng(seed).random((sites, unknowns)))
    return paroed.Problem(model, 3 * unknowns // 2, criterion=criterion, prior=np.inf)


def timed(problem: paroed.Problem) -> str:
    """Solve, and say what was proven in how much processor time."""
    started = process_time()
    design = paroed.solve(problem).design
    found = "proven" if design.proven_optimal else f"a gap of {design.objective - design.bound:.3g}"
    return f"{found} in {process_time() - started:.2f} s"


def exact() -> Iterator[tuple[str, str]]:
    """Prove small designs with the default settings."""
    timed(uniform(50, 12, "D"))  # compiled code is loaded before the timing
    for (sites, unknowns, criterion), plain in PLAIN_TREE.items():
        found = timed(uniform(sites, unknowns, criterion))
        yield f"{sites}×{unknowns}, {criterion}", f"{found}; a plain tree {plain} s"


def larger() -> Iterator[tuple[str, str]]:
    """Prove larger designs, with the effort that pays for about a minute."""
    solver = paroed.Solver(effort=12)
    for sites, unknowns in (100, 10), (120, 12):
        for criterion in "DA":
            problems = (uniform(sites, unknowns, criterion, seed) for seed in range(2))
            found = "; ".join(timed(replace(one, solver=solver)) for one in problems)
            yield f"{sites}×{unknowns}, {criterion}, two seeds", found


def repeats() -> Iterator[tuple[str, str]]:
    """Raise the limit on repeats."""
    problem = replace(uniform(1000, 8, "D"), budget=200)
    timed(uniform(50, 12, "D"))
    found = "; ".join(timed(replace(problem, max_per_site=most)) for most in (20, 200, 10**6))
    yield "1000×8, D, 200 runs, `max_per_site` of 20, 200 and 10⁶", found


def half() -> Iterator[tuple[str, str]]:
    """Bound 62 of 124 sites before any branching, with and without the linx bound."""
    rng = np.random.default_rng(0)
    places = rng.random((124, 2))
    root = np.linalg.cholesky(np.exp(-np.linalg.norm(places[:, None] - places, axis=2) / 0.3))
    history = rng.standard_normal((160, 124)) @ root.T * np.exp(0.5 * rng.standard_normal(124))
    cases = {
        "a sample covariance": (paroed.Snapshots(history), None),
        "Matérn 1/2": (paroed.Kriging(places), paroed.PriorKernel("matern12", 0.3)),
        "Matérn 3/2": (paroed.Kriging(places), paroed.PriorKernel("matern32", 0.2)),
    }
    solver = paroed.Solver(max_nodes=0, validation=False)
    for name, (model, prior) in cases.items():
        problem = paroed.Problem(model, 62, criterion="D", noise=1e-3, prior=prior, solver=solver)
        with patch("paroed.proofs.linx.MAX_READINGS", 0):
            without = timed(problem)
        yield f"D, 62 of 124 sites, {name}", f"{timed(problem)}; without linx {without}"


PARTS = {"exact": exact, "larger-exact": larger, "repeats": repeats, "half": half}
