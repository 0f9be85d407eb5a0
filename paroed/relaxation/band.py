"""Weights for very many sites at once, as a function of a few dual variables.

Adding ρ·(w − ½)²/2 to the objective makes each weight ½ + (score − charges)/ρ, clipped to [0, 1].
Only a band of sites near the cut stays fractional, and it narrows with the regularisation ρ. The
multipliers, and for a quadratic model with Hessian V·Vᵀ also y = Vᵀ(w − centre), maximise a concave
piecewise quadratic. A Newton step on it costs a few passes and no long vectors of multipliers.
"""

from copy import copy

import numpy as np

from paroed.arrays import Floats, Ints, blocks, factored
from paroed.constraints import Constraints
from paroed.factors import Factor
from paroed.factors.scaled import on_sites
from paroed.relaxation.certificate import Certificate

STEPS = 30
"""The most Newton steps at one regularisation."""

DRIFT = 0.2
"""The scores in the band may miss the model's by this share of the regularisation."""

BLUR = 0.5
"""A Newton step sees the band's edges blurred by this share of how far the last step moved the
scores. Without the sites that are about to enter, it would overshoot, and take twice as many."""

FLAT = 0.3
"""A line search ends once the slope has fallen to this share."""

MARGIN = 5.0
"""Sites whose predicted score is this many bands from the cut stay out of a model's steps."""


def model_step(
    constraints: Constraints,
    state: Certificate,
    columns: Factor,
    multipliers: Floats,
    regularisation: float,
    rough: bool,
) -> tuple[Floats, Floats, bool]:
    """Minimise the regularised quadratic model about `state`, with Hessian V·Vᵀ for `columns` V.

    If `rough`, three digits of V's products will do.

    Returns the weights, their multipliers, and whether Newton's method converged.
    """
    unused = constraints.bounds - constraints.usage(state.weights)

    def band(sites: Ints, scores: Floats, linear: bool) -> Band:
        some = _on_sites(constraints, sites)
        some.slack = unused + some.usage(state.weights[sites])
        return Band(some, scores[sites], multipliers, regularisation, linear)

    # Predict the scores, as if the same weights stayed fractional.
    sites = np.flatnonzero((state.weights > 0) & (state.weights < 1))
    first, y = band(sites, state.scores, True), np.zeros(columns.rank)
    first.follow(on_sites(columns, sites, rough), state.weights[sites], y, 1)
    multipliers, scores = first.multipliers, columns.times(-y)
    del first
    scores += state.scores

    # Solve for the sites that they leave in doubt.
    doubtful = np.empty(len(scores), bool)
    for part in blocks(len(scores)):
        reduced = scores[part] - constraints.charges(multipliers, part)
        near = np.abs(reduced) < MARGIN * regularisation
        doubtful[part] = near | (state.weights[part] != (reduced > 0))
    sites = np.flatnonzero(doubtful & constraints.reachable)
    second = band(sites, scores, False)
    del scores, doubtful
    converged = second.follow(on_sites(columns, sites, rough), state.weights[sites], y, STEPS)
    weights = state.weights.copy()
    weights[sites], multipliers = second.balanced()
    return weights, multipliers, converged


def _on_sites(constraints: Constraints, sites: Ints) -> Constraints:
    """Return the constraints on some free local `sites` alone, but for their `slack`."""
    some = copy(constraints)
    some.count, some.costs = len(sites), constraints.costs[sites]
    some.kinds = constraints.kinds[sites] if len(some.table) > 1 else some.kinds
    some.reachable, some.required = np.ones(len(sites), bool), np.zeros(len(sites), bool)
    return some


class Band:
    """Regularised weights from `scores`, which are overwritten as the model moves them.

    If `linear`, the weights are not clipped, so that one Newton step is exact.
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
        self._spend()

    def balanced(self) -> tuple[Floats, Floats]:
        """Move the multipliers until the weights meet the constraints, and return both."""
        exact = 1e-11 * np.abs(self.constraints.bounds)
        for _ in range(STEPS):
            if (np.abs(self.over) <= exact)[self._active].all():
                break
            step, rise = self._newton(self.bend, self.over)
            self._advance(step, None, rise, 0.0, 0.0)
        return self.weights, self.multipliers

    def follow(self, columns: Factor, centre: Floats, y: Floats, steps: int) -> bool:
        """Minimise the model about the weights `centre`, moving `y`; tell if `steps` sufficed."""
        team, size, regularisation = self.team, len(self.multipliers), self.regularisation
        core, reach = None, 1.0
        for _ in range(steps):
            pull = columns.transposed_times(self.weights - centre) - y
            # The last step's matrix measures well enough how far the scores are from the model's.
            allowed = DRIFT**2 * regularisation * self.count
            if core is not None and team.broadcast(pull @ core @ pull <= allowed):
                return True
            matrix, core = self._hessian(columns, BLUR * reach)
            step, rise = self._newton(matrix, np.append(self.over, pull))
            reach = max(rise / regularisation / max(self.count, 1), 1e-12) ** 0.5
            change = step[size:]
            shift = columns.times(change)
            # The line search adds this over the ranks, so that all see the same number.
            offset = float(shift @ centre + team.is_root * change @ y)
            bend = float(team.is_root * change @ change)
            y += change * self._advance(step[:size], shift, rise, offset, bend)
        return False

    @property
    def _active(self) -> np.ndarray:
        return np.asarray(self.tight | (self.multipliers > 0) | (self.over > 0))

    def _hessian(self, columns: Factor, blur: float) -> tuple[Floats, Floats]:
        """Return the dual's matrix, the multipliers first, and Vᵀ·slopes·V in it.

        A slope is how fast a weight follows its score, on average within `blur` bands of it.
        """
        constraints, size = self.constraints, len(self.multipliers)
        slopes, bend = np.full(len(self.scores), 1 / self.regularisation), np.zeros((size, size))
        parts = list(blocks(len(slopes), size))
        for part in parts:
            if not self.linear:
                x = self._unclipped(self.scores[part], part)
                slopes[part] *= (x / (np.abs(x) + blur) - (x - 1) / (np.abs(x - 1) + blur)) / 2
            rows = constraints.columns(part)
            bend += (rows * slopes[part]) @ rows.T
        cross, row = np.empty((size, columns.rank)), np.empty(len(slopes))
        for number in range(size):
            for part in parts:
                row[part] = constraints.columns(part)[number] * slopes[part]
            cross[number] = columns.transposed_times(row)
        core = columns.information(slopes)
        return np.block([[self.team.sum(bend), cross], [cross.T, core + np.eye(len(core))]]), core

    def _newton(self, matrix: Floats, gradient: Floats) -> tuple[Floats, float]:
        """Return the step and the dual's slope along it. No multiplier at 0 goes negative."""
        size = len(self.multipliers)

        def solved() -> tuple[Floats, float]:
            # The ridge keeps a row with no fractional weights from stepping past them all.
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

        return self.team.on_root(solved)

    def _advance(
        self, step: Floats, shift: Floats | None, rise: float, offset: float, bend: float
    ) -> float:
        """Go along a step, which lowers the scores by `shift`, until the dual stops rising.

        This rank's term of the dual's slope is less by `offset`, and by `bend` for each unit gone.
        """
        falling = ~self.tight & (step < 0)
        length = float(np.min(self.multipliers[falling] / -step[falling], initial=1.0))
        offset += self.team.is_root * float(step @ self.constraints.slack)
        low, high = (0.0, rise), None
        for _ in range(0 if self.linear else STEPS):
            rate = self.team.sum(self._along(step, shift, length) - offset - length * bend)
            if rate >= -FLAT * rise and (high is None or rate <= FLAT * rise):
                break
            low, high = ((length, rate), high) if rate > 0 else (low, (length, rate))
            if high is not None:  # the secant, kept off the ends
                share = min(max(low[1] / (low[1] - high[1]), 0.2), 0.8)
                length = float(low[0] + share * (high[0] - low[0]))
        self.multipliers = self.multipliers + length * step
        self.multipliers[~self.tight & (self.multipliers < 1e-14 * np.abs(step))] = 0
        if shift is not None:
            for part in blocks(len(shift)):
                self.scores[part] -= length * shift[part]
        self._spend()
        return length

    def _along(self, step: Floats, shift: Floats | None, length: float) -> float:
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

    def _spend(self) -> None:
        """Set the weights, the band's `count`, how far each row is `over`, and its slope."""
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
        self.over, self.count = totals[0] - constraints.slack, totals[1, 0]
        self.bend = totals[2:] / self.regularisation
