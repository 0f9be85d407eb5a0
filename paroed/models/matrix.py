"""A model given as the matrix F."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from paroed import checks
from paroed.errors import InputError
from paroed.factors import RowFactor
from paroed.geometry import Geometry, as_geometry
from paroed.models.base import Accuracy, LowRank, site_labels
from paroed.models.compress import Operator, Tiled, compress, unit_rows
from paroed.parallel import Team, memory

TOLERANCE = 1e-7
"""The relative error to which a wide matrix is compressed."""


@dataclass(frozen=True, eq=False)
class Matrix:
    """Readings that are F times the field.

    Attributes:
        values: F, (sites × rows_per_site, unknowns) or (sites, rows_per_site, unknowns), in units
            of a reading per unit of the field. An array or memory map, a DataFrame, a SciPy
            sparse matrix, or a `LinearOperator` with `matvec` and `rmatvec`.
        rows_per_site: How many consecutive rows a site gives; 1 by default.
        sites: Where the sites lie, for pictures, regions and spacing.
        field: Where the unknowns lie, for pictures, a goal's box and a prior kernel.
        name: What error messages call F.
        labels: The user's own columns, each with one value a site.
    """

    values: Any
    rows_per_site: int | None = None
    sites: Geometry | None = None
    field: Geometry | None = None
    name: str = "F"
    labels: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        values = checks.array(self.name, self.values, [2, 3])
        depth = values.shape[1] if len(values.shape) == 3 else 1
        if self.rows_per_site is not None:
            given = checks.whole("model.rows_per_site", self.rows_per_site)
            if given != depth if len(values.shape) == 3 else values.shape[0] % given:
                raise InputError(
                    f"{self.name} has shape {values.shape}, which does not divide into sites of "
                    f"model.rows_per_site = {given} rows"
                )
            depth = given
        object.__setattr__(self, "values", values)
        object.__setattr__(self, "rows_per_site", depth)
        for key in ("sites", "field"):
            if getattr(self, key) is not None:
                object.__setattr__(self, key, as_geometry(key, getattr(self, key)))
        if self.field is not None and self.field.count != values.shape[-1]:
            raise InputError(
                f"{self.name} has {values.shape[-1]} columns, "
                f"but `field` gives {self.field.count} positions"
            )
        object.__setattr__(self, "labels", site_labels(self.sites, self.labels, self.site_count))

    @property
    def site_count(self) -> int:
        """The number of candidate sites."""
        return int(self.values.shape[0] // self._stride)

    @property
    def _stride(self) -> int:
        """The entries of the first axis that make one site."""
        return 1 if len(self.values.shape) == 3 else self.rows_per_site or 1

    def low_rank(self, team: Team, accuracy: Accuracy) -> LowRank:
        """Build this rank's part of the model, reading only its own rows."""
        depth, unknowns = self.rows_per_site or 1, self.values.shape[-1]
        if hasattr(self.values, "matvec"):
            return compress(Operator(team, self.name, self.values, depth), accuracy, TOLERANCE)
        share = team.share(self.site_count)
        span = slice(share.start * self._stride, share.stop * self._stride)
        sparse = hasattr(self.values, "tocsr")
        in_place = isinstance(self.values, np.ndarray) and self.values.dtype == float
        copied = 0.0 if sparse or in_place else 8.0 * len(share) * depth * unknowns
        memory.require(team, copied, f"holding {self.name}")
        with team.together():
            if sparse:
                own = self._sparse_rows(span)
            else:
                own = checks.finite(self.name, self.values[span], span.start).reshape(-1, unknowns)

        def tile(sites: slice, columns: slice) -> Any:
            return own[sites.start * depth : sites.stop * depth, columns]

        products = Tiled(team, self.name, (self.site_count, depth, unknowns), tile)
        if sparse or unknowns > products.narrow:
            return compress(products, accuracy, TOLERANCE)
        factor = RowFactor(team, own.reshape(len(share), depth, unknowns))
        return LowRank(factor, unit_rows(unknowns), unknowns, depth)

    def _sparse_rows(self, span: slice) -> Any:
        rows = self.values.tocsr()[span]
        entries = rows.tocoo()
        bad = np.flatnonzero(~(np.abs(checks.real(self.name, entries.data)) <= checks.LARGEST))
        if len(bad):
            row = int(entries.row[bad[0]])
            checks.finite(self.name, rows[[row]].toarray(), span.start + row)
        return rows.astype(float)
