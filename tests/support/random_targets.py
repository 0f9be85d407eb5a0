"""Seeded problems with a target error or a target over scenarios, judged by enumeration."""

import math
from dataclasses import replace

import numpy as np
from support.kriging import Reference
from support.random_searches import rules_of

import paroed


def random_goal(seed):
    """A small field, perhaps with a trend, existing sensors, costs, spacing and scenarios."""
    rng = np.random.default_rng([seed, 11])
    count, by_error = int(rng.integers(5, 10)), rng.random() < 0.6
    trend = [None, None, "constant", "linear"][rng.integers(4)] if by_error else None
    order = rng.permutation(count).tolist()

    def prior():
        return paroed.PriorKernel("matern32", rng.uniform(0.2, 1), 10 ** rng.uniform(-0.4, 0.4))

    scenarios = [paroed.Scenario(prior=prior()) for _ in range(rng.choice([0, 0, 2, 3]))]
    return paroed.Problem(
        paroed.Kriging(rng.random((count, 2)), trend=trend),
        criterion="G" if by_error and rng.random() < 0.4 else "A",
        target=None if by_error else rng.uniform(0.1, 0.9),
        target_error=rng.uniform(0.25, 1) if by_error else None,
        noise=10 ** rng.uniform(-3, -0.7),
        prior=prior(),
        existing=order[: rng.choice([0, 0, 1, 3])],
        required=order[3 : 3 + rng.choice([0, 0, 1])],
        forbidden=order[4 : 4 + rng.choice([0, 0, 1])],
        costs=rng.uniform(1, 3, count) if rng.random() < 0.3 else None,
        scenarios=scenarios,
        robust=str(rng.choice(["mean", "worst", "efficiency"])) if scenarios else "mean",
    )


def _objective(problem):
    """Return the objective of some sites beside the existing ones, for one scenario."""
    existing = problem.existing_sites.tolist()
    plain = replace(problem.with_budget(1, required=(), costs=None), existing=(), criterion="A")
    if problem.criterion == "A":
        left = Reference(plain).objective
        return lambda sites: left([*existing, *sites])
    units = np.eye(problem.model.site_count)
    each = [Reference(replace(plain, goal=paroed.Goal(unit[None]))).objective for unit in units]
    return lambda sites: max(left([*existing, *sites]) for left in each)


def reaching(problem):
    """Return a function that tells whether a layout reaches the target, up to a `margin`."""
    own = [_objective(problem.under(one)) for one in problem.scenarios] or [_objective(problem)]
    weight = problem.model.site_count if problem.criterion == "A" else 1
    limits = np.array(
        [
            weight * problem.target_error**2
            if problem.target is None
            else (1 - problem.target) * left([])
            for left in own
        ]
    )

    def reaches(sites, margin=0.0):
        excess = np.array([left(sites) for left in own]) - limits * (1 + margin)
        return (excess.mean() if problem.robust == "mean" else excess.max()) <= 0

    return reaches


def least_cost(problem):
    """The cost of the cheapest new sensors that reach the target, or infinity."""
    count, reaches = problem.model.site_count, reaching(problem)
    costs = np.ones(count) if problem.costs is None else np.asarray(problem.costs)
    closed = [*problem.forbidden, *problem.existing_sites]
    rules = rules_of(
        problem.with_budget(costs.sum() + 1, costs=costs, existing=(), forbidden=closed)
    )
    every = (np.flatnonzero(number >> np.arange(count) & 1) for number in range(2**count))
    for sites in sorted(every, key=lambda sites: costs[sites].sum()):
        if rules.feasible(sites) and reaches(sites):
            return costs[sites].sum()
    return math.inf


def goal_refusal_faults(problem, error):
    return [] if least_cost(problem) == math.inf else [f"refused, but it can be reached: {error}"]


def goal_faults(problem, result):
    """List what enumeration contradicts."""
    design, least = result.design, least_cost(problem)
    claims = {
        "the target is missed": reaching(problem)(result.selected, 1e-9),
        f"{least} is enough, not {design.fewest}": design.fewest <= least * (1 + 1e-9),
        f"it costs {design.cost}, not {least}": math.isclose(design.cost, least, rel_tol=1e-2),
        "the bound is above the layout": design.bound <= design.objective * (1 + 1e-9),
    }
    return [claim for claim, holds in claims.items() if not holds]
