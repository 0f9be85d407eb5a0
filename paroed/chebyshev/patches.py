"""Polynomials of high degree at very many scattered points, a small patch at a time.

On a patch, a polynomial equals one of far lower degree, to round-off. So a pass costs a point
only that lower degree, and the change of basis is paid once a patch.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from paroed.arrays import Bools, Floats, Ints, blocks
from paroed.chebyshev.polynomials import along_axes, analysis, axis_tables, nodes, table

POINTS, MAX_PATCHES = 400, 2500
"""A patch holds about that many points, so that its two calls cost little beside them."""

ROUND_OFF = 1e-16


def patches_an_axis(count: int, dimension: int) -> int:
    """Return into how many pieces each axis is cut, for `count` points."""
    return max(int(min(count / POINTS, MAX_PATCHES) ** (1 / dimension)), 1)


def local_sizes(sizes: Sequence[int], side: int) -> list[int]:
    """Return the sizes on a patch. T_k turns by kπ/side there, and Bessel's J bounds the rest."""

    def local(size: int) -> int:
        term, quarter = 1.0, size * math.pi / (4 * side)
        for degree in range(1, size):
            if (term := term * quarter / degree) < ROUND_OFF:
                return degree + 1
        return size

    return [local(size) for size in sizes]


class Patches:
    """`points` in [−1, 1], (count, dimension), sorted into patches between Chebyshev nodes."""

    def __init__(self, points: Floats) -> None:
        self.points, self.side = points, patches_an_axis(*points.shape)
        edges = nodes(self.side + 1)
        self.middles, self.halves = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / 2
        self.shape = (self.side,) * points.shape[1]
        patches = np.empty(len(points), np.uint16)
        for part in blocks(len(points)):
            cells = (np.arccos(-points[part].clip(-1, 1)) * (self.side / np.pi)).astype(int)
            patches[part] = np.ravel_multi_index(tuple(cells.T), self.shape, mode="clip")
        self.order = np.argsort(patches, kind="stable")
        self.patches = patches[self.order]

    def moments(self, weights: Floats | Bools, sizes: Sequence[int]) -> Floats:
        """See `Mesh.moments`."""
        local = local_sizes(sizes, self.side)
        sums = np.zeros((math.prod(self.shape), math.prod(local[:-1]), local[-1]))
        for span in blocks(len(self.order)):
            own = weights[self.order[span]]
            active = np.flatnonzero(own)
            for part, runs, head, last in self._tables(span.start + active, local):
                last *= own[active[part]]
                for patch, run in runs:
                    sums[patch] += head[:, run] @ last[:, run].T
        paired = np.arange(2 * len(sizes)).reshape(2, -1).T.ravel()
        flat = sums.reshape(*self.shape, *local).transpose(paired).ravel()
        return along_axes([change.T for change in self._changes(sizes, local)], flat).reshape(sizes)

    def values(self, coefficients: Floats) -> Floats:
        """See `Mesh.values`."""
        sizes, result = coefficients.shape, np.empty(len(self.order))
        local = local_sizes(sizes, self.side)
        flat = along_axes(self._changes(sizes, local), coefficients.ravel())
        apart = np.arange(2 * len(sizes)).reshape(-1, 2).T.ravel()
        own = flat.reshape([n for size in local for n in (self.side, size)]).transpose(apart)
        own = own.reshape(math.prod(self.shape), -1, local[-1])
        for span in blocks(len(result)):
            for part, runs, head, last in self._tables(np.arange(span.start, span.stop), local):
                summed = np.empty(last.shape[::-1])
                for patch, run in runs:
                    np.matmul(head[:, run].T, own[patch], out=summed[run])
                result[self.order[span][part]] = np.einsum("ji,ij->j", summed, last)
        return result

    def _changes(self, sizes: Sequence[int], local: Sequence[int]) -> list[Floats]:
        """Return, for each axis, the matrix from coefficients to all patches' own."""
        changes: list[Floats] = []
        for size, own in zip(sizes, local, strict=True):
            values = table(self.middles[:, None] + self.halves[:, None] * nodes(own), size)
            changes.append((values @ analysis(own).T).reshape(size, -1).T)
        return changes

    def _tables(
        self, places: Ints, local: Sequence[int]
    ) -> Iterator[tuple[slice, list[tuple[int, slice]], Floats, Floats]]:
        """Yield parts of `places` in the sorted order, their runs by patch, and their tables."""
        for part in blocks(len(places), math.prod(local[:-1]) + local[-1], least=2048):
            patches = self.patches[places[part]]
            cells = np.array(np.unravel_index(patches, self.shape))
            points = np.take(self.points, self.order[places[part]], axis=0).T
            cuts = [0, *(1 + np.flatnonzero(np.diff(patches))).tolist(), len(patches)]
            runs = [(int(patches[a]), slice(a, b)) for a, b in pairwise(cuts)]
            unit = (points - self.middles[cells]) / self.halves[cells]
            yield part, runs, *axis_tables(unit, local)
