"""Restate a choice among types of sensor as a choice among sites.

With K types, type t at site i becomes site i·K + t, with that type's noise and cost. The existing
sensors are numbered after these. The K sites stand at one position, so any minimum spacing lets a
layout take at most one of them.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from paroed import checks
from paroed.arrays import Floats, Ints
from paroed.constraints import Constraints
from paroed.engine.readings import SITE_LIST_NAME
from paroed.errors import InputError
from paroed.geometry import Points
from paroed.models.base import as_model
from paroed.models.relisted import Relisted
from paroed.names import folded, listed, site_numbers
from paroed.parallel import Team
from paroed.problem import Problem, Region
from paroed.problem.joins import Numbers, site_title

APART = 0.5
"""The minimum spacing if the user sets none. Site i is then placed at the coordinate i."""


def with_types_as_sites(problem: Problem) -> Problem:
    """Return the problem with a site for each type. It must have no existing points."""
    model, kinds, existing = as_model(problem.model), problem.types, problem.existing_sites
    count, width = model.site_count, len(kinds)
    numbers = np.append(np.repeat(np.arange(count), width), existing)
    places = Points(numbers.astype(float))
    if problem.min_spacing and (sites := model.sites) is not None:
        places = Points(sites.at(numbers), sites.names, geographic=bool(sites.geographic))

    def each_type(sites: Any) -> Numbers:
        return Numbers(np.flatnonzero(np.isin(numbers, sites)).tolist())

    # The places of the user's constraints are resolved among the user's sites.
    free_of_cost = replace(problem, types=(), costs=np.zeros(count), scenarios=(), robust="mean")
    limits = Constraints(free_of_cost, Team(), None)
    regions = [
        Region(sites=each_type(np.flatnonzero(members)), min=region.min, max=region.max)
        for region, members in zip(problem.regions, limits.region_members(), strict=True)
    ]
    regions += [Region(sites=each_type([site]), min=1) for site in problem.required]
    closed = np.flatnonzero(~(limits.free | limits.required) | limits.existing)
    costs = np.tile([kind.cost for kind in kinds], count).astype(float)
    if problem.costs is not None:
        own = checks.positive_rows("design.costs", problem.costs, range(count), zero=True)
        costs += np.repeat(own, width)
    noise = np.tile([kind.noise for kind in kinds], count)
    plain = replace(
        problem,
        model=Relisted(model, numbers, places),
        types=(),
        noise=np.append(noise, site_noise(problem)[existing]),
        costs=np.append(costs, np.zeros(len(existing))),
        existing=Numbers(range(count * width, len(numbers))),
        required=(),
        forbidden=each_type(closed),
        regions=regions,
        within=None,
        min_spacing=problem.min_spacing or APART,
        solver=replace(problem.solver, validation=None),
        scenarios=[
            replace(one, model=one.model and Relisted(as_model(one.model), numbers, places))
            for one in problem.scenarios
        ],
    )
    checks.settle(plain, warnings=(*problem.warnings, *limits.warnings), records=problem.records)
    return plain


def site_noise(problem: Problem) -> Floats:
    """Return the variance that the problem's own `noise` gives each site, (sites,)."""
    noise: Any = problem.noise
    values = noise if checks.is_number(noise) else checks.real("noise.variance", noise[:])
    return np.array(np.broadcast_to(values, problem.model.site_count), float)


def sites_with_types(problem: Problem, sites: Any, types: Any) -> tuple[Any, Any]:
    """Split a mapping from sites to types, or a table with a column `type`, into its two parts."""
    if not problem.types or types is not None:
        return sites, types
    if isinstance(sites, Mapping):
        return list(sites), list(sites.values())
    if "type" in getattr(sites, "columns", ()):
        return sites["site"] if "site" in sites.columns else sites.index, list(sites["type"])
    return sites, None


def types_by_site(problem: Problem, sites: Any, types: Any) -> Any:
    """Convert a list of `types`, in the order of `sites`, to a mapping from site numbers."""
    if types is None or isinstance(types, str | Mapping):
        return types
    if sites is None:
        raise InputError("without a list of sites, `types` must map each site to its type")
    numbers = site_numbers(problem.model, sites, SITE_LIST_NAME)
    type_numbers(problem, numbers, types := list(types))
    return dict(zip(numbers.tolist(), types, strict=True))


def type_numbers(problem: Problem, sites: Ints, types: Any) -> Ints:
    """Return the position in `problem.types` of the type at each of `sites`.

    `types` is a name for each site, one name for all, or a mapping from sites to names. A site with
    an existing sensor needs none, and gets −1.
    """
    names = [kind.name for kind in problem.types]
    if not names:
        raise InputError("types were given, but the problem has no design.types")
    if isinstance(types, Mapping):
        keys = site_numbers(problem.model, list(types)).tolist()
        known = dict(zip(keys, types.values(), strict=True))
        types = [known.get(site) for site in sites.tolist()]
    elif types is None or isinstance(types, str):
        types = [names[0] if types is None and len(names) == 1 else types] * len(sites)
    if len(types := list(types)) != len(sites):
        raise InputError(
            f"{SITE_LIST_NAME} has {len(sites)} sites, but there are {len(types)} types"
        )
    lookup, found = {folded(name): at for at, name in enumerate(names)}, np.full(len(sites), -1)
    for at in np.flatnonzero(~np.isin(sites, problem.existing_sites)).tolist():
        if types[at] is None or folded(str(types[at])) not in lookup:
            has = "no type" if types[at] is None else f"the type {types[at]!r}"
            raise InputError(
                f"{site_title(problem.model, int(sites[at]))} has {has}, but design.types has "
                f"{listed(names)}; give one for each sensor, as `types` or in a column `type`"
            )
        found[at] = lookup[folded(str(types[at]))]
    return found


def with_type_noise(problem: Problem, sites: Ints, types: Any) -> Problem:
    """Return a problem without types, in which each of `sites` has the noise of its type."""
    if not problem.types and types is None:
        return problem
    found, noise = type_numbers(problem, sites, types), site_noise(problem)
    noise[sites[found >= 0]] = np.array([kind.noise for kind in problem.types])[found[found >= 0]]
    return replace(problem, types=(), noise=noise, costs=np.zeros(len(noise)))
