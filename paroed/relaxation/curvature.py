"""The exact Hessian of a criterion with respect to some sites' weights, in factored form."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, singledispatch
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from paroed.arrays import Floats, Ints, blocks, image, site_products
from paroed.criteria import Derivatives
from paroed.parallel import Team


@dataclass(frozen=True)
class Curvature:
    """H(i, j) = Σ (left_i·left_jᵀ) ∘ (right_i·right_jᵀ) − tilt_i·tilt_j, over the sites' rows.

    `left` and `right` are (local sites, depth, any), and may be one array. With `coupling`,
    (local sites, any), H also has coupling·couplingᵀ.
    """

    team: Team
    left: Floats
    right: Floats
    tilt: Floats
    coupling: Floats | None = None

    @classmethod
    def of(
        cls, team: Team, rows: Floats, derivatives: Derivatives, right: Floats | None = None
    ) -> Curvature:
        """Return the Hessian for `rows`, (sites, depth, rank).

        `right` is rows·derivatives.root, if the caller has already computed it.
        """
        right = image(rows, derivatives.root) if right is None else right
        tilt = np.zeros(len(rows))
        if derivatives.tilt is not None:
            tilt = np.square(right).sum(axis=1) @ derivatives.tilt
        mixing = mixing_of(team, derivatives)
        coupling = None
        if derivatives.separable is not None:
            coupling = np.square(right).sum(axis=1) * np.sqrt(derivatives.separable)
        left = right if mixing is derivatives.root else image(rows, mixing)
        return cls(team, left, right, tilt, coupling)

    @property
    def costs(self) -> tuple[float, float]:
        """The floating-point operations for one site in `product`, and one entry in `block`."""
        (_, depth, wide), narrow = self.left.shape, self.right.shape[2]
        return 4 * depth * wide * narrow, 2 * depth * depth * (wide + narrow)

    def gathered(self, sites: Ints | slice) -> Curvature:
        """Gather each rank's local `sites`, and return their joint Hessian on every rank."""
        left = self.team.join(self.left[sites])
        right = left if self.left is self.right else self.team.join(self.right[sites])
        coupling = None if self.coupling is None else self.team.join(self.coupling[sites])
        return Curvature(Team(), left, right, self.team.join(self.tilt[sites]), coupling)

    @cached_property
    def diagonal(self) -> Floats:
        """H(i, i) for each local site."""
        plain: Floats
        if self.left.shape[1] == 1:
            plain = site_products(self.left, self.left) * site_products(self.right, self.right)
        elif self._has_small_features:
            plain = np.einsum("ij,ij->i", self._features, self._features)
        else:
            plain = site_products(self.left @ self.left.mT, self.right @ self.right.mT)
        if self.coupling is not None:
            plain = plain + np.square(self.coupling).sum(axis=1)
        return np.maximum(plain - self.tilt**2, 0)

    def block(self, other: Curvature) -> Floats:
        """Return H between the local sites and those of `other`, (sites, other sites)."""
        count, depth, _ = self.left.shape
        if depth > 1 and self._has_small_features:
            result: Floats = self._features @ other._features.T
        elif depth == 1:
            result = self._between(slice(None), other)
        else:
            result = np.empty((count, len(other.left)))
            for part in blocks(count, depth * depth * len(other.left), least=256 // depth):
                shape = (part.stop - part.start, depth, len(other.left), depth)
                result[part] = self._between(part, other).reshape(shape).sum(axis=(1, 3))
        if self.coupling is not None and other.coupling is not None:
            result += self.coupling @ other.coupling.T
        if self.tilt.any():
            result -= np.outer(self.tilt, other.tilt)
        return result

    def product(self, vector: Floats) -> Floats:
        """Return H·vector, (local sites,)."""
        left = self.left.reshape(-1, self.left.shape[2])
        weighted = (self.right * vector[:, None, None]).reshape(-1, self.right.shape[2])
        total = self.team.sum(np.append(left.T @ weighted, self.tilt @ vector))
        middle = total[:-1].reshape(left.shape[1], -1)
        result = site_products(image(self.left, middle), self.right) - self.tilt * total[-1]
        if self.coupling is not None:
            result += self.coupling @ self.team.sum(vector @ self.coupling)
        return np.asarray(result)

    @property
    def _has_small_features(self) -> bool:
        """Whether `_features` give H more cheaply than `_between` does, in little more memory."""
        (_, depth, wide), narrow = self.left.shape, self.right.shape[2]
        return wide * narrow < min(depth, 16) * depth * (wide + narrow)

    @cached_property
    def _features(self) -> Floats:
        """Each site's leftᵀ·right, flattened. Their inner products are the first term of H."""
        width = self.left.shape[2] * self.right.shape[2]
        return (self.left.mT @ self.right).reshape(len(self.left), width)

    def _between(self, part: slice, other: Curvature) -> Floats:
        """Return (left·leftᵀ) ∘ (right·rightᵀ) between the rows of `part` and those of `other`."""

        def kernel(mine: Floats, theirs: Floats) -> Floats:
            width = mine.shape[2]
            return mine[part].reshape(-1, width) @ theirs.reshape(-1, width).T

        first = kernel(self.left, other.left)
        first *= first if self.left is self.right else kernel(self.right, other.right)
        return first


def mixing_of(team: Team, derivatives: Derivatives) -> Floats:
    """Return the matrix that maps rows to `Curvature.left`.

    It is a square root of the kernel 2·K1 + square·K2, in the notation of `Derivatives`.
    """
    root, inverse_root = derivatives.root, derivatives.inverse_root
    if root is inverse_root and derivatives.square == -1:
        return root
    if not derivatives.square:
        return np.sqrt(2) * inverse_root
    turn = solve_triangular(inverse_root, root, check_finite=False)
    values, axes = team.on_root(lambda: np.linalg.eigh(turn @ turn.T))
    return inverse_root @ (axes * np.sqrt(2 + derivatives.square * values.clip(0)))


@singledispatch
def scores_and_curvature(derivatives: Any, subset: Any) -> tuple[Floats, Callable[[], Curvature]]:
    """Return the scores of a `subset` of a factor, and a function that builds its Hessian.

    A criterion whose derivatives have another type registers its own implementation.
    """
    rows = subset.values[:]
    right = image(rows, derivatives.root)
    return site_products(right, right), lambda: Curvature.of(subset.team, rows, derivatives, right)
