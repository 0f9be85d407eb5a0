"""Estimates a solve's work from its sizes, so that a report does not depend on timings."""

from paroed.effort import effort_of
from paroed.solution import Solution


def solve_work(result: Solution) -> float:
    """Estimate the floating-point operations of solving the problem of `result` again."""
    problem, rank = result.problem, result.approximation.rank
    sites = problem.model.site_count * max(len(problem.types), 1) + problem.existing_count
    sensors = 0 if result.design is None else result.design.sensors
    if result.relaxed is None:  # a column of covariances for each sensor
        passes = float(sites * rank * (sensors + problem.existing_count + 1))
    else:  # an information matrix and a factorisation at each step
        passes = float((sites + 10 * rank) * rank**2 * (result.relaxed.iterations + 1))
    effort = effort_of(problem.solver)
    search = 0.0
    if problem.rounding == "exchange":
        search = effort.search * min(sensors, effort.most_sensors)
    return passes * (2 * len(problem.scenarios) or 1) + search
