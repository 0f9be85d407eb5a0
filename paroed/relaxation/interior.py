"""A primal-dual interior-point method: Mehrotra's predictor-corrector with Gondzio's correctors.

It minimises a convex function of 0 ≤ x ≤ 1 under a few linear constraints, called rows. `newton`
runs it on the criterion itself, and `sqp` on each quadratic model. The barrier parameter is the
target for the complementarity products, each a slack times its multiplier.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from paroed.arrays import Floats
from paroed.relaxation.polytope import Polytope
from paroed.relaxation.woodbury import Hessian, Saddle

TO_BOUNDARY = 0.995
"""The share of the distance to the nearest bound that a step may cover."""

OVERSHOOT = 1.8
"""A step is halved while the slope along it changes by more than this times the prediction."""

SMOOTHED_OVERSHOOT = 1.2
"""The value of `OVERSHOOT` for a smoothed criterion, where longer steps oscillate across kinks."""

MIN_BARRIER_SHARE = 0.03
"""The complementarity products are aimed to total at least this share of the duality gap.

This stops the barrier parameter from falling faster than the gradient converges.
"""

CORRECTORS = 3
"""The most corrections of a step. Each costs one more solve with the same factors."""

PROGRESS = 0.9
"""A step makes progress if it brings the gap under this share of the best so far."""

LEAST_DISTANCE = 1e-50
"""The iteration ends when a weight is this close to a bound, since further steps overflow."""

PATIENCE = 40
"""Steps without progress before the method gives up."""

STALL_STEPS = 6
"""Steps without progress before one counts as failed. A halved step always counts as failed."""

MAX_FAILED_STEPS = 2
"""Failed steps before the Hessian is refined. An accurate Hessian causes fewer failures."""

SHORT_STEP = 0.1
"""Below this length the second-order correction misleads, and a centring step replaces it."""

RECENTRE = 0.3
"""A centring step aims for at least this share of the mean complementarity product."""

RESTART_STEPS = range(2, PATIENCE, 5)
"""The counts of steps without progress at which a short step resets the dual variables.

Without a reset, it takes dozens of steps to recover from a correction of the gradient. Smoothed
criteria are never reset, because it slows them down.
"""

LONG_STEP = 0.9
"""Gondzio's correctors are tried until a step has this length."""

CORRECTOR_GAIN = 0.3
"""The increase in step length that each corrector aims for."""

SPREAD = 10.0
"""A corrector moves the complementarity products to within this factor of their target."""


@dataclass(frozen=True)
class Tangent:
    """The gradient and Hessian of an objective at one point.

    Attributes:
        gradient: (local sites,).
        scale: What the gap is relative to.
        hessian: Builds the Hessian on demand, since a rejected point never needs it.
        slack: How far the tangent lies below the objective, at this `smoothing`.
        smoothing: The smoothing of a nonsmooth criterion; otherwise 0.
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
        """The coefficient of the quadratic term: one number, or one for each site."""

    def at(self, x: Floats) -> Tangent | None:
        """Return the tangent at `x`; None outside the domain."""

    def sharpen(self, x: Floats, tangent: Tangent, excess: float) -> Tangent:
        """Return a tangent at `x` with less slack than `tangent` has.

        The solver calls this once the absolute duality gap, `excess`, has fallen below the slack.
        """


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
    """The primal and dual variables.

    Attributes:
        box: The distances x and 1 − x to the bounds, (2, local sites).
        duals: The multipliers of those bounds, (2, local sites).
        slack: The slack variables of the rows, (rows,).
        multipliers: The multipliers of the rows, (rows,).
    """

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
    """A search direction, its right-hand side `rhs`, and a `length` that stays interior."""

    rhs: Floats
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
    """Iterate until the gap meets `goal` or `stop` returns True; return the best feasible point.

    `stepped` is called after each step, with that iterate and the best feasible one so far.
    """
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
    """Yield the start `x`, strictly between 0 and 1, and then each iterate until progress stops."""
    team, rows, inequalities = polytope.team, polytope.rows, ~polytope.tight
    pairs = 2 * int(team.sum(len(x))) + int(inequalities.sum())
    if (tangent := objective.at(x)) is None:
        return
    point = _start(polytope, tangent, np.array([x, 1 - x]), multipliers)
    best, stalled_steps = np.inf, 0
    halved = False
    smoothed = bool(tangent.smoothing)
    overshoot = SMOOTHED_OVERSHOOT if smoothed else OVERSHOOT
    while stalled_steps < PATIENCE:
        # Measure the duality gap and the violation of the constraints.
        x, reduced = point.box[0], tangent.gradient + point.multipliers @ rows
        local = np.append(rows @ x, [_box_gap(reduced, point.box), np.vdot(point.box, point.duals)])
        at_bound = np.count_nonzero(point.box < LEAST_DISTANCE)
        *used, box_gap, products, at_bound = team.sum(np.append(local, at_bound))
        unused = polytope.bounds - used
        excess = box_gap + np.abs(point.multipliers) @ np.abs(unused)
        feasible = (np.where(inequalities, -unused, np.abs(unused)) <= polytope.margins).all()
        gap = (excess + tangent.slack) / tangent.scale if tangent.scale > 0 else 0.0
        all_multipliers = np.zeros(len(polytope.kept))
        all_multipliers[polytope.kept] = point.multipliers
        yield Iterate(
            x.clip(0, 1),
            all_multipliers,
            gap,
            bool(feasible),
            tangent.smoothing,
            halved or stalled_steps >= STALL_STEPS,
        )
        if at_bound or not np.isfinite(gap):
            return
        best, stalled_steps = (gap, 0) if gap < PROGRESS * best else (best, stalled_steps + 1)
        if excess < tangent.slack:
            tangent = objective.sharpen(x, tangent, excess)

        # Predictor: factor the Newton system, and set the barrier parameter from the affine step.
        newton = _NewtonSystem(polytope, point, tangent, objective.regularisation, unused)
        mean = (products + point.slack @ point.multipliers) / pairs
        affine = newton.step(np.zeros((2, 1)), np.zeros(1), refine=False)
        second = team.sum(np.vdot(affine.box, affine.duals)) + affine.slack @ affine.multipliers
        share = max(1 - affine.length + affine.length**2 * second / pairs / mean, 0.0)
        target = min(mean, max(share**3 * mean, MIN_BARRIER_SHARE * excess / pairs))

        # Corrector: aim at that barrier parameter.
        step = _correct_step(newton, affine, target)
        if step.length < SHORT_STEP:
            target = max(target, RECENTRE * mean)
            step = newton.step(np.full((2, 1), target), np.full(1, target))

        # Halve the step while the function curves much more than its Hessian predicts.
        length = step.length
        curvature = (step.rhs - step.multipliers @ rows) @ step.box[0]
        for _ in range(30):
            trial = point.moved(step, length)
            after = objective.at(trial.box[0])
            if after is not None:
                slope_change = (after.gradient - tangent.gradient) @ step.box[0]
                slope_change, allowed = team.sum(np.array([slope_change, overshoot * curvature]))
                if slope_change <= abs(allowed) + 1e-13 * tangent.scale:
                    break
            length /= 2
        else:
            return
        point, tangent, halved = trial, after, length < step.length
        if step.length < SHORT_STEP and stalled_steps in RESTART_STEPS and not smoothed:
            point = _start(polytope, tangent, point.box, all_multipliers)


class _NewtonSystem:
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
        row_diagonal = point.slack / self.divisor
        self.saddle = Saddle(polytope.team, system, diagonal, polytope.rows, row_diagonal)

    def step(self, aim: Floats, row_aim: Floats, refine: bool = True) -> _Step:
        """Return the step that aims the complementarity products at `aim` and `row_aim`.

        `aim` is for the bounds and `row_aim` for the rows. If `refine`, conjugate gradients correct
        an approximate factorisation.
        """
        point, inequalities = self.point, ~self.polytope.tight
        aim, slack = aim / point.box, row_aim / self.divisor
        rhs = aim[0] - aim[1] - self.reduced
        solve = self.saddle.solve if refine else self.saddle.estimate
        dx, dy = solve(rhs, self.unused - slack)
        box = np.array([dx, -dx])
        relative = box / point.box
        duals = aim - point.duals * (1 + relative)
        slack -= point.slack * (1 + dy / self.divisor)
        shrinking = [relative, duals / point.duals]
        shrinking += [
            slack[inequalities] / point.slack[inequalities],
            dy[inequalities] / point.multipliers[inequalities],
        ]
        fastest = self.polytope.team.max(max(-ratios.min(initial=0.0) for ratios in shrinking))
        return _Step(box, duals, slack, dy, rhs, float(TO_BOUNDARY / max(fastest, TO_BOUNDARY)))


def _correct_step(newton: _NewtonSystem, affine: _Step, target: float) -> _Step:
    """Return Mehrotra's corrector step, lengthened by Gondzio's centrality correctors."""
    aims = target - affine.box * affine.duals, target - affine.slack * affine.multipliers
    step, low, high = newton.step(*aims, refine=False), target / SPREAD, target * SPREAD
    for _ in range(CORRECTORS):
        if step.length > LONG_STEP:
            break
        trial = newton.point.moved(step, min(step.length + CORRECTOR_GAIN, 1.0))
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
    """Return a starting point at `box`, with positive duals that roughly match the gradient."""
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
    """Return the bounds' part of the duality gap, for the Lagrangian's gradient `reduced`."""
    return float(np.maximum(reduced * box[0], -reduced * box[1]).sum())
