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
class Residual:
    """The measured square error of a low-rank form of F, in true units.

    It is the `total` of all sites, and that of the `worst` one. If it was `sampled`, those are
    estimates with a margin.
    """

    total: float
    worst: float
    sampled: bool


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
        residual: How far F is from this form, if that was measured against its `true_rows`.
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
    """The `readings` at the guess, (sites, rows), and their `jacobian`, (sites, rows, parameters).

    `error` is the likely relative error of the least accurate derivative.
    """

    readings: Floats
    jacobian: Floats
    error: float
    warnings: Sequence[str]


class ModelLike(Protocol):
    """The least that a problem accepts as its model. `as_model` supplies the other members."""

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
            if instance is None:  # or a dataclass would take this for its field's default value
                raise AttributeError(self.compute.__name__)
            return self.compute(instance)


ProcessSource = Literal["field", "snapshots", "products", "relisted"]


class Model:
    """What each site measures of the unknown field.

    A subclass gives `site_count`, and rows (`low_rank`), a process (`process_source`) or both.
    Every other member has a default, which a field, an attribute or a property may replace.
    """

    reads_field: ClassVar[bool] = False
    """Whether a sensor reads the field itself at its site, so that F is a selection."""

    reads_anywhere: ClassVar[bool] = False
    """Whether a sensor can stand at a point that is no site. See `with_more_sites`."""

    own_prior: ClassVar[bool] = False
    """Whether the model brings its prior, so that the problem may not give one."""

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
        """The number of unknowns, or 0 if only building the model would tell."""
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
        """The columns of the sites and the field that the model cannot do without."""
        return ()

    @default
    def padded(self) -> bool:
        """Whether some sites were filled up with rows of zeros."""
        return False

    def usable_sites(self, share: range) -> Bools | None:
        """Mark the sites in `share` that have data. None, on every rank, if all sites always do."""
        return None

    def usable_unknowns(self, sites: Bools) -> Bools:
        """Mark all unknowns that the model's own prior covers, given all `sites` that have data."""
        if not self.reads_field:
            return np.ones(self.unknowns, bool)
        return np.repeat(sites, self.unknowns // self.site_count)

    @default
    def own_sensors(self) -> Points | None:
        """Sensors that are in place and come with the model, in the axes of its sites."""
        return None

    def with_more_sites(self, sites: Points) -> Self:
        """Return the model with the same field and these `sites`, of which its own are the first.

        Their columns are the labels. The rest include its `own_sensors`, so it then has none.
        """
        raise InputError(f"{self.name} can be read only at its sites")

    # Rows

    @default
    def has_rows(self) -> bool:
        """Whether `low_rank` gives the whole model. If not, the model needs a process."""
        return True

    @default
    def rank_bound(self) -> int | None:
        """The largest rank that the rows can have, if their shape is known before any work."""
        return None

    def low_rank(self, team: Team, accuracy: Accuracy) -> LowRank:
        """Build this rank's part of the rows, or raise `RankTooHigh`. Collective."""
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
        """What the model's process is built from, if it offers one.

        "field" is the problem's prior, read at the sites. "snapshots" is the sample covariance of
        `past_fields`. "products" is the problem's prior, seen through `products`. "relisted" is
        the process of another model.
        """
        return None

    def products(self, team: Team) -> Products:
        """Return F by its products with vectors, if `process_source` is "products". Collective."""
        raise InputError(f"{self.name} does not offer its products with vectors")

    # A simulator: solves that are too costly to form F

    @default
    def simulator(self) -> Simulator | None:
        """The forward and adjoint solvers, if the model is to be compressed by calling them."""
        return None

    @default
    def judged_weight(self) -> float | None:
        """The total weight of what is judged, if the goal's rows are only combinations of that."""
        return None

    def on_team(self, team: Team) -> None:
        """Gather what each rank was given only its own part of. Collective."""

    # Past data

    @default
    def history(self) -> Any:
        """Past readings, (times, sites), to fit the prior's kernel and the noise to, or None."""
        return None

    @default
    def survey(self) -> Any:
        """A `Survey` to fit them to instead, or None."""
        return None

    @default
    def known_readings(self) -> tuple[Ints, Floats] | None:
        """Some sites and what they have read of the field that is to be inferred, or None."""
        return None

    @default
    def fit(self) -> dict[str, float] | None:
        """What has already been fitted to past readings, by name."""
        return None

    @default
    def past_fields(self) -> Sliceable | None:
        """The snapshots, (count, sites) or (count, sites, variables), that give the prior."""
        return None

    @default
    def shrinkage(self) -> float | str:
        """How far the covariance of `past_fields` is shrunk to its diagonal, or "auto"."""
        return 0.0

    def with_past_fields(self, values: Sliceable) -> Self:
        """Return the model with other snapshots of the same sites, for cross-validation."""
        raise InputError(f"{self.name} has no snapshots to replace")

    # Joining the model with the rest of a problem

    @default
    def reordered(self) -> Mapping[str, str | None]:
        """For "sites" and "unknowns", the table that had them in another order, if any."""
        return {}

    def with_prior_names(self, names: Any) -> Self:
        """Return the model with the `names` on a prior's matrix, if it has no sites of its own."""
        return self

    def with_prior(self, prior: Any) -> Self:
        """Refuse a prior that does not suit the model, and take from it what the model lacks."""
        return self

    def in_order(self, sites: Ints | None, unknowns: Ints | None) -> Self:
        """Return the model with its sites and unknowns in these orders. None keeps an order."""
        what = "unknowns" if sites is None else "sites"
        raise InputError(f"the model has its {what} in a different order")

    def with_sites_of(self, other: ModelLike) -> Self:
        """Return this model, which has no positions, with those of `other` if it can take them."""
        return self

    # Messages and pictures

    @default
    def name(self) -> str:
        """What messages call the model."""
        return "the model"

    @default
    def warnings(self) -> Sequence[str]:
        """What was assumed or left out while the model was made."""
        return ()

    @default
    def records(self) -> Sequence[FileRecord]:
        """How the files or tables that the model was made of were read."""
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
    """A model that enters by its linearisation at a guess, which costs calls of a function."""

    @property
    @abstractmethod
    def guess(self) -> tuple[float, ...]:
        """The values of the unknowns at which the model is linearised."""

    @abstractmethod
    def bound(self, team: Team) -> UserFunction:
        """Return the user's functions with the coordinates of all sites. Collective."""

    @abstractmethod
    def linearisation(self, team: Team) -> Linearisation:
        """Return the model linearised at its guess. The ranks share the calls."""

    @abstractmethod
    def holding(self, linearised: Linearisation) -> Self:
        """Return this model with its linearisation at hand, so that using it costs no calls."""


_FORWARDED = frozenset(
    {"site_count", "sites", "field", "labels", "low_rank", "in_order"}
    | {"name", "warnings", "unknowns", "unknown_names", "variables", "padded"}
)
"""The members that are taken from a model which is no `Model`, where it has them."""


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
    """Return `model` with the whole interface. A problem keeps the object that it was given."""
    return model if isinstance(model, Model) else _Adapter(model)


@contextmanager
def keeping_notes(owner: object, earlier: Model | None = None) -> Iterator[None]:
    """Keep the body's notes and records, after those of `earlier`, on their `owner`.

    The notes are also given to the user.
    """
    with collect_notes() as notes, collect_records() as records:
        keep(() if earlier is None else earlier.records)
        yield
    for message in notes:
        note(message)
    warnings = dict.fromkeys([*(() if earlier is None else earlier.warnings), *notes])
    checks.settle(owner, warnings=tuple(warnings), records=tuple(records))


def interpolation_warnings(error: float) -> list[str]:
    """Warn of interpolation too coarse for the certificate to speak of the true kernel."""
    if error <= 1e-3:
        return []
    return [
        f"the Chebyshev nodes do not resolve the kernel (relative error {error:.1e}), so the "
        "result is about the interpolant; use more nodes, or let them be chosen"
    ]
