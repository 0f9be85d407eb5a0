"""A network in its keepers' terms, as a problem that the solver knows.

The solver knows existing sensors only at sites, where it holds them as required sites that are
paid for. Existing points therefore become further sites, numbered after the user's own.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy  # its subpackages load on first use

from paroed import checks
from paroed.arrays import Floats, Ints, blocks, numbers_of
from paroed.errors import InputError
from paroed.formulation.scenarios import blamed
from paroed.geometry import Geometry, Points, sphere
from paroed.models.base import as_model
from paroed.parallel import Team
from paroed.problem import Covariance, NoiseKernel, Problem, SiteCovariance
from paroed.problem.existing import KEY, point_noise, stacked_columns
from paroed.problem.joins import Numbers
from paroed.solution import MAX_GATHERED, Solution

SAME_PLACE = 1e-9
"""A point stands at a site if it is within this share of the largest coordinate of it."""


@dataclass(frozen=True)
class Network:
    """The user's `problem`, and the `plain` one with the same objective.

    Attributes:
        fit: What was fitted on the way, by name.
        warnings: What that fit had to say.
    """

    problem: Problem
    plain: Problem
    fit: dict[str, float] | None = None
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(cls, problem: Problem, team: Team) -> "Network":
        """Restate `problem`, unless it is plain already. Collective."""
        if (points := problem.existing_points) is None:
            return cls(problem, problem)
        own = replace(problem, scenarios=(), robust="mean") if problem.scenarios else problem
        fitted, fit, warnings = _fitted(own, team)
        plain, scenarios = _with_points(fitted, points), []
        for number, scenario in enumerate(problem.scenarios):
            with blamed(number, scenario.values):
                one = _with_points(_fitted(problem.under(scenario), team)[0], points)
            scenarios.append(replace(scenario, model=one.model, noise=one.noise, prior=one.prior))
        if scenarios:
            plain = replace(plain, scenarios=scenarios, robust=problem.robust)
        checks.settle(plain, warnings=problem.warnings)
        return cls(problem, plain, None if scenarios else fit, tuple(warnings))

    def plain_weights(self, weights: Floats, team: Team) -> Floats:
        """Return the local weights of the plain problem, given those of the user's. Collective."""
        if self.plain is self.problem:
            return weights
        every, share = team.join(weights), team.share(count := self.plain.model.site_count)
        return np.pad(every, (0, count - len(every)))[share.start : share.stop]

    def restated(self, solution: Solution) -> Solution:
        """Return a `solution` of the plain problem in the user's own sites. Collective."""
        if self.plain is self.problem:
            return solution
        team, count = solution.team, self.problem.model.site_count
        share, selected = team.share(count), team.join(solution.local_selected)
        return replace(
            solution,
            problem=self.problem,
            weights=team.join(solution.weights)[share.start : share.stop],
            local_selected=selected[(selected >= share.start) & (selected < share.stop)],
            gathered=selected if len(selected) <= MAX_GATHERED else None,
            fit=solution.fit or self.fit,
            warnings=list(dict.fromkeys([*solution.warnings, *self.warnings])),
        )


def with_existing(problem: Problem, sites: Ints) -> Ints:
    """Return the existing sites, and then `sites`. A site that takes one sensor is listed once."""
    existing = problem.existing_sites
    if np.max(problem.max_per_site) == 1:
        existing = existing[~np.isin(existing, sites)]
    return np.concatenate([existing, sites])


def _fitted(problem: Problem, team: Team) -> tuple[Problem, dict[str, float] | None, list[str]]:
    from paroed.processes.fitting import fit_problem

    return fit_problem(problem, team)


def _with_points(problem: Problem, points: Points) -> Problem:
    """Return a problem without scenarios whose existing `points` are its last sites."""
    model = as_model(problem.model)
    count, sites = model.site_count, model.sites
    assert sites is not None
    added, homes = numbers_of(range(count, count + points.count)), sites_at(sites, points)
    taken = homes[homes >= 0] if np.max(problem.max_per_site) == 1 else homes[:0]
    if len(both := np.intersect1d(taken, problem.required)):
        raise InputError(f"site {both[0]} is in design.required, but {KEY} has a sensor there")
    coordinates = np.vstack([sites.at(np.arange(count)), points.at(np.arange(points.count))])
    labels = stacked_columns(model.labels, count, points.columns, points.count)
    changes: dict[str, Any] = {}
    if problem.costs is not None:
        changes["costs"] = np.append(problem.costs[:], np.zeros(points.count))
    if np.ndim(problem.max_per_site):
        changes["max_per_site"] = np.append(problem.max_per_site, np.ones(points.count, int))
    return replace(
        problem,
        model=model.with_more_sites(Points(coordinates, sites.names, labels, sites.geographic)),
        noise=_noise_with(problem, point_noise(points), homes),
        existing=Numbers([*problem.existing_sites.tolist(), *added.tolist()]),
        forbidden=Numbers([*map(int, problem.forbidden), *taken.tolist(), *added.tolist()]),
        **changes,
    )


def sites_at(sites: Geometry, points: Points) -> Ints:
    """Return the site at which each of `points` stands, or −1 for a point between the sites."""

    def cartesian(coordinates: Floats) -> Floats:
        return sphere.cartesian(coordinates) if sites.geographic else coordinates

    wanted = cartesian(points.at(np.arange(points.count)))
    reach, homes = SAME_PLACE * np.abs(wanted).max() + 1e-300, np.full(points.count, -1)
    for part in blocks(sites.count, 4):
        tree = scipy.spatial.KDTree(cartesian(sites.at(numbers_of(range(sites.count)[part]))))
        distances, nearest = tree.query(wanted)
        homes = np.where((homes < 0) & (distances <= reach), nearest + part.start, homes)
    return homes


def _noise_with(problem: Problem, own: Floats, homes: Ints) -> Any:
    """Return the noise of the sites and then of points with their `own` variances, or NaN."""
    noise: Any = problem.noise
    unknown = np.isnan(own)
    if isinstance(noise, Covariance) and np.size(noise.matrix) == 1:
        noise = float(np.ravel(noise.matrix)[0])
    if isinstance(noise, SiteCovariance | Covariance):
        raise InputError(f"the noise's matrix says nothing of the points in {KEY}; name sites")
    if isinstance(noise, NoiseKernel) and not unknown.all():
        raise InputError(f"{KEY} has a column `noise`, which cannot go with noise.kernel")
    if isinstance(noise, NoiseKernel) or (checks.is_number(noise) and unknown.all()):
        return noise
    if checks.is_number(noise):
        return np.append(np.full(problem.model.site_count, noise), np.where(unknown, noise, own))
    if len(lacking := np.flatnonzero(unknown & (homes < 0))):
        raise InputError(
            f"noise.variance has a value for each site, but none for point {lacking[0]} of {KEY}; "
            "give that table a column `noise`"
        )
    at_sites = checks.real("noise.variance", noise[:])
    return np.append(at_sites, np.where(unknown, at_sites[homes], own))
