"""Find the fewest sensors, or the least cost, that reach a target.

Sensors are added to a layout until it reaches the target. Then its least useful sensors are
dropped, and a search at the smaller budget tries to reach the target again. Last, a bisection on
the bounds finds a budget below which no layout can reach it.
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
from paroed.engine.target_limits import TargetLimits
from paroed.errors import InputError
from paroed.monitor import Monitor
from paroed.problem import Problem
from paroed.selection import driver, starts
from paroed.selection.bounds.means import bound_by_means
from paroed.selection.bounds.stages import bound_by_rank
from paroed.selection.elimination import backward_order
from paroed.selection.pools import count_of, marks_of, sites_of
from paroed.selection.state import Selection
from paroed.solution import Solution

COST_STEP = 1e-3
"""The relative step between two budgets that are tried, where sensors have costs."""

COARSE_STEP = 0.03
"""The relative precision of the lower bound on the budget, where there are many sensors."""

GROWTH = 8
"""The factor by which the trial number of sensors grows while the target is not reached."""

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
    # The optimum of a worst-case criterion may miss the target in one scenario, so with such a
    # criterion the layout of the target search is kept.
    searched = search.many or problem.robust != "mean"
    known = _mask_of_layout(routes.constraints, layout)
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
    """The search for the smallest layout that reaches a target. Every method is collective.

    Attributes:
        counted: Whether the budget is a number of sensors, and not a cost.
        most: The budget that pays for every allowed site.
        layout: The number of sensors at each local site. After `grow`, the layout reaches the
            target, unless the solve was stopped.
        cost: The cost of the layout's new sensors.
        sensors: The number of its sensors that are not required.
        hopeless: The largest budget at which it is proven that no layout reaches the target.
        many: Whether the layout has too many sensors for a full search at each budget.
    """

    def __init__(self, problem: Problem, monitor: Monitor) -> None:
        self.problem = problem
        self.monitor = monitor
        self.counted = problem.costs is None
        self.limits = TargetLimits(problem, monitor)
        self.most = float(self.limits.wide.budget or 0)
        self.layout: Floats = self.limits.constraints.per_site(
            self.limits.constraints.required * 1.0
        )
        self._order: Ints = np.zeros(0, int)
        self.cost = 0.0
        self.sensors = 0
        self.hopeless = -1.0
        self.many = False

    def grow(self) -> None:
        """Add sensors until the target is reached. Raise an `InputError` if it is out of reach."""
        wide, team = self.limits.constraints, self.monitor.team
        sites = count_of(wide, wide.free)
        required_cost = float(wide.own_budget - wide.slack[0])
        mean_cost = float(wide.usage(wide.free)[0]) / max(sites, 1)
        largest_cost = team.max(wide.costs.max(initial=0.0, where=wide.free))
        trial_sensors = GROWTH
        failed_budget = -1.0
        few_sensors = FEW_READINGS // self.limits.router.depth
        while True:
            if sites <= FEW_SITES or trial_sensors >= few_sensors:
                self.limits.require_reach()
            budget = (
                self.most
                if trial_sensors >= sites
                else min(required_cost + trial_sensors * mean_cost, self.most)
            )
            if (found := self._selection_at(budget)) is not None:
                self._spend_budget(found)
                if found.reached or self.monitor.stopping():
                    break
                too_large_to_check = (
                    trial_sensors >= FEW_READINGS and self.limits.everything is None
                )
                nearly_reached = found.value <= 1.01 * self.limits.goal
                stalled = (
                    not nearly_reached and budget - self.cost >= largest_cost and sites > FEW_SITES
                )
                if (
                    budget >= self.most
                    or stalled
                    or (too_large_to_check and found.whitened is None)
                ):
                    self.limits.require_reach()
                    # Under tight constraints, the search may do far better than greedy choice.
                    if not (driver.select(found).reached or self.monitor.stopping()):
                        raise self.limits.out_of_reach(budget, found.value)
                    break
            failed_budget = budget
            on_rows = found is not None and found.objective is None
            trial_sensors = (
                min(GROWTH * trial_sensors, few_sensors)
                if trial_sensors < few_sensors and not on_rows
                else 2 * trial_sensors
            )
        self._prune_and_accept(found)
        if found.objective is None and found.reached:
            self._bisect(self._try_rounding, max(failed_budget, required_cost - 1), self.cost, 0.0)

    def shrink(self) -> None:
        """Search under ever smaller budgets, for as long as the target is still reached."""
        if self.many and (found := self._selection_at(self.cost)) is not None:
            # Each sensor matters little, so exchange once and then drop the spare sensors.
            found.goal = None
            found.offer(_mask_of_layout(found.constraints, self.layout))
            if found.objective is not None:
                driver.exchange(found)
            found.goal = self.limits.goal
            self._prune_and_accept(found)
        steps = 1
        while not self.many and not self.monitor.stopping():
            found = self._selection_at(budget := self._budget_below(self.cost, steps))
            if found is not None:
                self._start_within(found)
                found.run(*_SEARCH_STAGES if self.problem.rounding == "exchange" else ())
                if self.problem.rounding != "exchange" or steps == 1:
                    driver.select(found)
            if found is not None and found.reached:
                self._prune_and_accept(found)
                steps *= 2
                continue
            if found is None or found.hopeless:
                self.hopeless = max(self.hopeless, budget)
            if steps == 1:
                return
            steps = 1

    def fewest(self) -> float:
        """Return a number of sensors, or a cost, below which no layout reaches the target."""
        low = self._bisect(self._bounds_allow, self.hopeless, self.cost, COARSE_STEP * self.many)
        return int(low) + 1 if self.counted else max(low, 0.0)

    def _selection_at(self, budget: float) -> Selection | None:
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

    def _spend_budget(self, found: Selection) -> None:
        """Spend the budget by extending the layout greedily or, on rows, by rounding weights."""
        constraints = found.constraints
        if found.objective is None:
            driver.relaxation(found)
            driver.sum_up(found)
        else:
            start = _mask_of_layout(constraints, self.layout)
            found.offer(starts.greedy(found, start if constraints.admits(start) else None))
        self._accept(constraints, found.chosen)

    def _try_rounding(self, budget: float) -> bool:
        """Tell whether rounded weights reach the target at `budget`, and if so keep them."""
        if (found := self._selection_at(budget)) is None:
            return False
        if found.run(driver.relaxation, driver.sum_up).reached:
            self._prune_and_accept(found)
        elif found.hopeless:
            self.hopeless = max(self.hopeless, budget)
        return found.reached

    def _bounds_allow(self, budget: float) -> bool:
        """Tell whether the bounds leave room for a layout within `budget` to reach the target."""
        if (found := self._selection_at(budget)) is None:
            return False
        found.run(driver.relaxation, self._start_within)
        if found.best is None and found.objective is not None:
            found.run(driver.greedy)
        if self.many:  # With a stop request pending, each bound does the least work that it can.
            found.monitor = Monitor(found.team, found.monitor.options, stop=lambda: True)
        if found.best is not None:
            found.run(partial(bound_by_rank, tree=False), bound_by_means)
        return not found.hopeless

    def _start_within(self, found: Selection) -> None:
        """Offer the most useful sensors of the layout that fit the budget, and fill the rest."""
        constraints = found.constraints
        if found.objective is None or self.problem.rounding != "exchange":
            return
        fits = partial(_mask_of_first, constraints, order := self._order_in(constraints))
        count = _least_count(
            lambda n: constraints.usage(fits(n))[0] > constraints.budget, len(order) + 1
        )
        if count and constraints.admits(start := fits(count - 1)):
            full = self.counted and count_of(constraints, start) == constraints.budget
            found.offer(start if full else starts.greedy(found, start))

    def _prune_and_accept(self, found: Selection) -> None:
        """Make a selection's layout the current one, without sensors that the target can spare."""
        constraints, chosen = found.constraints, found.chosen
        self._order = np.zeros(0, int)
        if found.objective is not None and self.problem.rounding == "exchange":
            order = backward_order(found.covariances, chosen)

            def enough(count: int) -> bool:
                part = _mask_of_first(constraints, order, count)
                return constraints.admits(part) and found.reaches(found.assess(part))

            count = _least_count(enough, len(order)) if found.reached else len(order)
            chosen = _mask_of_first(constraints, order, count)
            self._order = _original_sites(constraints, order[:count])
        self._accept(constraints, chosen)
        self.many = self.sensors > found.effort.most_sensors

    def _order_in(self, constraints: Constraints) -> Ints:
        """Return the kept layout's free sensors, most useful first, as sites of `constraints`."""
        sites = sites_of(constraints, constraints.free & _mask_of_layout(constraints, self.layout))
        place = {site: at for at, site in reversed(list(enumerate(self._order.tolist())))}
        keys = [
            place.get(site, len(place)) for site in _original_sites(constraints, sites).tolist()
        ]
        return np.asarray(sites[np.argsort(keys, kind="stable")])

    def _accept(self, constraints: Constraints, chosen: Bools) -> None:
        """Make the `chosen` local sites the current layout."""
        self.layout = constraints.per_site(chosen * 1.0)
        self.cost = float(constraints.usage(chosen & ~constraints.existing)[0])
        self.sensors = count_of(constraints, chosen & ~constraints.required)

    def _bisect(
        self, holds: Callable[[float], bool], low: float, high: float, step: float
    ) -> float:
        """Return the largest budget found at which `holds` is false.

        The bisection runs between `low` and `high`, to a relative precision of `step`.
        """
        while low < min(self._budget_below(high, 1), high * (1 - step)) and high > 1e-9 * self.most:
            if self.monitor.stopping():
                break
            middle = (low + high) // 2 if self.counted else (max(low, 0) + high) / 2
            low, high = (low, middle) if holds(middle) else (middle, high)
        return low

    def _budget_below(self, budget: float, steps: int) -> float:
        """Return the budget that is this many `steps` less."""
        return budget - steps if self.counted else budget * (1 - COST_STEP) ** steps - 1e-300


_SEARCH_STAGES = driver.relaxation, driver.sum_up, driver.greedy, driver.descend, driver.exchange
"""The cheap stages of a solve. The full solve runs only at one step below the current budget."""


def _least_count(holds: Callable[[int], bool], most: int) -> int:
    """Return the least count for which `holds` is true, by bisection. It must be true at `most`."""
    low = -1
    while most - low > 1:
        middle = (low + most) // 2
        low, most = (low, middle) if holds(middle) else (middle, most)
    return most


def _mask_of_first(constraints: Constraints, order: Ints, count: int) -> Bools:
    """Mark the required local sites, and those among the first `count` of `order`."""
    return constraints.required | marks_of(constraints, order[:count])


def _original_sites(constraints: Constraints, sites: Ints) -> Ints:
    """Convert this rank's `sites`, numbered among the copies of sites, to the model's numbers."""
    return constraints.originals(sites - constraints.share.start)


def _mask_of_layout(constraints: Constraints, layout: Floats) -> Bools:
    """Convert the numbers of sensors in `layout` to a mask of the copies of the local sites."""
    sites = constraints.originals(np.arange(constraints.count))
    earlier = np.arange(len(sites)) - np.searchsorted(sites, sites)
    return np.asarray(earlier < layout[sites - sites[:1]])
