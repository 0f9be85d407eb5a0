"""Fitting a kernel and the noise to a history or a survey, by maximum likelihood.

Each time of a history is one independent draw of the field about each station's own mean. A survey
is a single draw about its trend, and its likelihood is the restricted one (REML).
"""

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, cast
from weakref import WeakKeyDictionary

import numpy as np

from paroed import checks
from paroed.arrays import Floats, Ints, blocks, numbers_of
from paroed.errors import InputError
from paroed.models.base import as_model
from paroed.models.covariates import covariate_values
from paroed.models.domain import Domain
from paroed.models.survey import KEY
from paroed.parallel import Team, memory
from paroed.problem import NoiseKernel, PriorKernel, Problem
from paroed.problem.existing import point_noise
from paroed.processes.kernels import Metric, check_kernel
from paroed.processes.likelihood import Estimate, Likelihood, Sample
from paroed.processes.noise import ReadingNoise
from paroed.processes.process import rank_of

SAMPLES_PER_VALUE = 3
"""The fewest samples of a survey for each fitted parameter. Each trend term needs one more."""

LEAST_EVIDENCE = 4.6
"""The fall in deviance that shows a correlation: the 90% point of χ² with 2 degrees of freedom."""

LOOSE_FACTOR = 10.0
"""A parameter counts as undetermined if its 95% interval extends by this factor from the fit."""

MISFIT_FACTOR = 30.0
"""A stated variance that differs from a survey's by this factor is probably in the wrong unit."""

Z_95 = 1.96
"""The half-width of a normal 95% interval, in standard errors."""

_FITS: "WeakKeyDictionary[Any, dict[Any, Any]]" = WeakKeyDictionary()
"""A cache of the fits of each model, because a solve, its report and `infer` all need them."""

KnownNoise = Callable[[Ints], Floats]
"""Maps the indices of points to the known (not fitted) part of their noise covariance."""


@dataclass(frozen=True)
class Stations:
    """The sites that have a history.

    Attributes:
        sites: Their indices, (stations,).
        means: The mean of each one's history, (stations,).
        anomalies: The deviations from those means, with NaN in the gaps, (times, stations). They
            are scaled by Bessel's correction, because the means were estimated.
    """

    sites: Ints
    means: Floats
    anomalies: Floats


def stations_of(model: Any) -> Stations:
    """Read the history of a kriging `model`, leaving out the sites with under two values."""
    times, count = model.history.shape
    columns, numbers = [], []
    for part in blocks(count, times // 64):
        values = checks.real(model.name, model.history[:, part])
        checks.finite(model.name, np.where(np.isnan(values), 0.0, values), 0, part.start)
        kept = np.count_nonzero(~np.isnan(values), axis=0) >= 2
        columns.append(values[:, kept])
        numbers.append(numbers_of(part)[kept])
        memory.require(Team(), 40.0 * sum(some.size for some in columns), f"holding {model.name}")
    values, sites = np.hstack(columns), np.concatenate(numbers)
    if len(sites) < 2:
        raise InputError(
            f"{model.name} needs two or more values at each of two or more sites, since each "
            "site's own mean is taken out"
        )
    means, counts = np.nanmean(values, axis=0), np.count_nonzero(~np.isnan(values), axis=0)
    anomalies = (values - means) * np.sqrt(counts / (counts - 1))
    return Stations(sites, means, anomalies)


def fit_problem(problem: Problem, team: Team) -> tuple[Problem, dict[str, Any] | None, list[str]]:
    """Fit the parameters that the problem leaves as None. Collective.

    Return the completed problem, the fitted values by name (None if nothing was fitted), and
    warnings.
    """
    prior, noise, surveyed = problem.prior, problem.noise, as_model(problem.model).survey
    if not isinstance(prior, PriorKernel):
        return problem, None, []
    misfit = (
        [] if surveyed is None else team.on_root(lambda: list(_variance_warnings(problem, prior)))
    )
    if noise is not None and prior.length is not None and prior.variance is not None:
        return problem, None, misfit

    def cached_fit() -> tuple[dict[str, Any], list[str]]:
        known = _FITS.setdefault(problem.model, {})
        kernel = prior if isinstance(prior.name, str) else id(prior)
        key = kernel, noise if checks.is_number(noise) else id(noise)
        if key not in known:
            fit, warnings, finished = _fit(problem, prior)
            if not finished:
                return fit, warnings
            # Keeping `prior` and `noise` alive stops their ids from being reused.
            known[key] = fit, warnings, prior, noise
        return known[key][0], known[key][1]

    fit, warnings = team.on_root(cached_fit)
    return with_fit(problem, fit), dict(fit), [*misfit, *warnings]


def with_fit(problem: Problem, fit: Mapping[str, Any]) -> Problem:
    """Return the problem with the values that were fitted to it."""
    assert isinstance(problem.prior, PriorKernel)
    kernel = {name: fit[name] for name in ("length", "variance") if name in fit}
    prior = dataclasses.replace(problem.prior, **kernel)
    return dataclasses.replace(problem, prior=prior, noise=fit.get("noise", problem.noise))


def past_data(problem: Problem, kernel: PriorKernel) -> tuple[Sample, KnownNoise]:
    """Return a kriging model's survey or history in a `kernel`'s metric, and its known noise."""
    model: Any = as_model(problem.model)
    if model.survey is not None:
        return _survey_data(model, kernel, problem.noise)
    stations, domain = stations_of(model), Domain(Team(), model.sites, "sites")
    points, count = Metric(domain, kernel)(domain.local(stations.sites)), len(stations.sites)
    noise = None if problem.noise is None else ReadingNoise(problem, Team(), 1)

    def known(some: Ints) -> Floats:
        if noise is None:
            return np.zeros((len(some), len(some)))
        return noise.true_block(stations.sites[some])

    shared = np.full(count, noise is None)
    return Sample(model.name, points, stations.anomalies, np.zeros((count, 0)), shared), known


def _survey_data(model: Any, kernel: PriorKernel, noise: Any) -> tuple[Sample, KnownNoise]:
    places, values = model.survey.points, model.survey.value
    domain, every = Domain(Team(), places, "survey"), np.arange(places.count)
    terms = covariate_values(model.covariates, places, places.columns, domain.share, KEY)
    if model.linear_trend:
        terms = np.hstack([domain.unwrapped().local(every), terms])
    terms = terms[:, np.ptp(terms, axis=0) > 1e-12 * np.abs(terms).max(axis=0)]
    trend = np.column_stack(
        [np.ones(len(values)), (terms - terms.mean(axis=0)) / terms.std(axis=0)]
    )
    own = point_noise(places)
    shared = np.isnan(own)
    if not isinstance(noise, NoiseKernel | None) and not checks.is_number(noise) and shared.any():
        raise InputError(
            f"the noise is given for each site, which says nothing of the points of {KEY}; "
            "give that table a column `noise`, with a variance in every row"
        )

    def known(some: Ints) -> Floats:
        if not isinstance(noise, NoiseKernel):
            return np.diag(np.where(shared, noise if checks.is_number(noise) else 0.0, own)[some])
        at = Metric(domain, noise)(domain.local(some))
        between = (1 - noise.nugget) * noise.correlation.between(at, at)
        return noise.variance * (between + noise.nugget * np.eye(len(some)))

    points = Metric(domain, kernel)(domain.local(every))
    return Sample(KEY, points, values[None], trend, shared), known


def _fit(problem: Problem, kernel: PriorKernel) -> tuple[dict[str, Any], list[str], bool]:
    """Return the fitted values, warnings, and whether the search had time to finish."""
    sample, noise = past_data(problem, kernel)
    lengths = ["length"]
    if kernel.angle is not None:
        lengths = [f"length {axis}" for axis in range(sample.points.shape[1])]
    stated = {"variance": kernel.variance, **dict.fromkeys(lengths, kernel.length)}
    free = [name for name, value in (stated | {"noise": problem.noise}).items() if value is None]
    if "noise" in free and not sample.shared.any():
        raise InputError(
            f"every sample of {KEY} has a noise of its own, so that of a new one cannot be "
            "fitted; give noise.variance"
        )
    count, terms = len(sample.points), rank_of(sample.trend)
    if terms and count < (least := SAMPLES_PER_VALUE * len(free) + terms):
        raise InputError(
            f"{KEY} has {count} sample(s), but fitting {len(free)} value(s) beside {terms} of the "
            f"trend needs at least {least}, and a good fit about 100; give prior.variance, "
            "prior.length and noise.variance from a similar field"
        )
    if terms and not np.ptp(sample.points, axis=0).any():
        raise InputError(f"the samples of {KEY} are all from one place, so no kernel can be fitted")
    check_kernel(kernel, Domain(Team(), as_model(problem.model).sites, "sites"))  # type: ignore[arg-type]
    likelihood = Likelihood(sample, kernel.correlation, free, kernel.variance, noise)
    estimate = likelihood.maximum()
    fit: dict[str, Any] = {}
    for name, value in estimate.values.items():
        if name.startswith("length "):
            fit.setdefault("length", []).append(value)
        else:
            fit[name] = value
    return fit, list(_warnings(likelihood, estimate)), estimate.finished


def _warnings(likelihood: Likelihood, estimate: Estimate) -> Iterator[str]:
    """Yield a warning for each way in which the data leave the fit undetermined."""
    name, fit, spread = likelihood.name, estimate.values, likelihood.spread
    if not estimate.finished:
        yield f"the fit to {name} was cut short, so its values are rough; raise solver.time_limit"
        return
    lengths = [fit[key] for key in likelihood.lengths]
    weak = fit.get("variance", math.inf) < 1e-2 * spread
    if len(fit) >= 3:  # If the user fixed some values, a low likelihood may be due to those.
        weak |= estimate.evidence < LEAST_EVIDENCE
    loose = {
        f"prior.{key.partition(' ')[0]}": None
        for key, error in estimate.errors.items()
        if key != "noise" and Z_95 * error > math.log(LOOSE_FACTOR)
    }
    if weak or max(lengths, default=math.inf) < likelihood.nearest / 2:
        yield (
            f"{name} shows almost no correlation between its sites, so it does not determine the "
            "kernel, which says little about the places between them; give prior.length and "
            "noise.variance"
        )
    elif max(lengths, default=0.0) > 10 * likelihood.extent:
        yield (
            f"the fitted length is far longer than the sites of {name} are apart, so it and the "
            "variance are poorly determined; a prior.trend or a rougher prior.kernel may fit better"
        )
    elif loose:
        yield (
            f"{name} does not determine {' and '.join(loose)}: values {LOOSE_FACTOR:g} times "
            "larger or smaller fit about as well, so the errors are uncertain too; give what you "
            "know of them"
        )
    noise, error = fit.get("noise", math.inf), estimate.errors.get("noise", 0.0)
    if noise < 1e-5 * spread:
        yield "the fitted noise is about 0; give noise.variance if the sensors have any"
    elif not weak and Z_95 * error > math.log(LOOSE_FACTOR):
        yield (
            f"{name} does not determine noise.variance, which may be anything down to about 0; "
            "give it if you know it, or take a few samples close to others"
        )


def _variance_warnings(problem: Problem, kernel: PriorKernel) -> Iterator[str]:
    """Yield a warning if the stated variances, perhaps defaults, are far from the survey's own."""
    sample = past_data(problem, kernel)[0]
    values, noise = sample.values[0], problem.noise
    if kernel.variance is None or len(values) < 10 + sample.trend.shape[1]:
        return
    residuals = values - sample.trend @ np.linalg.lstsq(sample.trend, values)[0]
    spread = residuals.var()
    total = kernel.variance + (cast(float, noise) if checks.is_number(noise) else 0)
    if not 1 / MISFIT_FACTOR < spread / total < MISFIT_FACTOR:
        yield (
            f"prior.variance is {kernel.variance:g}, but the values of {KEY} have a variance of "
            f"{spread:.3g}; to fit it, leave it out of a problem file, or give None in Python"
        )
