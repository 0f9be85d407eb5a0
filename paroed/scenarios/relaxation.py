"""The exact Hessian of a robust criterion, for all scenarios at once."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from paroed.arrays import Floats, Ints, blocks
from paroed.parallel import Team
from paroed.relaxation.curvature import mixing_of, scores_and_curvature
from paroed.scenarios.factor import StackedRows, flat_rows, padded
from paroed.scenarios.robust import RobustDerivatives


@dataclass(frozen=True)
class StackedCurvature:
    """The Hessian in the weights: the sum of the scenarios' `Curvature`s + couplingᵀ·coupling.

    The first rows of `coupling` hold the curvature of the smoothed maximum over the scenarios. The
    others hold the `separable` terms of the scenarios' derivatives, if there are any.

    Attributes:
        left: Each scenario's `Curvature.left`, (scenarios, local sites, depth, columns).
        right: Each scenario's `Curvature.right`, (scenarios, local sites, depth, columns).
        tilt: Each scenario's `Curvature.tilt`, (scenarios, local sites). It has no rows if the
            criterion has no such term.
        coupling: (terms, local sites).
    """

    team: Team
    left: Floats
    right: Floats
    tilt: Floats
    coupling: Floats

    @property
    def costs(self) -> tuple[float, float]:
        """See `Curvature.costs`."""
        (scenarios, _, depth, wide), narrow = self.left.shape, self.right.shape[3]
        entry = 2 * min(depth * depth * (wide + narrow), wide * narrow)
        return 4 * scenarios * depth * wide * narrow, scenarios * entry

    def gathered(self, sites: Ints | slice) -> StackedCurvature:
        """See `Curvature.gathered`."""
        parts = (self.left, self.right, self.tilt, self.coupling)
        joined = (self.team.join(part[:, sites].swapaxes(0, 1)).swapaxes(0, 1) for part in parts)
        return StackedCurvature(Team(), *map(np.ascontiguousarray, joined))

    @cached_property
    def diagonal(self) -> Floats:
        """See `Curvature.diagonal`."""
        plain = np.einsum("sijk,sijk->i", self.left @ self.left.mT, self.right @ self.right.mT)
        plain += np.square(self.coupling).sum(axis=0)
        return np.asarray(np.maximum(plain - np.square(self.tilt).sum(axis=0), 0))

    def block(self, other: StackedCurvature) -> Floats:
        """See `Curvature.block`."""
        (scenarios, count, depth, wide), narrow = self.left.shape, self.right.shape[3]
        others = other.left.shape[1]
        result = self.coupling.T @ other.coupling - self.tilt.T @ other.tilt
        if depth * depth * (wide + narrow) > wide * narrow:
            for part in blocks(scenarios, (count + others) * wide * narrow):
                mine = self._features(part)
                result += (mine @ (mine if other is self else other._features(part)).mT).sum(axis=0)
            return result
        for part in blocks(scenarios, count * others * depth * depth):
            entries = flat_rows(self.left[part]) @ flat_rows(other.left[part]).mT
            entries *= flat_rows(self.right[part]) @ flat_rows(other.right[part]).mT
            result += entries.reshape(len(entries), count, depth, others, depth).sum(axis=(0, 2, 4))
        return result

    def product(self, vector: Floats) -> Floats:
        """See `Curvature.product`."""
        team, left = self.team, flat_rows(self.left)
        middle = team.sum(left.mT @ flat_rows(self.right * vector[:, None, None]))
        plain = np.einsum("sijk,sijk->i", (left @ middle).reshape(self.right.shape), self.right)
        coupled, tilted = team.sum(self.coupling @ vector), team.sum(self.tilt @ vector)
        return np.asarray(plain + coupled @ self.coupling - tilted @ self.tilt)

    def _features(self, scenarios: slice) -> Floats:
        products = self.left[scenarios].mT @ self.right[scenarios]
        return products.reshape(*products.shape[:2], products.shape[2] * products.shape[3])


def stacked_expansion(
    derivatives: RobustDerivatives, subset: StackedRows
) -> tuple[Floats, Callable[[], StackedCurvature]]:
    """Return the sites' scores, and a function that builds the Hessian.

    This is `scores_and_curvature` for a problem with scenarios.
    """
    team, parts, shares = subset.team, derivatives.parts, derivatives.multipliers
    right = subset.image(derivatives.root)
    scores = np.einsum("sijk,sijk->si", right, right)

    def curvature() -> StackedCurvature:
        mixing = team.on_root(lambda: padded([mixing_of(Team(), part) for part in parts]))
        tilt = coupling = scores[:0]
        if tilts := [part.tilt for part in parts if part.tilt is not None]:
            scales = np.sqrt(derivatives.coefficients)[:, None]
            tilt = np.einsum("sijk,sijk,sk->si", right, right, padded(tilts)) / scales
        if (bends := derivatives.bends) is not None:
            own = scores / shares[:, None]
            coupling = (own - bends @ own / bends.sum()) * np.sqrt(bends)[:, None]
        for number, part in enumerate(parts):
            if part.separable is not None:
                squares = np.square(right[number, :, :, : len(part.separable)]).sum(axis=1)
                roots = np.sqrt(part.separable / derivatives.coefficients[number])
                coupling = np.vstack([coupling, (squares * roots).T])
        return StackedCurvature(team, subset.image(mixing), right, tilt, coupling)

    return scores.sum(axis=0), curvature


scores_and_curvature.register(RobustDerivatives, stacked_expansion)  # type: ignore[arg-type]
