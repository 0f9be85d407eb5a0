"""Conversion of a small process to a problem on rows, so that the relaxation can be applied."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from paroed.arrays import Bools, Floats
from paroed.factors import RowFactor
from paroed.formulation.covariances.goals import judged_part
from paroed.formulation.rows.goal_covariance import MAX_GOALS
from paroed.geometry import Geometry
from paroed.models.base import MAX_RANK, Accuracy, LowRank, Model
from paroed.models.products import unit_rows
from paroed.operators.decompositions import semidefinite_root
from paroed.parallel import Team, memory
from paroed.problem import Goal, Problem
from paroed.processes.process import Process


@dataclass(frozen=True, eq=False)
class Factored(Model):
    """A model given by the `rows` of all sites, (sites, depth, rank).

    Attributes:
        deviations: If given, each reading is an unknown, the columns of `rows` are orthonormal,
            and these are the prior's standard deviations along them.
        mean: The prior's mean, (unknowns,), which is needed with `deviations`.
        fit: What was fitted to past measurements, by name.
    """

    rows: Floats
    sites: Geometry | None
    labels: Mapping[str, Any]
    fit: dict[str, float] | None
    notes: Sequence[str]
    field: Geometry | None = None
    deviations: Floats | None = None
    mean: Floats | None = None
    usable: Bools | None = None

    @property
    def site_count(self) -> int:
        """The number of candidate sites."""
        return len(self.rows)

    def low_rank(self, team: Team, accuracy: Accuracy) -> LowRank:
        """Return this rank's part."""
        count, depth, rank = self.rows.shape
        sites, unknowns = team.share(count), team.share(count * depth)
        factor = RowFactor(team, self.rows[sites.start : sites.stop])
        if self.deviations is None or self.mean is None:
            return LowRank(factor, unit_rows(rank), rank, depth, warnings=self.notes)
        return LowRank(
            factor,
            self.rows.reshape(-1, rank).__getitem__,
            count * depth,
            depth,
            usable=None if self.usable is None else self.usable[sites.start : sites.stop],
            prior=(self.deviations, self.mean[unknowns.start : unknowns.stop]),
            warnings=self.notes,
        )


def factor_problem(problem: Problem, process: Process) -> Problem | None:
    """Return a problem on rows with the objective of `process`; None if too large or singular."""
    team, readings = process.team, process.signal.size
    size = readings + (0 if process.closed else process.field.size)
    if size + process.terms > MAX_RANK or not memory.fits(team, 64.0 * size**2):
        return None
    plain = process.closed and not process.terms
    kind = problem.criterion_kind
    # Rows handle the goal of a plain process themselves. A determinant is first checked to be
    # nonzero, which needs the goal's process.
    keeps_goal = plain and not kind.logarithmic
    goal_process, weights = (process, np.zeros(0)) if keeps_goal else judged_part(problem, process)
    whole = kind.logarithmic and goal_process.closed
    if whole and process.field.log_determinant(process.field_trend) is None:
        return None  # round-off would decide the objective
    model, sites = problem.model, np.arange(process.cross.count)
    description = model.sites, model.labels, process.fit, process.warnings
    noise = (process.fit or {}).get("noise", problem.noise)
    signal = process.signal.block(sites)
    if plain:
        deviations, basis = team.on_root(lambda: _axes(signal))
        mean = np.zeros(size) if process.field_mean is None else team.join(process.field_mean)
        usable = None if process.usable is None else team.join(process.usable)
        rows = basis.reshape(len(sites), process.cross.depth, -1)
        factored = Factored(rows, *description, model.field, deviations, mean, usable)
        return dataclasses.replace(problem, model=factored, prior=None, noise=noise)

    # The unknowns are white, but for the trend's coefficients, and the field becomes a goal.
    if kind.needs_matrix and goal_process.field.size > MAX_GOALS:
        return None
    joint = signal
    if not goal_process.closed:
        cross = team.join(goal_process.cross.rows(sites).T)
        field = goal_process.field.block(np.arange(goal_process.field.size))
        joint = np.block([[signal, cross.T], [cross, field]])
    root = team.on_root(lambda: semidefinite_root(joint))
    rows = np.hstack([root[:readings], team.join(goal_process.site_trend[:, 0])])
    goal = np.hstack([root[-goal_process.field.size :], team.join(goal_process.field_trend)])
    variances = np.repeat([1.0, math.inf], [root.shape[1], process.terms])
    weights = team.join(weights)
    if goal_process.mass is not None:
        goal = team.on_root(lambda: semidefinite_root(goal.T @ goal_process.mass.product(goal)).T)  # type: ignore[union-attr]
        weights = np.ones(len(goal))
    return dataclasses.replace(
        problem,
        model=Factored(rows[:, None], *description),
        prior=variances if process.terms else 1.0,
        noise=noise,
        goal=Goal((goal * np.sqrt(weights)[:, None])[weights > 0]),
    )


def _axes(covariance: Floats) -> tuple[Floats, Floats]:
    """Return the nonzero standard deviations along the principal axes, and those axes."""
    basis, sizes, _ = np.linalg.svd(semidefinite_root(covariance), full_matrices=False)
    return np.maximum(sizes, 1e-150), np.ascontiguousarray(basis)
