"""A model that repeats or reorders another model's sites, as for several types of sensor."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from paroed.arrays import Bools, Ints
from paroed.factors import RowFactor
from paroed.geometry import Geometry
from paroed.models.base import Accuracy, LowRank, Model, ProcessSource
from paroed.parallel import Team, memory

_BASE_MEMBERS = frozenset(
    {"field", "unknowns", "unknown_names", "variables", "own_prior", "has_rows", "rank_bound"}
    | {"padded", "name", "fit"}
)
"""The members that do not depend on how the sites are listed."""


@dataclass(frozen=True, eq=False)
class Relisted(Model):
    """Site i, at `sites`, reads what site `numbers[i]` of `base` does, with noise of its own."""

    base: Model
    numbers: Ints
    sites: Geometry

    def __getattribute__(self, name: str) -> Any:
        if name in _BASE_MEMBERS:
            return getattr(self.base, name)
        if name == "reads_field":
            return self.base.reads_field and not self.base.variables
        return super().__getattribute__(name)

    @property
    def site_count(self) -> int:
        """The number of listed sites."""
        return len(self.numbers)

    @property
    def process_source(self) -> ProcessSource | None:
        """See `Model.process_source`."""
        return None if self.base.process_source is None else "relisted"

    def usable_sites(self, share: range) -> Bools | None:
        """See `Model.usable_sites`."""
        marks = self.base.usable_sites(range(self.base.site_count))
        return None if marks is None else marks[self.numbers[share.start : share.stop]]

    def usable_unknowns(self, sites: Bools) -> Bools:
        """See `Model.usable_unknowns`."""
        marks = np.zeros(self.base.site_count, bool)
        marks[self.numbers] = sites
        return self.base.usable_unknowns(marks)

    def low_rank(self, team: Team, accuracy: Accuracy) -> LowRank:
        """Write out the rows of this rank's sites."""
        found = self.base.low_rank(team, accuracy)
        factor, shape = found.factor, (found.factor.depth, found.factor.rank)
        entries = (self.base.site_count + len(team.share(self.site_count))) * shape[0] * shape[1]
        memory.require(team, 16.0 * entries, "design.types")
        rows = factor.rows(np.arange(factor.count)) if factor.count else np.zeros((0, *shape))
        return replace(
            found,
            factor=RowFactor(team, self.local(team, rows)),
            usable=self.usable(team, found.usable),
            nodal=None,
            ordered=False,
            known=None,
        )

    def local(self, team: Team, values: np.ndarray) -> np.ndarray:
        """Map this rank's `values` for the sites of `base` to those for its own. Collective."""
        share = team.share(self.site_count)
        return np.asarray(team.join(values)[self.numbers[share.start : share.stop]])

    def usable(self, team: Team, marks: Bools | None) -> Bools | None:
        """Map a mask of the usable sites of `base`, if there is one, to these sites."""
        return None if marks is None else self.local(team, marks)
