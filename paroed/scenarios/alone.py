"""Search for the best layout of a single scenario that has no relaxation."""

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
    """Return a scenario's `Reference`, with the best layout found in place of a relaxed optimum."""
    search = Selection(constraints, None, Objective.of(covariance), monitor)
    search.run(*driver.LAYOUT_STAGES)
    assert search.best is not None
    start = search.assess(constraints.existing) if constraints.problem.existing_count else None
    if covariance.proper:
        return Reference(covariance.start, 0.0 if start is None else start.loss, search.best.loss)
    before = start.value if start is not None and math.isfinite(start.value) else None
    return Reference(0.0, before, search.best.value, len(search.best.sites) * covariance.depth)
