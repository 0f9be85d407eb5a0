"""The sites or the field's points, distributed over the ranks, and polynomial bases on them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy  # its subpackages load on first use

from paroed import checks
from paroed.arrays import Bools, Floats, Ints, blocks, numbers_of
from paroed.errors import InputError
from paroed.factors.polynomials import basis as polynomials
from paroed.geometry import Geometry, Grid, Points, Polygons, map_order, sphere
from paroed.geometry.points import Mapped
from paroed.parallel import Team
from paroed.parallel.qr import tall_qr


class Domain:
    """A geometry split across ranks. Scattered points are read once and checked.

    Attributes:
        share: The numbers of this rank's points.
        box: The tightest box around all points, (dimension, 2).
        widths: The side lengths of a grid's own box, or else of `box`, (dimension,). A range of
            longitudes is measured across the date line if that is shorter.
        geographic: Whether the coordinates are longitude and latitude.
    """

    def __init__(self, team: Team, geometry: Geometry, name: str) -> None:
        self.team, self.geometry, self.name = team, geometry, name
        self.geographic = bool(geometry.geographic)
        self.count, self.dimension = geometry.count, geometry.dimension
        self.share, self.is_grid = team.share(self.count), isinstance(geometry, Grid)
        if isinstance(geometry, Grid):
            self.box = geometry.at(np.array([0, self.count - 1])).T
            self.widths = np.diff(geometry.box).ravel()
            return
        with team.together():
            own = geometry.coordinates[self.share.start : self.share.stop]
            self._own = checks.finite(f"the coordinates of the {name}", own, self.share.start)
        ends = [[-axis.min(initial=np.inf), axis.max(initial=-np.inf)] for axis in self._own.T]
        self.box = team.max(np.array(ends)) * [-1, 1]
        self.widths = np.diff(self.box).ravel()
        if self.geographic:
            if (np.abs(self.box) > [[360], [90 + sphere.ROUND_OFF]]).any():
                raise InputError(
                    f"the geographic coordinates of the {name} span {self.extent}, but they must "
                    "be longitude and then latitude, in degrees"
                )
            seams = [sphere.wrapped(self._own[:, 0], west) for west in (-180, 0)]
            ends = [[-along.min(initial=np.inf), along.max(initial=-np.inf)] for along in seams]
            spans = team.max(np.array(ends)).sum(axis=1)
            self._seam = 0 if spans[1] < spans[0] - 1e-6 else -180
            self.widths[0] = spans.min()

    @property
    def extent(self) -> str:
        """The box around all points, for a message."""
        return "[" + ", ".join(f"[{low:g}, {high:g}]" for low, high in self.box) + "]"

    def cartesian(self, coordinates: Floats) -> Floats:
        """Return `coordinates` such that kernels take their Euclidean distance.

        If geographic, that is the chord in km, and the result has 3 columns.
        """
        return sphere.cartesian(coordinates) if self.geographic else coordinates

    def unwrapped(self) -> "Domain":
        """Return the points with longitudes from −180 or from 0, whichever spans less."""
        if not self.geographic or isinstance(self.geometry, Grid):
            return self
        shift = partial(_wrap_longitudes, self._seam)
        points = Points(Mapped(self.geometry.coordinates, shift), geographic=True)
        points = replace(points, volumes=self.geometry.volumes)
        return Domain(self.team, points, self.name)

    @cached_property
    def volumes(self) -> Floats | None:
        """The volume of every point's cell, (count,), if the user gave them. Collective."""
        if isinstance(self.geometry, Grid) or self.geometry.volumes is None:
            return None
        with self.team.together():
            volumes = checks.finite("field.volumes", self.geometry.volumes[:])
        if (volumes < 0).any() or not volumes.any():
            raise InputError(
                f"field.volumes is {volumes.min():g} for point {volumes.argmin()} (counted from "
                "0); no volume may be negative, and not all may be 0"
            )
        return volumes

    @cached_property
    def cell_volume(self) -> float:
        """The volume of the box over the number of points. An axis of no width does not count.

        If geographic, it is in km² as at the equator.
        """
        widths = self.widths * (sphere.DEGREE if self.geographic else 1.0)
        return float(np.prod(widths[widths > 0])) / self.count

    def local(self, positions: Ints) -> Floats:
        """Return the coordinates at local `positions`, (some, dimension)."""
        if isinstance(self.geometry, Grid):
            return self.geometry.at(positions + self.share.start)
        return self._own[positions]

    def anywhere(self, numbers: Ints) -> Floats:
        """Return the coordinates of the ascending global indices `numbers`. Collective."""
        if isinstance(self.geometry, Grid):
            return self.geometry.at(numbers)
        return self.team.join(self._own[self.team.own(numbers, self.count)])

    def within(self, area: Any, name: str) -> Bools:
        """Mark the local points in `area`, a box or `Polygons`, its edge included. Collective.

        Error messages call it `name`.
        """
        test: Callable[[Floats], Bools]
        if isinstance(area, Polygons):
            if self.dimension == 1:
                raise InputError(f"{name} is a polygon, but the {self.name} lie along one axis")
            moved, order = area.on(self.geometry), map_order(self.geometry.roles)
            test = lambda at: moved.contains(at[:, order], self.geographic)  # noqa: E731
            least = 1 << 20  # Each call rebuilds the polygon, so the blocks are large.
        else:
            test = self._box_test(area, name)
            least = 1
        marks = np.empty(len(self.share), bool)
        with self.team.together():
            for part in blocks(len(marks), least=least):
                marks[part] = test(self.local(numbers_of(part)))
        return marks

    def _box_test(self, box: Any, name: str) -> Callable[[Floats], Bools]:
        if len(box) != self.dimension:
            raise InputError(f"{name} has {len(box)} axes but the points have {self.dimension}")
        low, high = np.transpose(box)
        if self.geographic:
            # A box may reach a little past a pole, in order to include it.
            if (np.abs(box) > [[540], [100]]).any():
                raise InputError(
                    f"{name} = {np.array(box).tolist()} is not [[west, east], [south, north]] "
                    "in degrees"
                )
            return partial(sphere.in_box, box=box)
        if (low > high).any():
            raise InputError(
                f"{name} must list [low, high] for each axis, not {np.array(box).tolist()}; "
                f'to cross the date line, set {self.name}.coordinates = "geographic"'
            )
        slack = 1e-12 * np.maximum(np.abs(low), np.abs(high))  # midpoints carry round-off
        low, high = (low - slack)[:, None], (high + slack)[:, None]

        def inside(points: Floats) -> Bools:
            axes = np.ascontiguousarray(points.T)  # a reduction along a short last axis is slow
            return np.asarray(((axes >= low) & (axes <= high)).all(axis=0))

        return inside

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


def _wrap_longitudes(west: float, coordinates: Floats) -> Floats:
    return np.stack([sphere.wrapped(coordinates[..., 0], west), coordinates[..., 1]], axis=-1)


@dataclass(frozen=True)
class Span:
    """An orthonormal basis, on a set of points, of the functions that are interpolated from nodes.

    Attributes:
        nodes: The interpolation nodes, (nodes, dimension).
        project: The matrix from values at the nodes to coordinates in the basis, (width, nodes).
        rows: Maps indices of points to their rows of the basis, (indices, width).
    """

    nodes: Floats
    project: Floats
    rows: Callable[[Ints], Floats]


def polynomial_span(
    team: Team,
    points: Callable[[Ints], Floats],
    count: int,
    box: Floats,
    sizes: Sequence[int],
    weights: Floats | None = None,
) -> Span:
    """Orthonormalise the Chebyshev polynomials on `count` points, by a QR across ranks.

    `points` maps this rank's numbers to coordinates, (some, dimension), inside `box`. The
    polynomials are multiplied by any `weights` of the points, (count,).
    """

    def table(numbers: Ints) -> Floats:
        values = polynomials.product_table(polynomials.to_unit(points(numbers), box), sizes).T
        return values if weights is None else values * weights[numbers, None]

    share, width = team.share(count), int(np.prod(sizes))
    parts = blocks(len(share), width, least=4 * width)
    tables = (table(share.start + numbers_of(part)) for part in parts)
    triangle = tall_qr(team, tables, width)
    turn, norms, axes = team.on_root(lambda: np.linalg.svd(triangle, full_matrices=False))
    kept = norms > 1e-12 * norms[0]
    # Keep the basis ordered by degree, so that a smooth function's coordinates decay.
    turn = turn.T if kept.all() else np.eye(kept.sum())
    norms, axes = norms[kept], axes[kept]
    transposed = [polynomials.analysis(size).T for size in sizes]
    to_basis = (axes.T / norms) @ turn
    return Span(
        chebyshev_points(box, sizes),
        polynomials.along_axes(transposed, (axes.T * norms) @ turn).T,
        lambda numbers: table(numbers) @ to_basis,
    )


def chebyshev_points(box: Floats, sizes: Sequence[int]) -> Floats:
    """Return the tensor-product nodes in `box`, (∏ sizes, dimension)."""
    unit = polynomials.product_points([polynomials.nodes(size) for size in sizes])
    return polynomials.from_unit(unit, box)
