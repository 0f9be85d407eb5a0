"""Mehrotra's predictor-corrector method, for a convex function of 0 ≤ x ≤ 1 under a few rows.

`newton` runs it on the criterion itself, and `sqp` on each quadratic model.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from paroed.arrays import Floats
from paroed.relaxation.polytope import Polytope
from paroed.relaxation.woodbury import Hessian, Saddle

TO_BOUNDARY = 0.995
"""How much of the way to the nearest bound a step may go."""

OVERSHOOT = 1.8
"""A step is halved while the gradient turns by more than this times what the model predicts."""

SMOOTHED_OVERSHOOT = 1.2
"""The same at a smoothed kink, across which longer steps would oscillate."""

LAG = 0.03
"""The barrier stays above this share of the gap, so that it cannot outrun the gradient."""

CORRECTORS = 3
"""The most corrections of a step. Each costs one more solve with the same factors."""

PROGRESS = 0.9
"""A step makes progress if it brings the gap under this share of the best so far."""

PATIENCE = 40
"""Steps without progress before the method gives up."""

STALL_STEPS = 6
"""Steps without progress before one counts as failed. So does a step that had to be halved."""

MAX_FAILED_STEPS = 2
"""Failed steps before the Hessian is refined. With an accurate one there are fewer."""

SHORT_STEP = 0.1
"""Below this length the second-order correction misleads, and a centring step replaces it."""

RECENTRE = 0.3
"""The share of the barrier that such a centring step keeps."""

RESTART_STEPS = range(2, PATIENCE, 5)
"""If steps are still short after this many without progress, the duals start afresh. Else it takes
dozens of steps to recover from a correction of the gradient. At a smoothed kink it does harm."""

LONG_STEP = 0.9
"""Gondzio's correctors are tried until a step has this length."""

REACH = 0.3
"""How much longer a step each corrector aims for."""

SPREAD = 10.0
"""A corrector pulls the products of slacks and multipliers to within this factor of the barrier."""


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


class ConvexObjective(Protocol):
    """A convex function of local weights, plus `regularisation`·x²/2 already in its gradient."""

    @property
    def regularisation(self) -> Floats | float:
        """One number, or one a site."""

    def at(self, x: Floats) -> Tangent | None:
        """Return the tangent at `x`; None outside the domain."""

    def sharpen(self, x: Floats, tangent: Tangent, excess: float) -> Tangent:
        """Return a `tangent` at `x` with less slack, now that the `excess` has fallen below it."""


@dataclass(frozen=True)
class Iterate:
    """Weights, the rows' multipliers, and the relative gap that they prove if `feasible`.

    A step has `failed` if it had to be halved, or after `STALL_STEPS` without progress.
    """

    x: Floats
    multipliers: Floats
    gap: float
    feasible: bool
    smoothing: float
    failed: bool = False


@dataclass(frozen=True)
class _Point:
    """The slack in the `box`, (2, sites), with its `duals`; the rows' with their multipliers."""

    box: Floats
    duals: Floats
    slack: Floats
    multipliers: Floats

    def moved(self, step: "_Point", length: float) -> "_Point":
        return _Point(
            self.box + length * step.box,
            self.duals + length * step.duals,
            self.slack + length * step.slack,
            self.multipliers + length * step.multipliers,
        )


@dataclass(frozen=True)
class _Step(_Point):
    """A change of the point, the `force` that caused it, and the `length` that stays inside."""

    force: Floats
    length: float


def best_iterate(
    objective: ConvexObjective,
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
    objective: ConvexObjective, polytope: Polytope, x: Floats, multipliers: Floats | None = None
) -> Iterator[Iterate]:
    """Yield the start `x`, strictly between 0 and 1, and each step from it until none helps."""
    team, rows, loose = polytope.team, polytope.rows, ~polytope.tight
    pairs = 2 * int(team.sum(len(x))) + int(loose.sum())
    if (tangent := objective.at(x)) is None:
        return
    point = _start(polytope, tangent, np.array([x, 1 - x]), multipliers)
    best, waited, halved, smoothed = np.inf, 0, False, bool(tangent.smoothing)
    overshoot = SMOOTHED_OVERSHOOT if smoothed else OVERSHOOT
    while waited < PATIENCE:
        # Measure: the Lagrangian gap, and by how much the rows are missed.
        x, reduced = point.box[0], tangent.gradient + point.multipliers @ rows
        local = np.append(rows @ x, [_box_gap(reduced, point.box), np.vdot(point.box, point.duals)])
        *used, box_gap, products = team.sum(local)
        unused = polytope.bounds - used
        excess = box_gap + np.abs(point.multipliers) @ np.abs(unused)
        feasible = (np.where(loose, -unused, np.abs(unused)) <= polytope.margins).all()
        gap = (excess + tangent.slack) / tangent.scale if tangent.scale > 0 else 0.0
        every = np.zeros(len(polytope.kept))
        every[polytope.kept] = point.multipliers
        yield Iterate(
            x.clip(0, 1),
            every,
            gap,
            bool(feasible),
            tangent.smoothing,
            halved or waited >= STALL_STEPS,
        )
        if not np.isfinite(gap):
            return
        best, waited = (gap, 0) if gap < PROGRESS * best else (best, waited + 1)
        if excess < tangent.slack:
            tangent = objective.sharpen(x, tangent, excess)

        # Predict: factor once, and see how far the barrier could fall.
        newton = _Newton(polytope, point, tangent, objective.regularisation, unused)
        mean = (products + point.slack @ point.multipliers) / pairs
        affine = newton.step(np.zeros((2, 1)), np.zeros(1), refine=False)
        second = team.sum(np.vdot(affine.box, affine.duals)) + affine.slack @ affine.multipliers
        share = max(1 - affine.length + affine.length**2 * second / pairs / mean, 0.0)
        target = min(mean, max(share**3 * mean, LAG * excess / pairs))

        # Correct: aim at that barrier.
        step = _correct_step(newton, affine, target)
        if step.length < SHORT_STEP:
            target = max(target, RECENTRE * mean)
            step = newton.step(np.full((2, 1), target), np.full(1, target))

        # Safeguard: the function may bend faster than its Hessian says.
        length, bend = step.length, (step.force - step.multipliers @ rows) @ step.box[0]
        for _ in range(30):
            trial = point.moved(step, length)
            after = objective.at(trial.box[0])
            if after is not None:
                turned = (after.gradient - tangent.gradient) @ step.box[0]
                turned, allowed = team.sum(np.array([turned, overshoot * bend]))
                if turned <= abs(allowed) + 1e-13 * tangent.scale:
                    break
            length /= 2
        else:
            return
        point, tangent, halved = trial, after, length < step.length
        if step.length < SHORT_STEP and waited in RESTART_STEPS and not smoothed:
            point = _start(polytope, tangent, point.box, every)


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

    def step(self, aim: Floats, row_aim: Floats, refine: bool = True) -> _Step:
        """Aim the products of slacks and duals at `aim`, and the rows' at `row_aim`."""
        point, loose = self.point, ~self.polytope.tight
        aim, slack = aim / point.box, row_aim / self.divisor
        force = aim[0] - aim[1] - self.reduced
        solve = self.saddle.solve if refine else self.saddle.estimate
        dx, dy = solve(force, self.unused - slack)
        box = np.array([dx, -dx])
        relative = box / point.box
        duals = aim - point.duals * (1 + relative)
        slack -= point.slack * (1 + dy / self.divisor)
        shrinking = [relative, duals / point.duals]
        shrinking += [slack[loose] / point.slack[loose], dy[loose] / point.multipliers[loose]]
        fastest = self.polytope.team.max(max(-ratios.min(initial=0.0) for ratios in shrinking))
        return _Step(box, duals, slack, dy, force, float(TO_BOUNDARY / max(fastest, TO_BOUNDARY)))


def _correct_step(newton: _Newton, affine: _Step, target: float) -> _Step:
    """Return Mehrotra's step, corrected as Gondzio does for the products that block it."""
    aims = target - affine.box * affine.duals, target - affine.slack * affine.multipliers
    step, low, high = newton.step(*aims, refine=False), target / SPREAD, target * SPREAD
    for _ in range(CORRECTORS):
        if step.length > LONG_STEP:
            break
        trial = newton.point.moved(step, min(step.length + REACH, 1.0))
        bounds, rows = (
            np.maximum(products.clip(low, high) - products, -high)
            for products in (trial.box * trial.duals, trial.slack * trial.multipliers)
        )
        further = newton.step(aims[0] + bounds, aims[1] + rows, refine=False)
        if further.length < 1.02 * step.length:
            break
        aims, step = (aims[0] + bounds, aims[1] + rows), further
    return step if newton.saddle.product is None else newton.step(*aims)


def _start(polytope: Polytope, tangent: Tangent, box: Floats, multipliers: Floats | None) -> _Point:
    team, rows, tight, x = polytope.team, polytope.rows, polytope.tight, box[0]
    sums = [rows @ x, np.abs(rows) @ box.min(axis=0), np.array([tangent.gradient @ x, len(x)])]
    used, room, (slope, count) = np.split(team.sum(np.concatenate(sums)), [len(rows), -2])
    if multipliers is not None:
        multipliers = multipliers[polytope.kept]
    else:
        multipliers = np.zeros(len(rows))
        if len(rows) and used[0] > 0:
            multipliers[0] = max(-slope / used[0], 0)
    reduced = tangent.gradient + multipliers @ rows
    barrier = 0.5 * max(team.sum(_box_gap(reduced, box)), 1e-12 * tangent.scale, 1e-300) / count
    slack = np.maximum(np.abs(polytope.bounds - used), 0.1 * room)
    duals = np.maximum([reduced, -reduced], 0) + barrier / box
    return _Point(box, duals, slack * ~tight, multipliers + ~tight * barrier / slack)


def _box_gap(reduced: Floats, box: Floats) -> float:
    return float(np.maximum(reduced * box[0], -reduced * box[1]).sum())
