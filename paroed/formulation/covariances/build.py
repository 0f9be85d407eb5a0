"""From a problem of any kind to its covariances."""

import dataclasses
import math
from typing import Any

import numpy as np

from paroed.constraints import Constraints
from paroed.errors import InputError, RankTooHigh
from paroed.factors import ScaledFactor
from paroed.formulation.covariances.base import Modes, ReadingCovariance
from paroed.formulation.covariances.criteria import NO_OBJECTIVE, ProcessGoal
from paroed.formulation.covariances.factor import (
    covariance_of_factor,
    factor_covariance,
    fewest_readings,
)
from paroed.formulation.covariances.goals import judged_part
from paroed.formulation.covariances.modes import leading_modes
from paroed.formulation.rows.linear_model import LinearGaussianModel
from paroed.formulation.rows.whitened import whiten_problem
from paroed.models import Kernel, Matrix, Snapshots
from paroed.models.base import MAX_RANK
from paroed.models.kriging import Kriging
from paroed.parallel import Team
from paroed.parallel.qr import tall_qr
from paroed.problem import Problem
from paroed.processes.noise import ReadingNoise, correlated
from paroed.processes.process import Process, rank_of
from paroed.solution import Approximation

__all__ = ["as_factor_problem", "covariance_of", "covariance_of_factor", "needs_covariance"]


def needs_covariance(problem: Problem) -> bool:
    """Tell whether the problem has no factor with independent noise, whatever its size."""
    model = problem.model
    return isinstance(model, Kriging) or bool(getattr(model, "shrinkage", 0)) or correlated(problem)


def may_exceed_rank(problem: Problem) -> bool:
    """Tell whether F is a matrix so large that few sensors are better served without a factor."""
    model = problem.model
    prior: Any = problem.prior
    if not isinstance(model, Matrix) or not problem.criterion_kind.has_covariance_form:
        return False
    if min(model.site_count * (model.rows_per_site or 1), model.unknowns) <= MAX_RANK:
        return False
    return bool(np.isfinite(prior[:]).all()) if hasattr(prior, "__getitem__") else prior != math.inf


def process_of(problem: Problem, team: Team, high_rank: bool = False) -> Process | None:
    """Return the problem's process, or None where the model should give its factor instead.

    With `high_rank`, only a model that has nothing but a factor gives None. Collective.
    """
    from paroed.processes.kriging import kriging_process
    from paroed.processes.products import products_process
    from paroed.processes.snapshots import snapshots_process

    model = problem.model
    if isinstance(model, Kriging):
        return kriging_process(problem, model, team)
    if isinstance(model, Snapshots):
        large = min(model.values.shape[0], model.unknowns) > MAX_RANK
        wanted = high_rank or large or model.shrinkage
        return snapshots_process(problem, model, team) if wanted else None
    if isinstance(model, Matrix | Kernel) and (high_rank or may_exceed_rank(problem)):
        return products_process(problem, model, team)
    return None


def covariance_of(
    problem: Problem, team: Team, *, high_rank: bool = False, any_layout: bool = False
) -> ReadingCovariance:
    """Return criterion A or D of a problem as covariances. Collective.

    `high_rank` says that the model's factor has been refused already. With `any_layout`, the
    problem's budget and constraints need not suit its trend.
    """
    if (process := process_of(problem, team, high_rank)) is None:
        try:
            return _through_factor(problem, team)
        except RankTooHigh:
            if (process := process_of(problem, team, True)) is None:
                raise
    if not any_layout:
        _check_trend(problem, process)
    return _of_process(problem, process)


def as_factor_problem(problem: Problem, team: Team) -> Problem | None:
    """Return the same problem with a factor and independent noise, if there is one. Collective.

    What was fitted on the way is its model's `fit`.
    """
    if not needs_covariance(problem):
        return problem
    model: Any = problem.model
    if correlated(problem) or max(model.site_count, model.unknowns) > MAX_RANK:
        return None
    from paroed.formulation.covariances.equivalent import factor_problem

    process = process_of(problem, team)
    return None if process is None else factor_problem(problem, process)


def _through_factor(problem: Problem, team: Team) -> ReadingCovariance:
    model = LinearGaussianModel(problem, team, 0.0)
    everywhere = Constraints(Problem(problem.model, 1), team, model.low_rank.usable)
    whitened = whiten_problem(model, everywhere)
    if correlated(problem):
        factor = fewest_readings(model.low_rank.factor.transformed(whitened.to_axes))
        noise = ReadingNoise(problem, team, factor.depth)
        if model.noise.relative is not None:
            factor = ScaledFactor(factor, model.noise.relative)
        covariance = factor_covariance(whitened, factor, noise)
    else:
        covariance = covariance_of_factor(whitened)
    return dataclasses.replace(covariance, usable=model.low_rank.usable)


def _of_process(problem: Problem, whole: Process) -> ReadingCovariance:
    process, weights = judged_part(problem, whole)
    judged = problem.criterion_kind.on_covariances(ProcessGoal(process, weights))

    def modes(count: int) -> Modes:
        return leading_modes(process, weights, count)

    cross = whole.cross
    return ReadingCovariance(
        process.team,
        problem.criterion_kind,
        cross.depth,
        process.readings(process.vague),
        judged.matrix,
        white=process.noise.white,
        plain=judged.plain,
        start=judged.start or 0.0,
        proper=not process.terms,
        known=judged.start is not None,
        evaluate=judged.evaluate,
        modes=modes,
        approximation=Approximation(None, min(cross.count * cross.depth, cross.size), 0.0),
        usable=process.usable,
        fit=process.fit,
        warnings=[
            *process.warnings,
            *process.noise.warnings,
            *[NO_OBJECTIVE] * (judged.start is None),
        ],
        continuum=judged.continuum,
    )


def _check_trend(problem: Problem, process: Process) -> None:
    """Refuse a trend that no layout within the budget, on the allowed sites, can determine."""
    if not (terms := process.terms):
        return
    team, limits = process.team, Constraints(problem, process.team, process.usable)
    allowed = limits.per_site(1.0 * (limits.free | limits.required)) > 0
    if rank_of(tall_qr(team, [process.site_trend[allowed, 0]], terms)) < terms:
        raise InputError(
            f"prior.trend has {terms} unknown coefficients, which the allowed sites cannot "
            "determine; allow sites that do not lie in a row, or use a simpler trend"
        )
    cheapest = np.sort(team.join(np.sort(limits.costs[:: limits.copies][allowed])[:terms]))[:terms]
    whole = problem.rounding != "none" and problem.target is None
    if whole and cheapest.sum() > limits.budget * (1 + 1e-12):
        raise InputError(
            f"prior.trend has {terms} unknown coefficient(s) and needs as many sensors, but the "
            f"budget is {limits.budget:g}; raise the budget, or use a simpler trend"
        )
