"""Weights for very many sites at once, as a function of a few dual variables.

Adding ρ·(w − ½)²/2 to the objective makes each weight ½ + (score − charges)/ρ, clipped to [0, 1].
Only a band of sites near the cut stays fractional, and it narrows with the regularisation ρ. The
multipliers, and for a quadratic model with Hessian V·Vᵀ also y = Vᵀ(w − centre), maximise a concave
piecewise quadratic. A Newton step on it costs a few passes and no long vectors of multipliers.
"""

from copy import copy

import numpy as np

from paroed.arrays import Floats, Ints, blocks
from paroed.constraints import Constraints
from paroed.factors import Factor
from paroed.factors.scaled import on_sites
from paroed.relaxation.certificate import Certificate
from paroed.relaxation.woodbury import factored

STEPS = 30
"""The most Newton steps at one regularisation."""

DRIFT = 0.2
"""The scores in the band may miss the model's by this share of the regularisation."""

FLAT = 0.1
"""A line search ends once the slope has fallen to this share."""

MARGIN = 5.0
"""Sites whose predicted score is this many bands from the cut stay out of a model's steps."""


def model_step(
    constraints: Constraints,
    state: Certificate,
    columns: Factor,
    multipliers: Floats,
    regularisation: float,
) -> tuple[Floats, Floats, bool]:
    """Minimise the regularised quadratic model about `state`, with Hessian V·Vᵀ for `columns` V.

    Returns the weights, their multipliers, and whether Newton's method converged.
    """

    def band(sites: Ints, scores: Floats, linear: bool) -> Band:
        some = _on_sites(constraints, sites, state.weights)
        return Band(some, scores[sites], multipliers, regularisation, linear)

    # Predict the scores, as if the same weights stayed fractional.
    sites = np.flatnonzero((state.weights > 0) & (state.weights < 1))
    first, y = band(sites, state.scores, True), np.zeros(columns.rank)
    first.follow(on_sites(columns, sites), state.weights[sites], y, 1)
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
    converged = second.follow(on_sites(columns, sites), state.weights[sites], y, STEPS)
    weights = state.weights.copy()
    weights[sites], multipliers = second.balanced()
    return weights, multipliers, converged


def _on_sites(constraints: Constraints, sites: Ints, weights: Floats) -> Constraints:
    """Return the constraints on some free local `sites`, when all others keep their `weights`."""
    some = copy(constraints)
    some.count, some.costs = len(sites), constraints.costs[sites]
    some.kinds = constraints.kinds[sites] if len(some.table) > 1 else some.kinds
    some.reachable, some.required = np.ones(len(sites), bool), np.zeros(len(sites), bool)
    some.slack = constraints.bounds - constraints.usage(weights) + some.usage(weights[sites])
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
        self.weights, self.moving = np.empty(len(scores)), np.empty(len(scores), bool)
        self._spend()

    def balanced(self) -> tuple[Floats, Floats]:
        """Move the multipliers until the weights meet the constraints, and return both."""
        exact = 1e-11 * np.abs(self.constraints.bounds)
        for _ in range(STEPS):
            if self.team.broadcast((np.abs(self.over) <= exact)[self._active].all()):
                break
            step = self._newton(self.bend, self.over)
            self._advance(step, None, float(step @ self.over), 0.0, 0.0)
        return self.weights, self.multipliers

    def follow(self, columns: Factor, centre: Floats, y: Floats, steps: int) -> bool:
        """Minimise the model about the weights `centre`, moving `y`; tell if `steps` sufficed."""
        size, regularisation, core = len(self.multipliers), self.regularisation, None
        for _ in range(steps):
            self.weights -= centre
            pull = columns.transposed_times(self.weights) - y
            # The last step's matrix measures well enough how far the scores are from the model's.
            drift = np.inf if core is None else self.team.broadcast(float(pull @ core @ pull))
            if drift <= DRIFT**2 * regularisation * self.count:
                self._spend()
                return True
            core = columns.information(self.moving) / regularisation
            cross = np.array([columns.transposed_times(self._row(k)) for k in range(size)])
            cross /= regularisation
            matrix = np.block([[self.bend, cross], [cross.T, core + np.eye(len(core))]])
            gradient = np.append(self.over, pull)
            step = self._newton(matrix, gradient)
            change, rise = step[size:], float(step @ gradient)
            offset = self.team.sum((shift := columns.times(change)) @ centre) + change @ y
            y += change * self._advance(step[:size], shift, rise, offset, float(change @ change))
        return False

    @property
    def _active(self) -> np.ndarray:
        return np.asarray(self.tight | (self.multipliers > 0) | (self.over > 0))

    def _row(self, row: int) -> Floats:
        """Return a row of the constraints on the band alone, in the memory of the weights."""
        for part in blocks(len(self.weights), len(self.multipliers)):
            self.weights[part] = self.constraints.columns(part)[row] * self.moving[part]
        return self.weights

    def _newton(self, matrix: Floats, gradient: Floats) -> Floats:
        """Solve for the step, holding at 0 the multipliers that it would make negative."""
        size = len(self.multipliers)
        # The ridge keeps a row with no fractional weights from stepping past them all.
        own = np.diag(matrix)
        matrix = matrix + np.diag(np.where(own > 0, 1e-10 * own, 1 / self.regularisation))
        active = np.append(self._active, np.ones(len(gradient) - size, bool))

        def solved() -> Floats:
            while True:
                step = np.zeros(len(gradient))
                step[active] = factored(matrix[np.ix_(active, active)])(gradient[active])
                blocked = ~self.tight & (self.multipliers <= 0) & (step[:size] < 0)
                if not blocked.any():
                    return step
                active[:size] &= ~blocked

        return self.team.broadcast(solved() if self.team.is_root else gradient)

    def _advance(
        self, step: Floats, shift: Floats | None, rise: float, offset: float, bend: float
    ) -> float:
        """Go along a step, which lowers the scores by `shift`, until the dual stops rising."""
        falling = ~self.tight & (step < 0)
        length = float(np.min(self.multipliers[falling] / -step[falling], initial=1.0))
        offset += float(step @ self.constraints.slack)
        low, high = (0.0, rise), None
        for _ in range(0 if self.linear else STEPS):
            rate = self.team.broadcast(self._along(step, shift, length) - offset - length * bend)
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
        return float(self.team.sum(total))

    def _weights_at(self, scores: Floats, part: slice) -> Floats:
        x = scores - (self.constraints.charges(self.multipliers, part) - self.regularisation / 2)
        x *= 1 / self.regularisation
        if not self.linear:
            np.clip(x, 0, 1, out=x)
        if not self.all_free:
            x *= self.constraints.reachable[part]
        return x

    def _spend(self) -> None:
        """Set the weights, the band and its `count`, how far each row is `over`, and its slope."""
        constraints, size = self.constraints, len(self.multipliers)
        totals = np.zeros((size + 2, size))
        for part in blocks(len(self.scores), size):
            x, columns = self._weights_at(self.scores[part], part), constraints.columns(part)
            self.moving[part] = moving = self.linear or (x > 0) & (x < 1)
            inside = columns if self.linear else columns[:, np.flatnonzero(moving)]
            totals[0] += columns @ x
            totals[1] += inside.shape[1]
            totals[2:] += inside @ inside.T
            np.add(x, constraints.required[part], out=self.weights[part])
        totals = self.team.sum(totals)
        self.over, self.count = totals[0] - constraints.slack, totals[1, 0]
        self.bend = totals[2:] / self.regularisation
