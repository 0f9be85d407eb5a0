"""Correct a solution for the error of the low-rank approximation of a user's kernel.

Let A be the whitened rows of a layout, and E the error of those that were used, with ‖E‖_F ≤ ε.
The posterior covariance of the whitened unknowns is a block of the projector onto the null space of
[A, I], and E moves that projector by at most ε. So, for every layout and any relaxed weights:

    a sum of variances:     √gain ≤ √(approximate gain) + ε·‖Z‖, for the whitened goal Z
    a log-determinant:      gain ≤ approximate gain + 2·‖E‖_*, the nuclear norm
    the same with no goal:  √gain ≤ √(approximate gain) + ε
    any other criterion:    covariance ⪰ approximate covariance / (1 + ε)²
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from paroed import checks
from paroed.arrays import Floats, Ints
from paroed.engine.network import with_existing
from paroed.engine.true_model import TrueModel, certify_for_true_models
from paroed.errors import InputError
from paroed.factors import RowFactor
from paroed.formulation.goal_weights import goal_mass, goal_weights
from paroed.formulation.rows.linear_model import LinearGaussianModel
from paroed.geometry import Geometry, Points
from paroed.models.base import Accuracy, LowRank, Model, Residual, as_model
from paroed.parallel import Team
from paroed.parallel.qr import tall_qr
from paroed.problem import Covariance, NoiseKernel, Problem, SiteCovariance
from paroed.solution import Evaluation, Solution

MAX_READINGS = 500
"""The most readings in a layout that is evaluated with the true kernel."""

MAX_ENTRIES = 2e7
"""The most entries, readings × unknowns, in the true rows of a layout that is evaluated."""

SAMPLED = (
    "The kernel's interpolant was checked on a sample that has every site and every point of the "
    "field, but not every pair."
)
"""The caveat on a bound for which the error of the approximation was only sampled."""

UNMEASURED = "The bound is for the kernel's low-rank form, whose error has not been taken off it."
"""The caveat on a bound that does not allow for the error of the approximation."""

Evaluate = Callable[[Problem, Ints, Team], Evaluation]
"""From a problem and a layout to its objective and gain."""


def for_true_kernel(
    solution: Solution, model: LinearGaussianModel | None, evaluate: Evaluate
) -> Solution:
    """Return the solution with figures for the user's kernel, if it has one. Collective.

    `model` is what the solve worked on, if that was the rows of a single problem.
    """
    problem, team = solution.problem, solution.team
    problems = [problem.under(one) for one in problem.scenarios] or [problem]
    residual = None if model is None else model.low_rank.residual
    kernels = any(as_model(one.model).has_true_rows for one in problems)
    if residual is None and not (kernels and solution.approximation.error):
        return solution
    judges = [partial(true_evaluation, one, team=team, evaluate=evaluate) for one in problems]
    truths = [TrueModel(float, judge, caveat=UNMEASURED) for judge in judges]
    if model is not None and residual is not None and solution.prior_objective is not None:
        # Gains are counted from the existing sensors, but the module's bounds from no sensors.
        start: Evaluation | None = Evaluation(solution.prior_objective, 0.0)
        if problem.existing_count:
            start = _evaluate_from_prior(problem, problem.existing_sites, team, evaluate)
        if start is not None and start.gain is not None and model.informed:
            existing_gain = start.gain
            offset = start.objective - solution.prior_objective
            bound_gain = _true_gain_bound(
                solution, model, residual, start.objective + existing_gain
            )
            caveat = SAMPLED if residual.sampled else None
            truths = [
                TrueModel(
                    lambda gain: bound_gain(gain + existing_gain + offset) - existing_gain,
                    judges[0],
                    offset,
                    caveat,
                )
            ]
    return certify_for_true_models(solution, truths)[0]


def true_evaluation(
    problem: Problem, sites: Ints, team: Team, evaluate: Evaluate
) -> Evaluation | None:
    """Evaluate a layout from the true kernel's rows at its own sites.

    Return None if those rows are too large, or do not determine the criterion.
    """
    found = _evaluate_from_prior(problem, with_existing(problem, sites), team, evaluate)
    if found is None or not problem.existing_count:
        return found
    start = _evaluate_from_prior(problem, problem.existing_sites, team, evaluate)
    return start and replace(found, gain=max((found.gain or 0.0) - (start.gain or 0.0), 0.0))


def _evaluate_from_prior(
    problem: Problem, sites: Ints, team: Team, evaluate: Evaluate
) -> Evaluation | None:
    """Evaluate `sites` with the true kernel, counting the gain from no sensors at all."""
    model, goal = as_model(problem.model), problem.goal
    if not model.has_true_rows or problem.scenarios or (goal is not None and goal.modes):
        return None

    def affordable(readings: int) -> bool:
        return 0 < readings <= MAX_READINGS and readings * model.unknowns <= MAX_ENTRIES

    if not affordable(len(sites)):
        return None
    if not affordable(len(sites) * model.true_rows(team, sites[:1]).shape[1]):
        return None
    distinct, places = np.unique(sites, return_inverse=True)
    assert model.sites is not None
    where = Points(model.sites.at(distinct), geographic=bool(model.sites.geographic))
    layout = _ExactRows(model.true_rows(team, distinct), where, model.field)
    parts: dict[str, Any] = {"criterion": problem.criterion, "prior": problem.prior, "goal": goal}
    try:
        own = Problem(layout, 1, noise=_noise_at(problem.noise, distinct), **parts)
        found = evaluate(own, places, team)
    except InputError:  # such as a goal that these sites alone do not determine
        return None
    return None if found.gain is None else found


@dataclass(frozen=True, eq=False)
class _ExactRows(Model):
    """A few sites with their exact `rows`, (sites, depth, local unknowns)."""

    rows: Floats
    sites: Geometry
    field: Geometry | None

    @property
    def site_count(self) -> int:
        return len(self.rows)

    def low_rank(self, team: Team, accuracy: Accuracy) -> LowRank:
        count, depth, local = self.rows.shape
        basis = columns = self.rows.reshape(count * depth, local).T
        for least in (1e-14, 0.5):  # the second pass restores the orthogonality
            triangle = tall_qr(team, [basis], basis.shape[1])
            _, sizes, axes = team.on_root(partial(np.linalg.svd, triangle, full_matrices=False))
            if not (kept := sizes > least * sizes[0]).any():
                raise InputError("the layout's sites read nothing")
            basis = basis @ (axes[kept].T / sizes[kept])
        rows = team.sum(columns.T @ basis).reshape(count, depth, -1)
        own, first = team.share(count), team.share(self.unknowns).start
        factor = RowFactor(team, rows[own.start : own.stop])
        return LowRank(factor, lambda numbers: basis[numbers - first], self.unknowns, depth)


def _noise_at(noise: Any, sites: Ints) -> Any:
    if checks.is_number(noise) or isinstance(noise, Covariance | NoiseKernel):
        return noise
    if isinstance(noise, SiteCovariance):
        matrix = noise.matrix.tocsr() if hasattr(noise.matrix, "tocsr") else noise.matrix
        if hasattr(matrix, "matvec"):
            raise InputError("an operator has no blocks")
        return replace(noise, matrix=matrix[sites][:, sites])
    return np.concatenate([noise[site : site + 1] for site in sites.tolist()])


def _true_gain_bound(
    solution: Solution, model: LinearGaussianModel, residual: Residual, before: float
) -> Callable[[float], float]:
    """Return the function from any layout's approximate gain to a bound on its true gain.

    Both are counted from `before`, the objective with no sensors at all.
    """
    problem = solution.problem
    kind, sensors = problem.criterion_kind, problem.model.site_count * np.max(problem.max_per_site)
    sensors = solution.budget + problem.existing_count if problem.costs is None else sensors
    square = min(np.max(problem.max_per_site) * residual.total, sensors * residual.worst)
    error = math.sqrt(square * model.prior.largest / model.noise.least)
    if kind.logarithmic:
        # Where there is no layout, fractional weights may fall on any number of sites.
        count = problem.model.site_count if solution.design is None else math.ceil(sensors)
        rank = min(count * model.low_rank.factor.depth, model.low_rank.unknowns)
        if problem.goal is None:
            return lambda gain: (math.sqrt(max(gain, 0.0)) + error) ** 2
        return lambda gain: gain + 2 * math.sqrt(rank) * error
    shrink, reach = (1 + error) ** -2, math.inf
    if kind.additive:
        reach = error * math.sqrt(min(before, model.prior.largest * _goal_norm(model)))
    return lambda gain: min(
        gain + (before - gain) * (1 - shrink), (math.sqrt(max(gain, 0.0)) + reach) ** 2
    )


def _goal_norm(model: LinearGaussianModel) -> float:
    """Return a bound on the eigenvalues of the M for which the criterion is tr(M·Γ)."""
    problem, team, unknowns = model.problem, model.team, model.low_rank.unknowns
    if problem.goal is not None and problem.goal.matrix is not None:
        return math.inf
    if (mass := goal_mass(problem, team, unknowns)) is not None:
        return float(mass.bound.max())
    weights = goal_weights(problem, team, unknowns)
    return 1.0 if weights is None else float(team.max(weights.max(initial=0)))
