"""Searches without progress reports or proofs, for targets and for cross-validation."""

from dataclasses import replace

from paroed.arrays import Bools
from paroed.engine.routes import Routes
from paroed.monitor import Monitor
from paroed.selection import driver
from paroed.selection.state import Selection


def quiet_selection(routes: Routes, monitor: Monitor) -> Selection:
    """Return an empty selection that obeys the stop requests of `monitor`, but reports nothing."""
    quiet = Monitor(monitor.team, replace(monitor.options, time_limit=None), stop=monitor.asked)
    return Selection(routes.constraints, routes.whitened, routes.objective, quiet)


def quick_layout(routes: Routes, monitor: Monitor) -> tuple[Bools, float]:
    """Find a good layout without bounds, and return its mask of local sites and its gain."""
    found, whitened = quiet_selection(routes, monitor), routes.whitened
    if routes.objective is not None:
        found.run(driver.greedy, driver.exchange)
    elif routes.constraints.problem.rounding == "exchange":
        found.run(driver.relaxation, driver.sum_up, driver.exchange)
    else:
        found.run(driver.relaxation, driver.sum_up)
    gain = -found.loss if whitened is None else whitened.evaluation(found.loss).gain
    return found.chosen, gain or 0.0
