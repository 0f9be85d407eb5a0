"""Mehrotra's predictor-corrector method, for a convex function of 0 ≤ x ≤ 1 under a few rows.

`newton` runs it on the criterion itself, and `sqp` on each quadratic model.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from paroed.arrays import Floats
from paroed.parallel import Team
from paroed.relaxation.woodbury import Hessian, Saddle

TO_BOUNDARY = 0.995
"""How much of the way to the nearest bound a step may go."""

OVERSHOOT = 1.8
"""A step is halved while the gradient turns by more than this times what the model allows."""

LAG = 0.03
"""The barrier stays above this share of the gap, so that it cannot outrun the gradient."""

CORRECTORS = 3
"""The most corrections of a step. Each costs one more solve with the same factors."""

PATIENCE = 40
"""Steps without a better gap after which the method has stalled."""


@dataclass(frozen=True)
class Polytope:
    """0 ≤ x ≤ 1 and rows·x ≤ bounds, with equality in the rows marked `tight`.

    `rows` is (rows, local sites), and `margins` says by how much each may be missed.
    """

    team: Team
    rows: Floats
    bounds: Floats
    tight: np.ndarray
    margins: Floats


@dataclass(frozen=True)
class Tangent:
    """An objective at one point.

    Attributes:
        gradient: (local sites,).
        scale: What the gap is relative to.
        slack: How far the tangent lies below the objective.
        hessian: Builds the Hessian, which a rejected point never needs.
    """

    gradient: Floats
    scale: float
    slack: float
    hessian: Callable[[], Hessian]


class Objective(Protocol):
    """A convex function of local weights, plus `regularisation`·x²/2 already in its gradient."""

    @property
    def regularisation(self) -> Floats | float:
        """One number, or one a site."""

    def at(self, x: Floats) -> Tangent | None:
        """Return the tangent at `x`; None outside the domain."""

    def sharpen(self) -> None:
        """Smooth the function less, so that the tangents' slack falls."""


@dataclass(frozen=True)
class Iterate:
    """Weights, the rows' prices, and the relative gap that these prices prove if `feasible`."""

    x: Floats
    multipliers: Floats
    gap: float
    feasible: bool


@dataclass(frozen=True)
class _Point:
    """The distances to the bounds, (2, sites), and to the rows, each with its multipliers."""

    room: Floats
    pull: Floats
    spare: Floats
    multipliers: Floats

    def moved(self, step: "_Point", length: float) -> "_Point":
        pairs = zip(vars(self).values(), vars(step).values(), strict=True)
        return _Point(*(here + length * change for here, change in pairs))


def iterates(
    objective: Objective, polytope: Polytope, x: Floats, multipliers: Floats | None = None
) -> Iterator[Iterate]:
    """Yield the start `x`, strictly between 0 and 1, and each step from it until none helps."""
    team, rows, loose = polytope.team, polytope.rows, ~polytope.tight
    pairs = 2 * int(team.sum(len(x))) + int(loose.sum())
    if (tangent := objective.at(x)) is None:
        return
    point, best, waited = _start(polytope, tangent, x, multipliers), np.inf, 0
    while waited < PATIENCE:
        # Measure: the Lagrangian gap, and by how much the rows are missed.
        x, reduced = point.room[0], tangent.gradient + point.multipliers @ rows
        sums = team.sum(np.append(rows @ x, _box_gap(reduced, point.room)))
        unused = polytope.bounds - sums[:-1]
        excess = sums[-1] + np.abs(point.multipliers) @ np.abs(unused)
        feasible = (np.where(loose, -unused, np.abs(unused)) <= polytope.margins).all()
        gap = (excess + tangent.slack) / tangent.scale if tangent.scale > 0 else 0.0
        yield Iterate(x, point.multipliers, gap, bool(team.broadcast(feasible)))
        if not np.isfinite(gap):
            return
        best, waited = (gap, 0) if gap < 0.9 * best else (best, waited + 1)
        if team.broadcast(excess < tangent.slack):
            objective.sharpen()
            tangent = objective.at(x) or tangent

        # Factor once, for both the predictor and the corrector.
        newton = _Newton(polytope, point, tangent, objective.regularisation, unused)
        mean = _complementarity(team, point) / pairs
        affine = newton.step(np.zeros((2, 1)), np.zeros(1), refine=False)
        reached = _complementarity(team, point.moved(affine, _longest(polytope, point, affine)))
        target = min(mean, max((reached / pairs / mean) ** 3 * mean, LAG * excess / pairs))
        step = newton.step(*_aims(newton, affine, target))
        length = _longest(polytope, point, step)
        if length < 0.1:  # far from the central path, the second-order term misleads
            target = max(target, 0.3 * mean)
            step = newton.step(np.full((2, 1), target), np.full(1, target))
            length = _longest(polytope, point, step)

        # Safeguard: the function may bend faster than its Hessian says.
        allowed = OVERSHOOT * newton.bend(step)
        for _ in range(30):
            trial = point.moved(step, length)
            after = objective.at(trial.room[0])
            if after is not None:
                turned = team.sum((after.gradient - tangent.gradient) @ step.room[0])
                if turned <= allowed + 1e-13 * tangent.scale:
                    break
            length /= 2
        else:
            return
        point, tangent = trial, after


class _Newton:
    """The linearised optimality conditions at one point."""

    def __init__(
        self,
        polytope: Polytope,
        point: _Point,
        tangent: Tangent,
        regularisation: Floats | float,
        unused: Floats,
    ) -> None:
        self.polytope, self.point, self.unused = polytope, point, unused
        self.reduced = tangent.gradient + point.multipliers @ polytope.rows
        self.divisor = np.where(polytope.tight, np.inf, point.multipliers)
        diagonal = (point.pull / point.room).sum(axis=0) + regularisation
        system = tangent.hessian().shifted(diagonal)
        give = point.spare / self.divisor
        self.saddle = Saddle(polytope.team, system, diagonal, polytope.rows, give)

    def step(self, aim: Floats, row_aim: Floats, refine: bool = True) -> _Point:
        """Aim the products of distances and multipliers at `aim`, and the rows' at `row_aim`."""
        point = self.point
        aim, spare = aim / point.room, row_aim / self.divisor
        self.force = aim[0] - aim[1] - self.reduced
        solve = self.saddle.solve if refine else self.saddle.estimate
        dx, dy = solve(self.force, self.unused - spare)
        room = np.array([dx, -dx])
        pull = aim - point.pull * (1 + room / point.room)
        return _Point(room, pull, spare - point.spare * (1 + dy / self.divisor), dy)

    def bend(self, step: _Point) -> float:
        """Return dᵀ(H + D)d for the step last computed."""
        force = self.force - step.multipliers @ self.polytope.rows
        return abs(float(self.polytope.team.sum(force @ step.room[0])))


def _aims(newton: _Newton, affine: _Point, target: float) -> tuple[Floats, Floats]:
    """Return Mehrotra's aims, corrected as Gondzio does for the products that block a long step."""
    polytope, point = newton.polytope, newton.point
    aims = target - affine.room * affine.pull, target - affine.spare * affine.multipliers
    best, longest = aims, 0.0
    for _ in range(CORRECTORS + 1):
        step = newton.step(*aims, refine=False)
        length = _longest(polytope, point, step)
        if length < 1.02 * longest:
            break
        best, longest = aims, length
        if length > 0.9:
            break
        trial = point.moved(step, min(length + 0.3, 1.0))
        bounds, rows = (
            np.maximum(products.clip(0.1 * target, 10 * target) - products, -10 * target)
            for products in (trial.room * trial.pull, trial.spare * trial.multipliers)
        )
        aims = aims[0] + bounds, aims[1] + rows
    return best


def _start(polytope: Polytope, tangent: Tangent, x: Floats, multipliers: Floats | None) -> _Point:
    team, rows, tight = polytope.team, polytope.rows, polytope.tight
    room = np.array([x, 1 - x])
    if multipliers is None:
        multipliers = np.zeros(len(rows))
        if len(rows) and (spent := team.sum(rows[0] @ x)) > 0:
            multipliers[0] = max(-team.sum(tangent.gradient @ x) / spent, 0)
    reduced = tangent.gradient + multipliers @ rows
    excess = max(team.sum(_box_gap(reduced, room)), 1e-12 * tangent.scale, 1e-300)
    barrier = 0.5 * excess / team.sum(len(x))
    unused = polytope.bounds - team.sum(rows @ x)
    spare = np.maximum(np.abs(unused), 0.1 * team.sum(np.abs(rows) @ room.min(axis=0)))
    pull = np.maximum([reduced, -reduced], 0) + barrier / room
    return _Point(
        room, pull, spare * ~tight, np.where(tight, multipliers, multipliers + barrier / spare)
    )


def _box_gap(reduced: Floats, room: Floats) -> float:
    return float(np.maximum(reduced * room[0], -reduced * room[1]).sum())


def _complementarity(team: Team, point: _Point) -> float:
    return float(team.sum(np.vdot(point.room, point.pull)) + point.spare @ point.multipliers)


def _longest(polytope: Polytope, point: _Point, step: _Point) -> float:
    """Return the longest step, up to 1, that keeps distances and multipliers positive."""
    loose = ~polytope.tight
    shrinking = [step.room / point.room, step.pull / point.pull]
    shrinking += [
        step.spare[loose] / point.spare[loose],
        step.multipliers[loose] / point.multipliers[loose],
    ]
    fastest = polytope.team.max(max(-ratios.min(initial=0.0) for ratios in shrinking))
    return float(TO_BOUNDARY / max(fastest, TO_BOUNDARY))
