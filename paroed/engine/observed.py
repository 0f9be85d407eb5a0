"""Condition a linear model on readings, through its low-rank factor or by kriging."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from paroed import checks
from paroed.arrays import Bools, Floats, Ints, blocks, normal_rows, numbers_of
from paroed.engine.moments import Moments, Observed
from paroed.engine.observed_simulator import BySimulator
from paroed.engine.readings import require_usable
from paroed.errors import InputError
from paroed.formulation import choice
from paroed.formulation.covariances.build import process_of
from paroed.formulation.rows.least_squares import LeastSquares
from paroed.formulation.rows.linear_model import LinearGaussianModel
from paroed.formulation.rows.principal_axes import gram_root
from paroed.formulation.simulators.reduced import Reducer, simulator_of
from paroed.models.base import as_model
from paroed.operators.decompositions import whitener
from paroed.operators.indexing import flat, gather, locate, readings_of
from paroed.parallel import Team, memory
from paroed.parallel.qr import tall_qr
from paroed.problem import Problem
from paroed.processes.noise import ReadingNoise, correlated
from paroed.processes.process import Conditioned, Process

OFF_ZERO = (
    "the readings lie far from the prior's mean of 0, so the map is drawn towards 0 between the "
    'sensors; take the mean from them first, or set prior.trend = "constant"'
)
"""The warning for readings that do not fit a prior whose mean is zero."""

TIMES_AT_ONCE = 256
"""The number of times whose readings are right-hand sides of one QR factorisation."""


OFF_ZERO_DEVIATIONS = 5
"""`OFF_ZERO` is given if the readings' mean is more than this many standard deviations from 0."""


def observed(problem: Problem, sites: Ints, team: Team) -> Observed:
    """Return the model at `sites`, in the form that suits the model and their number."""
    if (simulator := simulator_of(problem, team, len(sites))) is not None:
        return BySimulator(Reducer(problem, simulator, team), sites)

    def by_rows() -> Observed:
        return _ByFactor(problem, sites, team)

    def by_process() -> Observed:
        process = process_of(problem, team)
        model: Any = as_model(problem.model)
        if model.history is not None:
            from paroed.processes.kriging import with_past_means

            process = with_past_means(process, model)
        elif model.known_readings is not None and not process.terms:
            from paroed.processes.kriging import with_survey_mean

            process = with_survey_mean(process, *model.known_readings)
        return _ByProcess(problem, sites, process)

    return choice.build_in(choice.form_of_model(problem, len(sites)), problem, by_rows, by_process)


class _ByProcess(Observed):
    """The posterior by kriging: from the covariances between the field and the readings."""

    def __init__(self, problem: Problem, sites: Ints, process: Process) -> None:
        require_usable(problem, process.team, process.usable, sites)
        self.sites, self.process, self.team = sites, process, process.team
        self.depth, self.size = process.cross.depth, process.field.size
        self.warnings = [*process.warnings, *process.noise.warnings]
        known = process.field_mean is not None or process.terms
        self.about_zero = as_model(problem.model).process_source == "field" and not known
        self.mean = 0.0 if process.field_mean is None else process.field_mean

    def moments(self, values: Floats | None, read: Bools, numbers: Ints) -> Moments:
        process = self.process
        given = Conditioned(process, self.sites, read)
        if not given.determined:
            raise InputError(
                f"{np.count_nonzero(read)} reading(s) at these sites cannot determine the "
                f"{process.terms} coefficient(s) of prior.trend"
            )
        if values is None:
            values = np.zeros((1, len(read)))
        elif process.site_mean is not None:
            values = values - process.picked(process.site_mean[..., None], self.sites).T
        values = np.where(read, values, 0.0)
        if self.about_zero and read.any():
            unit = given.whiten.sum(axis=1)
            levels = values @ (unit @ given.whiten) / np.linalg.norm(unit)
            if np.abs(levels).min() > OFF_ZERO_DEVIATIONS:
                self.warnings.append(OFF_ZERO)
        means, variance = self._krige(given, values)
        variance = np.maximum(variance + self._prior_variance(), 0)

        def deviations(count: int, seed: int) -> Floats:
            # Matheron's rule: draw from the prior, and subtract the kriged field of that draw.
            fields, readings = process.cross.sample(self.sites, count, seed)
            white = normal_rows(range(len(read)), count, 2**40 + seed)
            readings += process.noise.coloured(self.sites, white).T
            every = numbers_of(self.team.share(self.size))
            return self._select_unknowns(fields - self._krige(given, readings)[0], every)

        means += self.mean
        return Moments(
            self._select_unknowns(means, numbers),
            self._select_unknowns(variance, numbers),
            deviations,
        )

    def prior_variance(self, numbers: Ints) -> Floats | None:
        return (
            None if self.process.terms else self._select_unknowns(self._prior_variance(), numbers)
        )

    def readings(self, truth: Floats) -> Floats:
        process, own = self.process, truth[None, numbers_of(self.process.field.unknowns)]
        if process.cross is not process.field:
            checks.finite("field", truth)
        return process.cross.read(self.sites, own).reshape(len(self.sites), self.depth)

    def coloured(self, white: Floats) -> Floats:
        return self.process.noise.coloured(self.sites, white.ravel()).reshape(white.shape)

    def _prior_variance(self) -> Floats:
        return np.asarray(self.process.field.variance() + 0 * self.mean)  # NaN with no data

    def _krige(self, given: Conditioned, values: Floats) -> tuple[Floats, Floats]:
        """Return the kriged fields of `values`, (times, readings), and the change in variance."""
        white, count = values @ given.whiten.T, len(self.process.field.unknowns)
        coefficients = white @ given.trend @ given.trend_root
        means, change = np.empty((len(values), count)), np.empty(count)
        for part, seen, unseen in given.tiles():
            means[:, part] = white @ seen + coefficients @ unseen
            change[part] = np.square(unseen).sum(axis=0) - np.einsum("ij,ij->j", seen, seen)
        return means, change

    def _select_unknowns(self, values: Floats, numbers: Ints) -> Floats:
        """Pick `numbers` out of values whose last axis is the process's own local unknowns."""
        if self.process.field.depth > 1:  # the ranks split those by site
            return self.team.join(values.T).T[..., numbers]
        if len(numbers) == values.shape[-1]:
            return values
        return values[..., numbers - self.process.field.unknowns.start]


class _ByFactor(LinearGaussianModel, Observed):
    """The posterior by least squares in the coordinates of the model's low-rank factor.

    Attributes:
        places: The positions in `sites` of the sites that this rank owns.
        local: The local numbers of those sites.
        between: The noise, if it is correlated between sites.
    """

    def __init__(self, problem: Problem, sites: Ints, team: Team) -> None:
        super().__init__(problem, team, 0.0)
        self.sites = sites
        model = self.low_rank
        require_usable(problem, team, model.usable, sites)
        self.places, self.local = locate(self.share, sites)
        self.depth = model.factor.depth
        self.size = model.unknowns
        self.warnings = [*model.warnings]
        self.unknowns = team.share(self.size)
        self.rank = self.whiten.shape[1]
        self.between = ReadingNoise(problem, team, self.depth) if correlated(problem) else None
        self.warnings += self.between.warnings if self.between else []

    def moments(self, values: Floats | None, read: Bools, numbers: Ints) -> Moments:
        values = np.zeros((1, len(read))) if values is None else values - self._offsets().ravel()
        values = np.where(read, values, np.nan).T.reshape(len(self.sites), self.depth, len(values))
        centres = []
        for first in range(0, values.shape[2], TIMES_AT_ONCE):
            fit = LeastSquares(self, self._triangle(values[..., first : first + TIMES_AT_ONCE]))
            centres.append(fit.centre)
        fit.centre = np.hstack(centres)
        self.warnings += fit.warnings
        means, variance = np.empty((values.shape[2], len(numbers))), np.empty(len(numbers))
        for part in blocks(len(numbers), self.rank, least=256):
            means.T[part], variance[part] = fit.moments(numbers[part])
        if (own := self.low_rank.prior) is not None:
            means += own[1][numbers - self.unknowns.start]
            variance[np.isnan(means[0])] = np.nan
        return Moments(means, variance, partial(self._deviations, fit.spread))

    def prior_variance(self, numbers: Ints) -> Floats | None:
        if not self.informed:
            return None
        if (own := self.low_rank.prior) is None:
            return self.prior.variance(numbers)
        variance = 0 * own[1][numbers - self.unknowns.start]  # NaN with no data
        for part in blocks(len(numbers), self.rank, least=256):
            variance[part] += np.square(self.subspace.lift(numbers[part])).sum(axis=1)
        return variance

    def readings(self, truth: Floats) -> Floats:
        if self.low_rank.prior is not None:  # each sensor reads the field at its site
            return truth.reshape(-1, self.depth)[self.sites]
        inner = self._coordinates(checks.finite("field", truth)[numbers_of(self.unknowns), None])
        return self._gather(lambda local: self._rows(local) @ inner[:, 0]) + self._offsets()

    def coloured(self, white: Floats) -> Floats:
        if self.between is not None:
            return self.between.coloured(self.sites, white.ravel()).reshape(white.shape)
        return self._gather(lambda local: self.noise.coloured(white[self.places], local))

    def _gather(self, fetch: Callable[[Ints], Floats]) -> Floats:
        return gather(self.team, self.share, self.sites, fetch)

    def _rows(self, local: Ints) -> Floats:
        factor = self.low_rank.factor
        return factor.rows(local) if len(local) else np.zeros((0, self.depth, factor.rank))

    def _offsets(self) -> Floats:
        """Return what the sites read at the prior's mean, (sites, depth)."""
        model = self.low_rank
        if model.prior is not None:
            numbers = readings_of(self.sites, self.depth)
            means = gather(self.team, self.unknowns, numbers, model.prior[1].__getitem__)
            return means.reshape(len(self.sites), self.depth)
        own = np.zeros((len(self.local), self.depth))
        with self.team.together():
            if model.known is not None:
                own += model.known(self.local)
        return self._gather(lambda _: own)

    def _triangle(self, values: Floats) -> Floats:
        """Return the QR triangle of the whitened rows with the readings as further columns.

        `values` is (sites, depth, times).
        """
        rank, width, whiten = self.rank, self.rank + values.shape[2], self.subspace.whiten
        if self.between is not None:
            read = ~np.isnan(flat(values)[:, 0])
            memory.require(self.team, 48.0 * len(read) ** 2, f"the noise of {len(read):,} readings")
            rows = flat(np.dstack([self._gather(self._rows) @ whiten, values]))[read]
            return whitener(self.between.true_block(self.sites)[np.ix_(read, read)])[0] @ rows
        if values.size > 4 * rank + 2000 and self.informed and not values.any():
            # Only the variance is needed. For many rows the Gram matrix is much faster than QR,
            # and it is accurate enough while its trace is moderate.
            factor = self.noise.standardise_factor(self.low_rank.factor).transformed(self.whiten)
            gram = factor.information(np.bincount(self.local, minlength=factor.count) * 1.0)
            if self.team.broadcast(np.trace(gram) < 1e9):
                return np.pad(
                    self.team.on_root(lambda: gram_root(gram)), [(0, 0), (0, width - rank)]
                )

        def white(part: slice) -> Floats:
            local, own = self.local[part], values[self.places[part]]
            return self.noise.whitened(np.dstack([self._rows(local) @ whiten, own]), local)

        parts = blocks(len(self.local), self.depth * width, -(-4 * width // self.depth))
        return tall_qr(self.team, map(white, parts), width)

    def _deviations(self, spread: Floats, count: int, seed: int) -> Floats:
        """Draw posterior samples less their mean, (count, local unknowns).

        Each is a draw from the prior, whose component in the observed subspace is replaced by a
        draw from the posterior.
        """
        subspace, share = self.subspace, self.unknowns
        inner = spread @ normal_rows(range(spread.shape[1]), count, 2 * seed)
        fields: Floats = np.zeros((len(share), count))
        if not subspace.complete and not self.flat_rest:
            fields = self.prior.draw(count, 2 * seed + 1).T
            inner -= subspace.readout.T @ self._coordinates(fields)
        for part in blocks(len(share), len(spread), least=256):
            fields[part] += subspace.lift(numbers_of(share[part])) @ inner
        return fields.T

    def _coordinates(self, fields: Floats) -> Floats:
        """Return the coordinates in the model's basis, (width, some), of local `fields`."""
        total = np.zeros((self.low_rank.factor.rank, fields.shape[1]))
        for part in blocks(len(self.unknowns), len(total), least=256):
            total += self.low_rank.basis(numbers_of(self.unknowns[part])).T @ fields[part]
        return np.asarray(self.team.sum(total))
