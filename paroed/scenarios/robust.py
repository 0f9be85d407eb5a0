"""The criterion over several scenarios: the weighted mean or the largest of their criteria."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from paroed.arrays import Floats
from paroed.criteria.aggregate import Aggregate
from paroed.criteria.base import Criterion, Derivatives
from paroed.scenarios.factor import padded

POWER = 3
"""The exponent with which a scenario's multiplier falls with its distance from the largest term.

At 1, which is a logarithmic barrier, many scenarios that nearly tie make the problem too stiff for
Newton's method. A softmax falls too fast, and hides the scenarios that are about to bind.
"""


@dataclass(frozen=True)
class RobustDerivatives:
    """The derivatives of the robust criterion at one design.

    Attributes:
        parts: The derivatives of each scenario's criterion.
        multipliers: The weight of each term in the tangent, (scenarios,). For a sum, all are 1. For
            a maximum they sum to 1, so that the weighted mean of the terms is a lower bound on it.
        coefficients: The multipliers times the aggregate's weights.
        root: The parts' roots times √`coefficients`, (scenarios, rank, columns).
        bends: The derivative of each multiplier in its own term; None for a sum.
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

    It has the methods of a `Criterion` that the relaxation needs, on stacked information matrices,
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
        """Return the loss at `information`, reusing the factorisations in its `derivatives`."""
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
            # `smoothing` is scaled for a maximum over a root's columns, so rescale it to scenarios.
            width = smoothing * root.shape[-1] / len(parts) ** (1 / POWER)
            width = max(width, 1e-30 * float(np.abs(terms).max()), 1e-300)
            pairs = zip(self.parts, parts, strict=True)
            excesses = [0.0 if part.smooth else _barrier_excess(found) for part, found in pairs]
            smoothed = aggregate.weights * excesses - below
            multipliers = _barrier_multipliers((smoothed.max() - smoothed) / (POWER * width))
            bends = multipliers ** (1 + 1 / POWER) / width
        coefficients = multipliers * aggregate.weights
        slack = multipliers @ below + coefficients @ [part.slack for part in parts]
        root *= np.sqrt(coefficients)[:, None, None]
        return RobustDerivatives(parts, multipliers, coefficients, root, bends, float(slack))

    def _blocks(self, information: Floats) -> Iterable[tuple[Criterion, Floats]]:
        blocks = (own[:rank, :rank] for own, rank in zip(information, self.ranks, strict=True))
        return zip(self.parts, blocks, strict=True)


def _barrier_multipliers(below: Floats) -> Floats:
    """Return the multipliers (h + `below`)^−POWER, for the h at which they sum to 1."""
    height = 1.0
    # total^(−1/POWER) is concave in h, so Newton's method converges to h from below.
    for _ in range(100):
        inverse = 1 / (height + below)
        dual = inverse**POWER
        if (total := dual.sum()) < 1 + 1e-14:
            break
        height += total * (total ** (1 / POWER) - 1) / (dual @ inverse)
    return np.asarray(np.maximum(dual / total, 1e-100))


def _barrier_excess(derivatives: Derivatives) -> float:
    """Return how far a nonsmooth criterion's barrier function lies above its loss.

    `derivatives` are those of the barrier function.
    """
    if derivatives.tilt is None:
        return 0.0
    # The curvature is 1 / smoothing, in the eigenvalues or in the single variances.
    separable = derivatives.separable
    curvature = derivatives.square if separable is None else float(separable.max())
    if curvature <= 0:
        return 0.0
    dual = np.maximum(derivatives.tilt / derivatives.tilt.sum(), 1e-300)
    return float(1 / dual.max() + np.log(dual).sum()) / curvature
