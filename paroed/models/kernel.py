"""A model given as an integral kernel."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import wraps
from typing import Any

import numpy as np

from paroed import checks
from paroed.arrays import Floats, numbers_of
from paroed.errors import InputError, RankTooHigh
from paroed.geometry import Geometry, sphere
from paroed.models.base import Accuracy, Chebyshev, LowRank, Model, ProcessSource, keeping_notes
from paroed.models.compress import compress
from paroed.models.domain import Domain
from paroed.models.interpolate import Interpolation
from paroed.models.kernel_functions import KERNELS, CheckedKernel
from paroed.models.kinds import ModelKind, register_model
from paroed.models.products import Tiled
from paroed.models.sites import geometry_of
from paroed.parallel import Team
from paroed.values import TABLE, TEXT, Key

MAX_ENTRIES = 4e9
"""The most entries of a kernel that one rank evaluates in a sweep over it."""


@dataclass(frozen=True, eq=False)
class Kernel(Model):
    """Readings that are integrals of the field: F(i, j) = f(x_i, y_j)·Δy.

    Δy is the volume of the field's box over its number of points. On a geographic field it is
    in km², and shrinks with the cosine of the latitude. "gravity" then takes the chord in km, and
    a function gets longitude and latitude in degrees, as they were given.

    Attributes:
        function: "gravity", or `f(x, y, **options)` with x (a, d) and y (b, e), returning (a, b),
            or (a, times, b) for several readings a site.
        sites: Where sensors may go.
        field: Where the unknowns lie.
        options: Keyword arguments for the function.
        chebyshev: How to interpolate; by default the nodes are chosen and checked.
    """

    function: Callable[..., Any] | str
    sites: Geometry
    field: Geometry
    options: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    chebyshev: Chebyshev | None = None
    warnings: Sequence[str] = dataclasses.field(default=(), init=False, repr=False)

    def __post_init__(self) -> None:
        with keeping_notes(self):
            sites, field = geometry_of(self.sites, "sites"), geometry_of(self.field, "field")
        checks.settle(self, sites=sites, field=field)
        if not callable(self.function):
            checks.one_of("model.function", self.function, KERNELS)
            if self.sites.dimension != self.field.dimension:
                raise InputError(
                    f"the kernel `{self.function}` needs sites and field of one dimension, "
                    f"not {self.sites.dimension} and {self.field.dimension}"
                )
            if bool(self.sites.geographic) != bool(self.field.geographic):
                raise InputError(
                    f"the kernel `{self.function}` needs sites and field that are both "
                    "geographic, or neither"
                )

    @property
    def site_count(self) -> int:
        """The number of candidate sites."""
        return self.sites.count

    @property
    def process_source(self) -> ProcessSource:
        """See `Model.process_source`."""
        return "products"

    @property
    def uses_distances(self) -> bool:
        """Whether the kernel is a built-in one, which is a function of distance."""
        return isinstance(self.function, str)

    def low_rank(self, team: Team, accuracy: Accuracy) -> LowRank:
        """Interpolate the kernel where that converges and pays, else compress it as it is."""
        kernel, sites, field = self._sides(team)
        options = self.chebyshev or Chebyshev()
        interpolated = Interpolation(kernel, sites, field, options, accuracy).run()
        if interpolated is not None:
            return interpolated
        entries = float(sites.count) * kernel.depth * field.count
        if entries > MAX_ENTRIES * team.size:
            raise RankTooHigh(
                f"{kernel.name} is too rough or too narrow for Chebyshev interpolation, and its "
                f"{entries:.1e} entries are too many to compress on {team.size} rank(s); "
                "use fewer sites, a coarser field or more ranks"
            )
        return compress(_tiled(kernel, sites, field), accuracy, options.tolerance)

    def products(self, team: Team) -> Tiled:
        """Return F as it is, evaluated block by block whenever it is used."""
        kernel, sites, field = self._sides(team)
        first = [side.anywhere(np.zeros(1, int)) for side in (sites, field)]
        with team.together():
            kernel(*first)  # which tells its depth
        return _tiled(kernel, sites, field)

    def _sides(self, team: Team) -> tuple[CheckedKernel, Domain, Domain]:
        sites, field = Domain(team, self.sites, "sites"), Domain(team, self.field, "field")
        function = KERNELS[self.function] if isinstance(self.function, str) else self.function
        if isinstance(self.function, str) and field.geographic:
            # Interpolation is in degrees, and is cheapest on the narrowest box.
            function, sites, field = _of_chords(function), sites.unwrapped(), field.unwrapped()
        if field.geographic and field.widths[0] > 0:
            return _OverSphere(function, self.options), sites, field
        return CheckedKernel(function, self.options), sites, field


class _OverSphere(CheckedKernel):
    """A kernel times the share of its area at the equator that a cell has at y's latitude."""

    def __call__(self, x: Floats, y: Floats) -> Floats:
        return super().__call__(x, y) * sphere.parallel_radius(y[:, 1])


def _of_chords(function: Callable[..., Floats]) -> Callable[..., Floats]:
    """Turn a function of Cartesian points into one of longitude and latitude."""

    @wraps(function)
    def on_sphere(x: Floats, y: Floats, **options: Any) -> Floats:
        return function(sphere.cartesian(x), sphere.cartesian(y), **options)

    return on_sphere


def _tiled(kernel: CheckedKernel, sites: Domain, field: Domain) -> Tiled:
    def tile(rows: slice, columns: slice) -> Floats:
        values = kernel(sites.local(numbers_of(rows)), field.geometry.at(numbers_of(columns)))
        return values.reshape(-1, values.shape[-1]) * field.cell_volume

    products = Tiled(sites.team, kernel.name, (sites.count, kernel.depth, field.count), tile)
    products.evaluated = True
    return products


register_model(
    ModelKind(
        "kernel",
        Kernel,
        {
            "model.function": Key(TEXT, names="function", required=True),
            "model.options": Key(TABLE, {}),
        },
        sites="required",
        field="required",
        chebyshev=True,
    )
)
