"""Solve a regularised problem on very many sites through its small dual problem.

Adding ρ·(w − ½)²/2 to the objective makes each weight ½ + (score − charges)/ρ, clipped to [0, 1]. A
site's charges are its column of the constraints times their multipliers. The sites whose score is
within ρ/2 of their charges have fractional weights. They form the *band*, which narrows with the
regularisation ρ.

The dual variables are the multipliers and, for a quadratic model with Hessian V·Vᵀ, also
y = Vᵀ(w − centre). They maximise a concave piecewise quadratic function. A Newton step on it costs
a few passes over the sites, and needs no multipliers for the bounds on each weight.
"""

from copy import copy

import numpy as np

from paroed.arrays import Floats, Ints, blocks, factored
from paroed.constraints import Constraints
from paroed.factors import Factor
from paroed.factors.scaled import on_sites
from paroed.relaxation.certificate import Certificate

MAX_STEPS = 30
"""The iteration limit of Newton's method at one regularisation, and of each line search."""

SCORE_TOLERANCE = 0.2
"""The root-mean-square error allowed in the band's scores, as a share of the regularisation."""

EDGE_SMOOTHING = 0.5
"""How far the dual's Hessian smooths the band's edges, as a share of the last change in scores.

Smoothing includes the sites that are about to enter the band. Without them, Newton's method
overshoots and takes twice as many steps.
"""

SLOPE_TOLERANCE = 0.3
"""A line search ends once the dual's slope is at most this share of its initial slope."""

MARGIN = 5.0
"""A site stays at 0 or 1 if its predicted score favours that by this many regularisations."""


def model_step(
    constraints: Constraints,
    state: Certificate,
    columns: Factor,
    multipliers: Floats,
    regularisation: float,
    rough: bool,
) -> tuple[Floats, Floats, bool]:
    """Minimise the regularised quadratic model about `state`, with Hessian V·Vᵀ for `columns` V.

    The `multipliers` are the starting guess. If `rough`, products with V need only three correct
    digits.

    Returns the weights, their multipliers, and whether Newton's method converged.
    """
    unused = constraints.bounds - constraints.usage(state.weights)

    def band(sites: Ints, scores: Floats, linear: bool) -> Band:
        some = _on_sites(constraints, sites)
        some.slack = unused + some.usage(state.weights[sites])
        return Band(some, scores[sites], multipliers, regularisation, linear)

    # Predict the new scores, assuming that the same sites keep fractional weights.
    sites = np.flatnonzero((state.weights > 0) & (state.weights < 1))
    first, y = band(sites, state.scores, True), np.zeros(columns.rank)
    first.minimise_model(on_sites(columns, sites, rough), state.weights[sites], y, 1)
    multipliers, scores = first.multipliers, columns.times(-y)
    del first
    scores += state.scores

    # Solve for the sites whose predicted score is near their charges or contradicts their weight.
    doubtful = np.empty(len(scores), bool)
    for part in blocks(len(scores)):
        reduced = scores[part] - constraints.charges(multipliers, part)
        near = np.abs(reduced) < MARGIN * regularisation
        doubtful[part] = near | (state.weights[part] != (reduced > 0))
    sites = np.flatnonzero(doubtful & constraints.reachable)
    second = band(sites, scores, False)
    del scores, doubtful
    converged = second.minimise_model(
        on_sites(columns, sites, rough), state.weights[sites], y, MAX_STEPS
    )
    weights = state.weights.copy()
    weights[sites], multipliers = second.balanced()
    return weights, multipliers, converged


def _on_sites(constraints: Constraints, sites: Ints) -> Constraints:
    """Return a copy of the constraints on the free local `sites`. The caller sets its `slack`."""
    some = copy(constraints)
    some.count, some.costs = len(sites), constraints.costs[sites]
    some.kinds = constraints.kinds[sites] if len(some.table) > 1 else some.kinds
    some.reachable, some.required = np.ones(len(sites), bool), np.zeros(len(sites), bool)
    return some


class Band:
    """The regularised weights of some sites, as a function of their scores and the multipliers.

    The `scores`, (local sites,), are overwritten as the quadratic model changes them. If `linear`,
    the weights are not clipped to [0, 1], so that one Newton step is exact.

    Attributes:
        tight: Which constraints are equalities, whose multipliers may be negative.
        count: The number of fractional weights on all ranks.
        violation: By how much the weights exceed each constraint's bound; negative if there is
            room.
        multiplier_hessian: Minus the dual's Hessian in the multipliers.
    """

    def __init__(
        self,
        constraints: Constraints,
        scores: Floats,
        multipliers: Floats,
        regularisation: float,
        linear: bool = False,
    ) -> None:
        self.constraints, self.team, self.linear = constraints, constraints.team, linear
        self.scores, self.multipliers, self.regularisation = scores, multipliers, regularisation
        self.tight = (np.arange(len(multipliers)) == 0) & (not constraints.capped)
        self.all_free = bool(constraints.reachable.all())
        self.weights = np.empty(len(scores))
        self._update_weights()

    def balanced(self) -> tuple[Floats, Floats]:
        """Move the multipliers until the weights meet the constraints, and return both."""
        exact = 1e-11 * np.abs(self.constraints.bounds)
        for _ in range(MAX_STEPS):
            if (np.abs(self.violation) <= exact)[self._active].all():
                break
            step, rise = self._newton_step(self.multiplier_hessian, self.violation)
            self._advance(step, None, rise, 0.0, 0.0)
        return self.weights, self.multipliers

    def minimise_model(self, columns: Factor, centre: Floats, y: Floats, steps: int) -> bool:
        """Minimise the quadratic model about the weights `centre` by Newton steps on its dual.

        The dual variable `y` is updated in place. Returns whether it converged within `steps`.
        """
        team, size, regularisation = self.team, len(self.multipliers), self.regularisation
        core, reach = None, 1.0
        for _ in range(steps):
            residual = columns.transposed_times(self.weights - centre) - y
            # The previous step's Hessian is accurate enough to measure the error in the scores.
            allowed = SCORE_TOLERANCE**2 * regularisation * self.count
            if core is not None and team.broadcast(residual @ core @ residual <= allowed):
                return True
            matrix, core = self._hessian(columns, EDGE_SMOOTHING * reach)
            step, rise = self._newton_step(matrix, np.append(self.violation, residual))
            reach = max(rise / regularisation / max(self.count, 1), 1e-12) ** 0.5
            change = step[size:]
            shift = columns.times(change)
            # The line search adds this over the ranks, so that all see the same number.
            offset = float(shift @ centre + team.is_root * change @ y)
            curvature = float(team.is_root * change @ change)
            y += change * self._advance(step[:size], shift, rise, offset, curvature)
        return False

    @property
    def _active(self) -> np.ndarray:
        """Which multipliers may change: those of equalities, positive ones, and violated ones."""
        return np.asarray(self.tight | (self.multipliers > 0) | (self.violation > 0))

    def _hessian(self, columns: Factor, blur: float) -> tuple[Floats, Floats]:
        """Return minus the dual's Hessian, with the multipliers before y, and its term Vᵀ·S·V.

        S is diagonal and holds the derivative of each weight with respect to its score. That is a
        step function of the score, which is smoothed here over `blur` times the regularisation.
        """
        constraints, size = self.constraints, len(self.multipliers)
        slopes = np.full(len(self.scores), 1 / self.regularisation)
        curvature = np.zeros((size, size))
        parts = list(blocks(len(slopes), size))
        for part in parts:
            if not self.linear:
                x = self._unclipped(self.scores[part], part)
                slopes[part] *= (x / (np.abs(x) + blur) - (x - 1) / (np.abs(x - 1) + blur)) / 2
            rows = constraints.columns(part)
            curvature += (rows * slopes[part]) @ rows.T
        cross, row = np.empty((size, columns.rank)), np.empty(len(slopes))
        for number in range(size):
            for part in parts:
                row[part] = constraints.columns(part)[number] * slopes[part]
            cross[number] = columns.transposed_times(row)
        core = columns.information(slopes)
        return np.block(
            [[self.team.sum(curvature), cross], [cross.T, core + np.eye(len(core))]]
        ), core

    def _newton_step(self, matrix: Floats, gradient: Floats) -> tuple[Floats, float]:
        """Return the Newton step and the dual's slope along it. Multipliers at 0 never decrease."""
        size = len(self.multipliers)

        def solve() -> tuple[Floats, float]:
            # A constraint with no fractional weights has no curvature. The ridge limits its step.
            own = np.diag(matrix)
            matrix.flat[:: len(own) + 1] += np.where(own > 0, 1e-10 * own, 1 / self.regularisation)
            active = np.append(self._active, np.ones(len(gradient) - size, bool))
            while True:
                step = np.zeros(len(gradient))
                kept = matrix if active.all() else matrix[np.ix_(active, active)]
                step[active] = factored(kept)(gradient[active])
                blocked = ~self.tight & (self.multipliers <= 0) & (step[:size] < 0)
                if not blocked.any():
                    return step, float(step @ gradient)
                active[:size] &= ~blocked

        return self.team.on_root(solve)

    def _advance(
        self, step: Floats, shift: Floats | None, rise: float, offset: float, curvature: float
    ) -> float:
        """Search along `step` for the dual's maximum, move there, and return the step length.

        Args:
            step: The change in the multipliers for a step of length 1.
            shift: The decrease in the scores for a step of length 1, if they change.
            rise: The dual's slope at length 0.
            offset: A constant to subtract from this rank's term of the slope.
            curvature: A further amount to subtract from that term for each unit of length.
        """
        falling = ~self.tight & (step < 0)
        length = float(np.min(self.multipliers[falling] / -step[falling], initial=1.0))
        offset += self.team.is_root * float(step @ self.constraints.slack)
        low, high = (0.0, rise), None
        for _ in range(0 if self.linear else MAX_STEPS):
            rate = self.team.sum(
                self._local_slope(step, shift, length) - offset - length * curvature
            )
            if rate >= -SLOPE_TOLERANCE * rise and (high is None or rate <= SLOPE_TOLERANCE * rise):
                break
            low, high = ((length, rate), high) if rate > 0 else (low, (length, rate))
            if high is not None:  # take a secant step, but stay away from the bracket's ends
                share = min(max(low[1] / (low[1] - high[1]), 0.2), 0.8)
                length = float(low[0] + share * (high[0] - low[0]))
        self.multipliers = self.multipliers + length * step
        self.multipliers[~self.tight & (self.multipliers < 1e-14 * np.abs(step))] = 0
        if shift is not None:
            for part in blocks(len(shift)):
                self.scores[part] -= length * shift[part]
        self._update_weights()
        return length

    def _local_slope(self, step: Floats, shift: Floats | None, length: float) -> float:
        """Return the part of the dual's slope that depends on this rank's weights, at `length`."""
        total = 0.0
        for part in blocks(len(self.scores)):
            change = self.constraints.charges(step, part) + (0.0 if shift is None else shift[part])
            x = self._weights_at(self.scores[part] - length * change, part)
            total += float(x.sum() * change if np.ndim(change) == 0 else x @ change)
        return total

    def _unclipped(self, scores: Floats, part: slice) -> Floats:
        x = scores - (self.constraints.charges(self.multipliers, part) - self.regularisation / 2)
        x *= 1 / self.regularisation
        return x

    def _weights_at(self, scores: Floats, part: slice) -> Floats:
        x = self._unclipped(scores, part)
        if not self.linear:
            np.clip(x, 0, 1, out=x)
        if not self.all_free:
            x *= self.constraints.reachable[part]
        return x

    def _update_weights(self) -> None:
        """Update the weights, `count`, `violation` and `multiplier_hessian` from the scores."""
        constraints, size = self.constraints, len(self.multipliers)
        totals = np.zeros((size + 2, size))
        for part in blocks(len(self.scores), size):
            x, columns = self._weights_at(self.scores[part], part), constraints.columns(part)
            inside = columns if self.linear else columns[:, np.flatnonzero((x > 0) & (x < 1))]
            totals[0] += columns @ x
            totals[1] += inside.shape[1]
            totals[2:] += inside @ inside.T
            np.add(x, constraints.required[part], out=self.weights[part])
        totals = self.team.sum(totals)
        self.violation, self.count = totals[0] - constraints.slack, totals[1, 0]
        self.multiplier_hessian = totals[2:] / self.regularisation
