"""The worth of any layout."""

from collections.abc import Callable
from typing import Any

import numpy as np

from paroed import checks
from paroed.arrays import Floats
from paroed.constraints import Constraints
from paroed.engine.ranks import working
from paroed.prepare.linear_model import LinearGaussianModel, negligible_share
from paroed.prepare.whitened import whiten_problem
from paroed.problem import Problem
from paroed.solution import Evaluation


def evaluate(problem: Problem, selected: Any, comm: Any = None) -> Evaluation:
    """Return the objective and gain of sensors at the `selected` sites, whatever the constraints.

    All ranks of `comm` pass the same site numbers.
    """
    return evaluator(problem, comm)(selected)


def evaluator(problem: Problem, comm: Any = None) -> Callable[..., Evaluation]:
    """Build the model once, and return a function that works as `evaluate` does.

    In place of `selected`, the function takes `weights`: this rank's share, from 0 to 1.
    """
    count = problem.model.site_count
    with working(problem, comm) as team:
        model = LinearGaussianModel(problem, team, negligible_share(problem))
        one_sensor = Problem(problem.model, 1)
        whitened = whiten_problem(model, Constraints(one_sensor, team, model.low_rank.usable))

    def worth(selected: Any = None, *, weights: Floats | None = None) -> Evaluation:
        with working(problem, team):
            if weights is not None:
                information = whitened.factor.information(np.asarray(weights, float))
                return whitened.evaluation(team.broadcast(whitened.criterion.loss(information)))
            sites = checks.distinct_sites("the layout", selected, count)
            chosen = np.zeros(len(model.share), bool)
            chosen[team.own(sites, count)] = True
            model.require_usable("the layout", np.flatnonzero(chosen))
            return whitened.evaluation(whitened.loss(chosen))

    return worth
