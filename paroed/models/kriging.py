"""A model whose sensors read a random field at their sites."""

import copy
import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, Self, cast

import numpy as np

from paroed import checks
from paroed.arrays import Floats, Ints, Sliceable
from paroed.errors import InputError
from paroed.geometry import Geometry, Points
from paroed.geometry.systems import in_system_of
from paroed.labelled import Labelled
from paroed.models.base import Model, ProcessSource, keeping_notes
from paroed.models.covariates import (
    TRENDS,
    covariate_values,
    covariates_of,
    numbers_in,
    terms_of,
    validate_trend,
    with_columns,
)
from paroed.models.kinds import ModelKind, register_model
from paroed.models.sites import as_point_table, geometry_of, rows_axis, with_names
from paroed.models.survey import KEY as SURVEY
from paroed.models.survey import Survey, validate_survey
from paroed.names import folded, stations_among
from paroed.readers.matching import in_order_of, in_unit_of
from paroed.readers.objects import labelled
from paroed.readers.stored import Stored
from paroed.values import Key, check_file_value

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True, eq=False)
class Kriging(Model):
    """Sensors that read the field at their site, under the problem's `prior`.

    The prior is a `PriorKernel`, or the `Covariance` or `Precision` of the field at the sites.

    Attributes:
        sites: The candidate sites, as a `Grid`, `Points`, a table or coordinates (sites, d). They
            may be omitted if the prior is a matrix.
        field: The points at which the field is to be predicted, by default the sites. Other
            points need a `PriorKernel`.
        trend: "constant" or "linear" for a mean that is unknown, as in ordinary and universal
            kriging. Or a list of covariates: an unknown constant, and an unknown slope on each of
            these columns of the sites and the field. The list may include "linear". By default
            the mean is known.
        history: Past measurements, (times, sites), with NaN for gaps and for sites that have
            none. A DataFrame may hold only some of the sites, by name. The kernel's variance and
            length, and the noise, are fitted to them where they are None.
        labels: The user's own columns, each with one value a site.
        count: The number of sites, if there are no `sites`. `Problem` sets it from the prior.
        name: What error messages call the history.
        survey: In place of a history, one value at each of some points: a `Survey`, or a table
            with one column of values. Its points are existing sensors, and `infer` uses its
            values. Parameters of the kernel and the noise that are None are fitted to it.
    """

    reads_field = True
    reads_anywhere = True

    sites: Geometry | None = None
    field: Geometry | None = None
    trend: Literal["constant", "linear"] | Sequence[str] | None = None
    history: "Sliceable | DataFrame | None" = None
    labels: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    count: int | None = None
    name: str = "history"
    survey: "Survey | DataFrame | None" = None
    known_readings: tuple[Ints, Floats] | None = dataclasses.field(
        default=None, init=False, repr=False
    )
    warnings: Sequence[str] = dataclasses.field(default=(), init=False, repr=False)

    def __post_init__(self) -> None:
        if self.trend is not None:
            checks.settle(self, trend=validate_trend("prior.trend", self.trend))
        separate_field = self.field is not None and self.field is not self.sites
        with keeping_notes(self):
            self._place_sites()
            field = self._place_field() if separate_field else self.sites
            if separate_field and field is not None and self.sites is not None:
                if isinstance(self.sites, Points) and not isinstance(
                    self.field, Geometry | Labelled | np.ndarray | list | tuple
                ):
                    field = in_order_of(field, self.sites)
                field = in_unit_of(field, self.sites, "the field")
                field = in_system_of(field, self.sites, "the field")
                checks.settle(self, field=field)
            if self.survey is not None and self.sites is not None:
                checks.settle(
                    self, survey=validate_survey(self.survey, self.sites, self.covariates)
                )
        if self.survey is not None and self.history is not None:
            raise InputError(f"give {SURVEY} or {self.name}, not both: the kernel is fitted to one")
        if (sites := self.sites) is None or field is None:
            for key, used in (
                ("`field`", separate_field),
                ('prior.trend = "linear"', self.linear_trend),
                (self.name, self.history is not None),
                (SURVEY, self.survey is not None),
            ):
                if used:
                    raise InputError(f"{key} needs the sites' coordinates; give them as `sites`")
        elif field.dimension != sites.dimension:
            raise InputError(
                f"kriging needs sites and field of one dimension, not {sites.dimension} "
                f"and {field.dimension}"
            )
        elif bool(field.geographic) != bool(sites.geographic):
            raise InputError(
                "the coordinates of sites and field must both be geographic, or neither"
            )
        checks.settle(self, field=sites if field == sites else field)
        if self.site_count:  # This refuses a covariate that is missing.
            self.site_covariates(range(0))
            self.field_covariates(range(0))

    @property
    def linear_trend(self) -> bool:
        """Whether the trend has a slope along each axis."""
        return "linear" in terms_of(self.trend)

    @property
    def covariates(self) -> Sequence[str]:
        """The columns on which the trend has a slope."""
        return covariates_of(self.trend)

    @property
    def own_sensors(self) -> Points | None:
        """The points of the survey."""
        return None if self.survey is None else cast(Points, self.survey.points)

    def site_covariates(self, share: range) -> Floats:
        """Return the covariates at some sites, (some, covariates)."""
        return covariate_values(self.covariates, self.sites, self.labels, share, "the sites")

    def field_covariates(self, share: range) -> Floats:
        """Return the covariates at some points of the field, (some, covariates)."""
        if self.field is self.sites:
            return self.site_covariates(share)
        columns = self.field.columns if isinstance(self.field, Points) else {}
        return covariate_values(self.covariates, self.field, columns, share, "the field")

    @property
    def site_count(self) -> int:
        """The number of candidate sites, or 0 until it has been taken from the prior's matrix."""
        return (self.count or 0) if self.sites is None else self.sites.count

    @property
    def unknowns(self) -> int:
        """The size of the field."""
        return self.site_count if self.field is None else self.field.count

    @property
    def has_rows(self) -> bool:
        """False, because F is the identity and has no low-rank form. Covariances are used."""
        return False

    @property
    def process_source(self) -> ProcessSource:
        """See `Model.process_source`."""
        return "field"

    def with_prior_names(self, names: Any) -> Self:
        """Take the sites from the `names` on a prior's matrix, if the model has none."""
        if self.site_count or self.labels:
            return self
        return dataclasses.replace(self, count=names.shape[0], labels={"name": names})

    def with_prior(self, prior: Any) -> Self:
        """Refuse a `prior` that does not suit the model; return the model with its size known."""
        if hasattr(prior, "length"):
            if self.sites is None:
                raise InputError("prior.kernel needs the sites' coordinates; give them as `sites`")
            return self
        if not hasattr(prior, "matrix"):
            raise InputError(
                "kriging needs a prior that ties the sites together: "
                "prior.kernel, prior.covariance or prior.precision"
            )
        key = f"prior.{type(prior).__name__.lower()}"
        if self.history is not None:
            raise InputError(f"{self.name} is there to fit prior.kernel, and cannot go with {key}")
        if self.survey is not None:
            raise InputError(f"{key} says nothing of the points of {SURVEY}; give prior.kernel")
        if self.field is not self.sites:
            raise InputError(
                f"{key} describes the sites alone; a separate field needs prior.kernel"
            )
        shape = checks.array(key, prior.matrix, [2]).shape
        count = self.site_count or shape[0]
        if tuple(shape) != (count, count):
            raise InputError(f"{key} has shape {shape}, but must be ({count}, {count})")
        return self if count == self.site_count else dataclasses.replace(self, count=count)

    under = with_prior  # Its name in release 2.

    def _place_field(self) -> Geometry:
        """Return the field. A grid has no columns, so with covariates it becomes points."""
        table = as_point_table(self.field, "field", self.covariates)
        field = geometry_of(table, "field")
        return with_columns(field, table.labels) if self.covariates and table.labels else field

    def with_more_sites(self, sites: Points) -> Self:
        """See `Model.with_more_sites`."""
        field, history, count = self.field, self.history, self.site_count
        if field is self.sites and field is not None and self.covariates:
            field = with_columns(field, self.labels)
        if history is not None:
            history = _expand_columns(history, np.arange(count), sites.count)
        for name, column in sites.columns.items():
            if folded(name) in map(folded, self.covariates):
                added = np.asarray(column[count:])
                numbers_in(
                    added, range(len(added)), f"the covariate {name!r} at the existing points"
                )
        model = copy.copy(self)
        if self.survey is not None:
            values = cast(Floats, self.survey.value)
            checks.settle(
                model, survey=None, known_readings=(count + np.arange(len(values)), values)
            )
        checks.settle(model, sites=sites, field=field, labels=sites.columns, history=history)
        return model

    def _place_sites(self) -> None:
        """Set the sites and their labels, and expand the history to one column for each site."""
        data = None if self.history is None else labelled(self.name, self.history, "snapshots")
        sites, count, labels = None, self.count, {}
        if self.sites is not None:
            table = as_point_table(self.sites, "sites", self.covariates)
            sites, count, labels = table.sites, rows_axis(table).count, dict(table.labels)
        elif data is not None:
            sites, count = data.sites, data.values.shape[1]
            labels = with_names(data.labels, data.column_names)
        if count is not None:
            for title, column in self.labels.items():
                labels[title] = checks.per_site(f"column {title!r}", column, count)
            checks.settle(self, sites=sites, labels=labels, count=count if sites is None else None)
        if data is not None and count is not None:
            if data.variables:
                raise InputError(f"kriging takes one variable, but {data.name} has several")
            values = checks.array(data.name, data.values, [2])
            history = _expand_columns(values, stations_among(data, labels, count), count)
            checks.settle(self, history=history, name=data.name)


def _expand_columns(values: Any, stations: Ints, count: int) -> Any:
    """Return a lazy array of `count` columns: those of `values` at `stations`, NaN elsewhere."""
    if np.array_equal(stations, np.arange(count)):
        return values

    def fetch(spans: tuple[slice, ...]) -> np.ndarray:
        times, sites = spans
        box = np.full((times.stop - times.start, sites.stop - sites.start), np.nan)
        if (inside := (stations >= sites.start) & (stations < sites.stop)).any():
            box[:, stations[inside] - sites.start] = checks.real("history", values[times])[
                :, inside
            ]
        return box

    return Stored((values.shape[0], count), fetch)


register_model(
    ModelKind(
        "kriging",
        Kriging,
        {
            "model.file": Key(
                check_file_value, names="file", argument="history", content="snapshots"
            ),
            SURVEY: Key(check_file_value, names="file", content="survey"),
            "prior.trend": Key(validate_trend, words=TRENDS),
        },
        sites="optional",
        field="optional",
        unstored=("name", "labels", "count"),
        needs_one_of=("prior.kernel", "prior.covariance", "prior.precision"),
        fitted_to=("model.file", SURVEY),
    )
)
