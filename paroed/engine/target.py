"""The fewest sensors, or the least cost, that reach a target.

One layout grows until it reaches the target. Then it shrinks: its least useful sensors are dropped,
and the search tries to make up for them. Bounds say what no layout can do with less.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from paroed.arrays import Bools, Floats, Ints
from paroed.constraints import Constraints
from paroed.engine.outcome import Placement, solution_of
from paroed.engine.quick import quiet_selection
from paroed.engine.routes import FEW_READINGS
from paroed.engine.target_limits import TargetLimits, widest
from paroed.errors import InputError
from paroed.monitor import Monitor
from paroed.problem import Problem
from paroed.selection import driver, starts
from paroed.selection.bounds.means import bound_by_means
from paroed.selection.bounds.stages import bound_by_rank
from paroed.selection.elimination import backward_order
from paroed.selection.pools import count_of, marks_of
from paroed.selection.state import Selection
from paroed.solution import Solution

__all__ = ["solve_for_target", "widest"]

COST_STEP = 1e-3
"""With costs, budgets closer than this share count as equal."""

COARSE_STEP = 0.03
"""With many sensors, the bound on their number is narrowed down to this share."""

GROWTH = 8
"""Room for this many times as many sensors is made whenever a growing layout has none left."""

FEW_SITES = 200
"""Up to this many sites, it is cheap to evaluate them all together, or to search among them all."""


def solve_for_target(
    problem: Problem, monitor: Monitor, place: Callable[..., Placement]
) -> tuple[Placement, Solution]:
    """Solve at the least budget at which a layout was found to reach the target. Collective."""
    search = _TargetSearch(problem, monitor)
    search.grow()
    search.shrink()
    budget, layout = search.cost, search.layout
    routes = search.limits.router.routes(problem.with_budget(budget))
    monitor.iterations, monitor.history = 0, []
    # The best layout by the user's measure of scenarios may miss the target in one of them.
    searched = search.many or problem.robust != "mean"
    known = _marks(routes.constraints, layout)
    outcome = place(routes, monitor, known=known, searched=searched)
    if problem.robust != "mean":
        outcome.selection.insist_on(known)
    solution = solution_of(problem, outcome, monitor)
    assert solution.design is not None
    fewest = None if monitor.stopping() else min(search.fewest(), solution.design.cost)
    return outcome, replace(
        solution,
        design=replace(solution.design, fewest=fewest),
        seconds=replace(solution.seconds, total=monitor.team.broadcast(monitor.seconds)),
        status="interrupted" if monitor.interrupted else solution.status,
    )


class _TargetSearch:
    """One layout, under budgets that change. Every method is collective.

    Attributes:
        layout: The sensors at each local site. Once grown, it reaches the target unless stopped.
        cost: What it costs.
        sensors: How many of its sensors were chosen freely.
        hopeless: It is proven that no layout within this budget reaches the target.
    """

    def __init__(self, problem: Problem, monitor: Monitor) -> None:
        self.problem, self.monitor, self.counted = problem, monitor, problem.costs is None
        self.limits = TargetLimits(problem, monitor)
        self.most = float(self.limits.wide.budget or 0)
        self.layout: Floats = self.limits.constraints.per_site(
            self.limits.constraints.required * 1.0
        )
        self._order: Ints = np.zeros(0, int)
        self.cost, self.sensors, self.hopeless, self.many = 0.0, 0, -1.0, False

    def grow(self) -> None:
        """Add sensors until the target is reached, or refuse it."""
        wide, team = self.limits.constraints, self.monitor.team
        sites, fixed = count_of(wide, wide.free), float(wide.own_budget - wide.slack[0])
        typical = float(wide.usage(wide.free)[0]) / max(sites, 1)
        dearest = team.max(wide.costs.max(initial=0.0, where=wide.free))
        room, short, few = GROWTH, -1.0, FEW_READINGS // self.limits.router.depth
        while True:
            if sites <= FEW_SITES or room >= few:
                self.limits.require_reach()
            budget = self.most if room >= sites else min(fixed + room * typical, self.most)
            if (found := self._selection(budget)) is not None:
                self._fill(found)
                if found.reached or self.monitor.stopping():
                    break
                crowded = room >= FEW_READINGS and self.limits.everything is None
                early = found.value <= 1.01 * self.limits.goal
                stalled = not early and budget - self.cost >= dearest and sites > FEW_SITES
                if budget >= self.most or stalled or (crowded and found.whitened is None):
                    self.limits.require_reach()
                    # Under tight constraints, the search may do far better than greedy choice.
                    if not (driver.select(found).reached or self.monitor.stopping()):
                        raise self.limits.out_of_reach(budget, found.value)
                    break
            short = budget
            on_rows = found is not None and found.objective is None
            room = min(GROWTH * room, few) if room < few and not on_rows else 2 * room
        self._keep(found)
        if found.objective is None and found.reached:
            self._bisect(self._reaches, max(short, fixed - 1), self.cost, 0.0)

    def shrink(self) -> None:
        """Search under ever smaller budgets, for as long as the target is still reached."""
        if self.many and (found := self._selection(self.cost)) is not None:
            found.goal = None  # each sensor matters little, so one exchange and one cut will do
            found.offer(_marks(found.constraints, self.layout))
            if found.objective is not None:
                driver.exchange(found)
            found.goal = self.limits.goal
            self._keep(found)
        steps = 1
        while not self.many and not self.monitor.stopping():
            found = self._selection(budget := self._below(self.cost, steps))
            if found is not None:
                self._start_within(found)
                found.run(*_SEARCH_STAGES if self.problem.rounding == "exchange" else ())
                if self.problem.rounding != "exchange" or steps == 1:
                    driver.select(found)
            if found is not None and found.reached:
                self._keep(found)
                steps *= 2
                continue
            if found is None or found.hopeless:
                self.hopeless = max(self.hopeless, budget)
            if steps == 1:
                return
            steps = 1

    def fewest(self) -> float:
        """Return a number of sensors, or a cost, below which no layout reaches the target."""
        low = self._bisect(self._possible, self.hopeless, self.cost, COARSE_STEP * self.many)
        return int(low) + 1 if self.counted else max(low, 0.0)

    def _selection(self, budget: float) -> Selection | None:
        """Return an empty selection at `budget`; None if the constraints allow no layout there."""
        self.monitor.report("round")
        try:
            if budget < 0:
                return None
            routes = self.limits.router.routes(self.problem.with_budget(budget), self.limits.each)
        except InputError:
            if budget >= self.most:
                raise
            return None
        found = quiet_selection(routes, self.monitor)
        found.goal = self.limits.goal
        return found

    def _fill(self, found: Selection) -> None:
        """Spend the budget: greedily from the layout so far, or on rows by rounding weights."""
        constraints = found.constraints
        if found.objective is None:
            driver.relaxation(found)
            driver.sum_up(found)
        else:
            start = _marks(constraints, self.layout)
            found.offer(starts.greedy(found, start if constraints.admits(start) else None))
        self._take(constraints, found.chosen)

    def _reaches(self, budget: float) -> bool:
        """Tell whether rounded weights reach the target at `budget`, and if so keep them."""
        if (found := self._selection(budget)) is None:
            return False
        if found.run(driver.relaxation, driver.sum_up).reached:
            self._keep(found)
        elif found.hopeless:
            self.hopeless = max(self.hopeless, budget)
        return found.reached

    def _possible(self, budget: float) -> bool:
        """Tell whether the bounds leave room for a layout within `budget` to reach the target."""
        if (found := self._selection(budget)) is None:
            return False
        found.run(driver.relaxation, self._start_within)
        if found.best is None and found.objective is not None:
            found.run(driver.greedy)
        if self.many:  # bounds that are told to stop do the least work that gives one
            found.monitor = Monitor(found.team, found.monitor.options, stop=lambda: True)
        if found.best is not None:
            found.run(partial(bound_by_rank, tree=False), bound_by_means)
        return not found.hopeless

    def _start_within(self, found: Selection) -> None:
        """Offer the most useful sensors of the layout that fit the budget, and fill the rest."""
        constraints = found.constraints
        if found.objective is None or self.problem.rounding != "exchange":
            return
        fits = partial(_first, constraints, order := self._order_in(constraints))
        count = _least(lambda n: constraints.usage(fits(n))[0] > constraints.budget, len(order) + 1)
        if count and constraints.admits(start := fits(count - 1)):
            full = self.counted and count_of(constraints, start) == constraints.budget
            found.offer(start if full else starts.greedy(found, start))

    def _keep(self, found: Selection) -> None:
        """Take a selection's layout, less the sensors that the target can do without."""
        constraints, chosen = found.constraints, found.chosen
        self._order = np.zeros(0, int)
        if found.objective is not None and self.problem.rounding == "exchange":
            order = backward_order(found.covariances, chosen)

            def enough(count: int) -> bool:
                part = _first(constraints, order, count)
                return constraints.admits(part) and found.reaches(found.assess(part))

            count = _least(enough, len(order)) if found.reached else len(order)
            chosen = _first(constraints, order, count)
            self._order = _originals(constraints, order[:count])
        self._take(constraints, chosen)
        self.many = self.sensors > found.effort.most_sensors

    def _order_in(self, constraints: Constraints) -> Ints:
        """Return the kept layout's free sensors, most useful first, as sites of `constraints`."""
        free = np.flatnonzero(constraints.free & _marks(constraints, self.layout))
        sites = constraints.team.join(free + constraints.share.start)
        place = {site: at for at, site in reversed(list(enumerate(self._order.tolist())))}
        keys = [place.get(site, len(place)) for site in _originals(constraints, sites).tolist()]
        return np.asarray(sites[np.argsort(keys, kind="stable")])

    def _take(self, constraints: Constraints, chosen: Bools) -> None:
        self.layout = constraints.per_site(chosen * 1.0)
        self.cost = float(constraints.usage(chosen & ~constraints.existing)[0])
        self.sensors = count_of(constraints, chosen & ~constraints.required)

    def _bisect(
        self, holds: Callable[[float], bool], low: float, high: float, step: float
    ) -> float:
        """Return the last budget found to fail, between `low` and `high`, to a relative `step`."""
        while low < min(self._below(high, 1), high * (1 - step)) and high > 1e-9 * self.most:
            if self.monitor.stopping():
                break
            middle = (low + high) // 2 if self.counted else (max(low, 0) + high) / 2
            low, high = (low, middle) if holds(middle) else (middle, high)
        return low

    def _below(self, budget: float, steps: int) -> float:
        """Return the budget that is this many `steps` less."""
        return budget - steps if self.counted else budget * (1 - COST_STEP) ** steps - 1e-300


_SEARCH_STAGES = driver.relaxation, driver.sum_up, driver.greedy, driver.descend, driver.exchange
"""The quick part of a solve. Only a budget that is one step less gets the whole of one."""


def _least(holds: Callable[[int], bool], most: int) -> int:
    """Return the least count that `holds`, by bisection, given that `most` does."""
    low = -1
    while most - low > 1:
        middle = (low + most) // 2
        low, most = (low, middle) if holds(middle) else (middle, most)
    return most


def _first(constraints: Constraints, order: Ints, count: int) -> Bools:
    """Mark the required local sites, and those among the first `count` of `order`."""
    return constraints.required | marks_of(constraints, order[:count])


def _originals(constraints: Constraints, sites: Ints) -> Ints:
    return constraints.originals(sites - constraints.share.start)


def _marks(constraints: Constraints, layout: Floats) -> Bools:
    """Mark the first copies of each local site, as many as `layout` has sensors there."""
    sites = constraints.originals(np.arange(constraints.count))
    earlier = np.arange(len(sites)) - np.searchsorted(sites, sites)
    return np.asarray(earlier < layout[sites - sites[:1]])
