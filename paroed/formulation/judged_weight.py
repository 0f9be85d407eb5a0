"""The weight that turns a sum of variances into their mean."""

import numpy as np

from paroed.arrays import Bools
from paroed.errors import InputError
from paroed.formulation.goal_weights import goal_count, goal_mass, goal_weights
from paroed.models.base import as_model
from paroed.parallel import Team
from paroed.problem import Problem


def judged_weight(problem: Problem, team: Team, usable: Bools | None = None) -> float:
    """Return the number of the goal's quantities, or their total weight. Collective.

    With a mass matrix, the total weight is the volume of the domain. `usable` marks the local sites
    that have data, or is None if all have. Snapshots define no field at the other sites.
    """
    model, goal = as_model(problem.model), problem.goal
    if model.judged_weight is not None:
        return model.judged_weight
    if goal is not None and goal.modes is not None:
        return float(goal.modes)
    if goal is not None and goal.matrix is not None:
        return float(goal_count(goal.matrix, np.shape(goal.matrix)[-1]))
    if not model.unknowns:
        raise InputError(f"a mean error needs the number of unknowns, which {model.name} omits")
    share = team.share(model.unknowns)
    if (mass := goal_mass(problem, team, model.unknowns)) is not None:
        return float(team.sum(mass.times(np.ones((1, len(share))), share).sum()))
    known = np.ones(len(share), bool)
    if usable is not None and model.own_prior:
        known = model.usable_unknowns(team.join(usable))[share.start : share.stop]
    weights = goal_weights(problem, team, model.unknowns, known)
    return float(team.sum((known if weights is None else weights).sum()))
