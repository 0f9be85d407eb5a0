"""The paper's LIDAR study: beams through a plume that drifts and diffuses."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from paroed import checks
from paroed.arrays import Floats, Generated, Ints
from paroed.errors import InputError
from paroed.factors import RowFactor
from paroed.factors.polynomials import basis as polynomials
from paroed.factors.polynomials.degree import paper_size, resolving_size
from paroed.geometry import Grid, Points
from paroed.models.advection import Advection
from paroed.models.base import (
    MAX_RANK,
    Accuracy,
    Chebyshev,
    LowRank,
    Model,
    Nodal,
    interpolation_warnings,
)
from paroed.models.kinds import ModelKind, register_model
from paroed.parallel import Team, memory
from paroed.values import NUMBERS, TEXT, Key, auto_or

MAX_PECLET = 22.0
"""Beyond this |c|/μ the series loses more than eight digits to cancellation."""

MAX_ORDER = math.isqrt(MAX_RANK)
"""The most modes or nodes on one axis. The rank is the product over the two axes."""


@dataclass(frozen=True)
class AxisBasis:
    """The factor of the separable kernel along one axis.

    Attributes:
        basis: An orthonormal basis on the field's cells, (grid, width).
        rows: Maps positions of any shape to the kernel's coordinates in that basis, (*shape, times,
            width).
    """

    basis: Floats
    rows: Callable[[Floats], Floats]


@dataclass(frozen=True)
class Lidar(Model):
    """A LIDAR at the origin, choosing the directions from which to infer an initial plume.

    The plume obeys u_t + c·∇u = μ·Δu + source on [−1, 1]², with u = 0 on the boundary.

    Attributes:
        sectors: The number of candidate directions, at angles 2π(k + ½)/sectors. Each is one site.
        radii: The number of points on a beam, at distances (j + ½)/radii. A site's rows are
            ordered by radius, then by time.
        grid: The number of cells of the field along each axis.
        times: The number of readings at each point, evenly spaced up to `final_time`.
        final_time: The time of the last reading.
        velocity: The wind c, in lengths per time.
        diffusivity: μ, in squared lengths per time.
        order: The number of sine modes on each axis, or "auto" for the converged kernel.
        chebyshev: Interpolate as the paper does, in place of the exact modes.
        source: A known source, `f(points, time)` with points (a, 2), returning (a,). It shifts
            the readings and leaves the design alone.
    """

    sectors: int = 30
    radii: int = 30
    grid: int = 30
    times: int = 5
    final_time: float = 1.0
    velocity: Sequence[float] = (0.1, 0.0)
    diffusivity: float = 1.0
    order: int | Literal["auto"] = 3
    chebyshev: Chebyshev | None = None
    source: Callable[[Floats, float], ArrayLike] | None = None

    def __post_init__(self) -> None:
        for key in ("sectors", "radii", "grid", "times"):
            object.__setattr__(self, key, checks.whole(f"model.{key}", getattr(self, key)))
        checks.positive("model.final_time", self.final_time)
        checks.positive("model.diffusivity", self.diffusivity)
        velocity = checks.finite("model.velocity", self.velocity)
        if velocity.shape != (2,):
            raise InputError(f"model.velocity must be two numbers, not {self.velocity!r}")
        object.__setattr__(self, "velocity", tuple(velocity.tolist()))
        if self.order != "auto":
            order = checks.whole('model.order (if not "auto")', self.order)
            object.__setattr__(self, "order", order)
            if order > MAX_ORDER:
                raise InputError(f'model.order must be at most {MAX_ORDER} or "auto", not {order}')
        if self._peclet > MAX_PECLET and (self.order != "auto" or self.source is not None):
            remedy = 'set model.order = "auto"' if self.source is None else "a source needs it"
            raise InputError(
                f"the wind is too strong for the sine series: |velocity| / diffusivity is "
                f"{self._peclet:.3g}, and above {MAX_PECLET:g} it cancels to noise; {remedy}"
            )

    @property
    def site_count(self) -> int:
        """The number of candidate sites."""
        return self.sectors

    @property
    def angles(self) -> Floats:
        """The direction of each sector in radians, (sectors,)."""
        return self._angles(np.arange(self.sectors))

    @property
    def sites(self) -> Points:
        """Where each beam meets the unit circle."""
        return Points(Generated(self._tips, (self.sectors, 2)))

    @property
    def field(self) -> Grid:
        """The cells of the initial plume."""
        return _square_grid(self.grid)

    @property
    def labels(self) -> Mapping[str, Any]:
        """Each sector's direction in degrees."""
        return {"degrees": Generated(lambda k: 360 * (k + 0.5) / self.sectors, (self.sectors,))}

    @property
    def beam_wind(self) -> Sequence[float]:
        """The wind across the beams, (2,)."""
        return self.velocity

    def low_rank(self, team: Team, accuracy: Accuracy) -> LowRank:
        """Build this rank's sectors. The kernel is a product over the axes, and so is its basis."""
        order = self._converged_order if self.order == "auto" else int(self.order)
        size = None if self.chebyshev is None else self._nodes(self.chebyshev, order)
        memory.require(team, 8e3 * self.grid * self.times, "the LIDAR field")
        axes = [self._axis(team, physics, order, size) for physics in self._physics]
        width = axes[0].basis.shape[1] * axes[1].basis.shape[1]
        if width > MAX_RANK:
            raise InputError(
                f"the LIDAR kernel needs {width} directions here, and the limit is {MAX_RANK}; "
                "use a coarser model.grid or a larger model.diffusivity"
            )
        first, depth = team.share(self.sectors).start, self.radii * self.times

        def rows(local: Ints) -> Floats:
            return _product(axes, self._beams(local + first)).reshape(-1, depth, width)

        def basis(numbers: Ints) -> Floats:
            cells = np.divmod(numbers, self.grid)
            tables = [axis.basis[at].T for axis, at in zip(axes, cells, strict=True)]
            return polynomials.column_products(tables, len(numbers)).T

        model = LowRank(
            RowFactor(team, Generated(rows, (len(team.share(self.sectors)), depth, width))),
            basis,
            self.grid**2,
            self.times,
            order=order,
            ordered=True,
            fixed_nodes=True,
            known=None
            if self.source is None
            else lambda local: self._source_readings(local + first),
            warnings=team.broadcast(self._order_warnings()),
        )
        if size is None:
            return model
        error = team.broadcast(self._relative_error(order, partial(self._interpolate, order, size)))
        return replace(
            model,
            error=error,
            nodes=[size, size],
            nodal=lambda _: self._nodal(team, axes, size),
            warnings=[*model.warnings, *interpolation_warnings(error)],
        )

    @property
    def _physics(self) -> list[Advection]:
        return [Advection(speed, self.diffusivity) for speed in self.velocity]

    @property
    def _peclet(self) -> float:
        return math.hypot(*self.velocity) / self.diffusivity

    @property
    def _reading_times(self) -> Floats:
        return np.arange(1, self.times + 1) * (self.final_time / self.times)

    @property
    def _converged_order(self) -> int | None:
        """The order at which the series has converged; None where images must be summed."""
        order = max(physics.converged_order(self._reading_times[0]) for physics in self._physics)
        return order if self._peclet <= MAX_PECLET and order <= MAX_ORDER else None

    def _angles(self, sectors: Ints) -> Floats:
        return 2 * np.pi * (sectors + 0.5) / self.sectors

    def _tips(self, sectors: Ints) -> Floats:
        return np.stack([np.cos(self._angles(sectors)), np.sin(self._angles(sectors))], axis=-1)

    def _beams(self, sectors: Ints) -> Floats:
        """Return the points along some sectors, (sectors, radii, 2)."""
        return self._tips(sectors)[:, None] * ((np.arange(self.radii) + 0.5) / self.radii)[:, None]

    def _axis(
        self, team: Team, physics: Advection, order: int | None, size: int | None
    ) -> AxisBasis:
        y, times, step = self.field.midpoints(0), self._reading_times, 2 / self.grid
        if size is None and order is not None:
            basis, triangle = team.on_root(lambda: np.linalg.qr(physics.modes_in(y, order)))
            # Fold the decay at every time into one small matrix, so that one product suffices.
            mixing = np.hstack(physics.decay(times, order)[..., None] * (triangle.T * step))
            each = (len(times), len(triangle))
            return AxisBasis(
                basis, lambda x: (physics.shapes(x.ravel(), order) @ mixing).reshape(x.shape + each)
            )

        def values(x: Floats) -> Floats:
            if size is None:
                return physics.kernel(x, y, times, None) * step
            return self._interpolate(order, size, physics, x, y) * step

        probes = values(np.linspace(-1, 1, 400)).reshape(-1, self.grid)
        _, norms, vectors = team.on_root(lambda: np.linalg.svd(probes, full_matrices=False))
        basis = vectors[norms >= 1e-11 * norms[0]].T
        return AxisBasis(basis, lambda x: values(x) @ basis)

    def _interpolate(
        self, order: int | None, size: int, physics: Advection, x: Floats, y: Floats
    ) -> Floats:
        nodes = polynomials.nodes(size)
        core = physics.kernel(nodes, nodes, self._reading_times, order) @ _lagrange_basis(y, size).T
        return np.tensordot(_lagrange_basis(x, size), core, axes=1)

    def _nodes(self, options: Chebyshev, order: int | None) -> int:
        size = options.nodes
        if options.c is not None:
            size = paper_size(options.c, self.sectors * self.radii, 2)
        if size is None:
            others, times, needs = np.linspace(-0.99, 0.99, 41), self._reading_times, []
            for physics in self._physics:
                # Swapping x and y reverses the wind, so both signs cover both sides.
                for side in (physics, Advection(-physics.speed, physics.diffusivity)):
                    along = partial(side.kernel, y=others, times=times, order=order)
                    needs.append(resolving_size(along, options.tolerance / 4) or MAX_ORDER + 1)
            size = max(needs)
        if size > MAX_ORDER:
            raise InputError(
                f"the LIDAR kernel takes at most {MAX_ORDER} Chebyshev nodes an axis, and more "
                "are needed or asked for; leave out [chebyshev] to use the exact kernel"
            )
        return size

    def _nodal(self, team: Team, axes: Sequence[AxisBasis], size: int) -> Nodal:
        beams = self._beams(np.array(team.share(self.sectors), int))
        across, along = (_lagrange_basis(beams[..., axis], size) for axis in range(2))
        sums = (across.mT @ along).reshape(len(beams), size * size)
        rows = _product(axes, polynomials.product_points([polynomials.nodes(size)] * 2))
        return Nodal(rows, lambda columns: RowFactor(team, (sums @ columns)[:, None]))

    def _relative_error(self, order: int | None, other: Callable[..., Floats]) -> float:
        """Return the relative error of `other(physics, x, y)` against the kernel of `order`."""
        x, y = np.linspace(-0.97, 0.97, 24), np.linspace(-0.98, 0.98, 37)
        norms, errors = [], []
        for physics in self._physics:
            true = physics.kernel(x, y, self._reading_times, order)
            size = np.abs(true).max() or 1.0
            norms.append(np.square(true / size).sum(axis=(0, 2)))
            errors.append(np.square((other(physics, x, y) - true) / size).sum(axis=(0, 2)))
        missed = errors[0] @ norms[1] + norms[0] @ errors[1] + errors[0] @ errors[1]
        return math.sqrt(missed / (norms[0] @ norms[1] or 1.0))

    def _order_warnings(self) -> list[str]:
        if self.order == "auto":
            return []
        error = self._relative_error(
            self._converged_order,
            lambda physics, x, y: physics.kernel(x, y, self._reading_times, int(self.order)),
        )
        if error <= 1e-2:
            return []
        return [
            f"model.order = {self.order} is not converged: the kernel is off by {error:.0%}, so "
            'the result is about the truncated series; model.order = "auto" converges'
        ]

    def _source_readings(self, sectors: Ints) -> Floats:
        """Return the readings of `sectors` that are due to the source, by Duhamel's principle."""
        order = 48 if self.order == "auto" else int(self.order)
        y, weights = np.polynomial.legendre.leggauss(2 * order + 32)
        points, beams = polynomials.product_points([y, y]), self._beams(sectors)
        inputs = [physics.modes_in(y, order) * weights[:, None] for physics in self._physics]
        readings = np.zeros((len(sectors), self.radii, self.times))
        roots, shares = np.polynomial.legendre.leggauss(32)
        for step, time in enumerate(self._reading_times):
            # Substituting age = time·root² resolves the modes that decay quickly.
            for root, share in zip((roots + 1) / 2, shares, strict=True):
                age = time * root**2
                source = self._source_at(points, time - age).reshape(len(y), len(y))
                across, along = (
                    physics.modes_out(beams[..., axis], np.array([age]), order)[..., 0, :]
                    for axis, physics in enumerate(self._physics)
                )
                modes = inputs[0].T @ source @ inputs[1]
                readings[..., step] += time * root * share * ((across @ modes) * along).sum(-1)
        return readings.reshape(len(sectors), self.radii * self.times)

    def _source_at(self, points: Floats, time: float) -> Floats:
        try:
            values = np.broadcast_to(self.source(points, time), len(points))  # type: ignore[misc]
        except Exception as error:
            raise InputError(
                f"the source must give one value for each of {len(points)} points: {error!r}"
            ) from error
        return checks.finite(f"the source at time {time:g}", values)


@lru_cache(8)
def _square_grid(cells: int) -> Grid:
    return Grid([(-1.0, 1.0)] * 2, (cells, cells))


def _lagrange_basis(x: Floats, size: int) -> Floats:
    """Return the Lagrange coefficients c(x) on `size` nodes, (*x.shape, size)."""
    return np.moveaxis(polynomials.table(x, size), 0, -1) @ polynomials.analysis(size)


def _product(axes: Sequence[AxisBasis], points: Floats) -> Floats:
    """Return the rows at `points`, (..., 2), as (..., times, width)."""
    values = [axis.rows(points[..., k]) for k, axis in enumerate(axes)]
    # Make the points contiguous in memory, because an inner loop over a few modes is slow.
    tables = [np.ascontiguousarray(own.reshape(-1, own.shape[-1]).T) for own in values]
    product = polynomials.column_products(tables, tables[0].shape[1])
    return product.T.reshape(*values[0].shape[:-1], len(product))


register_model(
    ModelKind(
        "lidar",
        Lidar,
        {
            "model.sectors": Key(checks.whole, 30),
            "model.radii": Key(checks.whole, 30),
            "model.grid": Key(checks.whole, 30),
            "model.times": Key(checks.whole, 5),
            "model.final_time": Key(checks.positive, 1.0),
            "model.velocity": Key(NUMBERS, [0.1, 0.0]),
            "model.diffusivity": Key(checks.positive, 1.0),
            "model.order": auto_or(checks.whole, 3),
            "model.source": Key(TEXT, names="function"),
        },
        chebyshev=True,
        defaults={"noise.variance": 0.01, "design.fraction": 0.2},
    )
)
