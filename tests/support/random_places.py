"""Seeded problems small enough to enumerate: on the Earth, with partial priors, with repeats."""

import math
from dataclasses import replace

import numpy as np
from support.dense import Dense, arcs, coordinates
from support.random_problems import constraints, definite, solved_rows

import paroed


def blob(rng, centre, radius):
    """A star-shaped ring."""
    angles = np.linspace(0, 2 * np.pi, 7, endpoint=False)
    return centre + radius * rng.uniform(0.7, 1, (7, 1)) * np.c_[np.cos(angles), np.sin(angles)]


def on_earth(seed):
    """Sites near the date line or Greenwich, in a mixture of both conventions of longitude."""
    rng = np.random.default_rng([seed, 1])
    centre = np.array([rng.choice([0, 180]), rng.uniform(-70, 70)])

    def written(points):
        west = rng.choice([-180, 0])
        return np.c_[(points[:, 0] - west) % 360 + west, points[:, 1]]

    def box():
        low = centre + rng.uniform(-9, 0, 2)
        return written(np.array([low, low + 9])).T

    def polygon():
        rings = [written(blob(rng, centre, radius)).tolist() for radius in (11, 2)]
        return {"type": "Polygon", "coordinates": rings[: rng.integers(1, 3)]}

    sites = paroed.Points(written(centre + rng.uniform(-8, 8, (9, 2))), geographic=True)
    field = paroed.Grid(written(centre + np.array([[-8, -8], [8, 8]])).T, [4, 3], geographic=True)
    model = paroed.Kernel("gravity", sites, field, {"depth": rng.uniform(200, 600)})
    if rng.random() < 0.4:
        model = paroed.Matrix(rng.standard_normal((9, 12)), sites=sites, field=field)
    criterion, budget = str(rng.choice(["A", "A", "D"])), int(rng.integers(1, 4))
    weights = [None, "area", rng.integers(0, 3, 12) * 1.0][rng.integers(3) * (criterion == "A")]
    place = [{}, {"box": box()}, {"within": polygon()}][rng.integers(3)]
    area = [{"box": box()}, {"polygon": polygon()}][rng.integers(2)]
    distances = arcs(coordinates(sites), coordinates(sites))
    return paroed.Problem(
        model,
        budget,
        criterion=criterion,
        noise=10 ** rng.uniform(-2, 0),
        prior=paroed.PriorKernel("matern32", 700) if rng.random() < 0.4 else 1.0,
        goal=paroed.Goal(weights=weights, **place) if place or weights is not None else None,
        min_spacing=distances.mean() * rng.uniform(0.3, 1) * (rng.random() < 0.5),
        within=polygon() if rng.random() < 0.4 else None,
        regions=[paroed.Region(**area, max=1)] * (rng.random() < 0.5),
    )


def partly_known(seed, sites=8):
    """Variances from 0 to infinity, a semidefinite covariance, or no prior and too low a rank."""
    rng = np.random.default_rng([seed, 2])
    unknowns, depth = int(rng.integers(2, 7)), int(rng.choice([1, 1, 2]))
    rows = rng.standard_normal((sites * depth, unknowns))
    if rng.random() < 0.4:
        rank = int(rng.integers(1, unknowns))
        rows = rows[:, :rank] @ rng.standard_normal((rank, unknowns))
    elif rng.random() < 0.3:
        rows = rng.integers(-1, 2, rows.shape) * 1.0
    variances = 10 ** rng.uniform(-2, 2, unknowns)
    variances[1:][rng.random(unknowns - 1) < 0.15] = 0
    spread = rng.standard_normal((unknowns, rng.integers(1, unknowns)))
    prior = [
        variances,
        np.where(rng.random(unknowns) < 0.4, math.inf, variances),
        paroed.Covariance(spread @ spread.T),
        math.inf,
    ][rng.choice(4, p=[0.15, 0.4, 0.2, 0.25])]
    goals = int(rng.integers(1, 3))
    goal = [
        None,
        paroed.Goal(rng.standard_normal((goals, unknowns))),
        paroed.Goal(rng.standard_normal((goals, len(rows))) @ rows),
        paroed.Goal(rows[:goals]),
        paroed.Goal(box=[[-0.5, goals - 0.5]]),
    ][rng.integers(5)]
    model = paroed.Matrix(rows, depth, rng.random((sites, 2)), np.arange(unknowns * 1.0))
    return paroed.Problem(
        model,
        criterion=str(rng.choice(["A", "A", "D", "E"])),
        noise=10 ** rng.uniform(-4, 2),
        prior=prior,
        goal=goal,
        **constraints(rng, model, int(rng.integers(1, min(sites, 7))), 0.1),
    )


def with_repeats(seed):
    """Any of the above, or a plain problem, with every kind of constraint."""
    rng = np.random.default_rng([seed, 3])
    if rng.random() < 0.4:
        problem = partly_known(seed, 5) if rng.random() < 0.7 else on_earth(seed)
        return replace(problem, max_per_site=int(rng.integers(2, 4)))
    sites, unknowns, depth = (int(n) for n in rng.integers([2, 1, 1], [7, 5, 3]))
    rows = rng.standard_normal((sites, depth, unknowns)) * 10 ** rng.uniform(-1, 0, (sites, 1, 1))
    model = paroed.Matrix(rows, sites=rng.random((sites, 2)))
    if rng.random() < 0.2:
        history, depth = rng.standard_normal((4, sites)), 1
        model, unknowns = paroed.Snapshots(history, sites=rng.random((sites, 2))), None
    given = constraints(rng, model, int(rng.integers(1, sites)), 0.35)
    given["budget"] += int(rng.integers(3))
    if "costs" in given:
        given["costs"] = np.maximum(given["costs"], 0.5)
    return paroed.Problem(
        model,
        criterion=str(rng.choice(["A", "D", "E"])),
        noise=[10 ** rng.uniform(-2, 1), rng.uniform(0.1, 2, sites)][rng.integers(2)],
        prior=unknowns and [1.0, math.inf, paroed.Covariance(definite(rng, unknowns))][seed % 3],
        max_per_site=int(rng.integers(2, 5)),
        **given,
    )


def place_refusal_faults(problem, error):
    """List what is untrue in a refusal."""
    causes = ("with no prior", "no layout", "design.required", "design.regions")
    if not any(cause in str(error) for cause in causes):
        return []
    best = Dense(problem).optimum()
    return [] if best in (None, math.inf) else [f"refused, but {best} is possible: {error}"]


def place_faults(problem, result):
    """List what enumeration contradicts. Problems this small must end with a proof."""
    dense = Dense(problem, solved_rows(problem))
    best, layout = dense.optimum(), dense.objective(dense.layout(result.selected))
    margin = 1e-7 * max(abs(best), problem.criterion == "D") if best < math.inf else 0.0
    said = [result.design.objective, paroed.evaluate(problem, result.selected).objective]
    claims = {
        "the layout breaks a constraint": dense.feasible(result.selected),
        "the weights break a constraint": dense.admits(result.weights, 1e-9),
        f"the objective is {layout}, not {said}": np.allclose(said, layout, 1e-7, margin),
        f"the bound {result.lower_bound} is above {best}": result.lower_bound <= best + margin,
        f"the best bound is {result.design.bound}": result.design.bound <= best + margin,
        f"the layout has {layout}, but {best} is possible": layout <= best + margin,
        "there is no proof": result.design.proven_optimal or best == math.inf,
    }
    return [claim for claim, holds in claims.items() if not holds]


def contradictions(problem):
    """Solve, and list what is wrong with the result or the refusal."""
    try:
        result = paroed.solve(problem)
    except paroed.InputError as error:
        return place_refusal_faults(problem, error)
    return place_faults(problem, result) + [result.status] * (result.status != "optimal")
