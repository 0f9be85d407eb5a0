"""Construction of the `ReadingCovariance` of any problem, from its rows or from its process."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from paroed.arrays import Floats
from paroed.constraints import Constraints
from paroed.criteria import CriterionKind
from paroed.criteria.trace import AOptimality
from paroed.errors import InputError
from paroed.factors import ScaledFactor
from paroed.formulation import choice
from paroed.formulation.covariances.base import Modes, ReadingCovariance, cache_modes
from paroed.formulation.covariances.criteria import NO_OBJECTIVE, ProcessGoal
from paroed.formulation.covariances.factor import (
    covariance_of_factor,
    factor_covariance,
    fewest_readings,
)
from paroed.formulation.covariances.goals import judged_part
from paroed.formulation.covariances.modes import leading_modes
from paroed.formulation.covariances.spectrum import spectral_covariance
from paroed.formulation.covariances.variances import minimax_covariance, process_variances
from paroed.formulation.rows.linear_model import LinearGaussianModel
from paroed.formulation.rows.whitened import whiten_problem
from paroed.models.base import as_model
from paroed.parallel import Team
from paroed.parallel.qr import tall_qr
from paroed.problem import Problem
from paroed.processes.noise import ReadingNoise, correlated
from paroed.processes.process import Process, rank_of
from paroed.solution import Approximation

__all__ = ["as_factor_problem", "covariance_of", "covariance_of_factor", "process_of"]


def process_of(problem: Problem, team: Team) -> Process:
    """Return the process of a problem whose model offers one. Collective."""
    from paroed.processes.kriging import kriging_process
    from paroed.processes.products import products_process
    from paroed.processes.relisted import relisted_process
    from paroed.processes.snapshots import snapshots_process

    builders: dict[str, Callable[[Problem, Any, Team], Process]] = {
        "field": kriging_process,
        "snapshots": snapshots_process,
        "products": products_process,
        "relisted": partial(relisted_process, process_of),
    }
    model = as_model(problem.model)
    if model.process_source is None:
        raise InputError(f"{model.name} offers neither rows nor a process")
    return builders[model.process_source](problem, model, team)


def covariance_of(
    problem: Problem, team: Team, *, high_rank: bool = False, any_layout: bool = False
) -> ReadingCovariance:
    """Return a problem as covariances, from the model's rows or from its process. Collective.

    `high_rank` says that the model's rows have been refused already. With `any_layout`, the
    problem's budget and constraints need not suit its trend.
    """

    def from_process() -> ReadingCovariance:
        process = process_of(problem, team)
        if not any_layout:
            _check_trend(problem, process)
        return _of_process(problem, process)

    form = choice.form_of_model(problem, high_rank=high_rank)
    return choice.build_in(form, problem, lambda: _through_factor(problem, team), from_process)


def as_factor_problem(problem: Problem, team: Team) -> Problem | None:
    """Return the same problem with rows and independent noise, if there is one. Collective.

    Parameters that were fitted to past measurements are kept in the new model's `fit`.
    """
    if choice.has_own_rows(problem):
        return problem
    if not choice.can_derive_rows(problem):
        return None
    from paroed.formulation.covariances.equivalent import factor_problem

    return factor_problem(problem, process_of(problem, team))


def _through_factor(problem: Problem, team: Team) -> ReadingCovariance:
    """Return the problem as covariances, by way of the model's low-rank rows."""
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
    """Return the problem as covariances, from the process `whole` of its entire field."""
    process, weights = judged_part(problem, whole)
    if (kind := problem.criterion_kind).spectral:
        total = _of_goal(AOptimality(), whole, process, weights)
        return spectral_covariance(kind, process, total)
    if not kind.minimax:
        return dataclasses.replace(
            _of_goal(kind, whole, process, weights), judged_part=(process, weights)
        )
    weighted = partial(_of_goal, AOptimality(), whole, process)
    largest = minimax_covariance(kind, process_variances(process, weights, weighted))
    return dataclasses.replace(largest, judged_part=(process, weights))


def _of_goal(
    kind: CriterionKind, whole: Process, process: Process, weights: Floats
) -> ReadingCovariance:
    """Return the criterion on `process`, which is the process `whole` restricted to the goal."""
    terms_of_gain = kind.on_covariances(ProcessGoal(process, weights))

    def modes(count: int) -> Modes:
        return leading_modes(process, weights, count)

    cross = whole.cross
    return ReadingCovariance(
        process.team,
        kind,
        cross.depth,
        process.readings(process.vague),
        terms_of_gain.matrix,
        white=process.noise.white,
        plain=terms_of_gain.plain,
        start=terms_of_gain.start or 0.0,
        proper=not process.terms,
        known=terms_of_gain.start is not None,
        evaluate=terms_of_gain.evaluate,
        modes=cache_modes(modes),
        approximation=Approximation(None, min(cross.count * cross.depth, cross.size), 0.0),
        usable=process.usable,
        fit=process.fit,
        warnings=[
            *process.warnings,
            *process.noise.warnings,
            *terms_of_gain.warnings,
            *([NO_OBJECTIVE] if terms_of_gain.start is None else []),
        ],
        continuum=terms_of_gain.continuum,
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
    whole = problem.rounding != "none" and not problem.has_target
    if whole and cheapest.sum() > limits.budget * (1 + 1e-12):
        raise InputError(
            f"prior.trend has {terms} unknown coefficient(s) and needs as many sensors, but the "
            f"budget is {limits.budget:g}; raise the budget, or use a simpler trend"
        )
