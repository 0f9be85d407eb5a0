"""One side of a kernel, the sites or the field, as a rank sees it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy  # its subpackages load on first use

from paroed import checks
from paroed.arrays import Bools, Floats, Ints, blocks, numbers_of
from paroed.chebyshev import polynomials
from paroed.errors import InputError
from paroed.geometry import Geometry, Grid
from paroed.parallel import Team
from paroed.parallel.qr import tall_qr


class Domain:
    """A geometry split across ranks. Scattered points are read once and checked.

    Attributes:
        share: The numbers of this rank's points.
        box: The tightest box around all points, (dimension, 2).
    """

    def __init__(self, team: Team, geometry: Geometry, name: str) -> None:
        self.team, self.geometry = team, geometry
        self.count, self.dimension = geometry.count, geometry.dimension
        self.share = team.share(self.count)
        if isinstance(geometry, Grid):
            self.box = geometry.at(np.array([0, self.count - 1])).T
            return
        with team.together():
            own = geometry.coordinates[self.share.start : self.share.stop]
            self._own = checks.finite(f"the coordinates of the {name}", own, self.share.start)
        ends = [[-axis.min(initial=np.inf), axis.max(initial=-np.inf)] for axis in self._own.T]
        self.box = team.max(np.array(ends)) * [-1, 1]

    @property
    def cell_volume(self) -> float:
        """The volume of the box over the number of points. An axis of no width does not count."""
        box = self.geometry.box if isinstance(self.geometry, Grid) else self.box
        widths = np.diff(box).ravel()
        return float(np.prod(widths[widths > 0])) / self.count

    def local(self, positions: Ints) -> Floats:
        """Return the coordinates at local `positions`, (some, dimension)."""
        if isinstance(self.geometry, Grid):
            return self.geometry.at(positions + self.share.start)
        return self._own[positions]

    def anywhere(self, numbers: Ints) -> Floats:
        """Return to all ranks the coordinates of ascending `numbers`, whoever holds them."""
        if isinstance(self.geometry, Grid):
            return self.geometry.at(numbers)
        return self.team.join(self._own[self.team.own(numbers, self.count)])

    def within(self, box: Any, name: str) -> Bools:
        """Mark the local points in `box`, its faces included. Error messages call it `name`."""
        if len(box) != self.dimension:
            raise InputError(f"{name} has {len(box)} axes but the points have {self.dimension}")
        low, high = np.transpose(box)
        slack = 1e-12 * np.maximum(np.abs(low), np.abs(high))  # midpoints carry round-off
        marks = np.empty(len(self.share), bool)
        for part in blocks(len(marks)):
            points = self.local(numbers_of(part))
            marks[part] = ((points >= low - slack) & (points <= high + slack)).all(axis=1)
        return marks

    def spread_sample(self, count: int, seed: int) -> Ints:
        """Return the ascending numbers of at most `count` points, drawn at random."""
        if count >= self.count:
            return np.arange(self.count)
        return np.unique(np.random.default_rng(seed).integers(self.count, size=count))

    def nearest(self, points: Floats) -> Ints:
        """Return the number of the point nearest to each of `points`."""
        if isinstance(grid := self.geometry, Grid):
            steps = np.where(grid.steps > 0, grid.steps, 1.0)
            cells = np.clip(np.rint((points - self.box[:, 0]) / steps), 0, np.add(grid.shape, -1))
            return np.ravel_multi_index(tuple(cells.astype(int).T), tuple(grid.shape))
        distances, positions = scipy.spatial.KDTree(self._own).query(points)
        mine = distances == self.team.min(distances)
        return np.asarray(self.team.min(np.where(mine, positions + self.share.start, self.count)))


@dataclass(frozen=True)
class Span:
    """An orthonormal basis for functions on a set of points, known by their values at nodes.

    Attributes:
        nodes: (nodes, dimension).
        project: From values at the nodes to coordinates in the basis, (width, nodes).
        rows: From numbers of points to their rows of the basis, (some, width).
    """

    nodes: Floats
    project: Floats
    rows: Callable[[Ints], Floats]


def polynomial_span(
    team: Team, points: Callable[[Ints], Floats], count: int, box: Floats, sizes: Sequence[int]
) -> Span:
    """Orthonormalise the Chebyshev polynomials on `count` points, by a QR across ranks.

    `points` maps this rank's numbers to coordinates, (some, dimension), inside `box`.
    """

    def table(numbers: Ints) -> Floats:
        return polynomials.product_table(polynomials.to_unit(points(numbers), box), sizes).T

    share, width = team.share(count), int(np.prod(sizes))
    parts = blocks(len(share), width, least=4 * width)
    tables = (table(share.start + numbers_of(part)) for part in parts)
    triangle = tall_qr(team, tables, width)
    _, norms, axes = team.on_root(lambda: np.linalg.svd(triangle, full_matrices=False))
    kept = norms > 1e-12 * norms[0]
    norms, axes = norms[kept], axes[kept]
    transposed = [polynomials.analysis(size).T for size in sizes]
    return Span(
        chebyshev_points(box, sizes),
        polynomials.along_axes(transposed, axes.T * norms).T,
        lambda numbers: table(numbers) @ (axes.T / norms),
    )


def chebyshev_points(box: Floats, sizes: Sequence[int]) -> Floats:
    """Return the tensor-product nodes in `box`, (∏ sizes, dimension)."""
    unit = polynomials.product_points([polynomials.nodes(size) for size in sizes])
    return polynomials.from_unit(unit, box)
