"""A good layout at little cost, for targets and cross-validation."""

from paroed.arrays import Bools
from paroed.engine.routes import Routes
from paroed.monitor import Monitor
from paroed.problem import Solver
from paroed.relaxation.driver import relax
from paroed.selection.few_sensors import FewSensors
from paroed.selection.rounding.driver import round_weights


def quick_layout(routes: Routes, monitor: Monitor) -> tuple[Bools, float]:
    """Return the local sites and the gain of a good layout, with no annealing and no proof."""
    quiet = Monitor(monitor.team, Solver(), stop=monitor.asked)
    if routes.objective is not None:
        search = FewSensors(routes.objective, routes.constraints, quiet)
        search.exchange()
        return search.chosen, -search.best.loss
    whitened = routes.whitened
    assert whitened is not None
    layout = round_weights(whitened, relax(whitened, quiet), quiet, search=False)
    return layout.chosen, whitened.evaluation(layout.loss).gain or 0.0
