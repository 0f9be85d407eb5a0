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

PROGRESS, PATIENCE = 0.9, 40
"""The method has stalled when this many steps leave the gap above that share of its best."""

SHORT, RECENTRE = 0.1, 0.3
"""A step this short shows that the second-order term misleads, far from the central path. It is
replaced by a plain one that keeps that share of the barrier."""

LONG, REACH, SPREAD = 0.9, 0.3, 10.0
"""Until a step is this long, Gondzio's correctors aim that much further, and pull the products of
slacks and multipliers there to within that factor of the barrier."""


@dataclass(frozen=True)
class Polytope:
    """0 ≤ x ≤ 1 and rows·x ≤ bounds, with equality in the rows marked `tight`.

    `rows` is (rows, local sites), and `margins` says by how much each may be missed. `kept`
    marks these rows among the problem's, for which multipliers are given and returned.
    """

    team: Team
    rows: Floats
    bounds: Floats
    tight: np.ndarray
    margins: Floats
    kept: np.ndarray


@dataclass(frozen=True)
class Tangent:
    """An objective at one point.

    Attributes:
        gradient: (local sites,).
        scale: What the gap is relative to.
        hessian: Builds the Hessian, which a rejected point never needs.
        slack: How far the tangent lies below the objective, at this `smoothing`.
    """

    gradient: Floats
    scale: float
    hessian: Callable[[], Hessian]
    slack: float = 0.0
    smoothing: float = 0.0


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
    """Weights, the rows' multipliers, and the relative gap that they prove if `feasible`."""

    x: Floats
    multipliers: Floats
    gap: float
    feasible: bool
    smoothing: float


@dataclass(frozen=True)
class _Point:
    """The slack in the `box`, (2, sites), with its `duals`; the rows' with their multipliers."""

    box: Floats
    duals: Floats
    slack: Floats
    multipliers: Floats

    def moved(self, step: "_Point", length: float) -> "_Point":
        pairs = zip(vars(self).values(), vars(step).values(), strict=True)
        return _Point(*(here + length * change for here, change in pairs))


def best_iterate(
    objective: Objective,
    polytope: Polytope,
    x: Floats,
    multipliers: Floats | None,
    goal: float,
    stop: Callable[[], bool],
    stepped: Callable[[Iterate, Iterate | None], None] = lambda step, best: None,
) -> Iterate | None:
    """Return the best feasible of the `iterates`, once its gap meets `goal` or `stop` says so."""
    best = None
    for count, step in enumerate(iterates(objective, polytope, x, multipliers)):
        if step.feasible and (best is None or step.gap < best.gap):
            best = step
        if count:
            stepped(step, best)
        if (best is not None and best.gap <= goal) or stop():
            break
    return best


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
        x, reduced = point.box[0], tangent.gradient + point.multipliers @ rows
        sums = team.sum(np.append(rows @ x, _box_gap(reduced, point.box)))
        unused = polytope.bounds - sums[:-1]
        excess = sums[-1] + np.abs(point.multipliers) @ np.abs(unused)
        feasible = (np.where(loose, -unused, np.abs(unused)) <= polytope.margins).all()
        gap = (excess + tangent.slack) / tangent.scale if tangent.scale > 0 else 0.0
        every = np.zeros(len(polytope.kept))
        every[polytope.kept] = point.multipliers
        yield Iterate(x.clip(0, 1), every, gap, bool(team.broadcast(feasible)), tangent.smoothing)
        if not np.isfinite(gap):
            return
        best, waited = (gap, 0) if gap < PROGRESS * best else (best, waited + 1)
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
        if length < SHORT:
            target = max(target, RECENTRE * mean)
            step = newton.step(np.full((2, 1), target), np.full(1, target))
            length = _longest(polytope, point, step)

        # Safeguard: the function may bend faster than its Hessian says.
        allowed = OVERSHOOT * newton.bend(step)
        for _ in range(30):
            trial = point.moved(step, length)
            after = objective.at(trial.box[0])
            if after is not None:
                turned = team.sum((after.gradient - tangent.gradient) @ step.box[0])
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
        diagonal = (point.duals / point.box).sum(axis=0) + regularisation
        system = tangent.hessian().shifted(diagonal)
        give = point.slack / self.divisor
        self.saddle = Saddle(polytope.team, system, diagonal, polytope.rows, give)

    def step(self, aim: Floats, row_aim: Floats, refine: bool = True) -> _Point:
        """Aim the products of distances and multipliers at `aim`, and the rows' at `row_aim`."""
        point = self.point
        aim, slack = aim / point.box, row_aim / self.divisor
        self.force = aim[0] - aim[1] - self.reduced
        solve = self.saddle.solve if refine else self.saddle.estimate
        dx, dy = solve(self.force, self.unused - slack)
        box = np.array([dx, -dx])
        duals = aim - point.duals * (1 + box / point.box)
        return _Point(box, duals, slack - point.slack * (1 + dy / self.divisor), dy)

    def bend(self, step: _Point) -> float:
        """Return dᵀ(H + D)d for the step last computed."""
        force = self.force - step.multipliers @ self.polytope.rows
        return abs(float(self.polytope.team.sum(force @ step.box[0])))


def _aims(newton: _Newton, affine: _Point, target: float) -> tuple[Floats, Floats]:
    """Return Mehrotra's aims, corrected as Gondzio does for the products that block a long step."""
    polytope, point = newton.polytope, newton.point
    aims = target - affine.box * affine.duals, target - affine.slack * affine.multipliers
    best, longest, low, high = aims, 0.0, target * (1 / SPREAD), target * SPREAD
    for _ in range(CORRECTORS + 1):
        step = newton.step(*aims, refine=False)
        length = _longest(polytope, point, step)
        if length < 1.02 * longest:
            break
        best, longest = aims, length
        if length > LONG:
            break
        trial = point.moved(step, min(length + REACH, 1.0))
        bounds, rows = (
            np.maximum(products.clip(low, high) - products, -high)
            for products in (trial.box * trial.duals, trial.slack * trial.multipliers)
        )
        aims = aims[0] + bounds, aims[1] + rows
    return best


def _start(polytope: Polytope, tangent: Tangent, x: Floats, multipliers: Floats | None) -> _Point:
    team, rows, tight = polytope.team, polytope.rows, polytope.tight
    box = np.array([x, 1 - x])
    if multipliers is not None:
        multipliers = multipliers[polytope.kept]
    else:
        multipliers = np.zeros(len(rows))
        if len(rows) and (spent := team.sum(rows[0] @ x)) > 0:
            multipliers[0] = max(-team.sum(tangent.gradient @ x) / spent, 0)
    reduced = tangent.gradient + multipliers @ rows
    excess = max(team.sum(_box_gap(reduced, box)), 1e-12 * tangent.scale, 1e-300)
    barrier = 0.5 * excess / team.sum(len(x))
    unused = polytope.bounds - team.sum(rows @ x)
    slack = np.maximum(np.abs(unused), 0.1 * team.sum(np.abs(rows) @ box.min(axis=0)))
    duals = np.maximum([reduced, -reduced], 0) + barrier / box
    return _Point(box, duals, slack * ~tight, multipliers + ~tight * barrier / slack)


def _box_gap(reduced: Floats, box: Floats) -> float:
    return float(np.maximum(reduced * box[0], -reduced * box[1]).sum())


def _complementarity(team: Team, point: _Point) -> float:
    return float(team.sum(np.vdot(point.box, point.duals)) + point.slack @ point.multipliers)


def _longest(polytope: Polytope, point: _Point, step: _Point) -> float:
    """Return the longest step, up to 1, that keeps distances and multipliers positive."""
    loose = ~polytope.tight
    shrinking = [step.box / point.box, step.duals / point.duals]
    shrinking.append(step.slack[loose] / point.slack[loose])
    shrinking.append(step.multipliers[loose] / point.multipliers[loose])
    fastest = polytope.team.max(max(-ratios.min(initial=0.0) for ratios in shrinking))
    return float(TO_BOUNDARY / max(fastest, TO_BOUNDARY))
