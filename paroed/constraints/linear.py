"""A problem's constraints as linear inequalities on the weights of this rank's sites."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from paroed import checks
from paroed.arrays import Bools, Floats, Ints, blocks, numbers_of, square_distances
from paroed.constraints.copies import CopyTeam, copied, copied_points
from paroed.constraints.places import describe_area, plane_warnings, polygon_warnings
from paroed.errors import InputError
from paroed.geometry import sphere
from paroed.models.domain import Domain
from paroed.parallel import Team, memory
from paroed.problem import Problem, Region
from paroed.problem.joins import site_title
from paroed.stopping import check_stop

COPY_BYTES = 100.0
"""The memory that a solve needs for each copy of a site, in bytes."""


class Constraints:
    """The constraints rows·w ≤ bounds on the sites' weights w, and which sites are free or fixed.

    Row 0 is the budget. A region's max is a row of ones, and its min is a row of minus ones. Sites
    that lie in the same regions are of one kind and share a column of `table`. If a site may take
    several sensors, a "site" below is one of its copies (see `paroed.constraints.copies`).

    Attributes:
        copies: The number of copies of each of the model's sites.
        team: The MPI ranks.
        total: The number of sites on all ranks.
        share: The range of sites that this rank owns, which are called local.
        count: The number of local sites.
        free: Marks the local sites that may or may not get a sensor.
        required: Marks the local sites that must get a sensor.
        existing: Marks the required local sites that already have their sensor.
        paid: The cost of the existing sensors.
        own_budget: The user's budget, which is for new sensors.
        budget: The sum of `own_budget` and `paid`.
        counted: Whether the budget is a number of sensors.
        costs: The cost of each local site; all ones if `counted`.
        kinds: The kind of each local site.
        table: The regions' rows for each kind, (rows, kinds), with zeros in row 0.
        bounds: The right-hand sides, (rows,).
        tolerance: The amount by which round-off may exceed each bound, (rows,).
        slack: The bounds minus what the required sites use, (rows,).
        names: The name of each row in messages.
        spacing: Two sensors conflict if their `positions` are closer than this, unless they are
            copies of one site.
        feasible_point: Free local sites and weights that, with the required sites, meet every row.
        reachable: Marks the free local sites that have a positive weight in some feasible design.
        warnings: Messages about how the problem's coordinates and areas were interpreted.
    """

    kinds: Ints
    bounds: Floats

    def __init__(self, problem: Problem, team: Team, usable: Bools | None) -> None:
        self.problem, self.team = problem, team
        self.total = problem.model.site_count
        self.share = team.share(self.total)
        self.count = len(self.share)
        self.copies = 1
        self.warnings = [*plane_warnings(problem), *polygon_warnings(problem)]
        self.spacing = problem.min_spacing * (1 - 1e-12)
        if self.spacing and problem.model.sites.geographic:  # type: ignore[union-attr]
            self.spacing = max(sphere.chord(self.spacing) - 1e-11, self.spacing / 1e9)
        self.counted = problem.costs is None
        self.costs: Floats = np.broadcast_to(1.0, self.count)
        if problem.costs is not None:
            with team.together():
                self.costs = checks.positive_rows(
                    "design.costs", problem.costs, self.share, zero=True
                )
        self.existing = self._mark_sites(problem.existing_sites)
        self.budget = self.own_budget = self._budget(usable)
        self.required = self._mark_sites(problem.required)
        self.free = ~self._mark_sites(problem.forbidden)
        if usable is not None:
            self._allow_only(usable, "lacks values", "existing")
            self._allow_only(usable, "lacks values")
        if problem.within is not None:
            self._allow_only(self._study_area(), "lies outside design.within")
        self._add_regions()
        self._require_existing()
        if problem.repeats > 1:
            self._copy_sites()
        self._check_room()
        self.free &= ~self.required
        self.tolerance = 1e-12 * np.abs(self.bounds)
        self.slack = self.bounds - self.usage(self.required)
        self.reachable = self.free
        self.feasible_point: tuple[Ints, Floats] = np.zeros(0, int), np.zeros(0)
        if self.spacing:
            self.places  # noqa: B018 - read now, so that `local_positions` need not communicate

    @cached_property
    def places(self) -> Domain | None:
        """The sites' coordinates, if known. The first access is collective."""
        if (sites := self.problem.model.sites) is None:
            return None
        return Domain(self.team, copied_points(sites, self.copies), "sites").unwrapped()

    def local_positions(self, sites: Ints) -> Floats:
        """Return coordinates of local `sites` whose Euclidean distance compares with `spacing`."""
        assert self.places is not None
        points = self.places.cartesian(self.places.local(sites))
        if (existing := self.existing[sites]).any():
            # Existing sensors may be close to each other, and the sites near them are already
            # excluded. Moving each far away keeps it from causing a conflict.
            far = 2 * (sphere.EARTH_RADIUS + np.abs(self.places.box).max() + self.spacing)
            points = np.array(points)
            points[existing, 0] = far * (1 + self.originals(sites[existing]))
        return points

    def positions(self, sites: Ints) -> Floats:
        """Gather the `local_positions` of all ranks' `sites`."""
        return self.team.join(self.local_positions(sites))

    def originals(self, sites: Ints) -> Ints:
        """Return the model's global site numbers for local `sites`, which may be copies."""
        return (sites + self.share.start) // self.copies

    def conflicts(self, sites: Ints) -> Bools:
        """Mark the pairs of all ranks' `sites` that are too close, (some, some). Collective."""
        points, originals = self.positions(sites), self.team.join(self.originals(sites))
        close = square_distances(points, points) < self.spacing**2
        return np.asarray(close & (originals[:, None] != originals))

    @property
    def varied_repeats(self) -> bool:
        """Whether `max_per_site` is set for each site separately."""
        return self.copies > 1 and not isinstance(self.problem.max_per_site, int)

    def per_site(self, weights: Floats) -> Floats:
        """Add local `weights` over the copies of each of the model's sites."""
        return weights if self.copies == 1 else weights.reshape(-1, self.copies).sum(axis=1)

    def per_copy(self, weights: Floats) -> Floats:
        """Spread each site's weight over its copies: required ones get 1, the others share."""
        if self.copies == 1:
            return weights
        required = self.per_site(self.required.astype(float))
        room = self.per_site(self.free.astype(float))
        rest = np.clip((weights - required) / np.maximum(room, 1), 0, 1)
        return np.where(self.required, 1.0, copied(rest, self.copies) * self.free)

    def next_copies(self, marks: Bools, chosen: Bools) -> Bools:
        """Reduce `marks` to the `chosen` copies and the first unchosen marked copy of each site."""
        if self.copies == 1:
            return marks
        spare = (marks & ~chosen).reshape(-1, self.copies)
        return np.asarray(marks & chosen | (spare & (spare.cumsum(axis=1) == 1)).ravel())

    @property
    def capped(self) -> bool:
        """Whether some region has a maximum number of sensors."""
        return bool((self.table > 0).any())

    def columns(self, sites: Ints | slice) -> Floats:
        """Return the rows' entries for local `sites`, (rows, sites)."""
        costs = self.costs[sites]
        if len(self.table) == 1:
            return np.ascontiguousarray(costs)[None]
        columns = self.table[:, self.kinds[sites]]
        columns[0] = costs
        return columns

    def row(self, row: int | np.integer) -> Floats:
        """Return one row's entries for all local sites."""
        return self.table[row, self.kinds] if row else self.costs

    def charges(self, multipliers: Floats, sites: slice) -> Floats | float:
        """Return `multipliers`ᵀ·rows for local `sites`; a scalar if it is the same for all."""
        budget = multipliers[0] if self.counted else multipliers[0] * self.costs[sites]
        if len(multipliers) == 1:
            return budget
        return np.asarray(budget + (multipliers @ self.table)[self.kinds[sites]])

    def usage(self, weights: Floats | Bools) -> Floats:
        """Return rows·w over all ranks, (rows,)."""
        total, amounts = np.zeros(len(self.table)), np.zeros(self.table.shape[1])
        for part in blocks(self.count):
            total[0] += np.ascontiguousarray(self.costs[part]) @ weights[part]
            if len(total) > 1:
                amounts += np.bincount(self.kinds[part], weights[part], len(amounts))
        used = np.flatnonzero(amounts)
        total += self.table[:, used] @ amounts[used]
        return np.asarray(self.team.sum(total))

    def margins(self, share: float) -> Floats:
        """Return the fraction `share` of each bound, counting a region's bound as at least 1."""
        return np.asarray(share * np.maximum(np.abs(self.bounds), np.arange(len(self.table)) > 0))

    def admits(self, weights: Floats | Bools, looser: float = 0.0) -> bool:
        """Tell whether `weights` meet every row, or miss it by the relative margin `looser`."""
        margin = self.tolerance + self.margins(looser)
        return bool((self.usage(weights) <= self.bounds + margin).all())

    def region_members(self) -> list[Bools]:
        """Mark this rank's sites of the model in each of the problem's regions. Collective."""
        regions = enumerate(self.problem.regions)
        return [self._members(region, f"design.regions[{at}]") for at, region in regions]

    def _mark_sites(self, sites: object) -> Bools:
        marks = np.zeros(self.count, bool)
        marks[self.team.own(np.asarray(sites).astype(np.int64), self.total)] = True
        return marks

    def _budget(self, usable: Bools | None) -> float:
        """Return the user's budget, converting a `fraction` of the usable sites to an amount."""
        problem = self.problem
        if problem.fraction is None:
            return float(problem.budget or 0)
        open_sites = True if usable is None else usable
        if len(problem.existing_sites):
            open_sites = open_sites & ~self.existing
        total = self.team.sum(self.costs.sum(where=open_sites))
        wanted = problem.fraction * float(total)
        return float(np.floor(wanted + 0.5)) if self.counted else wanted

    def _allow_only(self, allowed: Bools, otherwise: str, key: str = "required") -> None:
        """Forbid the sites that are not `allowed`. Raise if design.`key` names one of them."""
        named = self.required if key == "required" else self.existing
        with self.team.together():
            if len(bad := np.flatnonzero(named & ~allowed)):
                site = site_title(self.problem.model, self.share[bad[0]])
                raise InputError(f"design.{key} names {site}, which {otherwise}")
        self.free &= allowed

    def _require_existing(self) -> None:
        """Make the existing sensors required ones, and add their cost to the budget."""
        sites = self.problem.existing_sites
        self.paid = 0.0
        if not len(sites):
            return
        if self.spacing:
            too_close = "is closer to an existing sensor than design.min_spacing"
            self._allow_only(self._clear_of_existing(), too_close)
        self.paid = float(self.team.sum(self.costs[self.team.own(sites, self.total)].sum()))
        self.budget += self.paid
        self.bounds[0] = self.budget
        self.required |= self.existing

    def _clear_of_existing(self) -> Bools:
        """Mark the local sites that keep the spacing from the existing sensors at other sites."""
        from scipy.spatial import KDTree

        sites: Any = self.problem.model.sites
        places = Domain(self.team, sites, "sites").unwrapped()
        existing = places.cartesian(places.local(np.flatnonzero(self.existing)))
        tree = KDTree(self.team.join(existing))
        clear = np.empty(self.count, bool)
        for part in blocks(self.count):
            points = places.cartesian(places.local(numbers_of(range(self.count)[part])))
            distances = tree.query(points, 2, distance_upper_bound=self.spacing)[0]
            # An existing sensor's nearest neighbour is itself, so take the second nearest.
            clear[part] = np.where(self.existing[part], *distances.T[::-1]) >= self.spacing
        return clear

    @cached_property
    def _sites(self) -> Domain:
        return Domain(self.team, self.problem.model.sites, "sites")  # type: ignore[arg-type]

    def _inside(self, area: object, name: str) -> tuple[Bools, str | None]:
        """Mark the local sites in `area`. Also return a message if no rank has a site in it."""
        inside = (sites := self._sites).within(area, name)
        if self.team.any(inside.any()):
            return inside, None
        described = describe_area(name, area)
        return inside, f"{described} holds no site; the sites span {sites.extent}"

    def _study_area(self) -> Bools:
        inside, empty = self._inside(self.problem.within, "design.within")
        if empty:
            raise InputError(empty)
        return inside

    def _members(self, region: Region, name: str) -> Bools:
        if region.sites is not None:
            members = self._mark_sites(region.sites)
            empty = None if len(region.sites) else f"{name}.sites lists no site"
        elif region.polygon is not None:
            members, empty = self._inside(region.polygon, f"{name}.polygon")
        else:
            members, empty = self._inside(region.box, f"{name}.box")
        if empty and region.min:
            raise InputError(f"{name}.min = {region.min}, but {empty}")
        self.warnings += [empty] if empty else []
        return members

    def _copy_sites(self) -> None:
        """Turn each site into as many copies as a layout could use."""
        problem, team = self.problem, self.team
        required = team.own(np.asarray(problem.required).astype(int), self.total)
        before = np.bincount(team.own(problem.existing_sites, self.total), minlength=self.count)
        times = np.bincount(required, minlength=self.count) + before
        cheapest = float(team.min(self.costs.min(initial=np.inf, where=self.free)))
        limits = problem.site_limits[self.share.start : self.share.stop]
        copies = problem.repeats
        with team.together():
            if len(over := np.flatnonzero(times > limits)):
                keys = "design.required"
                if before[over[0]]:
                    keys += " with design.existing"
                site = site_title(problem.model, self.share[over[0]])
                raise InputError(
                    f"{keys} names a site {times[over[0]]} times, but design.max_per_site = "
                    f"{limits[over[0]]} at {site}"
                )
        most = int(team.max(times.max(initial=1)))
        if cheapest > 0:
            # Keep enough copies for each region's min, so that an error names the budget instead.
            wanted = max(self.budget / cheapest, most, *(region.min for region in problem.regions))
            copies = min(copies, math.ceil(wanted))
        needed = COPY_BYTES * self.count * copies
        memory.require(team, needed, f"design.max_per_site = {problem.repeats}")
        self.required = (np.arange(copies) < times[:, None]).ravel()
        self.existing = (np.arange(copies) < before[:, None]).ravel()
        self.free, self.costs, self.kinds = (
            copied(values, copies) for values in (self.free, self.costs, self.kinds)
        )
        self.free = self.free & (np.arange(copies) < limits[:, None]).ravel()
        self.team, self.copies = CopyTeam(team, self.total, copies), copies
        self.total, self.count = self.total * copies, self.count * copies
        self.share = self.team.share(self.total)

    def _check_room(self) -> None:
        """Raise an `InputError` if the budget is more sensors than the free sites can take."""
        room = int(self.team.sum(np.count_nonzero(self.free & ~self.existing)))
        budget, most = self.own_budget, self.problem.repeats
        if self.counted and budget > room:
            sites = f"{room // self.copies} of the {self.total // self.copies} sites are allowed"
            if self.varied_repeats:
                raise InputError(
                    f"the budget is {budget:g} sensors, but design.max_per_site leaves room for "
                    f"only {room} at the allowed sites"
                )
            if self.paid:
                sites = f"{room} more can be placed beside the existing ones"
            if most > 1:
                sites += f", with design.max_per_site = {most}"
            raise InputError(f"the budget is {budget:g} sensors, but only {sites}")

    def _add_regions(self) -> None:
        """Group the sites into kinds, and add a row for each region's min and max."""
        team, problem = self.team, self.problem
        kinds: Ints = (
            np.zeros(self.count, int) if problem.regions else np.broadcast_to(0, self.count)
        )
        existing = team.own(problem.existing_sites, self.total)
        sizes = np.array([self.total])  # the number of sites of each kind
        self.names = [f"the budget of {self.budget:g}"]
        bounds = [self.budget]
        rows = []
        parents: list[int] = [0]
        for number, region in enumerate(problem.regions):
            if number % 100 == 99:
                check_stop("finding the sites of design.regions", team)
            name = f"design.regions[{number}]"
            members, most = self._members(region, name), region.max
            # If a kind lies partly in the region, the part inside becomes a new kind.
            inside = team.sum(np.bincount(own := kinds[members], minlength=len(sizes)))
            (split,) = np.nonzero((inside > 0) & (inside < sizes))
            renamed = np.arange(len(sizes))
            renamed[split] = len(sizes) + np.arange(len(split))
            kinds[members], sizes = renamed[own], np.append(sizes, inside[split])
            sizes[split] -= inside[split]
            parents += split.tolist()
            if most is not None and (present := team.sum(members[existing].sum())) > most:
                self.warnings.append(
                    f"{name} has {present} existing sensors, which is over its max of {most}; "
                    "it gets no new one"
                )
                most = int(present)
            for sign, key, bound in ((1, "max", most), (-1, "min", region.min or None)):
                if bound is not None:
                    rows.append((sign, renamed[inside > 0], len(sizes)))
                    bounds.append(sign * bound)
                    self.names.append(f"{name}.{key} = {bound}")
        self.kinds, self.table, self.bounds = kinds, _table(rows, parents), np.array(bounds, float)


def _table(rows: list[tuple[int, Ints, int]], parents: list[int]) -> Floats:
    """Build `Constraints.table`.

    Each of `rows` holds the row's sign, the kinds in its region, and the number of kinds when the
    row was added. A kind that was split off later inherits the entry of its kind in `parents`.
    """
    table = np.zeros((len(parents), 1 + len(rows)))
    for row, (sign, kinds, _) in enumerate(rows, 1):
        table[kinds, row] = sign
    earlier = 1 + np.searchsorted([count for *_, count in rows], np.arange(len(parents)), "right")
    for kind, parent in enumerate(parents):
        table[kind, : earlier[kind]] = table[parent, : earlier[kind]]
    return table.T
