"""The worth of any layout."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from paroed.arrays import Floats, Ints
from paroed.constraints import Constraints
from paroed.engine.ranks import working
from paroed.engine.readings import require_usable, sites_of
from paroed.engine.routes import CHEAP_SITES, scenario_optimum
from paroed.engine.scenarios import build_scenario, robust_evaluator, shared_constraints
from paroed.errors import InputError, RankTooHigh
from paroed.formulation.covariances.build import (
    as_factor_problem,
    covariance_of,
    may_exceed_rank,
    needs_covariance,
)
from paroed.formulation.rows.linear_model import LinearGaussianModel, negligible_share
from paroed.formulation.rows.whitened import whiten_problem
from paroed.formulation.scenarios import Reference
from paroed.models.base import MAX_RANK
from paroed.parallel import Team
from paroed.problem import Problem
from paroed.processes.noise import correlated
from paroed.solution import Evaluation


def evaluate(problem: Problem, selected: Any, comm: Any = None) -> Evaluation:
    """Return the objective and gain of sensors at the `selected` sites, whatever the constraints.

    Sites go by number or by name. All ranks of `comm` pass the same ones.
    """
    return evaluator(problem, comm)(selected)


def evaluator(problem: Problem, comm: Any = None) -> Callable[..., Evaluation]:
    """Build the model once, and return a function that works as `evaluate` does.

    In place of `selected`, the function takes `weights`: this rank's share, from 0 to 1.
    """
    with working(problem, comm) as team:
        if problem.scenarios:
            return robust_evaluator(problem, team, evaluator, _optimum)
        by_factor = cache(lambda: _ByFactor(problem, team))
        by_covariance = cache(lambda: _by_covariance(problem, team))
        factored = problem.criterion == "E" or not needs_covariance(problem)
        large = may_exceed_rank(problem)
        if factored and not large:
            try:
                by_factor()
            except RankTooHigh:
                if problem.criterion == "E":
                    raise
                factored = False
        if not factored:
            by_covariance()

    def worth(selected: Any = None, *, weights: Floats | None = None) -> Evaluation:
        with working(problem, team):
            if weights is not None:
                return by_factor().of_weights(np.asarray(weights, float))
            sites = sites_of(problem, selected, "the layout")
            if factored and not (large and len(sites) <= MAX_RANK):
                return by_factor().of_sites(sites)
            return by_covariance()(sites)

    return worth


def _optimum(problem: Problem, team: Team) -> Reference:
    """Return what a scenario's efficiency is relative to: as in a solve, by the route it takes."""
    given = needs_covariance(problem) or may_exceed_rank(problem)
    searchable = problem.criterion != "E" and problem.rounding == "exchange"
    searched = given and searchable and problem.model.site_count > CHEAP_SITES
    if searched or (own := as_factor_problem(problem, team)) is None:
        return scenario_optimum(problem, team)
    return build_scenario(own, team, shared_constraints(own, team), lambda: False).reference


def _by_covariance(problem: Problem, team: Team) -> Callable[[Ints], Evaluation]:
    refused = not needs_covariance(problem)
    covariance = covariance_of(problem, team, high_rank=refused, any_layout=True)

    def of_sites(sites: Ints) -> Evaluation:
        require_usable(problem, team, covariance.usable, sites, "the layout")
        found = covariance.evaluate(sites)
        known = covariance.known or found.objective == np.inf
        return found if known else Evaluation(np.nan, found.gain)

    return of_sites


class _ByFactor:
    """The criterion on a problem's factor, with a sensor allowed at every site."""

    def __init__(self, problem: Problem, team: Team) -> None:
        if (factored := as_factor_problem(problem, team)) is None:
            wanted = "criterion E" if problem.criterion == "E" else "a fraction of a sensor"
            if correlated(problem):
                raise InputError(f"{wanted} cannot go with noise that is correlated between sites")
            raise InputError(f"{wanted} needs a smaller field here; use whole sensors, and A or D")
        model = LinearGaussianModel(factored, team, negligible_share(factored))
        self.problem, self.team, self.usable = problem, team, model.low_rank.usable
        anywhere = Constraints(Problem(factored.model, 1), team, self.usable)
        self.whitened = whiten_problem(model, anywhere)

    def of_weights(self, weights: Floats) -> Evaluation:
        whitened = self.whitened
        loss = whitened.criterion.loss(whitened.factor.information(weights))
        return whitened.evaluation(self.team.broadcast(loss))

    def of_sites(self, sites: Ints) -> Evaluation:
        whitened, team = self.whitened, self.team
        require_usable(self.problem, team, self.usable, sites, "the layout")
        local = team.own(sites, self.problem.model.site_count)
        counts = np.bincount(local, minlength=whitened.factor.count)
        if not team.any(counts.max(initial=0) > 1):
            return whitened.evaluation(whitened.loss(counts > 0))
        loss = whitened.criterion.loss_of_rows(whitened.factor.triangle(local))
        return whitened.evaluation(team.broadcast(float(loss)))
