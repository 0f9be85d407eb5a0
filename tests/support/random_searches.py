"""Seeded problems for the search on covariances, small enough to list every layout."""

import math
from dataclasses import replace

import numpy as np
from support import kriging, random_problems
from support.dense import Dense

import paroed

RULES = ("budget", "required", "forbidden", "costs", "min_spacing", "regions", "max_per_site")


def random_search(seed):
    """A problem of any model, A or D, with goals, correlated noise and every kind of constraint."""
    rng = np.random.default_rng([seed, 1])
    if rng.random() < 0.65:
        problem = kriging.random_problem(seed)
    else:
        count, depth = int(rng.integers(6, 12)), int(rng.choice([1, 1, 1, 2, 3]))
        size = count * depth + int(rng.integers(-2, 3))
        values = rng.standard_normal((count * depth + 9, size)) * 0.8 ** np.arange(size)
        values = values @ np.linalg.qr(rng.standard_normal((size, size)))[0]
        places, goal = rng.random((count, 2)), None
        model = paroed.Matrix(values[: count * depth], depth, places)
        if depth == 1 and rng.random() < 0.5:
            history = values @ rng.standard_normal((size, count))
            model = paroed.Snapshots(history, sites=places, shrinkage=rng.choice([0.0, 0.2]))
        elif rng.random() < 0.4:
            goal = paroed.Goal(rng.standard_normal((int(rng.integers(1, 5)), size)))
        problem = paroed.Problem(
            model,
            int(rng.integers(1, count - 1)),
            criterion=str(rng.choice(["A", "D"])),
            noise=10 ** rng.uniform(-5, 2),
            goal=goal,
        )
    rules = random_problems.constraints(rng, problem.model, int(problem.budget), 0.3)
    independent = not isinstance(problem.noise, paroed.NoiseKernel | paroed.SiteCovariance)
    if independent and "costs" not in rules and problem.budget <= 4 and rng.random() < 0.15:
        rules["max_per_site"] = 2
    return replace(problem, **rules)


def rules_of(problem):
    """The constraints alone, for a dense check."""
    model = paroed.Matrix(np.ones((problem.model.site_count, 1)), sites=problem.model.sites)
    return Dense(paroed.Problem(model, **{key: getattr(problem, key) for key in RULES}))


def layouts_of(problem):
    """Every layout that meets the constraints."""
    return [list(sites) for sites in rules_of(problem).layouts()]


def search_faults(problem, result):
    """List what enumeration contradicts."""
    reference, design = kriging.Reference(problem), result.design
    best = min(map(reference.objective, layouts_of(problem)))
    own = reference.objective(result.selected)
    margin = 1e-7 * (max(abs(own), 1.0) if problem.criterion == "D" else abs(own))
    margin = margin if math.isfinite(margin) else 0.0
    claims = {
        "the layout breaks a constraint": rules_of(problem).feasible(result.selected),
        f"the objective is {own!r}, not {design.objective!r}": (
            own == design.objective or abs(own - design.objective) <= margin
        ),
        f"the bound {design.bound!r} is above the optimum {best!r}": design.bound <= best + margin,
        f"the lower bound is above the optimum {best!r}": result.lower_bound <= best + margin,
        f"proven, but {best!r} beats {own!r}": not design.proven_optimal or own <= best + margin,
    }
    if design.gain is not None:
        most = reference.objective([]) - best
        claims[f"a layout gains {most!r}"] = design.gain_bound >= most - margin - 1e-9 * abs(most)
    return [message for message, holds in claims.items() if not holds]


def refusal_faults(problem, error):
    """List what is untrue in a refusal: a layout with a finite objective exists."""
    reference = kriging.Reference(problem)
    finite = any(math.isfinite(reference.objective(sites)) for sites in layouts_of(problem))
    return [f"refused, but a layout exists: {error}"] if finite else []


def checked(seed, comm=None, **solver):
    """Solve one problem and assert all its claims. A true refusal gives None."""
    problem = replace(random_search(seed), solver=paroed.Solver(validation=False, **solver))
    try:
        result = paroed.solve(problem, comm)
    except paroed.InputError as error:
        assert refusal_faults(problem, error) == [], seed
        return None
    assert search_faults(problem, result) == [], seed
    return result
