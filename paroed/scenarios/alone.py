"""The best layout of one scenario alone."""

import math

from paroed.constraints import Constraints
from paroed.formulation.covariances.base import ReadingCovariance
from paroed.formulation.covariances.objective import Objective
from paroed.monitor import Monitor
from paroed.scenarios.ensemble import Reference
from paroed.selection import driver
from paroed.selection.state import Selection


def best_alone(
    covariance: ReadingCovariance, constraints: Constraints, monitor: Monitor
) -> Reference:
    """Search a scenario alone. With no relaxed optimum, its best layout is the measure."""
    search = Selection(constraints, None, Objective.of(covariance), monitor)
    search.run(*driver.LAYOUT_STAGES)
    assert search.best is not None
    start = search.assess(constraints.existing) if constraints.problem.existing_count else None
    if covariance.proper:
        return Reference(covariance.start, 0.0 if start is None else start.loss, search.best.loss)
    before = start.value if start is not None and math.isfinite(start.value) else None
    return Reference(0.0, before, search.best.value, len(search.best.sites) * covariance.depth)
