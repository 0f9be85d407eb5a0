"""Compute a layout's root-mean-square and largest standard error, in the field's units."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from paroed.arrays import Floats, Ints, blocks, numbers_of
from paroed.engine.network import with_existing
from paroed.engine.routes import Routes
from paroed.errors import InputError
from paroed.formulation import choice
from paroed.formulation.covariances.build import process_of
from paroed.formulation.covariances.goals import judged_part
from paroed.formulation.goal_weights import goal_weights
from paroed.formulation.judged_weight import judged_weight
from paroed.formulation.rows.goal_covariance import GoalCovariance
from paroed.formulation.rows.least_squares import LeastSquares
from paroed.formulation.rows.linear_model import LinearGaussianModel
from paroed.models.base import as_model
from paroed.operators.decompositions import whitener
from paroed.operators.indexing import flat, gather
from paroed.parallel import Team
from paroed.problem import Problem
from paroed.processes.noise import ReadingNoise, correlated
from paroed.processes.process import Conditioned, Process
from paroed.scenarios.ensemble import scenario_problems
from paroed.solution import Errors, Solution

MAX_WORK = 1e10
"""The floating-point operations, about a second's, allowed for pointwise variances on rows."""

Variances = Callable[[Ints], Floats]
"""A collective function from a layout's sites to the variances of the local goal quantities."""


def with_errors(solution: Solution, routes: Routes) -> Solution:
    """Add `errors` to a solution whose criterion corresponds to a standard error. Collective.

    The objective gives the root-mean-square error under criterion A, and the largest under G. The
    other of the two needs every pointwise variance. It is left out if those are costly or
    undefined, or if there are scenarios.
    """
    problem, design, team = solution.problem, solution.design, solution.team
    kind = problem.criterion_kind
    if design is None or kind.standard_error(1.0, 1.0) is None or not np.isfinite(design.objective):
        return solution
    # Each list holds an error before and after the layout.
    from_objective: list[float | None] = [None, None]
    from_variances = from_objective.copy()
    if problem.scenarios or (found := _pointwise_variances(solution, routes)) is None:
        with suppress(InputError):  # a model may not tell how many unknowns it has
            from_objective = _errors_from_objectives(solution)
    else:
        variances, weights = found
        total = float(team.sum(weights.sum()))
        objectives = solution.prior_objective, design.objective
        from_objective = [
            None if at is None else kind.standard_error(at, total) for at in objectives
        ]
        layouts = problem.existing_sites, with_existing(problem, team.join(solution.local_selected))
        first = 1 if solution.prior_objective is None else 0
        for at in range(first, 2):
            values = variances(layouts[at])
            largest = float(team.max(values.max(initial=0.0)))
            mean = float(team.sum(weights @ values) / total)
            from_variances[at] = (largest if kind.additive else mean) ** 0.5
    rms, most = (
        (from_objective, from_variances) if kind.additive else (from_variances, from_objective)
    )
    return replace(solution, errors=Errors(rms[0], rms[1], most[0], most[1]))


def _errors_from_objectives(solution: Solution) -> list[float | None]:
    """Return the standard errors that the objective gives, before and after the layout.

    With scenarios they come from the mean objective, or are the largest of the scenarios'.
    """
    problem, design, team = solution.problem, solution.design, solution.team
    assert design is not None
    pairs = [(solution.prior_objective, design.objective)]
    if each := problem.robust != "mean":
        pairs = [
            (None if row["gain"] is None else row["objective"] + row["gain"], row["objective"])
            for row in solution.scenarios or ()
        ]
    kind, weights = problem.criterion_kind, []
    for one in scenario_problems(problem) or [problem]:
        with team.together():
            usable = as_model(one.model).usable_sites(team.share(one.model.site_count))
        weights.append(judged_weight(one, team, usable) if kind.additive else 1.0)
    if not each and problem.scenarios:
        weights = [float(problem.probabilities @ weights)]
    errors = [
        [np.nan if at is None else kind.standard_error(at, weight) for at in pair]
        for pair, weight in zip(pairs, weights, strict=True)
    ]
    return [float(at) if np.isfinite(at) else None for at in np.max(np.array(errors, float), 0)]


def _pointwise_variances(solution: Solution, routes: Routes) -> tuple[Variances, Floats] | None:
    """Return the function for pointwise variances and their weights; None if not available."""
    problem, team, goal = solution.problem, solution.team, solution.problem.goal
    if goal is not None and (goal.modes is not None or goal.mass is not None):
        return None
    if as_model(problem.model).judged_weight is not None:  # the goal's rows are not the user's
        return None
    if routes.covariances and (judged := routes.covariances[0].judged_part) is not None:
        return _variances_by_kriging(*judged)
    if not as_model(problem.model).has_rows:  # a small field, which was solved through its factor
        return _variances_by_kriging(*judged_part(problem, process_of(problem, team)))
    assert solution.design is not None
    model = routes.model if choice.has_own_rows(problem) else None
    model = model or LinearGaussianModel(problem, team, 0.0)
    factor = model.low_rank.factor
    readings = (solution.design.sensors + problem.existing_count) * factor.depth
    if 4.0 * (model.low_rank.unknowns + readings) * factor.rank**2 > MAX_WORK:
        return None
    return _variances_from_rows(problem, model, team)


def _variances_by_kriging(process: Process, weights: Floats) -> tuple[Variances, Floats] | None:
    if process.mass is not None:
        return None
    prior = process.field.variance()
    judged = (
        weights > 0 if process.field_mean is None else (weights > 0) & ~np.isnan(process.field_mean)
    )

    def variances(sites: Ints) -> Floats:
        left = prior.copy()
        for part, seen, unseen in Conditioned(process, sites).tiles(weights):
            left[part] = np.maximum(left[part] - np.einsum("ij,ij->j", seen, seen), 0)
            left[part] += np.square(unseen).sum(axis=0)
        return left[judged]

    return variances, weights[judged]


def _variances_from_rows(
    problem: Problem, model: LinearGaussianModel, team: Team
) -> tuple[Variances, Floats]:
    low_rank, share = model.low_rank, team.share(model.low_rank.unknowns)

    def posterior(sites: Ints) -> LeastSquares:
        if not correlated(problem):
            factor = model.noise.standardise_factor(low_rank.factor).transformed(model.whiten)
            return LeastSquares(model, factor.triangle(team.own(sites, problem.model.site_count)))
        rows = flat(gather(team, model.share, sites, low_rank.factor.rows)) @ model.subspace.whiten
        noise = ReadingNoise(problem, team, low_rank.factor.depth)
        return LeastSquares(model, whitener(noise.true_block(sites))[0] @ rows)

    if problem.goal is not None and problem.goal.matrix is not None:
        spread, rest = GoalCovariance(model, None).variances()  # type: ignore[arg-type]
        own = numbers_of(team.share(len(spread)))

        def of_goal(sites: Ints) -> Floats:
            return np.asarray(rest + np.square(spread @ posterior(sites).spread).sum(axis=1))[own]

        return of_goal, np.ones(len(own))
    usable = np.ones(len(share), bool) if low_rank.prior is None else ~np.isnan(low_rank.prior[1])
    weights = goal_weights(problem, team, low_rank.unknowns, usable)
    weights = usable * 1.0 if weights is None else weights
    numbers = np.flatnonzero(weights) + share.start

    def of_unknowns(sites: Ints) -> Floats:
        fit, found = posterior(sites), np.empty(len(numbers))
        model.prior.variance(numbers[:0])  # its first call is collective
        for part in blocks(len(numbers), low_rank.factor.rank, least=256):
            found[part] = fit.moments(numbers[part])[1]
        return found

    return of_unknowns, weights[weights > 0]
