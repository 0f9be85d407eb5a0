"""From a goal's box, polygons and weights to a weight for each unknown."""

import numpy as np

from paroed.arrays import Bools, Floats
from paroed.constraints.places import spoken
from paroed.errors import InputError
from paroed.models.areas import cell_areas
from paroed.models.domain import Domain
from paroed.parallel import Team
from paroed.problem import Problem
from paroed.processes.prior import per_unknown


def goal_weights(
    problem: Problem, team: Team, unknowns: int, usable: Bools | None = None
) -> Floats | None:
    """Return the weight of each local unknown's variance, 0 where it is not judged. Collective.

    The result is None unless the goal is a box, polygons or weights. `usable` marks the local
    unknowns that have data, if not all.
    """
    goal, share = problem.goal, team.share(unknowns)
    if goal is None or goal.matrix is not None or goal.modes is not None:
        return None
    if goal.weights is not None and not problem.criterion_kind.additive:
        raise InputError(f"goal.weights is for criterion A, not {problem.criterion}")

    def field(key: str) -> Domain:
        if problem.model.field is None:
            raise InputError(f"{key} needs the unknowns' coordinates; give them as `field`")
        return Domain(team, problem.model.field, "field")

    weights = np.ones(len(share)) if usable is None else usable.astype(float)
    if isinstance(goal.weights, str):
        count = team.sum(weights.sum())
        weights *= cell_areas(field('goal.weights = "area"'))
        weights *= count / team.sum(weights.sum())
    elif goal.weights is not None:
        weights *= per_unknown("goal.weights", goal.weights, team, unknowns)
    for name, area in (("goal.box", goal.box), ("goal.within", goal.within)):
        if area is not None:
            inside = (domain := field(name)).within(area, name)
            if not team.any((inside if usable is None else inside & usable).any()):
                raise InputError(
                    f"{spoken(name, area)} holds none of the unknowns; they span {domain.extent}"
                )
            weights *= inside
    if not team.any(weights.any()):
        raise InputError("the goal gives every unknown a weight of 0, so there is nothing to judge")
    return weights
