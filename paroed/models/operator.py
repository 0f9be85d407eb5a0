"""A model given as a simulator: a forward solver and its adjoint."""

import dataclasses
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from paroed import checks
from paroed.arrays import Floats
from paroed.errors import InputError
from paroed.factors import RowFactor
from paroed.geometry import Geometry
from paroed.geometry.points import moved
from paroed.models.base import MAX_RANK, Accuracy, LowRank, Model, ModelLike, keeping_notes
from paroed.models.cache import BuildStore
from paroed.models.kinds import ModelKind, register_model
from paroed.models.products import unit_rows
from paroed.models.simulator import TOLERANCE, LinearMap, Simulator
from paroed.models.sites import geometry_of, join_positions
from paroed.models.solves import Solves
from paroed.names import Axis
from paroed.notes import note
from paroed.parallel import Team
from paroed.readers.matching import in_unit_of
from paroed.values import TABLE, TEXT, Key

if TYPE_CHECKING:
    from scipy.sparse import sparray, spmatrix
    from scipy.sparse.linalg import LinearOperator

LinearMapLike: TypeAlias = (
    "Callable[[Floats], ArrayLike] | ArrayLike | sparray | spmatrix | LinearOperator"
)
"""A function of a vector, a dense or sparse matrix, or a `LinearOperator`."""


@dataclass(frozen=True, eq=False)
class Operator(Model):
    """A linear model given by an expensive solver and its adjoint.

    Solves are cached on this object, so every problem that uses it reuses them. The solver must
    therefore not change. Each of `forward`, `adjoint`, `prior` and `mass` may be a function of a
    vector, a dense or sparse matrix, or a `LinearOperator`.

    Attributes:
        forward: Maps the unknowns, (unknowns,), to the readings, (readings,). The readings of one
            site are consecutive.
        adjoint: The plain transpose of `forward`, with no mass matrix, from (readings,) to
            (unknowns,).
        shape: (readings, unknowns).
        rows_per_site: How many consecutive readings a site gives.
        sites: Where the sites lie, for pictures, regions and spacing.
        field: Where the unknowns lie, for maps, a goal's box and a prior kernel.
        prior: The prior covariance, (unknowns, unknowns). By default the problem's prior applies.
        mass: The mass matrix M, (unknowns, unknowns). Criterion A is then tr(M·Γ), where Γ is the
            posterior covariance.
        distributed: Whether the solver is itself parallel. If so, every rank makes every call, a
            vector of unknowns is this rank's part, `shape[1]` is the length of that part, and every
            rank has all the readings. If not, the calls are divided among the ranks.
        matmat: Applies `forward` to all columns of a matrix (unknowns, k) at once, if that is
            faster. A `LinearOperator` supplies its own.
        rmatmat: Applies `adjoint` to all columns of a matrix (readings, k) at once.
        cache: A folder in which solves are stored for later runs.
        tolerance: The fraction of the gain that may remain uncertain because F is compressed.
        max_solves: The most solves for one result. If it is reached, the bound is looser.
        labels: The user's own columns, each with one value a site.
        function: The function that built this operator, if it came from a problem file.
        options: The keyword arguments with which `function` was called.
        store: The cache of solves. Copies made by `dataclasses.replace` share it.
    """

    forward: LinearMapLike
    adjoint: LinearMapLike
    shape: tuple[int, int]
    rows_per_site: int = 1
    sites: Geometry | None = None
    field: Geometry | None = None
    prior: "LinearMapLike | None" = None
    mass: "LinearMapLike | None" = None
    distributed: bool = False
    _: KW_ONLY
    matmat: Callable[[Floats], ArrayLike] | None = None
    rmatmat: Callable[[Floats], ArrayLike] | None = None
    cache: str | os.PathLike[str] | None = None
    tolerance: float = TOLERANCE
    max_solves: int | None = None
    labels: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    function: "Callable[..., Operator] | None" = dataclasses.field(default=None, repr=False)
    options: Mapping[str, Any] = dataclasses.field(default_factory=dict, repr=False)
    store: BuildStore | None = dataclasses.field(default=None, repr=False)
    simulator: Simulator = dataclasses.field(init=False, repr=False)
    warnings: Sequence[str] = dataclasses.field(default=(), init=False, repr=False)

    def __post_init__(self) -> None:
        self._check_options()
        readings, unknowns = self.shape
        folder = (
            None if self.cache is None else Path(os.path.abspath(os.path.expanduser(self.cache)))
        )
        store = self.store
        if store is None or folder not in (None, store.folder):
            store = BuildStore(folder)
        prior, mass = (
            None
            if given is None
            else LinearMap.of(f"the operator's {name}", given, (unknowns,) * 2)
            for name, given in (("prior", self.prior), ("mass", self.mass))
        )
        simulator = Simulator(
            LinearMap.of("the operator's forward", self.forward, self.shape, self.matmat),
            LinearMap.of(
                "the operator's adjoint", self.adjoint, (unknowns, readings), self.rmatmat
            ),
            self.shape,
            self.rows_per_site,
            store,
            prior,
            mass,
            self.distributed,
            self.tolerance,
            self.max_solves,
        )
        checks.settle(self, simulator=simulator, store=store, cache=folder and str(folder))
        with keeping_notes(self):
            self._join_places()

    @property
    def site_count(self) -> int:
        """The number of candidate sites."""
        return self.shape[0] // self.rows_per_site

    @property
    def unknowns(self) -> int:
        """The number of unknowns, or 0 if the operator is distributed and knows only its part."""
        return 0 if self.distributed else self.shape[1]

    @property
    def name(self) -> str:
        """See `Model.name`."""
        return "the operator"

    def with_prior(self, prior: Any) -> Self:
        """Return the model, with a note if its own prior overrides the problem's."""
        if self.prior is not None and prior is not None:
            note("the operator brings its own prior, so the problem's prior is not used")
        return self

    def with_sites_of(self, other: ModelLike) -> Self:
        """Return the model with the positions and labels of `other`."""
        return replace(self, sites=other.sites, labels=other.labels)

    def on_team(self, team: Team) -> None:
        """Join the parts of `field`, if each rank gave only its own points. Collective."""
        if not self.distributed or not team.min(int(self.field is not None)):
            return
        assert self.field is not None
        count, total = self.field.count, int(team.sum(self.shape[1]))
        if not team.any(count != total):
            return
        if team.any(count != self.shape[1]):
            raise InputError(
                f"the operator has {total:,} unknowns, and its field must give the points of all "
                "of them, or on each rank those of its own"
            )
        points = team.join(np.asarray(self.field.at(np.arange(count))))
        checks.settle(self, field=moved(self.field, points))

    def low_rank(self, team: Team, accuracy: Accuracy) -> LowRank:
        """Return F itself, by one forward solve for each unknown. Needed only without a prior."""
        if self.prior is not None:
            raise InputError("an operator that brings its own prior cannot be used as a matrix")
        solves, depth = Solves(self.simulator, team), self.rows_per_site
        if (count := solves.split.size) > MAX_RANK:
            raise InputError(
                f"the operator has {count:,} unknowns, so each needs a prior with a finite variance"
            )
        share = team.share(self.site_count)
        rows = solves.columns().reshape(-1, depth, count)[share.start : share.stop]
        return LowRank(RowFactor(team, np.ascontiguousarray(rows)), unit_rows(count), count, depth)

    def _check_options(self) -> None:
        if not isinstance(self.distributed, bool | np.bool_):
            raise InputError(f"distributed must be True or False, not {self.distributed!r:.60}")
        if not isinstance(self.shape, tuple | list) or len(self.shape) != 2:
            raise InputError(f"shape must be (readings, unknowns), not {self.shape!r:.60}")
        readings = checks.whole("the readings of the operator's shape", self.shape[0])
        least = 0 if self.distributed else 1  # a rank may hold none
        unknowns = checks.whole("the unknowns of the operator's shape", self.shape[1], least)
        depth = checks.whole("rows_per_site", self.rows_per_site)
        if readings % depth:
            raise InputError(
                f"the operator's {readings:,} readings do not divide into sites of "
                f"rows_per_site = {depth}"
            )
        _check_tolerance("model.tolerance", self.tolerance)
        if self.max_solves is not None:
            checks.settle(self, max_solves=checks.whole("model.max_solves", self.max_solves))
        if not isinstance(self.cache, str | os.PathLike | None):
            raise InputError(f"model.cache must name a folder, not {self.cache!r:.60}")
        checks.settle(self, shape=(readings, unknowns), rows_per_site=depth)

    def _join_places(self) -> None:
        ours = Axis(self.name, self.site_count, labels=dict(self.labels))
        sites, labels, _ = join_positions(ours, None, self.sites, "sites")
        field = None if self.field is None else geometry_of(self.field, "field")
        field = in_unit_of(field, sites, "the field")
        if field is not None and self.unknowns not in (0, field.count):
            raise InputError(
                f"the operator has {self.unknowns:,} unknowns, but its field has {field.count:,} "
                "points"
            )
        checks.settle(self, sites=sites, labels=labels, field=field)


def _check_tolerance(key: str, value: Any) -> None:
    if not checks.is_number(value) or not 0 <= value < 1:
        raise InputError(f"{key} must be a share from 0 to below 1, such as 0.005, not {value!r}")


def _build_from_file(team: Team, function: Callable[..., Any], **given: Any) -> Operator:
    """Call a problem file's function, and override its operator's settings with the file's."""
    try:  # It may communicate, so a failure on one rank is left to `Team.guard`.
        model = function(team.comm, **given.get("options", {}))
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        raise InputError(f"model.function raised {error!r}") from error
    if not isinstance(model, Operator):
        raise InputError(f"model.function must return a paroed.Operator, not {model!r:.60}")
    given = {name: value for name, value in given.items() if value is not None}
    model = replace(model, function=function, **given)
    model.on_team(team)
    return model


register_model(
    ModelKind(
        "operator",
        Operator,
        {
            "model.function": Key(TEXT, names="function", required=True),
            "model.options": Key(TABLE, {}),
            "model.cache": Key(TEXT, names="folder"),
            "model.tolerance": Key(_check_tolerance),
            "model.max_solves": Key(checks.whole),
        },
        defaults={"prior.variance": None},
        sites="optional",
        field="optional",
        unstored=(
            *("forward", "adjoint", "shape", "rows_per_site", "prior", "mass", "distributed"),
            *("matmat", "rmatmat", "labels", "store"),
        ),
        build=_build_from_file,
        takes_team=True,
    )
)
