"""The interface of a model."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Protocol

from paroed import checks
from paroed.arrays import Bools, Floats, Ints
from paroed.errors import InputError
from paroed.factors import Factor
from paroed.geometry import Geometry
from paroed.notes import collect_notes, note
from paroed.parallel import Team

MAX_RANK = 5000
"""The most directions that a factor may have. Every rank holds a few square matrices of it."""


@dataclass(frozen=True)
class Chebyshev:
    """How a kernel is interpolated.

    By default the nodes are chosen for each axis so that the relative root-mean-square error is
    under `tolerance`. `nodes` fixes their number on every axis instead, and `c` takes the paper's
    c·log(sites) in all.
    """

    tolerance: float = 1e-6
    nodes: int | None = None
    c: float | None = None

    def __post_init__(self) -> None:
        if not 1e-14 <= checks.positive("chebyshev.tolerance", self.tolerance) < 1:
            raise InputError(f"chebyshev.tolerance must be from 1e-14 to 1, not {self.tolerance}")
        if self.nodes is not None and self.c is not None:
            raise InputError("give only one of chebyshev.nodes and chebyshev.c")
        if self.nodes is not None:
            object.__setattr__(self, "nodes", checks.whole("chebyshev.nodes", self.nodes))
        if self.c is not None:
            checks.positive("chebyshev.c", self.c)

    @property
    def fixed(self) -> bool:
        """Whether the user chose the number of nodes."""
        return self.nodes is not None or self.c is not None


@dataclass(frozen=True)
class Accuracy:
    """How finely a model must be resolved.

    Attributes:
        strength: The largest prior variance over the least noise variance; infinite with no prior.
        negligible: Directions may be dropped that change the gain by this share, in all.
    """

    strength: float
    negligible: float

    def tightened(self, tolerance: float, square_norm: float) -> float:
        """Tighten a relative `tolerance` on F, of ‖F‖² `square_norm`, where the noise is low."""
        signal = math.sqrt(self.strength * square_norm) if square_norm else 0.0
        return min(max(tolerance * 300 / max(signal, 300), 1e-13), tolerance)


@dataclass(frozen=True)
class Nodal:
    """What the paper's interpolated Hessian needs.

    Attributes:
        rows: The rows at the interpolation nodes, (nodes, times, width).
        spread: From columns of values at the nodes to the factor that sums them over each site.
    """

    rows: Floats
    spread: Callable[[Floats], Factor]


@dataclass(frozen=True)
class LowRank:
    """F ≈ rows·basisᵀ, in true units, with orthonormal columns in the basis.

    Attributes:
        factor: The rows of this rank's sites, (sites, depth, width).
        basis: From numbers of this rank's unknowns to their rows of the basis, (some, width).
        unknowns: The size of the field.
        times: How many consecutive rows of a site share one noise covariance.
        error: The relative root-mean-square error of F.
        nodes: The Chebyshev nodes on each axis of the sites, if any.
        order: The order of the LIDAR series, if any.
        nodal: The rows at the model's own nodes or, if they are polynomials, at any others.
        ordered: Whether sites that are close in number are close in space.
        usable: Which local sites have data, if not all.
        prior: The model's own prior, if any: the standard deviation along each column of the
            basis, (width,), and the mean of this rank's unknowns.
        fixed_nodes: Whether `nodal` knows only the model's own nodes.
        known: From local sites to the part of their readings that is not due to the field.
    """

    factor: Factor
    basis: Callable[[Ints], Floats]
    unknowns: int
    times: int
    error: float = 0.0
    nodes: list[int] | None = None
    order: int | None = None
    nodal: Callable[[Sequence[int] | None], Nodal] | None = None
    ordered: bool = False
    usable: Bools | None = None
    prior: tuple[Floats, Floats] | None = None
    known: Callable[[Ints], Floats] | None = None
    warnings: Sequence[str] = ()
    fixed_nodes: bool = False


class Model(Protocol):
    """What each site measures of the unknown field."""

    @property
    def site_count(self) -> int:
        """The number of candidate sites."""

    @property
    def sites(self) -> Geometry | None:
        """Where the sites lie, if known."""

    @property
    def field(self) -> Geometry | None:
        """Where the unknowns lie, if known."""

    @property
    def labels(self) -> Mapping[str, Any]:
        """The user's own columns, each with one value a site."""

    def low_rank(self, team: Team, accuracy: Accuracy) -> LowRank:
        """Build this rank's part of the model."""


@contextmanager
def keeping_notes(record: object, earlier: Sequence[str] = ()) -> Iterator[None]:
    """Give the notes made in the body to the user, and keep them as `record.warnings`."""
    with collect_notes() as notes:
        yield
    for message in notes:
        note(message)
    checks.settle(record, warnings=tuple(dict.fromkeys([*earlier, *notes])))


def interpolation_warnings(error: float) -> list[str]:
    """Warn of interpolation too coarse for the certificate to speak of the true kernel."""
    if error <= 1e-3:
        return []
    return [
        f"the Chebyshev nodes do not resolve the kernel (relative error {error:.1e}), so the "
        "result is about the interpolant; use more nodes, or let them be chosen"
    ]
