"""Restate a problem that has existing points or sensor types as a plain problem.

In a plain problem there is one type of sensor, and existing sensors stand at sites, which the
solver treats as required sites that are already paid for. So each existing point becomes a further
site, numbered after the user's sites. Each type of sensor at each site also becomes a site: see
`sensor_types.py`.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy  # its subpackages load on first use

from paroed import checks
from paroed.arrays import Floats, Ints, blocks, numbers_of
from paroed.engine.sensor_types import type_numbers, with_types_as_sites
from paroed.errors import InputError
from paroed.geometry import Geometry, Points, sphere
from paroed.geometry.points import moved
from paroed.models.base import as_model
from paroed.parallel import Team
from paroed.problem import Covariance, NoiseKernel, Problem, SiteCovariance
from paroed.problem.existing import KEY, point_noise, stacked_columns
from paroed.problem.joins import Numbers
from paroed.scenarios.ensemble import name_scenario_in_errors
from paroed.solution import MAX_GATHERED, Checkpoint, Solution

PLAIN_WEIGHTS = "plain_weights"
"""The key in a checkpoint's state for the weights of the plain problem."""

SAME_PLACE = 1e-9
"""The distance within which a point is at a site, relative to the largest coordinate."""


@dataclass(frozen=True)
class Network:
    """The user's problem with its plain equivalent, and the conversions between the two.

    Attributes:
        problem: The user's problem.
        sited: The problem with a site for each existing point. It still has the sensor types.
        fit: The parameters that were fitted before the points were added, by name.
        warnings: The warnings of that fit.
    """

    problem: Problem
    sited: Problem
    fit: dict[str, float] | None = None
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(cls, problem: Problem, team: Team) -> "Network":
        """Restate `problem`, unless it is plain already. Collective."""
        if (points := problem.existing_points) is None and not problem.types:
            return cls(problem, problem)
        own = replace(problem, scenarios=(), robust="mean") if problem.scenarios else problem
        fitted, fit, warnings = with_fit(own, team)
        plain, scenarios = with_points(fitted, points), []
        for number, scenario in enumerate(problem.scenarios):
            with name_scenario_in_errors(number, scenario.values):
                one = with_points(with_fit(problem.under(scenario), team)[0], points)
            noise = None if problem.types else one.noise
            scenarios.append(replace(scenario, model=one.model, noise=noise, prior=one.prior))
        if scenarios:
            plain = replace(plain, scenarios=scenarios, robust=problem.robust)
        checks.settle(plain, warnings=problem.warnings, records=problem.records)
        return cls(problem, plain, None if scenarios else fit, tuple(warnings))

    @cached_property
    def plain(self) -> Problem:
        """The problem that also has a site for each type of sensor."""
        return with_types_as_sites(self.sited) if self.problem.types else self.sited

    def plain_sites(self, sites: Ints, types: Any) -> Ints:
        """Return the plain problem's numbers for the user's `sites`, with these `types`."""
        if not self.problem.types and types is None:
            return sites
        found = type_numbers(self.problem, sites, types)
        return (sites * len(self.problem.types) + found)[found >= 0]

    def own_weights(self, weights: Floats, team: Team) -> Floats:
        """Convert local weights of the plain problem to those of the user's sites. Collective."""
        count, width = self.problem.model.site_count, len(self.problem.types) or 1
        every, share = team.join(weights)[: count * width], team.share(count)
        if width > 1:  # the relaxation may put several types at a site
            every = np.minimum(every.reshape(count, width).sum(axis=1), 1.0)
        return np.asarray(every[share.start : share.stop])

    def own_checkpoint(self, checkpoint: Checkpoint, team: Team) -> Checkpoint:
        """Convert a checkpoint of the plain problem to one with weights at the user's sites."""
        if self.plain is self.problem:
            return checkpoint
        state = {**checkpoint.state, PLAIN_WEIGHTS: team.join(checkpoint.weights)}
        return Checkpoint(self.own_weights(checkpoint.weights, team), state)

    def plain_checkpoint(self, checkpoint: Checkpoint | None, team: Team) -> Checkpoint | None:
        """Undo `own_checkpoint`."""
        if checkpoint is None or PLAIN_WEIGHTS not in checkpoint.state:
            return checkpoint
        state, share = dict(checkpoint.state), team.share(self.plain.model.site_count)
        return Checkpoint(state.pop(PLAIN_WEIGHTS)[share.start : share.stop], state)

    def plain_weights(self, weights: Floats, team: Team) -> Floats:
        """Convert local weights of the user's sites to those of the plain problem. Collective."""
        if self.plain is self.problem:
            return weights
        if self.problem.types:
            raise InputError("design.types needs whole sensors, not weights")
        every, share = team.join(weights), team.share(count := self.plain.model.site_count)
        return np.pad(every, (0, count - len(every)))[share.start : share.stop]

    def restate_solution(self, solution: Solution) -> Solution:
        """Return a `solution` of the plain problem in the user's own sites. Collective."""
        if self.plain is self.problem:
            return solution
        team, count = solution.team, self.problem.model.site_count
        share, worth = team.share(count), solution.worth
        selected, types = self._own_sites(team.join(solution.local_selected))
        if worth is not None:
            sites, kinds = self._own_sites(worth.site)
            worth = replace(worth, site=sites, types=kinds)
        return replace(
            solution,
            problem=self.problem,
            weights=self.own_weights(solution.weights, team),
            types=types,
            worth=worth,
            local_selected=selected[(selected >= share.start) & (selected < share.stop)],
            gathered=selected if len(selected) <= MAX_GATHERED else None,
            fit=solution.fit or self.fit,
            warnings=list(dict.fromkeys([*solution.warnings, *self.warnings])),
        )

    def _own_sites(self, sites: Ints) -> tuple[Ints, list[str] | None]:
        """Return the user's site numbers and the names of the types, for plain `sites`."""
        if not (kinds := self.problem.types):
            return sites, None
        return sites // len(kinds), [kinds[at].name for at in sites % len(kinds)]


def with_existing(problem: Problem, sites: Ints) -> Ints:
    """Return the existing sites, and then `sites`. A site that takes one sensor is listed once."""
    existing = problem.existing_sites
    if problem.repeats == 1:
        existing = existing[~np.isin(existing, sites)]
    return np.concatenate([existing, sites])


def with_fit(problem: Problem, team: Team) -> tuple[Problem, dict[str, float] | None, list[str]]:
    """Fit the parameters that a problem leaves open.

    Return the completed problem, the fitted values by name, and any warnings.
    """
    from paroed.processes.fitting import fit_problem

    return fit_problem(problem, team)


def with_points(problem: Problem, points: Points | None) -> Problem:
    """Append the existing `points` to the sites of a problem that has no scenarios."""
    if points is None:
        return problem
    model = as_model(problem.model)
    count, sites = model.site_count, model.sites
    assert sites is not None
    added, point_sites = numbers_of(range(count, count + points.count)), sites_at(sites, points)
    taken = point_sites[point_sites >= 0] if problem.repeats == 1 else point_sites[:0]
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
        model=model.with_more_sites(moved(sites, coordinates, labels)),
        noise=_extend_noise(problem, point_noise(points), point_sites),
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


def _extend_noise(problem: Problem, point_variances: Floats, point_sites: Ints) -> Any:
    """Return the problem's noise, extended to the existing points.

    `point_variances` is NaN where a point has no noise of its own. `point_sites` is the site at
    which each point stands, or −1.
    """
    noise: Any = problem.noise
    unknown = np.isnan(point_variances)
    if isinstance(noise, Covariance) and np.size(noise.matrix) == 1:
        noise = float(np.ravel(noise.matrix)[0])
    if isinstance(noise, SiteCovariance | Covariance):
        raise InputError(f"the noise's matrix says nothing of the points in {KEY}; name sites")
    if isinstance(noise, NoiseKernel) and not unknown.all():
        raise InputError(f"{KEY} has a column `noise`, which cannot go with noise.kernel")
    if isinstance(noise, NoiseKernel) or (checks.is_number(noise) and unknown.all()):
        return noise
    if checks.is_number(noise):
        return np.append(
            np.full(problem.model.site_count, noise), np.where(unknown, noise, point_variances)
        )
    if len(lacking := np.flatnonzero(unknown & (point_sites < 0))):
        raise InputError(
            f"noise.variance has a value for each site, but none for point {lacking[0]} of {KEY}; "
            "give that table a column `noise`"
        )
    at_sites = checks.real("noise.variance", noise[:])
    return np.append(at_sites, np.where(unknown, at_sites[point_sites], point_variances))
