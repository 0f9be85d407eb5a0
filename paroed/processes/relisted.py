"""The Gaussian process of a `Relisted` model, which repeats or reorders another's sites."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from paroed.models.relisted import Relisted
from paroed.operators.relisted import RelistedCovariance, RelistedCross
from paroed.parallel import Team
from paroed.problem import Problem
from paroed.processes.noise import ReadingNoise
from paroed.processes.process import Process


def relisted_process(
    process_of: Callable[[Problem, Team], Process], problem: Problem, model: Relisted, team: Team
) -> Process:
    """Return the process of `problem`, by reindexing the process of its model's base."""
    own = Problem(
        model.base,
        0,
        criterion=problem.criterion,
        noise=float(np.min(problem.noise)),  # type: ignore[arg-type]
        prior=problem.prior,
        goal=problem.goal,
        costs=np.ones(model.base.site_count),
    )
    base = process_of(own, team)
    return replace(
        base,
        signal=RelistedCovariance(base.signal, model.numbers),
        cross=RelistedCross(base.cross, model.numbers),
        noise=ReadingNoise(problem, team, base.cross.depth),
        closed=False,
        site_trend=model.local(team, base.site_trend),
        site_mean=None,
        usable=model.usable(team, base.usable),
    )
