"""Seeded problems with a target, with a nonlinear model, and on fields too large to enumerate."""

import math
from dataclasses import replace

import numpy as np
from support import random_problems
from support.kriging import KERNELS, Reference
from support.random_places import place_faults, place_refusal_faults
from support.random_searches import random_search, rules_of

import paroed


def random_target(seed):
    """Any small problem with a prior, asked for the fewest sensors or the least cost."""
    for turn in range(seed * 100, seed * 100 + 100):
        problem = random_search(turn)
        if problem.criterion == "A" and math.isfinite(Reference(problem).objective([])):
            break
    share = np.random.default_rng(seed).uniform(0.02, 0.9)
    return replace(problem, budget=None, target=share, max_per_site=1)


def least_cost(problem):
    """The cost of the cheapest layout that reaches the target, or infinity."""
    count, reference = problem.model.site_count, Reference(problem)
    costs = np.ones(count) if problem.costs is None else np.asarray(problem.costs)
    rules = rules_of(replace(problem, target=None, costs=costs, budget=costs.sum() + 1))
    goal = (1 - problem.target) * reference.objective([])
    every = (np.flatnonzero(number >> np.arange(count) & 1) for number in range(2**count))
    for sites in sorted(every, key=lambda sites: costs[sites].sum()):
        if rules.feasible(sites) and reference.objective(sites) <= goal:
            return costs[sites].sum()
    return math.inf


def target_refusal_faults(problem, error):
    return [] if least_cost(problem) == math.inf else [f"refused, but it can be reached: {error}"]


def target_faults(problem, result):
    """List what enumeration contradicts in the count, and in what each sensor is worth."""
    left, design, chosen = Reference(problem).objective, result.design, result.selected.tolist()
    own, least, worth = left(chosen), least_cost(problem), result.worth
    losses = [left(set(chosen) - {site}) - own for site in worth.site[: len(chosen)]]
    claims = {
        f"the objective is {own}": math.isclose(own, design.objective, rel_tol=1e-7),
        "the target is missed": own <= (1 - problem.target) * left([]) * (1 + 1e-9),
        f"{least} is enough, not {design.fewest}": design.fewest <= least * (1 + 1e-9),
        f"it costs {design.cost}, not {least}": math.isclose(design.cost, least, rel_tol=1e-2),
        f"the losses are {losses}": np.allclose(
            worth.loss_if_removed[: len(chosen)], losses, 1e-6, 1e-8 * left([])
        ),
    }
    return [claim for claim, holds in claims.items() if not holds]


def decays(x, scale, **rates):
    """A sum of decays, whose amplitude and rates are the unknowns."""
    return scale * sum(np.exp(-rate * x[:, 0] * (1 + at)) for at, rate in enumerate(rates.values()))


def random_function(seed):
    """Parameters of very different sizes, each known to about its own size."""
    rng = np.random.default_rng([seed, 5])
    unit, scale = 10 ** rng.uniform(-6, 6, 2)
    rates = {f"rate{at}": rng.uniform(0.3, 2) / unit for at in range(rng.integers(1, 4))}
    times = unit * rng.uniform(0.05, 3, (int(rng.integers(5, 11)), 1))
    model = paroed.Function(decays, times, {"scale": scale, **rates})
    guesses = np.array(list(model.parameters.values()))
    return paroed.Problem(
        model,
        criterion="D",
        noise=scale**2 * 10 ** rng.uniform(-4, 0),
        prior=guesses**2 * rng.uniform(0.1, 1, len(guesses)),
        **random_problems.constraints(rng, model, int(rng.integers(1, 5)), 0.15),
    )


def by_hand(problem):
    """The same problem with the derivatives of `decays` written out, in units of the guesses."""
    model, guesses = problem.model, np.array(list(problem.model.parameters.values()))
    times = model.sites.at(np.arange(model.site_count))
    exponents = -times * guesses[1:] * np.arange(1, len(guesses))
    rows = guesses[0] * np.c_[np.exp(exponents).sum(axis=1), exponents * np.exp(exponents)]
    return replace(problem, model=paroed.Matrix(rows / guesses, sites=model.sites))


def function_refusal_faults(problem, error):
    return place_refusal_faults(by_hand(problem), error)


def function_faults(problem, result):
    return place_faults(by_hand(problem), result)


def random_field(seed):
    """Kriging at 150 to 600 sites, with up to 25 sensors."""
    rng = np.random.default_rng([seed, 6])
    dimension, criterion = int(rng.choice([1, 2, 2, 3])), str(rng.choice(["A", "A", "D"]))
    sites = random_problems.geometry(rng, int(rng.integers(160, 600)), dimension, seed % 2)
    model = paroed.Kriging(sites, trend=[None, None, "constant", "linear"][rng.integers(4)])
    kernel = str(rng.choice(KERNELS if criterion == "A" else KERNELS[:1]))
    noise = 10 ** rng.uniform(-6, 1)
    return paroed.Problem(
        model,
        criterion=criterion,
        noise=paroed.NoiseKernel("matern12", 0.2, noise, 0.3) if seed % 5 == 0 else noise,
        prior=paroed.PriorKernel(kernel, tuple(rng.uniform(0.05, 0.4, dimension))),
        solver=paroed.Solver(max_nodes=200),
        **random_problems.constraints(rng, model, int(rng.integers(5, 26)), 0.2),
    )


def field_faults(problem, result):
    """List what a dense recomputation contradicts."""
    design, own = result.design, Reference(problem).objective(result.selected)
    margin = 1e-6 * (max(abs(own), 1.0) if problem.criterion == "D" else own)
    claims = {
        "the layout breaks a constraint": rules_of(problem).feasible(result.selected),
        f"the objective is {own}, not {design.objective}": (
            own == design.objective or abs(own - design.objective) <= margin
        ),
        f"the bound {design.bound} is above the layout": design.bound <= own + margin,
    }
    return [claim for claim, holds in claims.items() if not holds]
