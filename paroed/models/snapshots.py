"""A model learned from past measurements of the field."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from paroed import checks
from paroed.arrays import Bools, Floats, blocks
from paroed.errors import InputError
from paroed.factors import RowFactor
from paroed.geometry import Geometry, Grid, as_geometry
from paroed.models.base import MAX_RANK, Accuracy, LowRank, site_labels
from paroed.parallel import Team, memory
from paroed.parallel.qr import tall_qr


@dataclass(frozen=True, eq=False)
class Snapshots:
    """Sensors that read the field at their site, with a prior taken from past fields.

    The prior is the snapshots' sample mean and covariance (divisor count − 1).

    Attributes:
        values: Past fields, (count, sites), or (count, *shape) on a grid. NaN and masked entries
            are missing. A site that is missing in all of them is left out.
        missing: "mean" fills a gap with its site's mean; "drop-sites" leaves that site out.
        sites: Where the sites lie. Gridded values default to their indices.
        name: What error messages call the values.
        labels: The user's own columns, each with one value a site. A DataFrame's column names
            become the label "name".
    """

    values: Any
    missing: str = "mean"
    sites: Geometry | None = None
    name: str = "snapshots"
    labels: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        checks.one_of("model.missing", self.missing, ("mean", "drop-sites"))
        labels = dict(self.labels)
        if hasattr(self.values, "columns") and hasattr(self.values, "to_numpy"):
            labels.setdefault("name", np.array([str(name) for name in self.values.columns]))
        values = checks.array(self.name, self.values, [2, 3, 4])
        count, *shape = values.shape
        if count < 2:
            raise InputError(f"{self.name} holds 1 snapshot; a covariance needs 2 or more")
        sites = None if self.sites is None else as_geometry("sites", self.sites)
        if len(shape) > 1:
            sites = sites or Grid([(-0.5, size - 0.5) for size in shape], shape)
            values = values[:].reshape(count, math.prod(shape))
        object.__setattr__(self, "values", values)
        object.__setattr__(self, "sites", sites)
        object.__setattr__(self, "labels", site_labels(sites, labels, self.site_count))

    @property
    def site_count(self) -> int:
        """The number of candidate sites."""
        return int(self.values.shape[1])

    @property
    def field(self) -> Geometry | None:
        """Where the unknowns lie: at the sites."""
        return self.sites

    def low_rank(self, team: Team, accuracy: Accuracy) -> LowRank:
        """Build this rank's part of the model, reading only its own sites."""
        share, count = team.share(self.site_count), self.values.shape[0]
        if min(count, self.site_count) > MAX_RANK:
            raise InputError(
                f"{self.name} has {count} snapshots of {self.site_count} sites; "
                f"one of the two must be at most {MAX_RANK}"
            )
        memory.require(team, 32.0 * count * len(share), f"holding {self.name}")
        with team.together():
            history = self._read(share)
        gaps = np.isnan(history)
        usable = gaps.sum(axis=1) < (1 if self.missing == "drop-sites" else count)
        warnings = self._report_gaps(team, gaps, usable)
        gaps[~usable] = True
        history[gaps] = 0
        mean = history.sum(axis=1) / np.maximum(count - gaps.sum(axis=1), 1)
        history -= mean[:, None]
        history[gaps] = 0
        basis, deviations = _modes(team, history / math.sqrt(count - 1), self.site_count)
        return LowRank(
            RowFactor(team, basis[:, None, :]),
            lambda numbers: basis[numbers - share.start],
            self.site_count,
            times=1,
            usable=usable,
            prior=(deviations, np.where(usable, mean, np.nan)),
            warnings=warnings,
        )

    def _read(self, share: range) -> Floats:
        """Return a copy of the local sites' histories, (sites, count)."""
        values = checks.real(self.name, self.values[:, share.start : share.stop])
        if len(bad := np.argwhere(np.abs(values) > checks.LARGEST)):
            row, column = bad[0]
            raise InputError(
                f"{self.name} has {values[row, column]} at row {row}, column "
                f"{share.start + column} (counted from 0); leave a missing value blank or NaN"
            )
        return np.array(values.T, order="C")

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


def _modes(team: Team, history: Floats, sites: int) -> tuple[Floats, Floats]:
    """Return the local rows of the left singular vectors of `history`, and the singular values."""
    count = history.shape[1]
    if count > sites:
        # Fold the long time axis into a triangle first; each rank keeps its own sites' rows.
        parts = (team.join(history[:, part]).T for part in blocks(count, sites, least=sites))
        own = team.share(sites)
        history = team.broadcast(tall_qr(Team(), parts, sites)).T[own.start : own.stop]
    triangle = tall_qr(team, [history], history.shape[1])
    _, deviations, axes = team.on_root(lambda: np.linalg.svd(triangle, full_matrices=False))
    if deviations[0] == 0:
        raise InputError("the snapshots do not vary, so there is nothing for sensors to learn")
    kept = deviations > 1e-11 * deviations[0]
    return history @ (axes[kept].T / deviations[kept]), deviations[kept]
