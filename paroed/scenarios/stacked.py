"""Stack the whitened problems of several scenarios into one whitened problem."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from paroed.arrays import Bools, Floats
from paroed.constraints import Constraints
from paroed.criteria import Criterion
from paroed.criteria.aggregate import Aggregate
from paroed.factors import Factor
from paroed.formulation.rows.whitened import WhitenedProblem
from paroed.scenarios.ensemble import Ensemble, merged_warnings
from paroed.scenarios.factor import StackedFactor, StackedRows, padded
from paroed.scenarios.robust import Robust

MAX_ROWS = 1e7
"""The most entries in a layout's rows, over all scenarios, that are held in memory at once."""


@dataclass(frozen=True, kw_only=True)
class StackedProblem(WhitenedProblem):
    """A whitened problem with a `Robust` criterion and a `StackedFactor`.

    Attributes:
        scenarios: The whitened problem of every scenario, including any that do not count.
        ensemble: How the scenarios' losses are combined.
    """

    scenarios: Sequence[WhitenedProblem]
    ensemble: Ensemble

    @classmethod
    def of(
        cls, scenarios: Sequence[WhitenedProblem], ensemble: Ensemble, constraints: Constraints
    ) -> "StackedProblem":
        """Stack whitened `scenarios`, which allow at least the sites that `constraints` do."""
        parts, aggregate = [scenarios[at] for at in ensemble.counted.tolist()], ensemble.aggregate
        factor = StackedFactor([part.factor for part in parts])
        criteria, ranks = [part.criterion for part in parts], [part.factor.rank for part in parts]
        unseen = aggregate.weights * [part.unseen for part in parts]
        widest = max((part.approximation for part in parts), key=lambda found: found.rank)
        return cls(
            cast(Factor, factor),
            cast(Criterion, Robust(criteria, ranks, aggregate, ensemble.offset)),
            constraints,
            np.array([max(part.strengths[0] for part in parts)]),
            unseen=float(unseen.max() if aggregate.worst else unseen.sum()),
            unit=min(part.unit for part in parts),
            nodal=None,
            to_axes=np.zeros((0, factor.rank)),
            kind=parts[0].kind,
            fixed_nodes=False,
            ordered=all(part.ordered for part in parts),
            approximation=replace(widest, error=max(part.approximation.error for part in parts)),
            warnings=merged_warnings(ensemble.problem, [one.warnings for one in scenarios]),
            scenarios=[replace(one, constraints=constraints) for one in scenarios],
            ensemble=ensemble,
        )

    @property
    def aggregate(self) -> Aggregate:
        """See `WhitenedProblem.aggregate`."""
        return self.ensemble.aggregate

    @cached_property
    def parts(self) -> list[WhitenedProblem]:
        """The scenarios that the criterion counts."""
        return [self.scenarios[number] for number in self.ensemble.counted.tolist()]

    @cached_property
    def prior_loss(self) -> float | None:
        """See `WhitenedProblem.prior_loss`."""
        starts = self.ensemble.starts[self.ensemble.counted]
        return None if np.isnan(starts).any() else float(self.ensemble.aggregate(starts))

    def loss(self, chosen: Bools) -> float:
        """See `WhitenedProblem.loss`."""
        return float(self.ensemble.aggregate(self._layout_losses(self.parts, chosen)))

    def losses(self, design: Bools | Floats) -> Floats:
        """Return every scenario's loss, for a mask of the local sites or for their weights."""
        if design.dtype == bool:
            return self._layout_losses(self.scenarios, cast(Bools, design))
        losses = [one.criterion.loss(one.factor.information(design)) for one in self.scenarios]
        return self.team.broadcast(np.array(losses))

    def _layout_losses(self, parts: Sequence[WhitenedProblem], chosen: Bools) -> Floats:
        """Return each part's loss. For a small layout, one reduction serves all the parts."""
        team, sites, factor = self.team, np.flatnonzero(chosen), self.factor
        small = team.sum(len(sites)) * factor.depth * factor.rank <= MAX_ROWS
        if not (small and all(part.well_conditioned for part in parts)):
            return np.array([part.loss(chosen) for part in parts])
        rows = StackedRows(team, padded([part.factor.rows(sites) for part in parts]))
        losses = [
            part.criterion.loss(own[: part.factor.rank, : part.factor.rank])
            for part, own in zip(parts, rows.information(np.ones(len(sites))), strict=True)
        ]
        return team.broadcast(np.array(losses))
