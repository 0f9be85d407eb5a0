"""Weights for very many sites at once, as a function of a few dual variables.

Adding ρ·(w − ½)²/2 to the objective makes each weight ½ + (score − charges)/ρ, clipped to [0, 1].
Only a band of sites near the cut stays fractional, and it narrows with the regularisation ρ. The
multipliers, and for a quadratic model with Hessian V·Vᵀ also y = Vᵀ(w − centre), maximise a concave
piecewise quadratic. A Newton step on it costs a few passes and no long vectors of multipliers.
"""

import numpy as np

from paroed.arrays import Floats, blocks
from paroed.factors import Factor
from paroed.prepare.whitened import WhitenedProblem

STEPS = 30
"""The most Newton steps at one regularisation."""

DRIFT = 0.2
"""The scores in the band may miss the model's by this share of the regularisation."""


class Band:
    """Regularised weights from `scores`, which are overwritten as the model moves them."""

    def __init__(
        self, whitened: WhitenedProblem, scores: Floats, multipliers: Floats, regularisation: float
    ) -> None:
        self.whitened, self.constraints, self.team = whitened, whitened.constraints, whitened.team
        self.scores, self.multipliers, self.regularisation = scores, multipliers, regularisation
        self.tight = (np.arange(len(multipliers)) == 0) & (not self.constraints.capped)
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

    def follow(self, columns: Factor, centre: Floats) -> bool:
        """Minimise the model about the weights `centre` with Hessian V·Vᵀ; tell if that ended."""
        y, size, regularisation = np.zeros(columns.rank), len(self.multipliers), self.regularisation
        for _ in range(STEPS):
            self.weights -= centre
            pull = columns.transposed_times(self.weights) - y
            core = columns.information(self.moving) / regularisation
            drift = self.team.broadcast(float(pull @ core @ pull))
            band = self.team.sum(np.count_nonzero(self.moving))
            if drift <= DRIFT**2 * regularisation * band and y.any():
                self._spend()
                return True
            cross = np.array([columns.transposed_times(self._row(k)) for k in range(size)])
            cross /= regularisation
            core[np.diag_indices_from(core)] += 1
            gradient = np.append(self.over, pull)
            step = self._newton(np.block([[self.bend, cross], [cross.T, core]]), gradient)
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
                step[active] = np.linalg.solve(matrix[np.ix_(active, active)], gradient[active])
                blocked = ~self.tight & (self.multipliers <= 0) & (step[:size] < 0)
                if not blocked.any():
                    return step
                active[:size] &= ~blocked

        return self.team.on_root(solved)

    def _advance(
        self, step: Floats, shift: Floats | None, rise: float, offset: float, bend: float
    ) -> float:
        """Go along a step, which lowers the scores by `shift`, until the dual stops rising."""
        falling = ~self.tight & (step < 0)
        length = float(np.min(self.multipliers[falling] / -step[falling], initial=1.0))
        offset += float(step @ self.constraints.slack)
        low, high = (0.0, rise), None
        for _ in range(STEPS):
            rate = self.team.broadcast(self._along(step, shift, length) - offset - length * bend)
            if rate >= -0.4 * rise and (high is None or rate <= 0.4 * rise):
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
        np.clip(x, 0, 1, out=x)
        if self.whitened.free_count < self.constraints.total:
            x *= self.whitened.free[part]
        return x

    def _spend(self) -> None:
        """Set the weights and the band, by how much each row is `over`, and its derivative."""
        constraints, size = self.constraints, len(self.multipliers)
        totals = np.zeros((size + 1, size))
        for part in blocks(len(self.scores), size):
            x, columns = self._weights_at(self.scores[part], part), constraints.columns(part)
            np.logical_and(x > 0, x < 1, out=self.moving[part])
            totals[0] += columns @ x
            totals[1:] += (columns * self.moving[part]) @ columns.T
            np.add(x, constraints.required[part], out=self.weights[part])
        totals = self.team.sum(totals)
        self.over, self.bend = totals[0] - constraints.slack, totals[1:] / self.regularisation
