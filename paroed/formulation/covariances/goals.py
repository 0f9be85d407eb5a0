"""Restriction of a process to a goal, so that its field is the goal's quantities."""

import dataclasses
from typing import Any

import numpy as np

from paroed.arrays import Floats, normal_rows
from paroed.errors import InputError
from paroed.formulation.covariances.modes import orthonormal
from paroed.formulation.goal_weights import goal_count, goal_mass, goal_rows, goal_weights
from paroed.operators.base import MAX_FACTORED
from paroed.operators.dense import DenseCovariance, DenseRows
from paroed.operators.indexing import flat, gather
from paroed.parallel import memory
from paroed.problem import Problem
from paroed.processes.process import Process

MAX_SWEEPS = 200
"""The most steps of subspace iteration for a goal of modes."""


def judged_part(problem: Problem, process: Process) -> tuple[Process, Floats]:
    """Return the process whose field is the goal, and the weights of its local unknowns.

    With a mass matrix the process carries it, and the weights are a diagonal bound on it.
    """
    goal, team, field = problem.goal, process.team, process.field
    needs_matrix = problem.criterion_kind.needs_matrix
    if (mass := goal_mass(problem, team, field.size)) is not None:
        return dataclasses.replace(process, mass=mass), mass.bound[_span(field.unknowns)]
    if goal is not None and goal.matrix is not None:
        process = _restrict_to_combinations(process, _matrix_rows(process, goal.matrix))
    elif goal is not None and goal.modes is not None:
        process = _restrict_to_modes(process, goal.modes)
    elif goal is not None or (needs_matrix and not process.closed):
        weights = np.ones(len(field.unknowns))
        if goal is not None:
            usable = None if process.field_mean is None else ~np.isnan(process.field_mean)
            if field.depth > 1 and usable is not None:  # the ranks split these by site
                usable = team.join(usable)[_span(team.share(field.size))]
            weights = np.asarray(goal_weights(problem, team, field.size, usable))
            weights = team.join(weights)[_span(field.unknowns)] if field.depth > 1 else weights
        if not needs_matrix:
            return process, weights
        process = _restrict_to_unknowns(process, weights, problem.criterion)
    return process, np.ones(len(process.field.unknowns))


def _span(numbers: range) -> slice:
    return slice(numbers.start, numbers.stop)


def _require_memory(process: Process, count: int) -> None:
    local = len(process.cross.share) * process.cross.depth + len(process.field.unknowns)
    memory.require(process.team, 32.0 * count * (local + count), "the goal")


def _restrict_to_unknowns(process: Process, weights: Floats, criterion: str) -> Process:
    """Restrict the field to the unknowns that have a nonzero weight."""
    team, field = process.team, process.field
    local = np.flatnonzero(weights)
    if (count := int(team.sum(len(local)))) == field.size and process.closed:
        return process
    if count > MAX_FACTORED:
        raise InputError(
            f"criterion {criterion} can judge at most {MAX_FACTORED:,} chosen points of the field, "
            f"not {count:,}; judge fewer, judge the field at all sites, or use criterion A"
        )
    _require_memory(process, count)
    numbers = team.join(local + field.unknowns.start)
    if field.depth == 1:
        covariance = field.block(numbers)
    else:
        covariance = gather(team, field.unknowns, numbers, field.columns_at(numbers).T.__getitem__)
    trend = team.join(process.field_trend[local])
    return _replace_field(process, process.cross.columns_at(numbers), covariance, trend)


def _restrict_to_combinations(process: Process, rows: Floats) -> Process:
    """Replace the field by its linear combinations `rows`, (quantities, local unknowns)."""
    team = process.team
    covariance = team.sum(rows @ process.field.times(rows).T)
    trend = team.sum(rows @ process.field_trend)
    return _replace_field(
        process, process.cross.times(rows), (covariance + covariance.T) / 2, trend
    )


def _replace_field(process: Process, cross: Floats, covariance: Floats, trend: Floats) -> Process:
    """Replace the field by quantities with this `covariance`, and `cross` with local readings."""
    team, own = process.team, _span(process.team.share(len(covariance)))
    rows = np.ascontiguousarray(cross.T).reshape(*process.site_trend.shape[:2], len(covariance))
    return dataclasses.replace(
        process,
        cross=DenseRows(team, process.cross.count, rows),
        field=DenseCovariance(team, covariance[own]),
        closed=False,
        field_trend=trend[own],
        field_mean=None,
    )


def _matrix_rows(process: Process, matrix: Any) -> Floats:
    _require_memory(process, goal_count(matrix, process.field.size))
    return goal_rows(matrix, process.team, process.field.unknowns)


def _restrict_to_modes(process: Process, count: int) -> Process:
    """Restrict the field to the `count` directions that all sites together observe best."""
    team, cross, noise = process.team, process.cross, process.noise
    if process.terms:
        raise InputError("goal.modes cannot go with prior.trend, whose directions have no prior")
    readings = cross.count * cross.depth
    width, shape = min(2 * count + 20, readings), process.site_trend.shape[:2]
    _require_memory(process, 2 * width)
    own = range(cross.share.start * cross.depth, cross.share.stop * cross.depth)
    scales = flat(noise.scaled_rows(np.ones((*shape, 1)))).ravel()
    images = normal_rows(own, width, 0).T
    for _ in range(MAX_SWEEPS):
        axes = orthonormal(team, images)
        images = process.signal.times(axes * scales) * scales
        strengths, rotation = team.broadcast(np.linalg.eigh(team.sum(axes @ images.T)))
        strengths, rotation = strengths[::-1], rotation[:, ::-1].T
        axes, images = rotation @ axes, rotation @ images
        residuals = team.sum(np.square(images - strengths[:, None] * axes).sum(axis=1))[:count]
        if converged := team.broadcast(
            (residuals**0.5 <= 1e-9 * strengths[:count] + 1e-13 * strengths[0]).all()
        ):
            break
        images += 1e-13 * strengths[0] * axes  # keeps the rows independent where the rank is low
    if (seen := np.count_nonzero(strengths > 1e-12 * strengths[0])) < count:
        raise InputError(f"goal.modes = {count}, but the sites observe only {seen} directions")
    if not converged:
        raise InputError(
            f"the sites observe so many directions about as well as the best {count} that "
            "goal.modes cannot tell them apart; judge the whole field, or give goal.matrix"
        )
    warnings = list(process.warnings)
    if count < width and strengths[count] > (1 - 1e-6) * strengths[count - 1]:
        warnings.append(
            f"modes {count} and {count + 1} are equally well observed, so round-off decides "
            "which is judged; change goal.modes to take both or neither"
        )
    fields = orthonormal(team, cross.transposed_times(axes[:count] * scales))
    return dataclasses.replace(_restrict_to_combinations(process, fields), warnings=warnings)
