"""A model learned from past measurements of the field."""

import copy
import dataclasses
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Self, cast

import numpy as np

from paroed import checks
from paroed.arrays import Bools, Floats, Ints, Sliceable, blocks, numbers_of
from paroed.errors import InputError, RankTooHigh
from paroed.factors import RowFactor
from paroed.geometry import Geometry, Grid
from paroed.geometry.points import moved
from paroed.labelled import Labelled
from paroed.models.base import (
    MAX_RANK,
    Accuracy,
    LowRank,
    Model,
    ModelLike,
    ProcessSource,
    keeping_notes,
)
from paroed.models.kinds import ModelKind, register_model
from paroed.models.sites import as_point_table, join_positions, rows_axis, select_points
from paroed.names import Axis, listed, order_of, site_axis, site_names, spelled
from paroed.notes import collect_notes, note
from paroed.parallel import Team, memory
from paroed.parallel.qr import tall_qr
from paroed.readers.objects import labelled
from paroed.readers.stored import taken
from paroed.values import Key, auto_or, check_file_value, choice

if TYPE_CHECKING:
    from xarray import Dataset

MISSING = ("mean", "drop-sites")

MIN_DATA_VARIANCE = 0.25
"""If the data's mean variance is below this, warn that the default noise of 1 dwarfs it."""


class Anomalies(NamedTuple):
    """This rank's part of the snapshots, with a row for each variable of each of its sites.

    Attributes:
        history: The values minus each row's mean, with 0 in the gaps, (rows, count).
        mean: The mean of each row, or NaN for a row that is left out, (rows,).
        usable: Which sites have data, (local sites,).
    """

    history: Floats
    mean: Floats
    usable: Bools
    warnings: list[str]


@dataclass(frozen=True, eq=False)
class Snapshots(Model):
    """Sensors that read the field at their site, with a prior taken from past fields.

    The prior is the snapshots' sample mean and covariance (divisor count − 1).

    Attributes:
        values: Past fields, (count, sites), or (count, *shape) on a grid; a DataFrame; or a
            DataArray with its time on any axis. A Dataset gives several variables a site. NaN and
            masked entries are missing. A site that is missing in all of them is left out.
        missing: "mean" fills a gap with its site's mean; "drop-sites" leaves that site out.
        sites: Where the sites lie. Gridded values default to their indices. Where these and the
            values both have names, they are put into the order of the values.
        name: What error messages call the values.
        labels: The user's own columns, each with one value a site. A DataFrame's column names
            become the label "name".
        shrinkage: ρ from 0 to 1, or "auto": the covariance C becomes (1 − ρ)·C + ρ·diag C.
        variables: For an array (count, sites, variables), their names. A sensor reads them all.
            The unknown of a variable at a site has the number site × variables + variable.
        warnings: Messages about what was assumed or left out. Not an argument.
        reordered: For "sites", the name of the table, if it was reordered to match the values.
            Not an argument.
    """

    reads_field = True
    own_prior = True

    values: "Sliceable | Dataset"
    missing: Literal["mean", "drop-sites"] = "mean"
    sites: Geometry | None = None
    name: str = "snapshots"
    labels: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    shrinkage: float | Literal["auto"] = 0.0
    variables: Sequence[str] = ()
    warnings: Sequence[str] = dataclasses.field(default=(), init=False, repr=False)
    reordered: Mapping[str, str | None] = dataclasses.field(init=False, repr=False)

    def __post_init__(self) -> None:
        checks.one_of("model.missing", self.missing, MISSING)
        if isinstance(self.shrinkage, str):
            checks.one_of("model.shrinkage", self.shrinkage, ["auto"])
        else:
            checks.share("model.shrinkage", self.shrinkage)
        with keeping_notes(self):
            data = self._label_values()
            values = checks.array(data.name, data.values, [3 if data.variables else 2])
            if values.shape[0] < 2:
                raise InputError(f"{data.name} holds 1 snapshot; a covariance needs 2 or more")
            _note_repeats(data)
            names = None if "name" in self.labels else data.column_names
            ours = Axis(data.name, values.shape[1], names, {**data.labels, **self.labels})
            sites, labels, table = join_positions(ours, data.sites, self.sites, "sites")
        checks.settle(self, values=values, name=data.name, variables=tuple(data.variables))
        checks.settle(self, sites=sites, labels=labels, reordered={"sites": table})

    @property
    def site_count(self) -> int:
        """The number of candidate sites."""
        return int(self.values.shape[1])

    @property
    def depth(self) -> int:
        """The readings of one site."""
        return len(self.variables) or 1

    @property
    def unknowns(self) -> int:
        """The size of the field."""
        return self.site_count * self.depth

    @cached_property
    def field(self) -> Geometry | None:
        """Where the unknowns lie: at the sites, each as often as there are variables."""
        if self.depth == 1 or self.sites is None:
            return self.sites
        coordinates = self.sites.at(np.arange(self.unknowns) // self.depth)
        return moved(self.sites, coordinates)

    @cached_property
    def unknown_names(self) -> Any:
        """With several variables, the site's name or number and the variable, as "Mill u"."""
        if self.depth == 1:
            return None
        sites = range(self.site_count) if (names := site_names(self)) is None else names
        return np.array([f"{site} {one}" for site in sites for one in self.variables], object)

    @property
    def has_rows(self) -> bool:
        """Whether the covariance has low rank. Shrinkage gives it full rank."""
        return not self.shrinkage

    @property
    def rank_bound(self) -> int:
        """The number of snapshots or of unknowns, whichever is smaller."""
        return min(int(self.values.shape[0]), self.unknowns)

    @property
    def process_source(self) -> ProcessSource:
        """See `Model.process_source`."""
        return "snapshots"

    @property
    def past_fields(self) -> Any:
        """The snapshots."""
        return self.values

    def with_past_fields(self, values: Sliceable) -> Self:
        """Return the model with other snapshots of the same sites, which are not checked again."""
        model = copy.copy(self)
        checks.settle(model, values=values)
        return model

    def with_sites_of(self, other: ModelLike) -> Self:
        """Return the model with the positions and labels of `other`."""
        return replace(self, sites=other.sites, labels=other.labels)

    def in_order(self, sites: Ints | None, unknowns: Ints | None) -> Self:
        """Return the model with its `sites` in this order. The unknowns follow them."""
        if sites is None:
            return self
        points, labels = select_points(self.sites, self.labels, sites)
        return replace(self, values=taken(self.values, sites, 1), sites=points, labels=labels)

    def anomalies(self, team: Team, noise: float | None = None) -> Anomalies:
        """Read and centre this rank's sites. Collective.

        Given the `noise` variance, the warnings say if it is the default and dwarfs the data.
        """
        share, count = team.share(self.site_count), self.values.shape[0]
        memory.require(team, 32.0 * count * len(share) * self.depth, f"holding {self.name}")
        with team.together():
            history = self._read(share)
        gaps = np.isnan(history)
        usable = self._sites_with_data(gaps)
        warnings = self._report_gaps(team, gaps, usable)
        gaps[~usable] = True
        history, gaps = history.reshape(-1, count), gaps.reshape(-1, count)
        history[gaps] = 0
        present = count - gaps.sum(axis=1)
        mean = history.sum(axis=1) / np.maximum(present, 1)
        history -= mean[:, None]
        history[gaps] = 0
        if noise == 1:
            squares, rows = team.sum(np.array([np.vdot(history, history), (present > 0).sum()]))
            if 0 < (variance := squares / rows / (count - 1)) < MIN_DATA_VARIANCE:
                warnings.append(
                    f"noise.variance is 1, the default, but {self.name} has a variance of only "
                    f"{variance:.2g}, so the noise dwarfs the data; set it to that of one reading"
                )
        return Anomalies(history, np.where(present > 0, mean, np.nan), usable, warnings)

    def low_rank(self, team: Team, accuracy: Accuracy) -> LowRank:
        """Build this rank's part of the model, without shrinkage, reading only its own sites."""
        share, count = team.share(self.site_count), self.values.shape[0]
        if self.rank_bound > MAX_RANK:
            raise RankTooHigh(
                f"{self.name} has {count} snapshots of {self.site_count} sites; "
                f"one of the two must be at most {MAX_RANK}"
            )
        noise = 1 / accuracy.strength  # the whitened prior has unit variance
        history, mean, usable, warnings = self.anomalies(team, noise)
        rows = range(share.start * self.depth, share.stop * self.depth)
        modes, deviations = _modes(team, history / math.sqrt(count - 1), rows, self.unknowns)
        basis, own = modes, team.share(self.unknowns)
        if self.depth > 1:
            basis, mean = (_redistribute(team, part, rows, own) for part in (modes, mean))
        return LowRank(
            RowFactor(team, modes.reshape(len(share), self.depth, len(deviations))),
            lambda numbers: basis[numbers - own.start],
            self.unknowns,
            times=self.depth,
            usable=usable,
            prior=(deviations, mean),
            warnings=warnings,
        )

    def usable_sites(self, share: range) -> Bools:
        """Mark which of the sites in `share` have the data to take part."""
        return self._sites_with_data(np.isnan(self._read(share)))

    usable = usable_sites  # Its name in release 2.

    def _sites_with_data(self, gaps: Bools) -> Bools:
        lacking = gaps.any if self.missing == "drop-sites" else gaps.all
        return np.asarray(~lacking(axis=(1, 2)))

    def _label_values(self) -> Labelled:
        if not self.variables:
            data = labelled(self.name, self.values, "snapshots")
            shape = self.values.shape[1:] if isinstance(self.values, np.ndarray) else ()
            if len(shape) in (2, 3):
                return replace(data, sites=Grid([(-0.5, size - 0.5) for size in shape], shape))
            return data
        if hasattr(self.values, "data_vars"):
            return labelled(self.name, self.values[list(self.variables)], "snapshots")
        values = checks.array(self.name, self.values, [3])
        if values.shape[2] != len(self.variables):
            raise InputError(
                f"{self.name} has shape {values.shape}, but with these variables it must be "
                f"(count, sites, {len(self.variables)})"
            )
        return Labelled(values, name=self.name, variables=tuple(map(str, self.variables)))

    def _read(self, share: range) -> Floats:
        """Return a copy of the local sites' histories, (sites, depth, count)."""
        stored = cast("Sliceable", self.values)  # a dataset was converted when the model was made
        values = checks.real(self.name, stored[:, share.start : share.stop])
        values = values.reshape(self.values.shape[0], len(share), self.depth)
        if len(bad := np.argwhere(np.abs(values) > checks.LARGEST)):
            row, column, _ = bad[0]
            raise InputError(
                f"{self.name} has {values[*bad[0]]} at row {row}, column "
                f"{share.start + column} (counted from 0); leave a missing value blank or NaN"
            )
        return np.array(values.transpose(1, 2, 0), order="C")

    def _report_gaps(self, team: Team, gaps: Bools, usable: Bools) -> list[str]:
        kept, filled = team.sum(np.array([usable.sum(), gaps[usable].sum()]))
        if kept == 0:
            raise InputError(
                f"every site of {self.name} has missing values, so none is left; "
                'model.missing = "mean" keeps those that have any value'
            )
        warnings = []
        if kept < self.site_count:
            dropped = self.site_count - kept
            warnings.append(f"{dropped} of {self.site_count} sites lack values and are left out")
        if filled:
            warnings.append(
                f"{filled} missing values were replaced by their site's mean; "
                'model.missing = "drop-sites" leaves such sites out instead'
            )
        return warnings


def _note_repeats(data: Labelled) -> None:
    names = [] if data.column_names is None else spelled(data.column_names[:])
    if twice := [name for name, count in Counter(names).items() if name and count > 1]:
        note(f"{data.name} repeats {listed(twice, show=repr)}; they were taken as different sites")


def _redistribute(team: Team, rows: Floats, current: range, wanted: range) -> Floats:
    """Return the rows `wanted` of a distributed array, of which this rank has the rows `current`.

    Only the rows that change rank are communicated. Collective.
    """
    numbers = numbers_of(current)
    stays = (numbers >= wanted.start) & (numbers < wanted.stop)
    numbers = np.concatenate([numbers[stays], team.join(numbers[~stays])])
    rows = np.concatenate([rows[stays], team.join(rows[~stays])])
    (found,) = np.nonzero((numbers >= wanted.start) & (numbers < wanted.stop))
    return rows[found[np.argsort(numbers[found])]]


def _modes(team: Team, history: Floats, own: range, size: int) -> tuple[Floats, Floats]:
    """Return our `own` rows of the left singular vectors of `history`, and the singular values."""
    count = history.shape[1]
    if count > size:
        # Shorten the time axis by a QR factorisation first. Each rank keeps its own sites' rows.
        parts = (team.join(history[:, part]).T for part in blocks(count, size, least=size))
        history = team.broadcast(tall_qr(Team(), parts, size)).T[own.start : own.stop]
    triangle = tall_qr(team, [history], history.shape[1])
    _, deviations, axes = team.on_root(lambda: np.linalg.svd(triangle, full_matrices=False))
    if deviations[0] == 0:
        raise InputError("the snapshots do not vary, so there is nothing for sensors to learn")
    kept = deviations > 1e-11 * deviations[0]
    return history @ (axes[kept].T / deviations[kept]), deviations[kept]


def _in_table_order(sites: Any, **arguments: Any) -> Snapshots:
    """Build the snapshots of a problem file, with their sites numbered as in its table [sites]."""
    model = Snapshots(sites=sites, **arguments)
    if sites is None:
        return model
    with collect_notes():  # The model has made the same join, and has already warned about it.
        order = order_of(rows_axis(as_point_table(sites, "sites")), site_axis(model), spare=True)
    if order is None or (np.diff(order) > 0).all():
        return model
    note(f"{model.name} has its sites in another order; that of {sites.name} is used")
    return model.in_order(np.argsort(order), None)


register_model(
    ModelKind(
        "snapshots",
        Snapshots,
        {
            "model.file": Key(
                check_file_value,
                names="file",
                required=True,
                argument="values",
                content="snapshots",
            ),
            "model.missing": choice(MISSING, "mean"),
            "model.shrinkage": auto_or(checks.share),
        },
        sites="optional",
        unstored=("name", "labels", "variables"),
        build=_in_table_order,
    )
)
