"""A good layout at little cost, for targets and cross-validation."""

from dataclasses import replace

from paroed.arrays import Bools
from paroed.engine.routes import Routes
from paroed.monitor import Monitor
from paroed.selection import driver
from paroed.selection.state import Selection


def quiet_selection(routes: Routes, monitor: Monitor) -> Selection:
    """Return a selection that stops when `monitor` does, but neither reports nor counts there."""
    quiet = Monitor(monitor.team, replace(monitor.options, time_limit=None), stop=monitor.asked)
    return Selection(routes.constraints, routes.whitened, routes.objective, quiet)


def quick_layout(routes: Routes, monitor: Monitor) -> tuple[Bools, float]:
    """Return the local sites and the gain of a first layout after exchange."""
    found, whitened = quiet_selection(routes, monitor), routes.whitened
    if routes.objective is not None:
        found.run(driver.greedy, driver.exchange)
    elif routes.constraints.problem.rounding == "exchange":
        found.run(driver.relaxation, driver.sum_up, driver.exchange)
    else:
        found.run(driver.relaxation, driver.sum_up)
    gain = -found.loss if whitened is None else whitened.evaluation(found.loss).gain
    return found.chosen, gain or 0.0
