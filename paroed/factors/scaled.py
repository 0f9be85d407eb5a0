"""A factor that selects some sites of another and scales each site's rows."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from paroed.arrays import Bools, Floats, Ints
from paroed.factors.base import Factor
from paroed.factors.chebyshev import ChebyshevFactor
from paroed.factors.polynomials.lattice import rough_mesh
from paroed.factors.polynomials.mesh import Mesh


class ScaledFactor(Factor):
    """The local `sites` of `base` (default: all), each one's rows multiplied by its `scale`."""

    def __init__(self, base: Factor, scale: Floats, sites: Ints | None = None) -> None:
        self.base, self.scale, self.sites = base, scale, sites
        self.team, self.count, self.depth, self.rank = base.team, len(scale), base.depth, base.rank

    @property
    def cost(self) -> float:
        """See `Factor.cost`."""
        return self.base.cost

    @property
    def overhead(self) -> float:
        """See `Factor.overhead`."""
        return self.base.overhead

    @property
    def nodes(self) -> tuple[int, ...] | None:
        """See `Factor.nodes`."""
        return self.base.nodes

    def at_nodes(self, sizes: Sequence[int]) -> tuple[Floats, Callable[[Floats], Factor]]:
        """See `Factor.at_nodes`."""
        rows, interpolate = self.base.at_nodes(sizes)
        return rows, lambda columns: ScaledFactor(interpolate(columns), self.scale**2, self.sites)

    def snapped(self, sites: Ints, side: int) -> Factor:
        """See `Factor.snapped`."""
        base = self.base.snapped(sites if self.sites is None else self.sites[sites], side)
        return ScaledFactor(base, self.team.join(self.scale[sites]))

    def trimmed(self, roots: Sequence[Floats], error: float) -> Factor:
        """See `Factor.trimmed`."""
        return ScaledFactor(self.base.trimmed(roots, error), self.scale, self.sites)

    def rows(self, sites: Ints) -> Floats:
        """See `Factor.rows`."""
        rows = self.base.rows(sites if self.sites is None else self.sites[sites])
        return rows * self.scale[sites, None, None]

    def information(self, weights: Floats | Bools) -> Floats:
        """See `Factor.information`."""
        return self.base.information(self._scatter(weights * self.scale**2))

    def scores(self, root: Floats) -> Floats:
        """See `Factor.scores`."""
        return self._select(self.base.scores(root)) * self.scale**2

    def times(self, vector: Floats) -> Floats:
        """See `Factor.times`."""
        return self._select(self.base.times(vector)) * self.scale

    def transposed_times(self, values: Floats) -> Floats:
        """See `Factor.transposed_times`."""
        return self.base.transposed_times(self._scatter(values * self.scale))

    def transformed(self, matrix: Floats) -> ScaledFactor:
        """See `Factor.transformed`."""
        return ScaledFactor(self.base.transformed(matrix), self.scale, self.sites)

    def remade(self, change: Callable[[Floats], Floats]) -> ScaledFactor:
        """See `Factor.remade`."""
        return ScaledFactor(self.base.remade(change), self.scale, self.sites)

    def _select(self, values: Floats) -> Floats:
        return values if self.sites is None else values[self.sites]

    def _scatter(self, values: Floats) -> Floats:
        if self.sites is None:
            return values
        whole = np.zeros(self.base.count)
        whole[self.sites] = values
        return whole


def on_sites(factor: Factor, sites: Ints, rough: bool = False) -> Factor:
    """Return the factor of distinct, ascending local `sites`, without writing out their rows.

    If `rough`, its products may have only three correct digits.
    """
    if len(sites) == factor.count and not rough:
        return factor
    if isinstance(factor, ScaledFactor):
        inner = sites if factor.sites is None else factor.sites[sites]
        return ScaledFactor(on_sites(factor.base, inner, rough), factor.scale[sites])
    if isinstance(factor, ChebyshevFactor):
        mesh = (rough_mesh if rough else Mesh.on)(factor.mesh, sites, factor.sizes)
        if mesh is not None:
            return ChebyshevFactor(factor.team, mesh, factor.sizes, factor.core)
    return ScaledFactor(factor, np.broadcast_to(1.0, len(sites)), sites)
