"""One criterion over several scenarios: the mean, or the largest, of their own criteria."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from paroed.arrays import Floats
from paroed.criteria.aggregate import Aggregate
from paroed.criteria.base import Criterion, Derivatives
from paroed.scenarios.factor import padded

POWER = 3
"""A scenario's multiplier falls as this power of its distance below the largest term.

At 1, a logarithmic barrier, many scenarios that nearly tie make the kink too stiff for Newton's
method. A softmax hides the scenarios that are about to bind.
"""


@dataclass(frozen=True)
class RobustDerivatives:
    """The derivatives of an aggregate at one design.

    Attributes:
        parts: Each scenario's own.
        multipliers: The share of each term in the tangent: all 1 for a sum; for the largest
            term, on the simplex, so that the mean which they weigh lies below it.
        coefficients: The multipliers times the aggregate's weights.
        root: The parts' roots times √`coefficients`, (scenarios, rank, any).
        bends: How fast each multiplier grows with its own term; None for a sum.
        slack: How far the tangent lies below the aggregate.
    """

    parts: Sequence[Derivatives]
    multipliers: Floats
    coefficients: Floats
    root: Floats
    bends: Floats | None
    slack: float

    def along(self, information: Floats) -> float:
        """Return Σ w_k·score_k for the weights that give the stack `information`."""
        return float(np.vdot(self.root, information @ self.root))


class Robust:
    """φ = `offset` + the `aggregate` of the losses of `parts`, whose factors have `ranks`.

    It offers what the relaxation asks of a `Criterion`, on a stack of information matrices,
    (scenarios, rank, rank). The largest term has a kink wherever two scenarios tie, so it is
    smoothed by a barrier, as E's largest eigenvalue is: min_t t + c·Σ (t − term)^(1 − POWER).
    """

    reducible = False

    def __init__(
        self, parts: Sequence[Criterion], ranks: Sequence[int], aggregate: Aggregate, offset: float
    ) -> None:
        self.parts, self.ranks, self.aggregate, self.offset = parts, ranks, aggregate, offset
        self.prior = all(part.prior for part in parts)
        self.kinked = aggregate.worst and len(parts) > 1
        self.smooth = not self.kinked and all(part.smooth for part in parts)

    def losses(self, information: Floats) -> Floats:
        """Return each scenario's loss, (scenarios,)."""
        return np.array([part.loss(own) for part, own in self._blocks(information)])

    def loss(self, information: Floats) -> float:
        """Return the aggregate; infinite if any scenario's loss is."""
        return float(self.aggregate(self.losses(information)))

    def loss_with(self, derivatives: RobustDerivatives, information: Floats) -> float:
        """Return the same from the `derivatives` there, without factoring again."""
        blocks = zip(self._blocks(information), derivatives.parts, strict=True)
        return float(self.aggregate([part.loss_with(found, own) for (part, own), found in blocks]))

    def derivatives(self, information: Floats, smoothing: float = 0.0) -> RobustDerivatives | None:
        """Return the derivatives; None if any scenario has none."""
        aggregate, parts = self.aggregate, []
        smoothings = aggregate.smoothings(smoothing)
        for (part, own), mu in zip(self._blocks(information), smoothings, strict=True):
            if (found := part.derivatives(own, mu)) is None:
                return None
            parts.append(found)
        root = padded([part.root for part in parts])
        multipliers: Floats = np.ones(len(parts))
        bends, below = None, np.zeros(len(parts))
        if self.kinked:
            terms = aggregate.terms(self.losses(information))
            below = terms.max() - terms
            # A smoothing is meant for as many pieces as a root has columns.
            width = smoothing * root.shape[-1] / len(parts) ** (1 / POWER)
            width = max(width, 1e-30 * float(np.abs(terms).max()), 1e-300)
            pairs = zip(self.parts, parts, strict=True)
            excesses = [0.0 if part.smooth else _barrier_excess(found) for part, found in pairs]
            smoothed = aggregate.weights * excesses - below
            multipliers = _dual((smoothed.max() - smoothed) / (POWER * width))
            bends = multipliers ** (1 + 1 / POWER) / width
        coefficients = multipliers * aggregate.weights
        slack = multipliers @ below + coefficients @ [part.slack for part in parts]
        root *= np.sqrt(coefficients)[:, None, None]
        return RobustDerivatives(parts, multipliers, coefficients, root, bends, float(slack))

    def _blocks(self, information: Floats) -> Iterable[tuple[Criterion, Floats]]:
        blocks = (own[:rank, :rank] for own, rank in zip(information, self.ranks, strict=True))
        return zip(self.parts, blocks, strict=True)


def _dual(below: Floats) -> Floats:
    """Return (height + `below`)^−POWER, at the height where that sums to 1."""
    height = 1.0
    # Newton's method on the concave total^(−1/POWER) rises to it from below.
    for _ in range(100):
        inverse = 1 / (height + below)
        dual = inverse**POWER
        if (total := dual.sum()) < 1 + 1e-14:
            break
        height += total * (total ** (1 / POWER) - 1) / (dual @ inverse)
    return np.asarray(np.maximum(dual / total, 1e-100))


def _barrier_excess(derivatives: Derivatives) -> float:
    """Return a kinked criterion's barrier less its loss. The derivatives are the barrier's."""
    if derivatives.tilt is None:
        return 0.0
    # The curvature is 1 / smoothing, in the eigenvalues or in the single variances.
    separable = derivatives.separable
    curvature = derivatives.square if separable is None else float(separable.max())
    if curvature <= 0:
        return 0.0
    dual = np.maximum(derivatives.tilt / derivatives.tilt.sum(), 1e-300)
    return float(1 / dual.max() + np.log(dual).sum()) / curvature
