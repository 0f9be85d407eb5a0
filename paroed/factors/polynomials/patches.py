"""Polynomials of high degree at very many scattered points, a small patch at a time.

On a patch, a polynomial equals one of far lower degree, to round-off. So a pass costs a point
only that lower degree, and the change of basis is paid once a patch.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise

import numpy as np

from paroed.arrays import Bools, Floats, Ints, blocks
from paroed.factors.polynomials.basis import along_axes, analysis, axis_tables, nodes, table

POINTS, MAX_PATCHES = 400, 2500
"""A patch holds about that many points, so that its two calls cost little beside them."""

ROUND_OFF = 1e-16


def patches_an_axis(count: int, dimension: int) -> int:
    """Return into how many pieces each axis is cut, for `count` points."""
    return max(int(min(count / POINTS, MAX_PATCHES) ** (1 / dimension)), 1)


def local_sizes(sizes: Sequence[int], side: int, coefficients: Floats | None = None) -> list[int]:
    """Return the sizes on a patch. T_k turns by kπ/side there, and Bessel's J bounds the rest.

    A polynomial whose `coefficients` fall with the degree needs less than its last term alone.
    """

    def local(axis: int, size: int) -> int:
        terms = (np.arange(size) == size - 1) * 1.0
        if coefficients is not None:
            terms = np.abs(np.moveaxis(coefficients, axis, 0)).reshape(size, -1).sum(axis=1)
        enough, quarters = ROUND_OFF * terms.sum(), np.arange(size) * math.pi / (4 * side)
        for degree in range(1, size):
            if (terms := terms * quarters / degree).sum() <= enough:
                return degree + 1
        return size

    return [local(axis, size) for axis, size in enumerate(sizes)]


class Patches:
    """`count` points, sorted into patches between Chebyshev nodes.

    `points` gives those at some positions, in [−1, 1], (some, axes).

    Attributes:
        order: The position of each point of the sorted order.
        patches: Its patch.
        unit: Its coordinates within that, in [−1, 1], (axes, count).
    """

    def __init__(self, points: Callable[[Ints | slice], Floats], count: int, axes: int) -> None:
        self.side = patches_an_axis(count, axes)
        edges = nodes(self.side + 1)
        self.middles, self.halves = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / 2
        self.shape = (self.side,) * axes
        patches = np.empty(count, np.uint16)
        for part in blocks(count):
            cells = (np.arccos(-points(part).T.clip(-1, 1)) * (self.side / np.pi)).astype(int)
            patches[part] = np.ravel_multi_index(tuple(cells), self.shape, mode="clip")
        self.order = np.argsort(patches, kind="stable").astype(np.min_scalar_type(count))
        self.patches, self.unit = patches[self.order], np.empty((axes, count))
        for part in blocks(count):
            cells = np.array(np.unravel_index(self.patches[part], self.shape))
            unit = points(self.order[part]).T - self.middles[cells]
            np.divide(unit, self.halves[cells], out=self.unit[:, part])

    def moments(self, weights: Floats | Bools, sizes: Sequence[int]) -> Floats:
        """See `Mesh.moments`."""
        local = local_sizes(sizes, self.side)
        sums = np.zeros((math.prod(self.shape), math.prod(local[:-1]), local[-1]))
        for span in blocks(len(self.order)):
            own = weights[self.order[span]]
            active = np.flatnonzero(own != 0)
            patches, unit = self.patches[span][active], self.unit[:, span].take(active, axis=1)
            for part, runs, head, last in _tables(patches, unit, local):
                last *= own[active[part]]
                for patch, run in runs:
                    sums[patch] += head[:, run] @ last[:, run].T
        paired = np.arange(2 * len(sizes)).reshape(2, -1).T.ravel()
        flat = sums.reshape(*self.shape, *local).transpose(paired).ravel()
        return along_axes([change.T for change in self._changes(sizes, local)], flat).reshape(sizes)

    def values(self, coefficients: Floats) -> Floats:
        """See `Mesh.values`."""
        sizes, result = coefficients.shape, np.empty(len(self.order))
        local = local_sizes(sizes, self.side, coefficients)
        flat = along_axes(self._changes(sizes, local), coefficients.ravel())
        apart = np.arange(2 * len(sizes)).reshape(-1, 2).T.ravel()
        own = flat.reshape([n for size in local for n in (self.side, size)]).transpose(apart)
        own = own.reshape(math.prod(self.shape), -1, local[-1]).mT
        for part, runs, head, last in _tables(self.patches, self.unit, local):
            summed = np.empty(last.shape)
            for patch, run in runs:
                np.matmul(own[patch], head[:, run], out=summed[:, run])
            result[self.order[part]] = np.einsum("ij,ij->j", summed, last)
        return result

    def _changes(self, sizes: Sequence[int], local: Sequence[int]) -> list[Floats]:
        """Return, for each axis, the matrix from coefficients to all patches' own."""
        changes: list[Floats] = []
        for size, own in zip(sizes, local, strict=True):
            values = table(self.middles[:, None] + self.halves[:, None] * nodes(own), size)
            changes.append((values @ analysis(own).T).reshape(size, -1).T)
        return changes


def _tables(
    patches: Ints, unit: Floats, local: Sequence[int]
) -> Iterator[tuple[slice, list[tuple[int, slice]], Floats, Floats]]:
    """Yield parts of some sorted points, with their runs by patch and their tables."""
    for part in blocks(len(patches), math.prod(local[:-1]) + local[-1], least=2048):
        own = patches[part]
        cuts = [0, *(1 + np.flatnonzero(own[1:] != own[:-1])).tolist(), len(own)]
        runs = [(int(own[a]), slice(a, b)) for a, b in pairwise(cuts)]
        yield part, runs, *axis_tables(unit[:, part], local)
