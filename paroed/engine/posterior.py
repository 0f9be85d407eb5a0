"""Infer a field from readings, and simulate the readings of a field."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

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
from paroed.engine.readings import SiteReadings, sites_of
from paroed.engine.sensor_types import sites_with_types, types_by_site, with_type_noise
from paroed.errors import InputError
from paroed.models.base import NonlinearModel, as_model
from paroed.notes import collect_notes
from paroed.parallel import Team, memory
from paroed.problem import Problem
from paroed.problem.hints import Comm, ReadingsLike, SitesLike, TypeNames

ONE_SCENARIO = "the scenarios are left out: this is for the problem's own model, noise and prior"
"""The warning for a posterior of a problem that has scenarios."""


@dataclass(frozen=True, eq=False)
class PosteriorData:
    """The Gaussian posterior of a field. `paroed.Posterior` adds the methods for output.

    Attributes:
        mean: The posterior mean in the field's units, (unknowns,), or (times, unknowns) if there
            are `times`. It covers the unknowns in `unknown_range`, which on one rank are all of
            them. It is NaN where the model's snapshots have no values.
        variance: The pointwise posterior variance in the field's units squared, shaped as `mean`.
        size: The number of unknowns on all ranks together.
        warnings: Messages about the readings and the model.
        team: The ranks that share the unknowns.
        problem: The problem whose field this is.
        sites: The numbers of the sites that were read.
        times: A label for each time, (times,), or None for readings of a single time.
    """

    mean: Floats
    variance: Floats
    size: int
    warnings: list[str]
    team: Team = field(repr=False)
    _deviations: Callable[[int, int], Floats] = field(repr=False)
    problem: Problem | None = field(default=None, repr=False)
    sites: Ints | None = None
    times: np.ndarray | None = None

    @property
    def unknown_range(self) -> range:
        """The numbers of the unknowns that this rank's `mean` and `variance` cover."""
        return self.team.share(self.size)

    def samples(self, count: int, seed: int = 0) -> Floats:
        """Draw `count` fields from the posterior, (count, *mean.shape), in the field's units.

        The same `seed` gives the same fields. Every rank must call this.
        """
        count, seed = checks.whole("count", count), checks.whole("seed", seed, 0)
        memory.require(self.team, 32.0 * count * self.mean.size, f"drawing {count:,} samples")
        return self.mean + self._deviations(count, seed).reshape(count, *self.mean.shape)


def infer(
    problem: Problem,
    sites: "SitesLike | None" = None,
    readings: "ReadingsLike | None" = None,
    comm: Comm = None,
    *,
    times: ArrayLike | None = None,
    types: "TypeNames | None" = None,
) -> PosteriorData:
    """Return the posterior of the field, given `readings` at `sites`.

    Existing sensors are included if there are no readings at all, if the readings name them, or if
    an array has their readings before those of `sites`. A survey's values are always used, so with
    no readings the mean is the survey's map.

    Args:
        problem: The problem whose model, noise and prior are used.
        sites: The sites, by name or by number from 0. It may be None if the readings name their
            sites.
        readings: An array, (sites, rows per site), in the order of `sites`. For several times, each
            an independent field, it is (times, sites) or (times, sites, rows per site). A Series or
            a DataFrame is matched by the names of its sites. For kriging, a table with coordinates
            may have readings anywhere. NaN marks a missing reading. With None, the mean is the
            prior's, and the variance is the one that any readings at these sites would give.
        comm: An MPI communicator, all of whose ranks must pass the same arguments. By default, this
            process works alone.
        times: A label for each time, (times,).
        types: The type of each sensor, as for `evaluate`.
    """
    with working(problem, comm) as team:
        if sites is None and readings is None and as_model(problem.model).survey is not None:
            sites = np.zeros(0, int)
        network = Network.of(problem, team)
        sites, types = sites_with_types(problem, sites, types)
        with collect_notes() as notes:
            located = LocatedReadings.of(problem, network.sited, sites, readings)
            if located is None:
                matched = network_readings(network.sited, sites, readings, times)
                plain = with_type_noise(
                    network.sited, matched.sites, types_by_site(problem, sites, types)
                )
            else:
                named = np.unique(located.sites[located.sites >= 0])
                plain = with_type_noise(network.sited, named, types_by_site(problem, sites, types))
                plain, matched = located.added_to(plain, times)
            matched = with_survey(plain, matched)
        if isinstance(plain.model, NonlinearModel):
            posterior = _nonlinear_posterior(plain, plain.model, matched, team)
        else:
            posterior = _linear_posterior(plain, matched, team)
        warnings = [*plane_warnings(problem)]
        if problem.scenarios:
            warnings.append(ONE_SCENARIO)
        warnings += [
            *notes,
            *network.warnings,
            *unread_warnings(plain, matched),
            *posterior.warnings,
        ]
        own = matched.sites if located is None else located.sites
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
        _require_memory(problem, team, 1)
        plain, new = Network.of(problem, team).sited, sites_of(problem, sites)
        plain = with_type_noise(plain, new, types)
        if problem.repeats == 1:
            new = new[~np.isin(new, plain.existing_sites)]
        seen = observed(plain, with_existing(plain, new), team)
        numbers = np.arange(seen.size) if unknowns is None else np.asarray(unknowns)
        existing = np.repeat(np.arange(len(seen.sites)) < plain.existing_count, seen.depth)
        after = seen.moments(None, np.ones_like(existing), numbers).variance
        if not existing.any():
            return seen.prior_variance(numbers), after
        try:
            return seen.moments(None, existing, numbers).variance, after
        except InputError:  # the existing sensors alone do not determine the field
            return None, after


def simulate(
    problem: Problem,
    sites: SitesLike,
    field: ArrayLike | Mapping[str, float],
    comm: Comm = None,
    *,
    seed: int | None = None,
    types: "TypeNames | None" = None,
) -> Floats:
    """Return the readings that `sites` would make of a true `field`, (sites, rows per site).

    The model's known source, if it has one, is included.

    Args:
        problem: The problem whose model and noise are used.
        sites: The sites, by name or by number from 0. Existing sensors are read only if they are
            listed here.
        field: One value for each unknown, in the field's units. The parameters of a `Function` may
            also be passed as a mapping from their names.
        comm: An MPI communicator, all of whose ranks must pass the same arguments. By default, this
            process works alone.
        seed: The seed of the noise that is added. With None, the readings have no noise.
        types: The type of each sensor, as for `evaluate`.
    """
    with working(problem, comm) as team:
        sites, types = sites_with_types(problem, sites, types)
        numbers = sites_of(problem, sites)
        if problem.types or types is not None:
            fitted = with_fit(problem, team)[0]
            problem = with_type_noise(fitted, numbers, types)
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


def _require_memory(problem: Problem, team: Team, times: int) -> None:
    """Refuse a field whose posterior would not fit, before its model is built."""
    size = as_model(problem.model).unknowns
    what = f"the posterior of {size:,} unknowns"
    if times > 1:
        what += f" at {times:,} times"
    bytes_per_unknown = 32.0 + 24 * times
    memory.require(team, bytes_per_unknown * len(team.share(size)), what)


def _linear_posterior(problem: Problem, matched: SiteReadings, team: Team) -> PosteriorData:
    """Return the posterior of a linear model."""
    _require_memory(problem, team, 1)
    seen = observed(problem, matched.sites, team)
    warnings = []
    numbers = numbers_of(team.share(seen.size))
    table, times = None, None
    read = np.ones((1, len(matched.sites) * seen.depth), bool)
    if matched.values is not None:
        table, times = matched.table(seen.depth)
        table = table.reshape(len(table), read.shape[1])
        read = ~np.isnan(table)
        _require_memory(problem, team, len(table))
        if missing := np.count_nonzero(~read):
            warnings.append(f"{missing} of {table.size} readings are missing and are left out")

    # Times at which the same readings are missing share their variance, and nearly all the work.
    patterns, which = np.unique(read, axis=0, return_inverse=True)
    deviations = _Deviations(problem, matched.sites, team, patterns, which.ravel())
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
        values = values[matched.sites]
        mean[:] = seen.moments(values[None], ~np.isnan(values), numbers).means
    deviations.seen = seen
    warnings = [*seen.warnings, *warnings]
    mean, variance = (mean[0], variance[0]) if times is None else (mean, variance)
    return PosteriorData(mean, variance, seen.size, warnings, team, deviations, times=times)


def _nonlinear_posterior(
    problem: Problem, model: NonlinearModel, matched: SiteReadings, team: Team
) -> PosteriorData:
    """Return the posterior of a nonlinear model, with a separate fit for each time."""
    if matched.values is None:
        return infer_parameters(problem, matched.sites, None, team, infer)
    linearised = model.linearisation(team)
    table, times = matched.table(linearised.jacobian.shape[1])
    problem = dataclasses.replace(problem, model=model.holding(linearised))
    each = [infer_parameters(problem, matched.sites, values, team, infer) for values in table]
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
    """Draw zero-mean samples from each time's posterior, (count, times, local unknowns).

    Pickled posteriors refer to this function by its name.
    """
    seeds = range(seed * len(each), (seed + 1) * len(each))
    return np.stack([one._deviations(count, own) for one, own in zip(each, seeds, strict=True)], 1)


@dataclass(eq=False)
class _Deviations:
    """Draws posterior samples less their mean, (count, times, local unknowns). It can be pickled.

    Attributes:
        patterns: The distinct masks of the readings that were made, (patterns, readings).
        which: The number of each time's pattern, (times,).
        seen: The model at the sites, once it is built.
    """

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
