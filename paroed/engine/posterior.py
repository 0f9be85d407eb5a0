"""From readings to the field: its mean, its pointwise variance, and samples."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from paroed import checks
from paroed.arrays import Bools, Floats, Ints, numbers_of
from paroed.constraints.places import plane_warnings
from paroed.engine.located_readings import LocatedReadings
from paroed.engine.moments import Observed
from paroed.engine.network import Network, with_existing, with_fit
from paroed.engine.network_readings import network_readings, unread_warnings, with_survey
from paroed.engine.nonlinear import infer_parameters, simulate_readings
from paroed.engine.observed import observed
from paroed.engine.ranks import working
from paroed.engine.readings import Given, sites_of
from paroed.engine.sensor_types import by_site, equipped, sites_with_types
from paroed.errors import InputError
from paroed.models.base import NonlinearModel, as_model
from paroed.notes import collect_notes
from paroed.parallel import Team, memory
from paroed.problem import Problem

ONE_SCENARIO = "the scenarios are left out: this is for the problem's own model, noise and prior"


@dataclass(frozen=True, eq=False)
class PosteriorData:
    """What is known of the field after some readings.

    Attributes:
        mean: In the field's units and order, for the unknowns in `unknown_range`: all of them on
            one rank. Where snapshots have no values, it is NaN. With `times` it is (times,
            unknowns).
        variance: The same for the pointwise variance.
        size: The number of unknowns on all ranks.
        problem: The problem whose field this is.
        sites: The numbers of the sites that were read.
        times: A label for each time, if the readings were of many.
    """

    mean: Floats
    variance: Floats
    size: int
    warnings: list[str]
    team: Team = field(repr=False)
    _deviations: Callable[[int, int], Floats] = field(repr=False)
    problem: Problem | None = field(default=None, repr=False)
    sites: Ints | None = None
    times: Any = None

    @property
    def unknown_range(self) -> range:
        """The unknowns that this rank holds."""
        return self.team.share(self.size)

    def samples(self, count: int, seed: int = 0) -> Floats:
        """Draw `count` fields, (count, *mean.shape). Every rank must call this."""
        count, seed = checks.whole("count", count), checks.whole("seed", seed, 0)
        memory.require(self.team, 32.0 * count * self.mean.size, f"drawing {count:,} samples")
        return self.mean + self._deviations(count, seed).reshape(count, *self.mean.shape)


def infer(
    problem: Problem,
    sites: Any = None,
    readings: Any = None,
    comm: Any = None,
    *,
    times: Any = None,
    types: Any = None,
) -> PosteriorData:
    """Return the posterior of the field, given `readings` at `sites`, by number or by name.

    `readings` is (sites, rows a site), in the order of `sites`. For many times, each a field of
    its own, it is (times, sites) or (times, sites, rows), and `times` may label them. A Series or
    DataFrame is joined by the names of its sites, and `sites` may then be None. NaN marks a
    missing reading. With no readings, the variance is that of any, and the mean is the prior's.
    Existing sensors count where there are no readings at all, where the readings name them, or
    where an array has their readings before those of `sites`. `types` is as for `evaluate`.
    For kriging, a table with the coordinates of its readings may have them anywhere. A survey's
    values are always used, so with no readings the mean is the survey's map.
    All ranks of `comm` pass the same arguments.
    """
    with working(problem, comm) as team:
        if sites is None and readings is None and as_model(problem.model).survey is not None:
            sites = np.zeros(0, int)
        network = Network.of(problem, team)
        sites, types = sites_with_types(problem, sites, types)
        with collect_notes() as notes:
            located = LocatedReadings.of(problem, network.sited, sites, readings)
            if located is None:
                given = network_readings(network.sited, sites, readings, times)
                plain = equipped(network.sited, given.sites, by_site(problem, sites, types))
            else:
                named = np.unique(located.sites[located.sites >= 0])
                plain = equipped(network.sited, named, by_site(problem, sites, types))
                plain, given = located.added_to(plain, times)
            given = with_survey(plain, given)
        if isinstance(plain.model, NonlinearModel):
            posterior = _of_function(plain, plain.model, given, team)
        else:
            posterior = _of_linear(plain, given, team)
        warnings = [*plane_warnings(problem), *[ONE_SCENARIO] * bool(problem.scenarios)]
        warnings += [*notes, *network.warnings, *unread_warnings(plain, given), *posterior.warnings]
        own = given.sites if located is None else located.sites
        own = own[(own >= 0) & (own < problem.model.site_count)]
        warnings = list(dict.fromkeys(warnings))
        return dataclasses.replace(posterior, warnings=warnings, problem=problem, sites=own)


def variances(
    problem: Problem, sites: Any, unknowns: Ints | None = None, types: Any = None
) -> tuple[Floats | None, Floats]:
    """Return the variance of the ascending `unknowns` before and after sensors at `sites`.

    Both include any existing sensors. The first is None if it is infinite somewhere. This process
    does the work alone.
    """
    with working(problem, None) as team:
        _require(problem, team, 1)
        plain, new = Network.of(problem, team).sited, sites_of(problem, sites)
        plain = equipped(plain, new, types)
        if problem.repeats == 1:
            new = new[~np.isin(new, plain.existing_sites)]
        seen = observed(plain, with_existing(plain, new), team)
        numbers = np.arange(seen.size) if unknowns is None else np.asarray(unknowns)
        held = np.repeat(np.arange(len(seen.sites)) < plain.existing_count, seen.depth)
        after = seen.moments(None, np.ones_like(held), numbers).variance
        if not held.any():
            return seen.prior_variance(numbers), after
        try:
            return seen.moments(None, held, numbers).variance, after
        except InputError:  # the existing sensors alone do not determine the field
            return None, after


def simulate(
    problem: Problem,
    sites: Any,
    field: Any,
    comm: Any = None,
    *,
    seed: int | None = None,
    types: Any = None,
) -> Floats:
    """Return what `sites` read, (sites, rows a site), if the truth is `field`.

    `field` has one value for each unknown. A known source is included. With a `seed`, so is noise.
    `types` is as for `evaluate`. Existing sensors are read only if `sites` lists them.
    """
    with working(problem, comm) as team:
        sites, types = sites_with_types(problem, sites, types)
        numbers = sites_of(problem, sites)
        if problem.types or types is not None:
            fitted = with_fit(problem, team)[0]
            problem = equipped(fitted, numbers, types)
        if isinstance(problem.model, NonlinearModel):
            return simulate_readings(problem, numbers, field, team, partial(simulate, seed=seed))
        seen, truth = observed(problem, numbers, team), checks.real("field", field).reshape(-1)
        if len(truth) != seen.size:
            raise InputError(f"field has {len(truth)} values, but there are {seen.size} unknowns")
        readings = seen.readings(truth)
        if seed is None:
            return readings
        random = np.random.default_rng(checks.whole("seed", seed, 0))
        return readings + seen.coloured(random.standard_normal(readings.shape))


def _require(problem: Problem, team: Team, times: int) -> None:
    """Refuse a field whose posterior would not fit, before its model is built."""
    size = as_model(problem.model).unknowns
    what = f"the posterior of {size:,} unknowns" + f" at {times:,} times" * (times > 1)
    memory.require(team, (32.0 + 24 * times) * len(team.share(size)), what)


def _of_linear(problem: Problem, given: Given, team: Team) -> PosteriorData:
    _require(problem, team, 1)
    seen = observed(problem, given.sites, team)
    warnings, numbers = [], numbers_of(team.share(seen.size))
    table, times, read = None, None, np.ones((1, len(given.sites) * seen.depth), bool)
    if given.values is not None:
        table, times = given.table(seen.depth)
        table = table.reshape(len(table), read.shape[1])
        read = ~np.isnan(table)
        _require(problem, team, len(table))
        if missing := np.count_nonzero(~read):
            warnings.append(f"{missing} of {table.size} readings are missing and are left out")

    # Times at which the same readings are missing share their variance, and nearly all the work.
    patterns, which = np.unique(read, axis=0, return_inverse=True)
    deviations = _Deviations(problem, given.sites, team, patterns, which.ravel())
    mean, variance = np.empty((2, len(read), len(numbers)))
    for number, pattern in enumerate(patterns):
        alike = np.flatnonzero(deviations.which == number)
        try:
            found = seen.moments(None if table is None else table[alike], pattern, numbers)
        except InputError as error:
            if times is None:
                raise
            raise InputError(f"at time {times[alike[0]]}: {error}") from None
        mean[alike], variance[alike] = found.means, found.variance
    if table is None and (known := as_model(problem.model).known_readings) is not None:
        values = np.full(problem.model.site_count, np.nan)
        values[known[0]] = known[1]
        values = values[given.sites]
        mean[:] = seen.moments(values[None], ~np.isnan(values), numbers).means
    deviations.seen, warnings = seen, [*seen.warnings, *warnings]
    mean, variance = (mean[0], variance[0]) if times is None else (mean, variance)
    return PosteriorData(mean, variance, seen.size, warnings, team, deviations, times=times)


def _of_function(
    problem: Problem, model: NonlinearModel, given: Given, team: Team
) -> PosteriorData:
    """Search for the most probable parameters, at each time apart."""
    if given.values is None:
        return infer_parameters(problem, given.sites, None, team, infer)
    linearised = model.linearisation(team)
    table, times = given.table(linearised.jacobian.shape[1])
    problem = dataclasses.replace(problem, model=model.holding(linearised))
    each = [infer_parameters(problem, given.sites, values, team, infer) for values in table]
    if times is None:
        return each[0]
    return PosteriorData(
        np.array([one.mean for one in each]),
        np.array([one.variance for one in each]),
        each[0].size,
        [warning for one in each for warning in one.warnings],
        team,
        partial(_stacked, each),
        times=times,
    )


def _stacked(each: list[PosteriorData], count: int, seed: int) -> Floats:
    seeds = range(seed * len(each), (seed + 1) * len(each))
    return np.stack([one._deviations(count, own) for one, own in zip(each, seeds, strict=True)], 1)


@dataclass(eq=False)
class _Deviations:
    """Draws fields of mean 0 for each time, at `which` of the `patterns` of readings was made."""

    problem: Problem
    sites: Ints
    team: Team
    patterns: Bools
    which: Ints
    seen: Observed | None = None

    def __call__(self, count: int, seed: int) -> Floats:
        with working(self.problem, self.team) as team:
            self.seen = seen = self.seen or observed(self.problem, self.sites, team)
            fields = np.empty((count, len(self.which), len(team.share(seen.size))))
            for number, read in enumerate(self.patterns):
                alike = np.flatnonzero(self.which == number)
                draw = seen.moments(None, read, np.arange(0)).deviations
                drawn = draw(count * len(alike), seed * len(self.patterns) + number)
                fields[:, alike] = drawn.reshape(count, len(alike), fields.shape[2])
            return fields

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"seen": None}  # the model is built again when it is needed


# Stored posteriors of nonlinear models refer to the class by this name.
Posterior = PosteriorData
