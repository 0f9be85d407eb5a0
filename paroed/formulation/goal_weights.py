"""Conversion of a goal to a weight for each unknown, to a mass matrix, or to explicit rows."""

from typing import Any

import numpy as np

from paroed import checks
from paroed.arrays import Bools, Floats
from paroed.constraints.places import describe_area
from paroed.errors import InputError
from paroed.models.areas import cell_areas
from paroed.models.domain import Domain
from paroed.operators.action import ASYMMETRY, Action, is_action
from paroed.operators.mass import Mass
from paroed.parallel import Team
from paroed.problem import Problem
from paroed.processes.prior import per_unknown

MAX_GOALS = 2000
"""The most quantities whose full covariance a criterion may use, since every rank stores it."""


def goal_mass(problem: Problem, team: Team, unknowns: int) -> Mass | None:
    """Return the M for which the criterion is tr(M·Γ), if the goal is given that way. Collective.

    That is `goal.mass`, or ZᵀZ for an operator Z that has too many rows to write out.
    """
    if (goal := problem.goal) is None:
        return None
    if goal.mass is not None:
        if not problem.criterion_kind.additive:
            raise InputError(f"goal.mass is for criterion A, not {problem.criterion}")
        return Mass(team, "goal.mass", goal.mass, unknowns)
    tall = is_action(goal.matrix) and goal.matrix.shape[0] > MAX_GOALS
    if not tall or not problem.criterion_kind.additive:
        return None
    from scipy.sparse.linalg import LinearOperator

    goal_count(goal.matrix, unknowns)
    forward, transpose = (
        Action("goal.matrix", goal.matrix),
        Action("goal.matrix", goal.matrix, True),
    )

    def square(columns: Floats) -> Floats:
        return transpose(forward(columns.reshape(unknowns, -1)))

    with team.together():
        _check_transpose(goal.matrix)
    operator = LinearOperator((unknowns, unknowns), square, matmat=square, dtype=float)
    return Mass(team, "goal.matrix", operator, unknowns)


def goal_count(matrix: Any, unknowns: int) -> int:
    """Return the number of rows of a goal's `matrix`, which must fit the `unknowns`."""
    if (shape := np.shape(matrix))[-1] != unknowns:
        raise InputError(
            f"goal.matrix has shape {shape}, but needs one column for each of the "
            f"{unknowns} unknowns"
        )
    return shape[0] if len(shape) == 2 else 1


def goal_rows(matrix: Any, team: Team, own: range) -> Floats:
    """Return the columns `own` of a goal's `matrix`, (quantities, len(own)). Collective."""
    span = slice(own.start, own.stop)
    with team.together():
        if is_action(matrix):
            _check_transpose(matrix)
            units = np.eye(matrix.shape[0])
            part = Action("goal.matrix", matrix, transposed=True)(units)[span].T
        elif hasattr(matrix, "tocsr"):
            part = matrix.tocsr()[:, span].toarray()
        else:
            part = matrix[:, span] if len(matrix.shape) == 2 else matrix[span][None]
        return checks.finite("goal.matrix", part, first_column=own.start)


def _check_transpose(operator: Any) -> None:
    """Refuse an operator whose `rmatvec` is not the transpose of its `matvec`."""
    field = np.random.default_rng(0).standard_normal((operator.shape[1], 1))
    image = Action("goal.matrix", operator)(field)
    one = np.vdot(image, image)
    other = np.vdot(field, Action("goal.matrix", operator, transposed=True)(image))
    if abs(one - other) > ASYMMETRY * one:
        raise InputError(
            f"`rmatvec` of goal.matrix is not the transpose of its `matvec`: yᵀ·(Z·x) is "
            f"{one:.6g} but (Zᵀ·y)ᵀ·x is {other:.6g}"
        )


def goal_weights(
    problem: Problem, team: Team, unknowns: int, usable: Bools | None = None
) -> Floats | None:
    """Return the weight of each local unknown's variance, 0 outside the goal. Collective.

    The result is None unless the goal is a box, polygons or weights. `usable` marks the local
    unknowns that have data, if not all.
    """
    goal, share = problem.goal, team.share(unknowns)
    if goal is None or any(part is not None for part in (goal.matrix, goal.modes, goal.mass)):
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
                described = describe_area(name, area)
                raise InputError(
                    f"{described} holds none of the unknowns; they span {domain.extent}"
                )
            weights *= inside
    if not team.any(weights.any()):
        raise InputError("the goal gives every unknown a weight of 0, so there is nothing to judge")
    return weights
