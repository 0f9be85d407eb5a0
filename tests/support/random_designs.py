"""Seeded designs with more readings than unknowns, small enough to list every layout."""

from dataclasses import replace

import numpy as np
from support import random_problems
from support.dense import Dense
from support.random_problems import solved_rows
from support.tuning import GREEDY, tuned

import paroed

TO_THE_TREE = dict([tuned(listing=0, **GREEDY)]) | {"paroed.selection.bounds.stages.FEW_LAYOUTS": 0}
"""With these patches, the tree on limits starts from a rounded layout, which often is poor."""


def random_design(seed):
    """A or D, with any prior, goal and constraint. A third of them have too few nodes to finish."""
    rng = np.random.default_rng([seed, 7])
    repeats = rng.random() < 0.3
    sites = int(rng.integers(4, 7) if repeats else rng.integers(8, 13))
    unknowns, depth = int(rng.integers(2, 6)), int(rng.choice([1, 1, 1, 2]))
    rows = rng.random((sites, depth, unknowns)) * 10 ** rng.uniform(-1, 0, unknowns)
    if rng.random() < 0.2:  # levels of factors, with many ties and singular layouts
        rows = rng.integers(-1, 2, rows.shape).astype(float)
    model = paroed.Matrix(rows, sites=rng.random((sites, 2)))
    rules = random_problems.constraints(rng, model, min(unknowns + 1, sites - 1), 0.3)
    if repeats:
        rules["max_per_site"] = int(rng.integers(2, 5))
    if repeats and "costs" in rules:
        rules["costs"] = np.maximum(rules["costs"], 0.5)
    goal = paroed.Goal(rng.standard_normal((int(rng.integers(1, unknowns + 1)), unknowns)))
    problem = paroed.Problem(
        model,
        criterion=str(rng.choice(["A", "D"])),
        noise=10 ** rng.uniform(-8, 4),
        prior=[1.0, np.inf][seed % 2],
        goal=goal if rng.random() < 0.4 else None,
        **rules,
    )
    nodes = int(rng.integers(1, 12)) if seed % 3 == 0 else 10**5
    return replace(problem, solver=paroed.Solver(max_nodes=nodes))


def design_faults(problem, result):
    """List what enumeration contradicts. With enough nodes, there must be a proof."""
    dense, design = Dense(problem, solved_rows(problem)), result.design
    best, own = dense.optimum(), dense.objective(dense.layout(result.selected))
    size = max(abs(best), problem.criterion == "D") if best < np.inf else 0.0
    margin = 1e-7 * result.scale + 1e-9 * size
    claims = {
        "the layout breaks a constraint": dense.feasible(result.selected),
        f"the bound {design.bound!r} is above the optimum {best!r}": design.bound <= best + margin,
        f"proven, but {best!r} beats {own!r}": not design.proven_optimal or own <= best + margin,
        "there is no proof": design.proven_optimal
        or problem.solver.max_nodes < 100
        or own == np.inf,
    }
    return [claim for claim, holds in claims.items() if not holds]
