"""A `spectral` criterion as covariances: the largest eigenvalue of the posterior covariance.

A few sensors change only the field's leading modes by much, so the search and the bound work in the
span of those. A layout's own objective is computed on the whole field.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from paroed.arrays import Floats, Ints, normal_rows
from paroed.criteria import CriterionKind
from paroed.formulation.covariances.base import ReadingCovariance, Spectrum
from paroed.formulation.covariances.modes import orthonormal
from paroed.parallel import Team
from paroed.processes.process import Conditioned, Process
from paroed.solution import Evaluation

PASSES = 3
"""The number of steps of subspace iteration that approximate the field's leading modes."""

MAX_STEPS = 400
"""The most steps of Lanczos's method. About 60 are usual."""

RESIDUAL = 1e-10
"""Lanczos's method stops at this residual, relative to the eigenvalue."""


def spectral_covariance(
    kind: CriterionKind, process: Process, total: ReadingCovariance
) -> ReadingCovariance:
    """Return the largest eigenvalue of a `process` as a problem, given its `total` variance."""
    team, field = process.team, process.field
    trend = math.sqrt(process.vague) * process.field_trend.T
    start = normal_rows(field.unknowns, 1, 0).T

    def covariance(less: Floats, more: Floats) -> Callable[[Floats], Floats]:
        """Return the product with the field's covariance − lessᵀ·less + moreᵀ·more."""
        return lambda rows: (
            field.times(rows) - team.sum(rows @ less.T) @ less + team.sum(rows @ more.T) @ more
        )

    prior = covariance(trend[:0], trend)
    before = largest_eigenvalue(team, prior, start)

    def evaluate(sites: Ints) -> Evaluation:
        conditioned = Conditioned(process, sites)
        if not conditioned.determined:
            return Evaluation(math.inf, None)
        seen = conditioned.whiten @ process.cross.rows(sites)
        unseen = conditioned.trend_root.T @ (process.field_trend.T - conditioned.trend.T @ seen)
        after = largest_eigenvalue(team, covariance(seen, unseen), start)
        return Evaluation(after, None if process.terms else max(before - after, 0.0))

    @cache
    def leading(count: int) -> tuple[Floats, Floats]:
        directions = normal_rows(field.unknowns, min(count, field.size), 0).T
        directions = orthonormal(team, directions)
        for _ in range(PASSES):  # the trend would swamp the rest, so it joins the basis itself
            images = field.times(directions) + 1e-6 * field.largest / field.size * directions
            directions = orthonormal(team, images)
        if process.terms and len(directions) + process.terms < field.size:
            directions = orthonormal(team, np.vstack([process.field_trend.T, directions]))
        inner = team.sum(directions @ prior(directions).T)
        cross = process.cross.times(directions).T[:, None]
        cross += math.sqrt(process.vague) * process.site_trend @ team.sum(trend @ directions.T)
        return (inner + inner.T) / 2, process.noise.scaled_rows(cross)

    spectrum = Spectrum(total, leading)
    return replace(
        total, kind=kind, start=before, evaluate=evaluate, continuum=None, spectrum=spectrum
    )


def largest_eigenvalue(team: Team, product: Callable[[Floats], Floats], start: Floats) -> float:
    """Return the largest eigenvalue of the symmetric operator `product`. Collective.

    This is Lanczos's method with full reorthogonalisation, from `start`, (1, local unknowns).
    """
    from scipy.linalg import eigh_tridiagonal

    basis = start / math.sqrt(team.sum(np.vdot(start, start)))
    diagonal: list[float] = []
    off: list[float] = []
    for step in range(MAX_STEPS):
        image = product(basis[-1:])
        along = team.sum(image @ basis.T)
        image -= along @ basis
        image -= team.sum(image @ basis.T) @ basis  # once more, against round-off
        diagonal.append(float(along[0, -1]))
        length = math.sqrt(team.sum(np.vdot(image, image)))
        values, vectors = eigh_tridiagonal(diagonal, off, select="i", select_range=(step, step))
        if team.broadcast(length * abs(vectors[-1, 0]) <= RESIDUAL * abs(values[0])):
            break
        basis = np.vstack([basis, image / length])
        off.append(length)
    return team.broadcast(max(float(values[0]), 0.0))
