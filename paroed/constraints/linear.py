"""A problem's constraints, as this rank holds them."""

from functools import cached_property

import numpy as np

from paroed import checks
from paroed.arrays import Bools, Floats, Ints, blocks
from paroed.errors import InputError
from paroed.models.domain import Domain
from paroed.parallel import Team
from paroed.problem import Problem


class Constraints:
    """Sites that are free or fixed, and rows·w ≤ bounds.

    Row 0 is the budget. A region's max is a row of ones, and its min a row of minus ones. Sites
    that lie in the same regions are of one kind and share a column of `table`.

    Attributes:
        free: The local sites still to be decided.
        required: The local sites that must get a sensor.
        costs: (local sites,); all ones if `counted`.
        kinds: The kind of each local site.
        table: The regions' rows for each kind, (rows, kinds), with zeros in row 0.
        bounds: (rows,).
        tolerance: By how much round-off may exceed each bound.
        slack: The bounds, less what the required sites use.
        names: How each row is called in a message.
        spacing: Two sensors conflict if they are closer than this.
        feasible_point: Free local sites and weights that, with the required ones, meet every row.
        reachable: The free local sites that any weights within the constraints can use.
    """

    def __init__(self, problem: Problem, team: Team, usable: Bools | None) -> None:
        self.problem, self.team, self.total = problem, team, problem.model.site_count
        self.share = team.share(self.total)
        self.count = len(self.share)
        self.spacing = problem.min_spacing * (1 - 1e-12)
        self.required, self.free = self._marked(problem.required), ~self._marked(problem.forbidden)
        self.counted = problem.costs is None
        self.costs: Floats = np.broadcast_to(1.0, self.count)
        with team.together():
            if problem.costs is not None:
                self.costs = checks.positive_rows(
                    "design.costs", problem.costs, self.share, zero=True
                )
            if usable is not None and len(bad := np.flatnonzero(self.required & ~usable)):
                site = self.share.start + bad[0]
                raise InputError(f"design.required names site {site}, which lacks values")
        self.budget = self._budget(usable)
        if usable is not None:
            self.free &= usable
        allowed = int(team.sum(np.count_nonzero(self.free)))
        if self.counted and self.budget > allowed:
            raise InputError(
                f"the budget is {self.budget:g} sensors, but only {allowed} of the "
                f"{self.total} sites are allowed"
            )
        self.free &= ~self.required
        self._add_regions()
        self.tolerance = 1e-12 * np.abs(self.bounds)
        self.slack = self.bounds - self.usage(self.required)
        self.reachable = self.free
        self.feasible_point: tuple[Ints, Floats] = np.zeros(0, int), np.zeros(0)

    @cached_property
    def places(self) -> Domain | None:
        """The sites' coordinates, if known. Every rank must ask first at the same time."""
        sites = self.problem.model.sites
        return None if sites is None else Domain(self.team, sites, "sites")

    def positions(self, sites: Ints) -> Floats:
        """Gather the coordinates of all ranks' local `sites`, to be compared with `spacing`."""
        return self.team.join(self.places.local(sites))  # type: ignore[union-attr]

    @property
    def capped(self) -> bool:
        """Whether anything but the budget can keep a sensor out of a free site."""
        return bool((self.table > 0).any())

    def columns(self, sites: Ints | slice) -> Floats:
        """Return the rows' entries for local `sites`, (rows, sites)."""
        costs = self.costs[sites]
        if len(self.table) == 1:
            return np.ascontiguousarray(costs)[None]
        columns = self.table[:, self.kinds[sites]]
        columns[0] = costs
        return columns

    def charges(self, multipliers: Floats, sites: slice) -> Floats | float:
        """Return what local `sites` cost at the rows' `multipliers`; a number if all are alike."""
        budget = multipliers[0] if self.counted else multipliers[0] * self.costs[sites]
        if len(multipliers) == 1:
            return budget
        return np.asarray(budget + (multipliers @ self.table)[self.kinds[sites]])

    def usage(self, weights: Floats | Bools) -> Floats:
        """Return rows·w over all ranks, (rows,)."""
        total = np.zeros(len(self.table))
        for part in blocks(self.count, len(total)):
            total += self.columns(part) @ weights[part]
        return np.asarray(self.team.sum(total))

    def margins(self, share: float) -> Floats:
        """Return that `share` of each row's bound, taking a region's bound as at least 1."""
        return np.asarray(share * np.maximum(np.abs(self.bounds), np.arange(len(self.table)) > 0))

    def admits(self, weights: Floats | Bools, looser: float = 0.0) -> bool:
        """Tell whether `weights` meet every row, or miss it by the relative margin `looser`."""
        margin = self.tolerance + self.margins(looser)
        return bool((self.usage(weights) <= self.bounds + margin).all())

    def _marked(self, sites: object) -> Bools:
        marks = np.zeros(self.count, bool)
        marks[self.team.own(np.asarray(sites).astype(np.int64), self.total)] = True
        return marks

    def _budget(self, usable: Bools | None) -> float:
        problem = self.problem
        if problem.fraction is None:
            return float(problem.budget or 0)
        total = self.team.sum(self.costs.sum(where=True if usable is None else usable))
        wanted = problem.fraction * float(total)
        return float(np.floor(wanted + 0.5)) if self.counted else wanted

    def _add_regions(self) -> None:
        kinds: Ints = np.broadcast_to(0, self.count)
        table, bounds = np.zeros((1, 1)), [self.budget]
        self.names = [f"the budget of {self.budget:g}"]
        for number, region in enumerate(self.problem.regions):
            name = f"design.regions[{number}]"
            if region.sites is not None:
                member = self._marked(region.sites)
            else:
                member = self.places.within(region.box, f"{name}.box")  # type: ignore[union-attr]
            # Split each kind in two, and keep the halves that some site is in.
            kinds = 2 * kinds + member
            found = self.team.sum(np.bincount(kinds, minlength=2 * table.shape[1])) > 0
            kinds, halves = (np.cumsum(found) - 1)[kinds], np.flatnonzero(found)
            table = table[:, halves // 2]
            for sign, key, bound in ((1, "max", region.max), (-1, "min", region.min or None)):
                if bound is not None:
                    table = np.vstack([table, sign * (halves % 2)])
                    bounds.append(sign * bound)
                    self.names.append(f"{name}.{key} = {bound}")
        self.kinds, self.table, self.bounds = kinds, table, np.array(bounds, float)
