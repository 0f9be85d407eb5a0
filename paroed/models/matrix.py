"""A model given as the matrix F."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from paroed import checks
from paroed.arrays import Ints, Sliceable, blocks
from paroed.errors import InputError
from paroed.factors import RowFactor
from paroed.geometry import Geometry
from paroed.labelled import Labelled
from paroed.models import site_rows
from paroed.models.base import Accuracy, LowRank, Model, ModelLike, ProcessSource, keeping_notes
from paroed.models.cache import BuildStore
from paroed.models.compress import compress
from paroed.models.kinds import ModelKind, register_model
from paroed.models.products import OperatorProducts, Products, Tiled, unit_rows
from paroed.models.simulator import LinearMap, Simulator
from paroed.models.sites import join_positions, select_points, with_names
from paroed.models.solves import Solves
from paroed.names import Axis, name_titles
from paroed.parallel import Team, memory
from paroed.readers.matching import in_unit_of
from paroed.readers.objects import labelled
from paroed.readers.stored import taken
from paroed.values import Key, check_file_value

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

TOLERANCE = 1e-7
"""The relative error to which a wide matrix is compressed."""

MIN_SIGNAL = 0.01
"""If every reading's signal variance is below this, warn that the default noise dwarfs it."""


@dataclass(frozen=True, eq=False)
class Matrix(Model):
    """A linear model given by its matrix: the noise-free readings are F times the unknowns.

    Attributes:
        values: F, (sites × rows_per_site, unknowns) or (sites, rows_per_site, unknowns), in units
            of a reading per unit of the field. An array or memory map, a DataFrame or DataArray,
            a SciPy sparse matrix, or a `LinearOperator` with `matvec` and `rmatvec`. A complex row
            becomes two readings, its real part and then its imaginary part.
        rows_per_site: How many consecutive rows a site gives; 1 by default.
        sites: Where the sites lie, for pictures, regions and spacing. Where they and F's rows both
            have names, they are put into F's order.
        field: Where the unknowns lie, for pictures, a goal's box and a prior kernel. Where they and
            F's columns both have names, they are put into F's order.
        name: What error messages call F.
        labels: The user's own columns, each with one value a site.
        site: The column or index of a DataFrame in which one site's rows share a name. Sites may
            then have different numbers of rows.
        unknown_names: A name for each column, where `values` has none.
        padded: Whether sites with fewer readings than others were padded with rows of zeros.
        warnings: Messages about what was assumed or left out. Not an argument.
        reordered: For "sites" and "unknowns", the name of any table that was reordered to match F.
            Not an argument.
    """

    values: "Sliceable | LinearOperator"
    rows_per_site: int | None = None
    sites: Geometry | None = None
    field: Geometry | None = None
    name: str = "F"
    labels: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    site: str | None = None
    unknown_names: Sequence[str] | Sliceable | None = None
    padded: bool = False
    warnings: Sequence[str] = dataclasses.field(default=(), init=False, repr=False)
    reordered: Mapping[str, str | None] = dataclasses.field(init=False, repr=False)

    def __post_init__(self) -> None:
        with keeping_notes(self):
            options = {} if self.site is None else {"site": self.site}
            data = labelled(self.name, self.values, "matrix", **options)
            values = checks.array(data.name, data.values, [2, 3])
            checks.settle(self, values=values, name=data.name, site=None)
            first_rows = self._group_rows(data) if data.grouped else self._split_rows(data)
            if site_rows.is_complex(values):
                rows = site_rows.real_rows(self.values)
                checks.settle(self, values=rows, rows_per_site=2 * self._depth)
            self._join_sites(data, first_rows)
            self._join_field(data)

    @property
    def site_count(self) -> int:
        """The number of candidate sites."""
        return int(self.values.shape[0] // self._stride)

    @property
    def unknowns(self) -> int:
        """The size of the field."""
        return int(self.values.shape[-1])

    @property
    def rank_bound(self) -> int:
        """The smaller side of F."""
        return min(self.site_count * self._depth, self.unknowns)

    @property
    def process_source(self) -> ProcessSource:
        """See `Model.process_source`."""
        return "products"

    @cached_property
    def simulator(self) -> Simulator | None:  # type: ignore[override]
        """For a `LinearOperator`, the simulator that calls it and caches its solves. Else None."""
        if not hasattr(self.values, "matvec"):
            return None
        readings, unknowns = shape = int(self.values.shape[0]), int(self.values.shape[1])
        forward = LinearMap.of(f"`matvec` of {self.name}", self.values.matvec, shape)
        transposed = getattr(self.values, "rmatvec", _not_implemented)
        adjoint = LinearMap.of(f"`rmatvec` of {self.name}", transposed, (unknowns, readings))
        return Simulator(forward, adjoint, shape, self._depth, BuildStore(None), mutable=True)

    @property
    def _depth(self) -> int:
        return self.rows_per_site or 1

    @property
    def _stride(self) -> int:
        """The entries of the first axis that make one site."""
        return 1 if len(self.values.shape) == 3 else self._depth

    def in_order(self, sites: Ints | None, unknowns: Ints | None) -> Self:
        """Return the model with its sites and unknowns in these orders. None keeps an order."""
        values: Any = self.values
        names: Any = self.unknown_names
        if sites is not None:
            rows = sites[:, None] * self._stride + np.arange(self._stride)
            values = site_rows.selected_rows(values, rows.ravel())
        if unknowns is not None:
            values = site_rows.selected_columns(values, unknowns)
            names = None if names is None else taken(names, unknowns, 0)
        points, labels = select_points(self.sites, self.labels, sites)
        field = select_points(self.field, getattr(self.field, "columns", {}), unknowns)[0]
        return replace(
            self, values=values, sites=points, field=field, labels=labels, unknown_names=names
        )

    def with_sites_of(self, other: ModelLike) -> Self:
        """Return the model with the positions and labels of `other`."""
        return replace(self, sites=other.sites, labels=other.labels)

    def products(self, team: Team) -> Products:
        """Return F by its products, reading only this rank's rows. Collective."""
        if self.simulator is not None:
            return OperatorProducts(self.name, Solves(self.simulator, team))
        return self._tiled(team, self._own_rows(team))

    def low_rank(self, team: Team, accuracy: Accuracy) -> LowRank:
        """Build this rank's part of the model, reading only its own rows."""
        if hasattr(self.values, "matvec"):
            return compress(self.products(team), accuracy, TOLERANCE)
        own = self._own_rows(team)
        products = self._tiled(team, own)
        if hasattr(own, "tocsr") or self.unknowns > products.narrow:
            model = compress(products, accuracy, TOLERANCE)
        else:
            factor = RowFactor(team, own.reshape(-1, self._depth, self.unknowns))
            model = LowRank(factor, unit_rows(self.unknowns), self.unknowns, self._depth)
        if accuracy.strength != 1 or team.any(_has_signal(own)):
            return model
        warning = (
            f"the noise dwarfs the readings: under the prior, none of {self.name} varies by a "
            "tenth as much; noise.variance and prior.variance are 1 unless you set them"
        )
        return replace(model, warnings=[*model.warnings, warning])

    def _group_rows(self, data: Labelled) -> Ints:
        """Gather the rows that share a name, and return the first row of each site."""
        if self.rows_per_site is not None or len(self.values.shape) == 3:
            raise InputError(
                f"the option `site` tells which rows of {self.name} belong together; "
                "it needs a table, and no model.rows_per_site"
            )
        rows = site_rows.rows_by_name(self.name, data.row_names)
        values = site_rows.selected_rows(self.values, rows.ravel())
        checks.settle(self, values=values, rows_per_site=rows.shape[1], padded=bool(rows.min() < 0))
        return rows[:, 0]

    def _split_rows(self, data: Labelled) -> Ints | None:
        """Split the rows into equal sites. Return each one's first row, if labels need it."""
        shape = self.values.shape
        depth = shape[1] if len(shape) == 3 else 1
        if self.rows_per_site is not None:
            requested = checks.whole("model.rows_per_site", self.rows_per_site)
            fits = requested == depth if len(shape) == 3 else shape[0] % requested == 0
            if not fits:
                raise InputError(
                    f"{self.name} has shape {shape}, which does not divide into sites of "
                    f"model.rows_per_site = {requested} rows"
                )
            depth = requested
        checks.settle(self, rows_per_site=depth)
        if data.row_names is not None:
            site_rows.note_repeats(self.name, data.row_names, self._stride)
        described = data.labels or data.row_names is not None or data.sites is not None
        return np.arange(0, shape[0], self._stride) if described and self._stride > 1 else None

    def _join_sites(self, data: Labelled, first_rows: Ints | None) -> None:
        own, labels = select_points(data.sites, with_names(data.labels, data.row_names), first_rows)
        ours = Axis(self.name, self.site_count, labels=labels | dict(self.labels))
        sites, labels, table = join_positions(ours, own, self.sites, "sites", variables=True)
        checks.settle(self, sites=sites, labels=labels, reordered={"sites": table})

    def _join_field(self, data: Labelled) -> None:
        names = data.column_names
        if self.unknown_names is not None:
            names = checks.array("unknown_names", self.unknown_names, [1])
            if names.shape[0] != self.unknowns:
                raise InputError(
                    f"{self.name} has {self.unknowns} columns, but {names.shape[0]} unknown_names"
                )
        ours = Axis(self.name, self.unknowns, names)
        field, labels, table = join_positions(ours, None, self.field, "field")
        checks.settle(self, reordered={**self.reordered, "unknowns": table})
        if names is None:
            names = next((labels[title] for title in name_titles(labels)), None)
        field = in_unit_of(field, self.sites, "the field")
        checks.settle(self, field=field, unknown_names=names)

    def _own_rows(self, team: Team) -> Any:
        """Read and check this rank's rows, (local sites × depth, unknowns), dense or sparse."""
        share = team.share(self.site_count)
        span = slice(share.start * self._stride, share.stop * self._stride)
        sparse = hasattr(self.values, "tocsr")
        in_place = isinstance(self.values, np.ndarray) and self.values.dtype == float
        copied = 0.0 if sparse or in_place else 8.0 * len(share) * self._depth * self.unknowns
        memory.require(team, copied, f"holding {self.name}")
        with team.together():
            if sparse:
                return self._sparse_rows(span)
            rows = checks.finite(self.name, self.values[span], span.start)
            return rows.reshape(-1, self.unknowns)

    def _tiled(self, team: Team, own: Any) -> Tiled:
        depth = self._depth

        def tile(sites: slice, columns: slice) -> Any:
            return own[sites.start * depth : sites.stop * depth, columns]

        products = Tiled(team, self.name, (self.site_count, depth, self.unknowns), tile)
        products.nonzeros = getattr(self.values, "nnz", None)
        return products

    def _sparse_rows(self, span: slice) -> Any:
        matrix: Any = self.values  # a SciPy sparse matrix
        rows = matrix.tocsr()[span]
        entries = rows.tocoo()
        bad = np.flatnonzero(~(np.abs(checks.real(self.name, entries.data)) <= checks.LARGEST))
        if len(bad):
            row = int(entries.row[bad[0]])
            checks.finite(self.name, rows[[row]].toarray(), span.start + row)
        return rows.astype(float)


def _not_implemented(vector: Any) -> Any:
    raise NotImplementedError


def _has_signal(rows: Any) -> bool:
    """Tell whether any row has a squared norm of at least `MIN_SIGNAL`."""
    if hasattr(rows, "tocsr"):
        return bool(rows.shape[0] and rows.multiply(rows).sum(axis=1).max() >= MIN_SIGNAL)
    return any(
        np.square(rows[part]).sum(axis=1).max() >= MIN_SIGNAL for part in blocks(*rows.shape)
    )


register_model(
    ModelKind(
        "matrix",
        Matrix,
        {
            "model.file": Key(
                check_file_value, names="file", required=True, argument="values", content="matrix"
            ),
            "model.rows_per_site": Key(checks.whole),
        },
        sites="optional",
        field="optional",
        unstored=("name", "labels", "site", "unknown_names", "padded"),
    )
)
