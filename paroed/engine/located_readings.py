"""Use readings that were taken away from the sites, by adding a site at each such position."""

import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from paroed import checks
from paroed.arrays import Bools, Floats, Ints
from paroed.engine.network import sites_at, with_points
from paroed.engine.readings import SiteReadings, match_readings, sites_of
from paroed.errors import InputError
from paroed.geometry import Points
from paroed.labelled import Labelled, Readings
from paroed.models.base import as_model
from paroed.models.covariates import covariate_values, numbers_in
from paroed.models.domain import Domain
from paroed.models.survey import NOISE_COLUMN
from paroed.names import site_names, site_numbers
from paroed.notes import note
from paroed.parallel import Team
from paroed.problem import NoiseKernel, PriorKernel, Problem
from paroed.problem.existing import point_noise
from paroed.processes.kernels import Metric
from paroed.readers import data as readers
from paroed.readers.objects import source_of
from paroed.readers.source import Source

AT_SITE = 1e-4
"""The distance within which a reading counts as taken at the site that it names.

The unit is the kernel's correlation length or, without a kernel, the width of the area.
"""


def read_readings(problem: Problem, source: Source, known: list[str]) -> Readings:
    """Read a file of readings, with their positions if the model can use them."""
    model = as_model(problem.model)
    if model.sites is None or not model.reads_anywhere:
        return readers.read_measurements(source, known, site_names(model))
    from paroed.readers.located import read_located

    if (existing := problem.existing_points) is not None:
        known = [*known, *(title for title in existing.columns if title != NOISE_COLUMN)]
    numeric = [*model.covariates, NOISE_COLUMN]
    if NOISE_COLUMN in known:  # That column repeats the sites' table, so it is not the noise here.
        numeric.pop()
    return read_located(source, known, site_names(model), model.sites.names, numeric)


@dataclass(frozen=True)
class LocatedReadings:
    """Readings with their positions.

    Attributes:
        readings: The values that were read.
        points: The position of each reading.
        sites: The site that each reading names or stands at, or −1 if there is none.
        away: Which readings need a new site: those that are away from any site, have a noise of
            their own, or repeat a site.
    """

    readings: Readings
    points: Points
    sites: Ints
    away: Bools

    @classmethod
    def of(
        cls, user: Problem, problem: Problem, sites: Any, readings: Any
    ) -> "LocatedReadings | None":
        """Match `readings` to the sites by their names and positions.

        `user` is the user's problem, and `problem` is the same with its existing points as sites.
        Return None if the readings have no positions, or if the positions are not needed.
        """
        found, model = _with_positions(user, readings), as_model(problem.model)
        if found is None or found.points is None or model.sites is None:
            return None
        coordinates, named = (
            found.points.at(np.arange(found.points.count)),
            _named_sites(problem, found),
        )
        if named is not None:
            sites_named = model.sites.at(named)
            coordinates = np.where(
                np.isnan(coordinates).any(axis=1, keepdims=True), sites_named, coordinates
            )
        coordinates = checks.finite(f"the positions in {found.name}", coordinates)
        points = Points(
            coordinates, model.sites.names, found.points.columns, model.sites.geographic
        )
        Domain(Team(), points, "readings")  # This checks the range of longitudes and latitudes.
        if named is None:
            numbers, moved = _sites_at_points(problem, points, found), np.zeros(points.count, bool)
        else:
            numbers, moved = named, _distances(problem, coordinates, sites_named) > AT_SITE
        away = moved | (numbers < 0) | ~np.isnan(point_noise(points))
        if named is not None and not (away.any() and isinstance(problem.prior, PriorKernel)):
            if away.any():
                note(
                    f"{found.name} has positions or noises that are not those of its sites; they "
                    "were ignored, since only prior.kernel says anything between the sites"
                )
            return None
        repeated = np.ones(len(numbers), bool)
        repeated[np.unique(np.where(away, -1, numbers), return_index=True)[1]] = False
        away |= repeated
        if away.any() and not isinstance(problem.prior, PriorKernel):
            raise InputError(
                f"{found.name} has readings between the sites, which need prior.kernel"
            )
        kept = np.ones(len(numbers), bool)
        if named is not None and sites is not None:
            kept = np.isin(named, [*sites_of(problem, sites), *problem.existing_sites])
        if count := np.count_nonzero(moved & ~kept):
            note(
                f"{count:,} reading(s) in {found.name} name other sites than those asked for, and "
                "are left out; to use all by their positions, give None as the sites"
            )
        if count := np.count_nonzero(moved & kept):
            note(
                f"{count:,} reading(s) in {found.name} were taken away from the site that they "
                "name, and are used where they were taken"
            )
        found = replace(found, values=found.values[:, kept])
        return cls(found, _select_points(points, kept), numbers[kept], away[kept])

    def added_to(self, problem: Problem, times: Any) -> tuple[Problem, SiteReadings]:
        """Return the problem with a site at each reading that had none, and the readings."""
        numbers = self.sites.copy()
        if self.away.any():
            count, points = problem.model.site_count, self._new_points(problem)
            problem = with_points(replace(problem, required=()), points)
            numbers[self.away] = count + np.arange(points.count)
        readings = replace(self.readings, sites=numbers, site_names=None, points=None)
        return problem, match_readings(problem, None, readings, times)

    def _new_points(self, problem: Problem) -> Points:
        """Return the points that need a new site, with their covariates and their noise."""
        model, points = as_model(problem.model), _select_points(self.points, self.away)
        sites_named, name, columns = self.sites[self.away], self.readings.name, dict(points.columns)
        for title in model.covariates:
            if title not in columns and title not in points.names and (sites_named >= 0).all():
                every = range(model.site_count)
                values = covariate_values([title], model.sites, model.labels, every, "the sites")
                columns[title] = values[sites_named, 0]
                note(f"{name} has no column {title!r}, so each reading has that of its site")
            elif title in columns:
                numbers_in(
                    columns[title], range(points.count), f"the covariate {title!r} in {name}"
                )
        covariate_values(model.covariates, points, columns, range(points.count), name)
        noise: Any = problem.noise
        if hasattr(noise, "shape") and not isinstance(noise, NoiseKernel):
            own = point_noise(points)
            if (np.isnan(own) & (sites_named < 0)).any():
                raise InputError(
                    f"the noise differs from site to site, so {name} needs a column `noise` for "
                    "the readings between them"
                )
            columns[NOISE_COLUMN] = np.where(np.isnan(own), np.asarray(noise[:])[sites_named], own)
        return replace(points, columns=columns)


def _with_positions(problem: Problem, readings: Any) -> Readings | None:
    """Return `readings` with their points, if they are a table that has any."""
    model = as_model(problem.model)
    if isinstance(readings, Readings):
        return readings
    is_table = isinstance(readings, str | os.PathLike) or hasattr(readings, "columns")
    if not is_table or model.sites is None or not model.reads_anywhere:
        return None
    from paroed.readers.located import has_positions

    source = source_of("the readings", readings, "readings", {})
    if not has_positions(source, model.sites.names):
        return None
    return read_readings(problem, source, [*model.labels, *model.sites.names])


def _named_sites(problem: Problem, readings: Readings) -> Ints | None:
    """Return the numbers of the sites that the readings name; None if those are not sites."""
    if readings.sites is None:
        return None
    try:
        listing = Labelled(readings.sites, name=readings.name, row_names=readings.site_names)
        return site_numbers(problem.model, listing)
    except InputError:
        return None


def _sites_at_points(problem: Problem, points: Points, readings: Readings) -> Ints:
    """Return the existing sensor, or else the site, at each point; −1 where there is none."""
    model, existing = as_model(problem.model), problem.existing_sites
    assert model.sites is not None
    numbers = sites_at(model.sites, points)
    if len(existing):
        at_existing = sites_at(
            Points(model.sites.at(existing), geographic=points.geographic), points
        )
        numbers = np.where(at_existing >= 0, existing[at_existing], numbers)
    if model.known_readings is not None:  # Another value at a survey's point is a second sample.
        known = dict(zip(*(part.tolist() for part in model.known_readings), strict=True))
        values = readings.values[0, :, 0].tolist()
        is_second_sample = [
            known.get(site, value) != value for site, value in zip(numbers, values, strict=True)
        ]
        numbers = np.where(is_second_sample, -1, numbers)
    return numbers


def _distances(problem: Problem, first: Floats, second: Floats) -> Floats:
    """Return how far each of the `first` points is from the `second`, in the unit of `AT_SITE`."""
    assert problem.model.sites is not None
    domain = Domain(Team(), problem.model.sites, "sites")
    if isinstance(problem.prior, PriorKernel):
        kernel = problem.prior
        if kernel.length is None:
            from paroed.processes.fitting import fit_problem

            kernel = fit_problem(problem, Team())[0].prior  # type: ignore[assignment]
        metric = Metric(domain, kernel)
        return np.asarray(np.linalg.norm(metric(first) - metric(second), axis=1))
    return np.asarray(np.linalg.norm(first - second, axis=1) / (domain.widths.max() or 1.0))


def _select_points(points: Points, marks: Bools) -> Points:
    """Return the points that the mask `marks` selects."""
    if not marks.any():
        raise InputError("the readings name none of the sites that were asked for")
    columns = {title: values[marks] for title, values in points.columns.items()}
    return replace(points, coordinates=points.at(np.flatnonzero(marks)), columns=columns)
