"""Estimate the error on unseen fields, by cross-validation over blocks of the snapshots.

Each fold learns its prior and chooses its layout without one block, and then rebuilds that block
from noisy readings. The blocks are contiguous, since snapshots that are close in time are alike.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from paroed import checks
from paroed.arrays import Bools, Floats, Ints, numbers_of
from paroed.engine.network import with_existing
from paroed.engine.observed import observed
from paroed.engine.quick import quick_layout
from paroed.engine.routes import Router
from paroed.errors import InputError
from paroed.models.base import Model, as_model
from paroed.monitor import Monitor
from paroed.parallel import Team
from paroed.problem import Problem
from paroed.solution import Solution

FOLDS = 5
"""The number of blocks into which the snapshots are split."""

CHEAP_WORK = 2e10
"""By default, validate only if one fold's SVD takes at most this many floating-point operations."""

CHEAP_SENSORS = 250
"""By default, validate only layouts of at most this many sensors, since each fold chooses one."""


@dataclass(frozen=True)
class _SelectedTimes:
    """A lazy view of some `rows` of the snapshots, with NaN at the sites that are not `usable`."""

    values: Any
    rows: Ints
    usable: Bools

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.rows), *self.values.shape[1:])

    def __getitem__(self, at: tuple[slice, slice]) -> Floats:
        found = checks.real("snapshots", self.values[:, at[1]])[self.rows[at[0]]]
        found[:, ~self.usable[at[1]]] = np.nan
        return found


def with_validation(solution: Solution, monitor: Monitor) -> Solution:
    """Add `validation` to a solution, if that is asked for or is cheap. Collective.

    It holds the cross-validated squared `error`, summed over all sites; the total posterior
    variance that the model has `claimed` for the layout; and the number of `folds`.
    """
    problem, design, team = solution.problem, solution.design, monitor.team
    model, wanted = as_model(problem.model), problem.solver.validation
    if wanted is False:
        return solution
    if model.past_fields is None or design is None or problem.scenarios:
        reason = "it needs a layout from one set of snapshots"
    elif (count := model.past_fields.shape[0]) < FOLDS:
        reason = f"it needs {FOLDS} snapshots or more"
    else:
        work = 10.0 * count * model.unknowns * min(count, model.unknowns)
        if not wanted and (work > CHEAP_WORK or design.sensors > CHEAP_SENSORS):
            return solution
        try:
            return replace(solution, validation=_cross_validate(solution, model, monitor, team))
        except InputError as error:
            reason, wanted = f"without one block of the snapshots, {error}", True
    warnings = [f"there is no cross-validation: {reason}"] if wanted else []
    return replace(solution, warnings=solution.warnings + warnings)


def _cross_validate(
    solution: Solution, model: Model, monitor: Monitor, team: Team
) -> dict[str, Any] | None:
    """Run the folds, and return `Solution.validation`; None if the time ran out."""
    problem = solution.problem.with_budget(solution.budget)
    with team.together():
        own = model.usable_sites(team.share(model.site_count))
    usable = np.ones(model.site_count, bool) if own is None else team.join(own)
    fields: Any = model.past_fields
    times = np.arange(fields.shape[0])
    numbers = numbers_of(team.share(model.unknowns))
    squares, counts = np.zeros((2, len(numbers)))
    for block in np.array_split(times, FOLDS):
        if monitor.proof_ended():
            return None
        past = model.with_past_fields(_SelectedTimes(fields, np.setdiff1d(times, block), usable))
        fold = replace(problem, model=past)
        routes = Router(fold, monitor).routes(fold)
        chosen = np.flatnonzero(quick_layout(routes, monitor)[0])
        sites = team.join(routes.constraints.originals(chosen))
        errors = _reconstruction_errors(fold, sites, _SelectedTimes(fields, block, usable), team)
        squares += np.nansum(np.square(errors), axis=0)
        counts += np.isfinite(errors).sum(axis=0)
    seen = observed(problem, with_existing(problem, team.join(solution.local_selected)), team)
    claimed = seen.moments(None, np.ones(len(seen.sites) * seen.depth, bool), numbers).variance
    totals = team.sum(np.array([(squares / np.maximum(counts, 1)).sum(), np.nansum(claimed)]))
    return {"error": float(totals[0]), "claimed": float(totals[1]), "folds": FOLDS}


def _reconstruction_errors(
    fold: Problem, sites: Ints, unseen: _SelectedTimes, team: Team
) -> Floats:
    """Return the errors in reconstructing `unseen` fields, (times, local unknowns); NaN at gaps."""
    seen, times = observed(fold, sites, team), unseen.shape[0]
    own, depth = team.share(seen.size), seen.depth
    with team.together():
        truth = unseen[:, own.start // depth : -(-own.stop // depth)].reshape(times, -1)
    truth = truth[:, own.start % depth :][:, : len(own)]
    places = (sites[:, None] * depth + np.arange(depth)).ravel()
    readings, mine = np.zeros((times, len(places))), (places >= own.start) & (places < own.stop)
    readings[:, mine] = truth[:, places[mine] - own.start]
    white = np.random.default_rng(0).standard_normal((times, len(sites), depth))
    readings = team.sum(readings) + np.reshape([seen.coloured(one) for one in white], (times, -1))
    patterns, which = np.unique(~np.isnan(readings), axis=0, return_inverse=True)
    for number, read in enumerate(patterns):
        alike = which.ravel() == number
        truth[alike] -= seen.moments(readings[alike], read, numbers_of(own)).means
    return truth
