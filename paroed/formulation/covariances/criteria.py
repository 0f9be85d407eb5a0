"""The trace and the determinant of the posterior covariance of a process's field."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from paroed.arrays import Floats, Ints
from paroed.errors import InputError
from paroed.formulation.covariances.base import Continuum
from paroed.operators.base import ESTIMATED, CovarianceOperator
from paroed.operators.composite import Sum
from paroed.operators.decompositions import cholesky_if_definite, whitener
from paroed.operators.indexing import flat
from paroed.operators.mass import SquaredWithMass
from paroed.operators.stationary import KernelCrossCovariance
from paroed.processes.process import Conditioned, Process
from paroed.solution import Evaluation

NO_OBJECTIVE = (
    "the prior's log-determinant is out of reach, so no objective is given; "
    "the layout and its gain are not affected"
)


@dataclass(frozen=True)
class GainTerms:
    """The parts of a `ReadingCovariance` that depend on the criterion. `matrix` is its `judged`."""

    matrix: CovarianceOperator
    start: float | None
    evaluate: Callable[[Ints], Evaluation]
    plain: bool = False
    continuum: Continuum | None = None
    warnings: Sequence[str] = ()


@dataclass(frozen=True)
class ProcessGoal:
    """A `GoalOnCovariances`: the field of a `process`, with `weights` on its local unknowns."""

    process: Process
    weights: Floats

    def trace(self) -> GainTerms:
        """See `GoalOnCovariances.trace`."""
        return total_variance(self.process, self.weights)

    def determinant(self) -> GainTerms:
        """See `GoalOnCovariances.determinant`."""
        return log_determinant_terms(self.process)


def total_variance(process: Process, weights: Floats) -> GainTerms:
    """Return the terms of criterion A, for the `weights` of the local unknowns."""
    team, cross, vague = process.team, process.cross, process.vague
    mass, own, matrix = process.mass, cross.unknowns, cross.squared(weights)
    if mass is None:
        before, estimated = float(team.sum(weights @ process.field.variance())), False
    else:
        matrix = SquaredWithMass(cross, mass)
        before, estimated = mass.trace_with(process.field, np.zeros((0, len(own))))

    def apply_weights(fields: Floats) -> Floats:
        return fields * weights if mass is None else mass.times(fields, own)

    start = before
    if process.terms:
        # (X + v·H·Tᵀ)·W·(X + v·H·Tᵀ)ᵀ is X·W·Xᵀ and a few terms in H and X·W·T.
        weighted = apply_weights(process.field_trend.T)
        mixed = cross.times(weighted).T.reshape(process.site_trend.shape)
        inner, unit = team.sum(weighted @ process.field_trend), np.eye(process.terms)
        middle = vague * np.block([[vague * inner, unit], [unit, 0 * unit]])
        matrix = Sum(matrix, process.gram(np.dstack([process.site_trend, mixed]), middle))
        start += vague * float(np.trace(inner))

    def evaluate(sites: Ints) -> Evaluation:
        conditioned, totals = Conditioned(process, sites), np.zeros(2)
        if not conditioned.determined:
            return Evaluation(math.inf, None)
        if mass is None:
            for part, *images in conditioned.tiles(weights):
                totals += [np.einsum("ij,ij->j", image, image) @ weights[part] for image in images]
        else:
            seen = conditioned.whiten @ cross.rows(sites)
            unseen = conditioned.trend_root.T @ (process.field_trend.T - conditioned.trend.T @ seen)
            totals += [np.vdot(image, apply_weights(image)) for image in (seen, unseen)]
        gain, loss = team.sum(totals).tolist()
        return Evaluation(max(before - gain, 0.0) + loss, None if process.terms else gain)

    warnings = [ESTIMATED] if estimated or process.field.estimated else []
    continuum = _continuum(process, weights)
    return GainTerms(process.noise.scaled(matrix), start, evaluate, False, continuum, warnings)


def _continuum(process: Process, weights: Floats) -> Continuum | None:
    """Return the continuous version of the problem; None unless the field has a kernel."""
    if not isinstance(pairs := process.cross, KernelCrossCovariance):
        return None
    some = np.unique(np.linspace(0, pairs.count - 1, 50).astype(int))
    noise = float(np.median(np.diag(process.noise.true_block(some)))) / pairs.scale
    return Continuum(
        pairs.correlation, pairs.sites, pairs.points, weights, noise, process.terms > 0
    )


def log_determinant_terms(process: Process) -> GainTerms:
    """Return the terms of criterion D. Given a `closed` field, the readings are only noise."""
    team, noise, terms = process.team, process.noise, process.terms
    explained: CovarianceOperator
    field_information: Floats
    explained, left, matrix = process.signal, noise.matrix, noise.matrix
    unexplained, field_information = process.site_trend[:, :, :0], np.zeros((0, 0))
    if process.closed:
        offset = process.field.log_determinant(process.field_trend)
    else:
        seen, unexplained, field_information, offset = _condition_on_field(process)
        explained = process.gram(seen)
        left = Sum(process.readings(), noise.scaled(process.gram(seen, -1.0)))
        matrix = Sum(left, noise.scaled(process.gram(unexplained))) if terms else left
    log_vague = terms * math.log(process.vague) if terms else 0.0
    base = -log_vague if offset is None else offset

    def evaluate(sites: Ints) -> Evaluation:
        conditioned, scales = Conditioned(process, sites), noise.scales(sites)
        if not conditioned.determined:
            return Evaluation(math.inf, None)
        whiten, after = whitener(left.block(sites))
        whiten, gain = whiten * scales, team.broadcast(conditioned.log_determinant - after)
        if gain < 1e-3 and len(sites):  # the difference has suffered cancellation
            gain = np.log1p(np.linalg.eigvalsh(whiten @ explained.block(sites) @ whiten.T)).sum()
        if not terms:
            gain = team.broadcast(max(float(gain), 0.0))
            return Evaluation(base - gain, gain)
        more = whiten @ process.picked(unexplained, sites)
        spread = 2 * np.linalg.slogdet(conditioned.trend_root)[1]
        spread += np.linalg.slogdet(field_information + more.T @ more)[1]
        return Evaluation(team.broadcast(float(base - gain + spread)), None)

    start = None if offset is None else offset + log_vague
    return GainTerms(matrix, start, evaluate, process.closed and noise.plain)


def _condition_on_field(process: Process) -> tuple[Floats, Floats, Floats, float]:
    """Condition the readings on a small field.

    Returns:
        The readings' covariance with the whitened field, (local sites, depth, size); the part of H
        that the field does not explain; the field's information on β; and its log-determinant.
        β is rescaled so that this information and the search's vague prior add up to I.
    """
    team, field, terms = process.team, process.field, process.terms
    numbers = np.arange(field.size)
    covariance, trend = field.block(numbers), team.join(process.field_trend)
    lower = team.on_root(lambda: cholesky_if_definite(covariance, 1e-13))
    if lower is None:
        raise InputError(
            f"the {field.size:,} quantities that are judged depend on each other under the prior, "
            "so their determinant is 0; judge fewer of them, or use criterion A"
        )
    seen = solve_triangular(
        lower, process.cross.columns_at(numbers), lower=True, check_finite=False
    ).T
    offset, unexplained = 2 * float(np.log(np.diag(lower)).sum()), flat(process.site_trend)
    field_information = np.zeros((0, 0))
    if terms:
        white = solve_triangular(lower, trend, lower=True)
        whiten, information = whitener(white.T @ white + np.eye(terms) / process.vague)
        unexplained, offset = (unexplained - seen @ white) @ whiten.T, offset + information
        field_information = whiten @ white.T @ white @ whiten.T
    shape = process.site_trend.shape
    return (
        seen.reshape(*shape[:2], field.size),
        unexplained.reshape(shape),
        field_information,
        offset,
    )
