"""The interface of a model: `Model` declares everything that the package may ask of one."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Protocol, Self

import numpy as np

from paroed import checks
from paroed.arrays import Bools, Floats, Ints, Sliceable
from paroed.errors import InputError, RankTooHigh
from paroed.factors import Factor
from paroed.geometry import Geometry, Points
from paroed.models.function_calls import UserFunction
from paroed.models.products import Products
from paroed.models.simulator import Simulator
from paroed.notes import collect_notes, note
from paroed.parallel import Team
from paroed.record import FileRecord, collect_records, keep

MAX_RANK = 5000
"""The largest rank of a factor. Every process holds a few square matrices of this size."""

HIGH_SIGNAL = 300
"""Above this ratio of signal to noise, in amplitude, tolerances on F shrink in proportion."""


@dataclass(frozen=True)
class Chebyshev:
    """Settings for the Chebyshev interpolation of a kernel.

    Attributes:
        tolerance: The relative root-mean-square error to stay under, from 1e-14 to 1. By default
            the number of nodes on each axis is chosen to meet it.
        nodes: A fixed number of nodes on every axis.
        c: Use c·log(number of sites) nodes in total, as the paper does. Give at most one of `nodes`
            and `c`.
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
    """How accurately a model must be approximated.

    Attributes:
        strength: The largest prior variance divided by the smallest noise variance. It is infinite
            if there is no prior.
        negligible: Directions may be dropped if together they change the gain by at most this
            fraction.
    """

    strength: float
    negligible: float

    def tighten(self, tolerance: float, square_norm: float) -> float:
        """Return a relative `tolerance` on F, tightened if the signal-to-noise ratio is high.

        `square_norm` is the squared Frobenius norm of F.
        """
        signal = math.sqrt(self.strength * square_norm) if square_norm else 0.0
        scaled = tolerance * HIGH_SIGNAL / max(signal, HIGH_SIGNAL)
        return min(max(scaled, 1e-13), tolerance)


@dataclass(frozen=True)
class Nodal:
    """A model's rows at interpolation nodes, from which the paper's Hessian is interpolated.

    Attributes:
        rows: The rows at the nodes, (nodes, times, width).
        spread: Maps columns of values at the nodes to a factor that holds, for each site, the sum
            of their interpolants over that site's points.
    """

    rows: Floats
    spread: Callable[[Floats], Factor]


@dataclass(frozen=True)
class Residual:
    """The measured squared error of a low-rank approximation of F, before whitening.

    Attributes:
        total: The sum over all sites.
        worst: The largest error of one site.
        sampled: Whether both are estimates from a sample of entries, with a safety margin.
    """

    total: float
    worst: float
    sampled: bool


@dataclass(frozen=True)
class LowRank:
    """A low-rank approximation F ≈ rows·basisᵀ, before whitening. The basis is orthonormal.

    Attributes:
        factor: The rows of this rank's sites, (sites, depth, width).
        basis: Maps indices of this rank's unknowns to their rows of the basis, (indices, width).
        unknowns: The size of the field.
        times: How many consecutive rows of a site share one noise covariance.
        error: The relative root-mean-square error of F.
        nodes: The Chebyshev nodes on each axis of the sites, if any.
        order: The order of the LIDAR series, if any.
        nodal: Returns the rows at interpolation nodes, given the number of nodes on each axis, or
            None for the model's own nodes.
        ordered: Whether sites with neighbouring indices are neighbours in space.
        usable: Which local sites have data, if not all.
        prior: The model's own prior, if any: the standard deviation along each column of the
            basis, (width,), and the mean of this rank's unknowns.
        fixed_nodes: Whether `nodal` supports only the model's own nodes.
        known: Maps local sites to the part of their readings that is not due to the field.
        warnings: Messages for the user about the approximation.
        residual: The error of the approximation, if it was measured against the exact rows.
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
    residual: Residual | None = None


@dataclass(frozen=True)
class Linearisation:
    """A nonlinear model, linearised at the guess of its parameters.

    Attributes:
        readings: The readings at the guess, (sites, rows).
        jacobian: Their derivatives, (sites, rows, parameters).
        error: The estimated relative error of the least accurate derivative.
        warnings: Messages for the user about the derivatives.
    """

    readings: Floats
    jacobian: Floats
    error: float
    warnings: Sequence[str]


class ModelLike(Protocol):
    """The minimal interface that a problem accepts as its model. `as_model` adds the rest."""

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


if TYPE_CHECKING:
    default = property
else:

    class default:
        """A property that a subclass may replace by a dataclass field or an instance attribute."""

        def __init__(self, compute):
            self.compute, self.__doc__ = compute, compute.__doc__

        def __get__(self, instance, owner=None):
            if instance is None:  # Otherwise a dataclass would use this as the field's default.
                raise AttributeError(self.compute.__name__)
            return self.compute(instance)


ProcessSource = Literal["field", "snapshots", "products", "relisted"]


class Model:
    """The base class of models, which say what a sensor at each site measures of the field.

    A linear model is a matrix F that maps the unknowns to the noise-free readings. A subclass
    defines `site_count`, and either `low_rank` (the rows of F), `process_source` (the covariances
    of readings and field) or both. Every other member has a default, which a dataclass field, an
    attribute or a property may override. A method marked "Collective" must be called on all MPI
    ranks together.
    """

    reads_field: ClassVar[bool] = False
    """Whether a sensor reads the field itself at its site, so that F is a selection."""

    reads_anywhere: ClassVar[bool] = False
    """Whether a sensor can stand at a point that is not a candidate. See `with_more_sites`."""

    own_prior: ClassVar[bool] = False
    """Whether the model defines the prior, so that the problem must not give one."""

    # Sites and unknowns

    @default
    def site_count(self) -> int:
        """The number of candidate sites."""
        raise InputError(f"the model {type(self).__name__} must give its site_count")

    @default
    def sites(self) -> Geometry | None:
        """Where the sites lie, if known."""
        return None

    @default
    def labels(self) -> Mapping[str, Any]:
        """The user's own columns, each with one value a site."""
        return self.sites.columns if isinstance(self.sites, Points) else {}

    @default
    def field(self) -> Geometry | None:
        """Where the unknowns lie, if known."""
        return None

    @default
    def unknowns(self) -> int:
        """The number of unknowns, or 0 if it is not known until the model is built."""
        return 0 if self.field is None else self.field.count

    @default
    def unknown_names(self) -> Any:
        """A name for each unknown, (unknowns,), or None."""
        return None

    @default
    def variables(self) -> Sequence[str]:
        """The names of the variables, if the field has several at each site."""
        return ()

    @default
    def covariates(self) -> Sequence[str]:
        """The names of the columns that the model needs in the tables of sites and field."""
        return ()

    @default
    def padded(self) -> bool:
        """Whether sites with fewer readings than others were padded with rows of zeros."""
        return False

    def usable_sites(self, share: range) -> Bools | None:
        """Return a mask of the sites in `share` that have data.

        A model whose sites always have data returns None, on every rank.
        """
        return None

    def usable_unknowns(self, sites: Bools) -> Bools:
        """Return a mask of the unknowns that the model's own prior covers, (unknowns,).

        `sites` is the mask of all sites that have data, (sites,).
        """
        if not self.reads_field:
            return np.ones(self.unknowns, bool)
        return np.repeat(sites, self.unknowns // self.site_count)

    @default
    def own_sensors(self) -> Points | None:
        """Existing sensors that are part of the model, in the coordinates of its sites."""
        return None

    def with_more_sites(self, sites: Points) -> Self:
        """Return a copy of the model with the same field and a longer list of `sites`.

        `sites` begins with the model's current sites, and its columns become the labels. The added
        sites include the model's `own_sensors`, so the copy has none.
        """
        raise InputError(f"{self.name} can be read only at its sites")

    # Rows

    @default
    def has_rows(self) -> bool:
        """Whether `low_rank` represents the whole model. If not, `process_source` must be set."""
        return True

    @default
    def rank_bound(self) -> int | None:
        """An upper bound on the rank of F, if its shape is known before anything is computed."""
        return None

    def low_rank(self, team: Team, accuracy: Accuracy) -> LowRank:
        """Return this rank's part of a low-rank form of F, or raise `RankTooHigh`. Collective."""
        raise RankTooHigh("the model has no factor of low rank")

    @default
    def has_true_rows(self) -> bool:
        """Whether `low_rank` approximates a user's function, which `true_rows` evaluates."""
        return False

    def true_rows(self, team: Team, sites: Ints) -> Floats:
        """Return the exact rows of `sites`, (len(sites), depth, local unknowns). Collective."""
        raise InputError(f"{self.name} does not offer its exact rows")

    # A process: the covariances of the readings and the field, at any rank

    @default
    def process_source(self) -> ProcessSource | None:
        """What the model's Gaussian process is built from, or None if it has none.

        With "field", the sites read a field that has the problem's prior. With "snapshots", the
        covariance is the sample covariance of `past_fields`. With "products", F is applied to the
        problem's prior by `products`. With "relisted", the process is that of another model, with
        its sites repeated or reordered.
        """
        return None

    def products(self, team: Team) -> Products:
        """Return F as an operator, if `process_source` is "products". Collective."""
        raise InputError(f"{self.name} does not offer its products with vectors")

    # A simulator: solves that are too costly to form F

    @default
    def simulator(self) -> Simulator | None:
        """The forward and adjoint solvers, if the model is to be compressed by calling them."""
        return None

    @default
    def judged_weight(self) -> float | None:
        """The total weight of the user's goal, if this model holds only a projection of it."""
        return None

    def on_team(self, team: Team) -> None:
        """Gather any input of which each rank was given only its own part. Collective."""

    # Past data

    @default
    def history(self) -> Any:
        """Past readings, (times, sites), to fit the prior's kernel and the noise to, or None."""
        return None

    @default
    def survey(self) -> Any:
        """A `Survey` to fit the prior's kernel and the noise to, or None."""
        return None

    @default
    def known_readings(self) -> tuple[Ints, Floats] | None:
        """The indices of the sites that have already read the field, and their values, or None."""
        return None

    @default
    def fit(self) -> dict[str, float] | None:
        """The parameters that have already been fitted to past readings, by name."""
        return None

    @default
    def past_fields(self) -> Sliceable | None:
        """The snapshots, (count, sites) or (count, sites, variables), that give the prior."""
        return None

    @default
    def shrinkage(self) -> float | Literal["auto"]:
        """How far the covariance of `past_fields` is shrunk to its diagonal, or "auto"."""
        return 0.0

    def with_past_fields(self, values: Sliceable) -> Self:
        """Return the model with other snapshots of the same sites, for cross-validation."""
        raise InputError(f"{self.name} has no snapshots to replace")

    # Joining the model with the rest of a problem

    @default
    def reordered(self) -> Mapping[str, str | None]:
        """For "sites" and "unknowns", the name of any table that was reordered to match F."""
        return {}

    def with_prior_names(self, names: Any) -> Self:
        """Return the model with its sites named as the prior matrix's rows, if it has no sites."""
        return self

    def with_prior(self, prior: Any) -> Self:
        """Check that `prior` suits the model, and return the model completed from it."""
        return self

    def in_order(self, sites: Ints | None, unknowns: Ints | None) -> Self:
        """Return the model with its sites and unknowns in these orders. None keeps an order."""
        what = "unknowns" if sites is None else "sites"
        raise InputError(f"the model has its {what} in a different order")

    def with_sites_of(self, other: ModelLike) -> Self:
        """Return the model with the site positions of `other`, if it supports positions."""
        return self

    # Messages and pictures

    @default
    def name(self) -> str:
        """What messages call the model."""
        return "the model"

    @default
    def warnings(self) -> Sequence[str]:
        """Messages about what was assumed or left out when the model was constructed."""
        return ()

    @default
    def records(self) -> Sequence[FileRecord]:
        """A record of how each of the model's input files or tables was read."""
        return ()

    @default
    def uses_distances(self) -> bool:
        """Whether the readings depend on distances that the package takes between positions."""
        return False

    @default
    def beam_wind(self) -> Sequence[float] | None:
        """If the sites are beams from the origin, the wind across them, (2,). Otherwise None."""
        return None


class NonlinearModel(Model, ABC):
    """A nonlinear model, which is replaced by its linearisation at a guess of the unknowns."""

    @property
    @abstractmethod
    def guess(self) -> tuple[float, ...]:
        """The values of the unknowns at which the model is linearised."""

    @abstractmethod
    def bound(self, team: Team) -> UserFunction:
        """Return the user's functions, bound to the coordinates of all sites. Collective."""

    @abstractmethod
    def linearisation(self, team: Team) -> Linearisation:
        """Return the model linearised at its guess. The ranks share the calls."""

    @abstractmethod
    def holding(self, linearised: Linearisation) -> Self:
        """Return a copy that stores `linearised`, so that it need not call the function again."""


_FORWARDED = frozenset(
    {"site_count", "sites", "field", "labels", "low_rank", "in_order"}
    | {"name", "warnings", "unknowns", "unknown_names", "variables", "padded"}
)
"""The members that `_Adapter` takes from the object that it wraps, if that has them."""


class _Adapter(Model):
    """A `ModelLike` with the defaults of `Model` for the members that it lacks."""

    def __init__(self, given: ModelLike) -> None:
        self.given = given

    def __getattribute__(self, name: str) -> Any:
        if name in _FORWARDED:
            with suppress(AttributeError):
                return getattr(self.given, name)
        return super().__getattribute__(name)


def as_model(model: ModelLike) -> Model:
    """Return `model` itself if it is a `Model`, or else an adapter with the full interface."""
    return model if isinstance(model, Model) else _Adapter(model)


@contextmanager
def keeping_notes(owner: object, earlier: Model | None = None) -> Iterator[None]:
    """Collect the notes and file records made in the block, and store them on `owner`.

    They become `owner.warnings` and `owner.records`, after those of the model `earlier`. The notes
    are also shown to the user.
    """
    with collect_notes() as notes, collect_records() as records:
        keep(() if earlier is None else earlier.records)
        yield
    for message in notes:
        note(message)
    warnings = dict.fromkeys([*(() if earlier is None else earlier.warnings), *notes])
    checks.settle(owner, warnings=tuple(warnings), records=tuple(records))


def interpolation_warnings(error: float) -> list[str]:
    """Return a warning if the relative interpolation `error` is too large for the bound to hold."""
    if error <= 1e-3:
        return []
    return [
        f"the Chebyshev nodes do not resolve the kernel (relative error {error:.1e}), so the "
        "result is about the interpolant; use more nodes, or let them be chosen"
    ]
