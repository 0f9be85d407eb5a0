"""A kernel and the noise fitted to past measurements, and the variogram that shows the fit.

The measurements of each time are one draw of the field, about each station's own mean.
"""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy.linalg import lapack

from paroed import checks
from paroed.arrays import Floats, Ints, blocks, numbers_of, square_distances
from paroed.errors import InputError
from paroed.models.base import as_model
from paroed.models.domain import Domain
from paroed.parallel import Team, memory
from paroed.problem import PriorKernel, Problem
from paroed.processes.kernels import Metric
from paroed.processes.noise import ReadingNoise

MAX_WORK = 4e9
"""The most operations for one exact likelihood. Above it, neighbourhoods count as independent."""

MAX_PAIRED = 1500
"""The most stations in the variogram."""

_FITS: "WeakKeyDictionary[Any, dict[Any, Any]]" = WeakKeyDictionary()
"""What was fitted to each model, since a solve, its report and `infer` all ask."""


@dataclass(frozen=True)
class Stations:
    """The sites with a history.

    Attributes:
        sites: Their numbers, (stations,).
        means: (stations,).
        anomalies: About those means, NaN in the gaps, (times, stations). They are scaled by
            Bessel's correction, since the means were estimated.
    """

    sites: Ints
    means: Floats
    anomalies: Floats


@dataclass(frozen=True)
class Variogram:
    """Half the mean squared difference of two stations' anomalies, against their distance.

    Attributes:
        distance: The mean in each bin, in the sites' unit; km if they are geographic.
        empirical: The history's value in each bin.
        pairs: The pairs of stations in it.
        fitted: The model's mean over the same pairs.
        curve_distance: Distances from 0, for a smooth line.
        curve: The model there, noise included.
    """

    distance: Floats
    empirical: Floats
    pairs: Ints
    fitted: Floats
    curve_distance: Floats
    curve: Floats


def stations_of(model: Any) -> Stations:
    """Read the history of a kriging `model`, leaving out the sites with under two values."""
    (times, count), columns, numbers = model.history.shape, [], []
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


def fit_problem(problem: Problem, team: Team) -> tuple[Problem, dict[str, float] | None, list[str]]:
    """Fit the parameters that the problem leaves out. Return it, their values and any warnings."""
    prior, noise = problem.prior, problem.noise
    if not isinstance(prior, PriorKernel):
        return problem, None, []
    if noise is not None and prior.length is not None and prior.variance is not None:
        return problem, None, []

    def cached_fit() -> tuple[dict[str, float], list[str]]:
        known = _FITS.setdefault(problem.model, {})
        key = prior, noise if checks.is_number(noise) else id(noise)
        if key not in known:
            known[key] = _Likelihood(problem, prior).maximum(), noise  # so its id is not reused
        return known[key][0]  # type: ignore[no-any-return]

    fit, warnings = team.on_root(cached_fit)
    return _with_values(problem, prior, fit), dict(fit), list(warnings)


def variogram(problem: Problem, fit: Mapping[str, float] | None, bins: int = 15) -> Variogram:
    """Return the empirical variogram of a kriging model's history, and that of the `fit`."""
    problem = _with_values(problem, problem.prior, fit or {})
    kernel: Any = problem.prior
    stations = stations_of(problem.model)
    some = np.unique(np.linspace(0, len(stations.sites) - 1, MAX_PAIRED).astype(int))
    sites, values = stations.sites[some], stations.anomalies[:, some]
    present, values = 1.0 * ~np.isnan(values), np.nan_to_num(values)
    squares, times = np.square(values).T @ present, present.T @ present
    pairs = np.nonzero(np.triu(times, 1))
    halves = ((squares + squares.T) / 2 - values.T @ values)[pairs]
    distances = np.sqrt(_square_distances(problem, sites, 1.0)[pairs])
    model = kernel.correlation(_square_distances(problem, sites, kernel.length))
    noise = _noise_block(problem, sites)
    model = kernel.variance * (1 - model) + np.add.outer(*[np.diag(noise) / 2] * 2) - noise

    edges = np.quantile(distances, np.linspace(0, 1, min(bins, len(distances)) + 1) ** 1.5)
    which = np.unique(np.searchsorted(edges[1:-1], distances), return_inverse=True)[1]
    weights = np.bincount(which, times[pairs])
    distance = np.bincount(which, times[pairs] * distances) / weights
    expected = np.bincount(which, times[pairs] * model[pairs]) / weights
    along, curve = distance, expected
    if np.ndim(kernel.length) == 0 and checks.is_number(problem.noise):
        along = np.linspace(0, distance[-1], 200)
        curve = kernel.variance * (1 - kernel.correlation((along / kernel.length) ** 2))
        curve += noise[0, 0]
    empirical = np.bincount(which, halves) / weights
    return Variogram(distance, empirical, np.bincount(which), expected, along, curve)


def _with_values(problem: Problem, prior: Any, fit: Mapping[str, float]) -> Problem:
    kernel = {name: fit[name] for name in ("length", "variance") if name in fit}
    prior = dataclasses.replace(prior, **kernel)
    return dataclasses.replace(problem, prior=prior, noise=fit.get("noise", problem.noise))


def _points(problem: Problem, sites: Ints, length: Any) -> Floats:
    domain = Domain(Team(), problem.model.sites, "sites")  # type: ignore[arg-type]
    return Metric(
        domain,
        dataclasses.replace(
            problem.prior, length=length, angle=None if length == 1.0 else problem.prior.angle
        ),
    )(domain.local(sites))


def _square_distances(problem: Problem, sites: Ints, length: Any) -> Floats:
    return square_distances(*[_points(problem, sites, length)] * 2)


def _noise_block(problem: Problem, sites: Ints) -> Floats:
    return ReadingNoise(problem, Team(), 1).true_block(sites)


@dataclass(frozen=True)
class _Group:
    """Stations whose joint likelihood is exact. `draws` is what `_draws` yields for them."""

    squares: Floats
    noise: Floats
    draws: list[tuple[Ints, Floats]]


class _Likelihood:
    """The likelihood of a history, as a function of the logarithms of the `free` parameters."""

    def __init__(self, problem: Problem, kernel: PriorKernel) -> None:
        self.kernel, self.name = kernel, as_model(problem.model).name
        stations = stations_of(problem.model)
        self.spread = float(np.nanmean(stations.anomalies**2))
        if self.spread == 0:
            raise InputError(f"{self.name} does not vary in time, so there is nothing to fit")
        given = {"variance": kernel.variance, "length": kernel.length, "noise": problem.noise}
        self.free = [name for name, value in given.items() if value is None]
        self.values = np.count_nonzero(~np.isnan(stations.anomalies))
        points = _points(problem, stations.sites, kernel.length or 1.0)
        noise = None if problem.noise is None else ReadingNoise(problem, Team(), 1)
        self.groups = [
            _Group(
                square_distances(points[some], points[some]),
                np.eye(len(some)) if noise is None else noise.true_block(stations.sites[some]),
                list(_draws(stations.anomalies[:, some])),
            )
            for some in _neighbourhoods(points, stations.anomalies)
        ]
        apart = [group.squares[group.squares > 0] for group in self.groups]
        shared = any(len(read) > 1 for group in self.groups for read, _ in group.draws)
        if not shared or not any(map(len, apart)):
            raise InputError(
                f"{self.name} has no time at which two different places were read, so it cannot "
                "tell how the field is correlated"
            )
        self.nearest = math.sqrt(np.concatenate(apart).min())
        self.extent = float(np.linalg.norm(np.ptp(points, axis=0)))

    def maximum(self) -> tuple[dict[str, float], list[str]]:
        """Return the maximum-likelihood values by name, and warnings if they are ill determined."""
        from scipy.optimize import minimize

        limits = {
            "variance": (1e-6 * self.spread, 1e4 * self.spread),
            "length": (self.nearest / 10, 100 * self.extent),
            "noise": (1e-8 * self.spread, 10 * self.spread),
        }
        guesses = (
            {"variance": (1 - share) * self.spread, "length": length, "noise": share * self.spread}
            for share in (0.03, 0.4)
            for length in np.geomspace(self.nearest, self.extent, 5 if "length" in self.free else 1)
        )
        starts = [np.log([guess[name] for name in self.free]) for guess in guesses]
        found = minimize(
            self._deviance,
            min(starts, key=lambda start: self._deviance(start)[0]),
            jac=True,
            method="L-BFGS-B",
            bounds=[np.log(limits[name]) for name in self.free],
            options={"ftol": 1e-14, "gtol": 1e-9, "maxfun": 120},
        )
        fit = dict(zip(self.free, np.exp(found.x).tolist(), strict=True))
        return fit, list(self._warnings(fit))

    def _warnings(self, fit: Mapping[str, float]) -> Iterator[str]:
        weak = fit.get("variance", math.inf) < 1e-2 * self.spread
        if weak or fit.get("length", math.inf) < self.nearest / 2:
            yield (
                f"{self.name} shows almost no correlation between its sites, so the fitted kernel "
                "says little about the places between them; give prior.length and noise.variance"
            )
        elif fit.get("length", 0.0) > 10 * self.extent:
            yield (
                f"the fitted length is far longer than the sites of {self.name} are apart, so it "
                "and the variance are poorly determined; a rougher prior.kernel may fit better"
            )
        if fit.get("noise", math.inf) < 1e-5 * self.spread:
            yield "the fitted noise is about 0; give noise.variance if the sensors have any"

    def _deviance(self, logarithms: Floats) -> tuple[float, Floats]:
        """Return −2·log likelihood for each value, up to a constant, and its gradient."""
        trial = dict(zip(self.free, np.exp(logarithms), strict=True))
        variance = trial.get("variance", self.kernel.variance or 1.0)
        correlation = self.kernel.correlation
        total, gradient = 0.0, np.zeros(len(trial))
        for group in self.groups:
            squares = group.squares / trial.get("length", 1.0) ** 2
            longer, shorter = (correlation(squares * math.exp(s)) for s in (-2e-5, 2e-5))
            slopes = {
                "length": variance * (longer - shorter) / 2e-5,
                "variance": variance * correlation(squares),
                "noise": trial.get("noise", 1.0) * group.noise,
            }
            covariance = slopes["variance"] + slopes["noise"]
            covariance[np.diag_indices_from(covariance)] *= 1 + 1e-13 * len(covariance)
            sensitivity = np.zeros_like(covariance)
            for read, anomalies in group.draws:
                pair, count = np.ix_(read, read), anomalies.shape[1]
                lower = np.linalg.cholesky(covariance[pair])
                half = lapack.dpotri(lower, lower=True)[0]
                inverse = half + np.tril(half, -1).T
                weights = inverse @ anomalies
                total += 2 * count * np.log(np.diag(lower)).sum() + np.vdot(anomalies, weights)
                sensitivity[pair] += count * inverse - weights @ weights.T
            gradient += [np.vdot(sensitivity, slopes[key]) for key in trial]
        return total / self.values - math.log(self.spread), gradient / self.values


def _draws(anomalies: Floats) -> Iterator[tuple[Ints, Floats]]:
    """Yield each set of stations that were read together, with their anomalies as columns."""
    patterns, which = np.unique(~np.isnan(anomalies), axis=0, return_inverse=True)
    for number, read in enumerate(patterns):
        if read.any():
            yield np.flatnonzero(read), anomalies[which.ravel() == number][:, read].T


def _neighbourhoods(points: Floats, anomalies: Floats) -> list[Ints]:
    """Halve the stations along their longest axis until the likelihood is affordable."""

    def work(some: Ints) -> float:
        patterns = len(np.unique(np.packbits(np.isnan(anomalies[:, some]), axis=1), axis=0))
        return (patterns * (len(some) + 500.0) + 4 * len(anomalies)) * len(some) ** 2

    groups: list[Ints] = [np.arange(len(points))]
    while len(groups[0]) >= 60 and sum(map(work, groups)) > MAX_WORK:
        along = [points[some, np.ptp(points[some], axis=0).argmax()] for some in groups]
        ordered = (some[np.argsort(axis)] for some, axis in zip(groups, along, strict=True))
        groups = [half for some in ordered for half in np.array_split(some, 2)]
    return groups
