"""From a problem of any kind to its covariances."""

import dataclasses

import numpy as np

from paroed.constraints import Constraints
from paroed.covariances.base import Modes, ReadingCovariance
from paroed.covariances.criteria import RELATIVE, total_variance, volume
from paroed.covariances.factor import covariance_of_factor, factor_covariance
from paroed.covariances.goals import judged_part
from paroed.covariances.kriging import kriging_process
from paroed.covariances.modes import leading_modes
from paroed.covariances.noise import ReadingNoise, correlated
from paroed.covariances.process import Process, rank_of
from paroed.errors import InputError
from paroed.factors import ScaledFactor
from paroed.models.kriging import Kriging
from paroed.parallel import Team
from paroed.parallel.qr import tall_qr
from paroed.prepare.linear_model import LinearGaussianModel
from paroed.prepare.whitened import whiten_problem
from paroed.problem import Problem
from paroed.solution import Approximation

__all__ = ["covariance_of", "covariance_of_factor", "needs_covariance"]


def needs_covariance(problem: Problem) -> bool:
    """Tell whether the problem has no factor with independent noise, whatever its size."""
    return isinstance(problem.model, Kriging) or correlated(problem)


def covariance_of(problem: Problem, team: Team) -> ReadingCovariance:
    """Return criterion A or D of a problem as covariances. Collective."""
    if isinstance(problem.model, Kriging):
        process = kriging_process(problem, problem.model, team)
        _check_trend(problem, process)
        return process_covariance(problem, process)
    model = LinearGaussianModel(problem, team, 0.0)
    everywhere = Constraints(Problem(problem.model, 1), team, model.low_rank.usable)
    whitened = whiten_problem(model, everywhere)
    if correlated(problem):
        noise = ReadingNoise(problem, team, model.low_rank.factor.depth)
        factor = model.low_rank.factor.transformed(whitened.to_axes)
        if model.noise.relative is not None:
            factor = ScaledFactor(factor, model.noise.relative)
        covariance = factor_covariance(whitened, factor, noise)
    else:
        covariance = covariance_of_factor(whitened)
    return dataclasses.replace(covariance, usable=model.low_rank.usable)


def process_covariance(problem: Problem, whole: Process) -> ReadingCovariance:
    """Return the problem's criterion on a process."""
    if problem.criterion == "E":
        raise InputError("only criteria A and D can be worked with through covariances")
    process, weights = judged_part(problem, whole)
    judged = total_variance(process, weights) if problem.criterion == "A" else volume(process)

    def modes(count: int) -> Modes:
        return leading_modes(process, weights, count)

    cross = whole.cross
    return ReadingCovariance(
        process.team,
        problem.criterion,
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
        warnings=[*process.warnings, *process.noise.warnings, *[RELATIVE] * (judged.start is None)],
    )


def _check_trend(problem: Problem, process: Process) -> None:
    """Refuse a trend that no layout within the budget, on the allowed sites, can determine."""
    if not (terms := process.terms):
        return
    team, limits = process.team, Constraints(problem, process.team, process.usable)
    allowed = limits.free | limits.required
    if rank_of(tall_qr(team, [process.site_trend[allowed, 0]], terms)) < terms:
        raise InputError(
            f"prior.trend has {terms} unknown coefficients, which the allowed sites cannot "
            "determine; allow sites that do not lie in a row, or use a simpler trend"
        )
    cheapest = np.sort(team.join(np.sort(limits.costs[allowed])[:terms]))[:terms]
    if problem.rounding != "none" and cheapest.sum() > limits.budget * (1 + 1e-12):
        raise InputError(
            f"prior.trend has {terms} unknown coefficient(s) and needs as many sensors, but the "
            f"budget is {limits.budget:g}; raise the budget, or use a simpler trend"
        )
