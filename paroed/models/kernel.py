"""A model given as an integral kernel."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import wraps
from typing import Any, Literal

from numpy.typing import ArrayLike

from paroed import checks
from paroed.arrays import Floats, Ints
from paroed.errors import InputError, RankTooHigh
from paroed.geometry import Geometry, sphere
from paroed.models.base import Accuracy, Chebyshev, LowRank, Model, ProcessSource, keeping_notes
from paroed.models.compress import compress
from paroed.models.domain import Domain
from paroed.models.interpolate import Interpolation
from paroed.models.kernel_functions import KERNELS, CheckedKernel
from paroed.models.kernel_matrix import KernelMatrix
from paroed.models.kinds import ModelKind, register_model
from paroed.models.sites import geometry_of
from paroed.parallel import Team
from paroed.readers.matching import in_unit_of
from paroed.values import TABLE, TEXT, Key

MAX_ENTRIES = 4e9
"""The most entries of a kernel that one rank evaluates in one pass over its matrix."""

_CACHED_MATRICES: ContextVar[list[tuple["Kernel", KernelMatrix]] | None] = ContextVar(
    "kept", default=None
)


@contextmanager
def keeping_kernels() -> Iterator[None]:
    """Cache a kernel's matrix within the block, so that it is evaluated only once."""
    token = _CACHED_MATRICES.set([])
    try:
        yield
    finally:
        _CACHED_MATRICES.reset(token)


@dataclass(frozen=True, eq=False)
class Kernel(Model):
    """A model whose readings are integrals of the field: F(i, j) = f(x_i, y_j)·Δy_j.

    Δy_j is the volume of the cell at y_j. It is taken from the `volumes` of the field's `Points`.
    Without them it is the volume of the field's box divided by the number of points, which on a
    geographic field is in km² and is multiplied by the cosine of the latitude. On such a field
    "gravity" uses chord distances in km, and your own function receives longitude and latitude in
    degrees.

    Attributes:
        function: "gravity", or `f(x, y, **options)` with x (a, d) and y (b, e), returning (a, b),
            or (a, times, b) for several readings a site. A complex value is two readings.
        sites: The candidate sites, as a `Grid`, `Points` or coordinates (sites, d).
        field: The positions of the unknowns, as a `Grid`, `Points` or coordinates (unknowns, e).
        options: Keyword arguments for the function.
        chebyshev: The interpolation settings. By default the nodes are chosen and checked.
    """

    function: Callable[..., ArrayLike] | Literal["gravity"]
    sites: Geometry
    field: Geometry
    options: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    chebyshev: Chebyshev | None = None
    warnings: Sequence[str] = dataclasses.field(default=(), init=False, repr=False)

    def __post_init__(self) -> None:
        with keeping_notes(self):
            sites, field = geometry_of(self.sites, "sites"), geometry_of(self.field, "field")
            field = in_unit_of(field, sites, "the field")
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
        """Interpolate the kernel if that converges and saves work, or else compress F directly."""
        matrix, options = self._matrix(team), self.chebyshev or Chebyshev()
        interpolation = Interpolation(matrix, options, accuracy, self.has_true_rows)
        if (model := interpolation.run()) is None:
            if matrix.entries > MAX_ENTRIES * team.size:
                raise RankTooHigh(
                    f"{matrix.name} is too rough or too narrow for Chebyshev interpolation, and "
                    f"its {matrix.entries:.1e} entries are too many to compress on {team.size} "
                    "rank(s); use fewer sites, a coarser field or more ranks"
                )
            model = self._compress(matrix, accuracy, interpolation.compression_tolerance)
        return dataclasses.replace(model, warnings=[*matrix.warnings, *model.warnings])

    def products(self, team: Team) -> KernelMatrix:
        """Return F as it is, evaluated block by block whenever it is used."""
        return self._matrix(team)

    @property
    def has_true_rows(self) -> bool:
        """Whether to check the interpolant against exact rows. Built-in kernels need no check."""
        return not isinstance(self.function, str)

    def true_rows(self, team: Team, sites: Ints) -> Floats:
        """See `Model.true_rows`."""
        return KernelMatrix(*self._kernel_and_domains(team)).rows_of(sites)

    def _matrix(self, team: Team) -> KernelMatrix:
        """Return F, reusing the entries cached by `keeping_kernels` if there are any."""
        for model, matrix in _CACHED_MATRICES.get() or ():
            if model is self and matrix.team is team:
                return matrix
        return KernelMatrix(*self._kernel_and_domains(team))

    def _compress(self, matrix: KernelMatrix, accuracy: Accuracy, tolerance: float) -> LowRank:
        matrix.keep()
        if (kept := _CACHED_MATRICES.get()) is not None and not matrix.evaluated:
            kept[:] = [(self, matrix)]
        model = compress(matrix, accuracy, tolerance)
        return matrix.with_measured_error(model) if self.has_true_rows and model.error else model

    def _kernel_and_domains(self, team: Team) -> tuple[CheckedKernel, Domain, Domain]:
        sites, field = Domain(team, self.sites, "sites"), Domain(team, self.field, "field")
        function: Callable[..., Any]
        function = KERNELS[self.function] if isinstance(self.function, str) else self.function
        if isinstance(self.function, str) and field.geographic:
            # Interpolation is in degrees, and is cheapest on the narrowest box.
            function, sites, field = _on_chords(function), sites.unwrapped(), field.unwrapped()
        if field.geographic and field.widths[0] > 0 and field.volumes is None:
            return _AreaWeightedKernel(function, self.options), sites, field
        return CheckedKernel(function, self.options), sites, field


class _AreaWeightedKernel(CheckedKernel):
    """A kernel times the cosine of y's latitude, which corrects the area of a geographic cell."""

    def __call__(self, x: Floats, y: Floats) -> Floats:
        return super().__call__(x, y) * sphere.parallel_radius(y[:, 1])


def _on_chords(function: Callable[..., ArrayLike]) -> Callable[..., ArrayLike]:
    """Turn a function of Cartesian points into one of longitude and latitude."""

    @wraps(function)
    def on_sphere(x: Floats, y: Floats, **options: Any) -> ArrayLike:
        return function(sphere.cartesian(x), sphere.cartesian(y), **options)

    return on_sphere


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
