"""Stack the factors of several scenarios at the same sites. Costs are linear in their number."""

from collections.abc import Sequence

import numpy as np

from paroed.arrays import Bools, Floats, Ints
from paroed.factors.base import Factor
from paroed.factors.rows import subset
from paroed.parallel import Team, memory


def padded(arrays: Sequence[Floats]) -> Floats:
    """Stack arrays along a new first axis, filling the smaller ones up with zeros."""
    shapes = {array.shape for array in arrays}
    if len(shapes) == 1:
        return np.array(arrays, float)
    stack = np.zeros((len(arrays), *np.max(list(shapes), axis=0)))
    for place, array in zip(stack, arrays, strict=True):
        place[tuple(map(slice, array.shape))] = array
    return stack


class StackedFactor:
    """The factors `parts` of several scenarios, with the methods that the relaxation needs.

    Information matrices and their roots are stacked as (scenarios, rank, rank), padded with zeros.
    `rank` is the largest of the parts' ranks. `depth` counts a site's rows in all the parts.
    """

    def __init__(self, parts: Sequence[Factor]) -> None:
        self.parts, self.team, self.count = parts, parts[0].team, parts[0].count
        self.depth = len(parts) * max(part.depth for part in parts)
        self.rank = max(part.rank for part in parts)
        self.cost = sum(part.cost for part in parts)
        self.overhead = sum(part.overhead for part in parts)

    def information(self, weights: Floats | Bools) -> Floats:
        """Return each scenario's information."""
        return padded([part.information(weights) for part in self.parts])

    def scores(self, root: Floats) -> Floats:
        """Return the sum of the scenarios' scores, (local sites,)."""
        total = np.zeros(self.count)
        for part, own in zip(self.parts, root, strict=True):
            total += part.scores(own[: part.rank])
        return total


class StackedRows:
    """The rows of some sites of a `StackedFactor`, as (scenarios, local sites, depth, rank)."""

    def __init__(self, team: Team, values: Floats) -> None:
        self.team, self.values, self.count = team, values, values.shape[1]

    def information(self, weights: Floats | Bools) -> Floats:
        """Return each scenario's information."""
        rows = flat_rows(self.values * np.sqrt(weights)[:, None, None])
        return np.asarray(self.team.sum(rows.mT @ rows))

    def image(self, matrices: Floats) -> Floats:
        """Return each scenario's rows times its own matrix, given (scenarios, rank, any)."""
        product = flat_rows(self.values) @ matrices
        return product.reshape(*self.values.shape[:3], matrices.shape[-1])


def flat_rows(values: Floats) -> Floats:
    """View (scenarios, sites, depth, any) as one matrix a scenario."""
    scenarios, sites, depth, width = values.shape
    return values.reshape(scenarios, sites * depth, width)


def _subset(factor: StackedFactor, sites: Ints, copies: Floats | None = None) -> StackedRows:
    needed = 8.0 * len(sites) * (6 * factor.depth * factor.rank + 1000)
    memory.require(factor.team, needed, f"the working set of {len(factor.parts):,} scenarios")
    values = padded([part.rows(sites) for part in factor.parts])
    if copies is not None:
        values *= np.sqrt(copies)[:, None, None]
    return StackedRows(factor.team, values)


subset.register(StackedFactor, _subset)  # type: ignore[arg-type]
