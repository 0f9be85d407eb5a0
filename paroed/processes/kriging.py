"""The Gaussian process of a kriging model: its covariances, its trend and its mean."""

import dataclasses

import numpy as np
from scipy.linalg import lapack

from paroed.arrays import Floats, Ints, blocks
from paroed.errors import InputError
from paroed.geometry import Grid
from paroed.models.domain import Domain
from paroed.models.kriging import Kriging
from paroed.operators.base import CovarianceOperator, CrossCovariance
from paroed.operators.bordered import BorderedCross
from paroed.operators.explicit import from_covariance, from_precision
from paroed.operators.indexing import locate
from paroed.operators.stationary import KernelCrossCovariance
from paroed.parallel import Team, memory
from paroed.problem import Covariance, Precision, PriorKernel, Problem
from paroed.processes.fitting import fit_problem, stations_of
from paroed.processes.kernels import Metric, kernel_covariance
from paroed.processes.noise import ReadingNoise
from paroed.processes.process import Conditioned, Process
from paroed.processes.trend import trend_terms

USUAL_SENSORS = 50
"""The number of sensors to assume when the budget is a cost, or is not given."""

VAGUE_FOR_PROOFS = 2e3
"""The largest variance that approximates a trend's flat prior, relative to a reading's variance.

A proof of optimality needs one this large.
"""

VAGUE_FOR_SEARCH = 40.0
"""The largest relative variance of a trend on more than `MAX_PROVABLE` sites.

With a larger one, round-off would affect which sites the search picks.
"""

MAX_PROVABLE = 200
"""The most sites on which a proof of optimality is likely."""

MAX_STATIONS = 2000
"""The most stations from which the mean is kriged."""

POINT_BYTES = 400.0
"""The bytes needed for each point of a field, including the padding of a grid's FFT."""


def kriging_process(problem: Problem, model: Kriging, team: Team) -> Process:
    """Return the process of a `problem`, fitting any missing parameters to its history."""
    closed = model.field is model.sites
    points = model.site_count + (0 if closed else model.unknowns)
    memory.require(team, POINT_BYTES * points, f"a field of {points:,} points")
    problem, fit, warnings = fit_problem(problem, team)
    prior = problem.prior
    sites = None if model.sites is None else Domain(team, model.sites, "sites")
    field = sites if closed or model.field is None else Domain(team, model.field, "field")
    signal: CovarianceOperator
    if isinstance(prior, PriorKernel) and sites is not None and field is not None:
        scale = Metric(sites, prior)
        signal = unknown = kernel_covariance(sites, prior, float(prior.variance or 1.0), scale)
        cross: CrossCovariance = signal
        if not closed:
            unknown = kernel_covariance(field, prior, signal.scale, scale)
        if not closed and _begins_with(sites, field):
            cross = BorderedCross(unknown, signal.points)
        elif not closed:
            cross = KernelCrossCovariance(
                team, signal.correlation, signal.scale, signal.points, unknown.points
            )
        covariance: CovarianceOperator = unknown
    elif isinstance(prior, Covariance):
        cross = covariance = signal = from_covariance(team, "prior.covariance", prior.matrix)
    elif isinstance(prior, Precision):
        cross = covariance = signal = from_precision(team, "prior.precision", prior.matrix)
    else:
        raise InputError("kriging needs prior.kernel, prior.covariance or prior.precision")

    terms = int(model.trend is not None)
    trends: tuple[Floats, Floats]
    trends = np.ones((len(cross.share), terms)), np.ones((len(cross.unknowns), terms))
    if model.linear_trend or model.covariates:
        trends = trend_terms(model, team, sites, field)
    noise = ReadingNoise(problem, team, 1)
    process = Process(signal, cross, covariance, noise, closed, trends[0][:, None], trends[1])
    vague = _vague_variance(problem, process) if terms else 0.0
    return dataclasses.replace(process, fit=fit, warnings=warnings, vague=vague)


def _begins_with(sites: Domain, field: Domain) -> bool:
    """Tell whether the `field` is a grid whose points are the first `sites`. Collective."""
    if not isinstance(grid := field.geometry, Grid) or sites.count <= grid.count:
        return False
    local = np.arange(len(range(sites.share.start, min(sites.share.stop, grid.count))))
    same = np.array_equal(sites.local(local), grid.at(local + sites.share.start))
    return not sites.team.any(not same)


def _vague_variance(problem: Problem, process: Process) -> float:
    """Return a large finite variance that approximates the flat prior of the trend's coefficients.

    The search computes a sensor's gain as a difference of numbers as large as this variance
    squared. To avoid cancellation, the variance is made smaller when the gains will be small. Their
    size is estimated by a pivoted Cholesky factorisation on a sample of the sites.
    """
    count, counted = process.cross.count, problem.costs is None
    sensors = problem.budget if counted and problem.budget is not None else USUAL_SENSORS
    sensors = int(min(sensors if problem.fraction is None else problem.fraction * count, 200))
    sites = np.random.default_rng(0).choice(count, min(count, 3 * sensors + 20), replace=False)
    block = process.signal.block(sites) + process.noise.true_block(sites)

    def variance() -> float:
        upper, _, rank, _ = lapack.dpstrf(block)
        last = min(sensors, len(block) - 1)
        left = upper[last, last] ** 2 if last < rank else 0.0
        most = VAGUE_FOR_SEARCH if count > MAX_PROVABLE else VAGUE_FOR_PROOFS
        return float(np.clip(100 * most * left, *np.diag(block).mean() * np.array([1, most])))

    return process.team.on_root(variance)


def with_past_means(process: Process, model: Kriging) -> Process:
    """Return the process with the history's mean: each station's own, and kriged between them."""
    team, cross = process.team, process.cross
    stations = team.on_root(lambda: dataclasses.replace(stations_of(model), anomalies=np.zeros(0)))
    some = np.unique(np.linspace(0, len(stations.sites) - 1, MAX_STATIONS).astype(int))
    sites, whiten = stations.sites[some], Conditioned(process, stations.sites[some]).whiten
    unit, white = whiten.sum(axis=1), whiten @ stations.means[some]
    level = unit @ white / (unit @ unit)
    weights = (white - level * unit) @ whiten

    def krige(covariance: CrossCovariance) -> Floats:
        read, parts = covariance.reader(sites), blocks(len(covariance.unknowns), len(sites), 256)
        return level + np.concatenate([np.zeros(0), *(weights @ read(part) for part in parts)])

    at_sites = krige(process.signal)
    places, local = locate(cross.share, stations.sites)
    at_sites[local] = stations.means[places]
    at_field = at_sites if process.closed else krige(cross)
    return dataclasses.replace(process, site_mean=at_sites[:, None], field_mean=at_field)


def with_survey_mean(process: Process, sites: Ints, values: Floats) -> Process:
    """Give a process without a trend the generalised least-squares mean of a survey."""
    whiten, cross = Conditioned(process, sites).whiten, process.cross
    unit = whiten.sum(axis=1)
    level = unit @ whiten @ values / (unit @ unit)
    at_sites, at_field = np.full((len(cross.share), 1), level), np.full(len(cross.unknowns), level)
    return dataclasses.replace(process, site_mean=at_sites, field_mean=at_field)
