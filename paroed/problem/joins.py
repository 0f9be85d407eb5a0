"""Each part of a problem, put into the order of the model's sites and unknowns."""

from dataclasses import replace
from typing import Any

import numpy as np

from paroed import checks, names
from paroed.errors import InputError
from paroed.problem.parts import (
    Covariance,
    Goal,
    NoiseKernel,
    Precision,
    PriorKernel,
    Region,
    SiteCovariance,
)


def joined(model: Any, noise: Any, prior: Any, goal: Goal | None) -> dict[str, Any]:
    """Return the four parts by their names, checked and without labels."""
    if hasattr(model, "under"):  # kriging takes its size from the prior
        model = model.under(prior)
    if checks.is_number(noise):
        checks.positive("noise.variance", noise)
    elif not isinstance(noise, Covariance | NoiseKernel | SiteCovariance | None):
        noise = by_site("noise.variance", noise, model)
    if checks.is_number(prior):
        checks.variance("prior.variance", prior)
    elif not isinstance(prior, Covariance | Precision | PriorKernel | None):
        prior = checks.array("prior.variance", prior, [1])
    if goal is not None and goal.matrix is not None:
        goal = replace(goal, matrix=checks.array("goal.matrix", goal.matrix, [1, 2]))
    if goal is not None and not isinstance(goal.weights, str | None):
        goal = replace(goal, weights=checks.array("goal.weights", goal.weights, [1]))
    return {"model": model, "noise": noise, "prior": prior, "goal": goal}


def by_site(key: str, values: Any, model: Any) -> Any:
    """Return one value a site, still unread."""
    return checks.per_site(key, values, model.site_count)


def aligned(model: Any, base: Any) -> Any:
    """Return a scenario's `model`, which must have the sites of `base`."""
    if model.site_count != base.site_count:
        raise InputError(f"the model has {model.site_count} sites, not {base.site_count}")
    return model


def sites_of(key: str, given: Any, model: Any) -> Any:
    """Return the numbers of some sites: a list, unless they came as an array or a range."""
    numbers = names.site_numbers(model, given, key)
    return numbers if isinstance(given, np.ndarray | range) else numbers.tolist()


def region_of(number: int, region: Region, model: Any) -> Region:
    """Return a region whose sites, if it lists any, are numbers."""
    if region.sites is None:
        return region
    return replace(region, sites=sites_of(f"design.regions[{number}].sites", region.sites, model))


def site_title(model: Any, number: int) -> str:
    """Name a site in a message."""
    known = names.site_names(model)
    return f"site {number}" if known is None else f"site {number} ({known[number]})"
