"""Score a layout by how well it reconstructs snapshots that were not used to choose it."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from paroed import checks
from paroed.arrays import Floats, Ints
from paroed.engine.posterior import infer
from paroed.errors import InputError
from paroed.geometry import Points
from paroed.models.base import as_model
from paroed.names import Axis, order_of, site_axis
from paroed.problem import Problem
from paroed.readers.objects import labelled
from paroed.solution import Solution

INTERVAL = 1.959963984540054
"""Half the width of a normal 95% interval, in standard deviations."""


@dataclass(frozen=True)
class Score:
    """The errors of the fields that a layout reconstructs, against held-out snapshots.

    Every site that has a value counts.

    Attributes:
        error: The squared error, summed over the sites and averaged over the snapshots, in the
            field's units squared. `Result.validation["error"]` is a prediction of it.
        claimed: The model's own prediction of `error`: its total posterior variance.
        rmse: The root-mean-square error of one value, in the field's units.
        coverage: The share of the values inside their 95% intervals, which include the noise.
        snapshots: The number of held-out snapshots.
    """

    error: float
    claimed: float
    rmse: float
    coverage: float
    snapshots: int


def score(result: Solution, snapshots: Any) -> Score:
    """Rebuild each of `snapshots` from its values at the chosen sites, and compare. Collective."""
    problem, team, model = result.problem, result.team, as_model(result.problem.model)
    if not model.reads_field or model.field is not model.sites:
        raise InputError("a score needs snapshots, or kriging whose field lies at the sites")
    if result.design is None:
        raise InputError('with design.rounding = "none" there is no layout to score')
    truth = _snapshots_in_site_order(problem, snapshots)
    sites = np.union1d(result.selected, problem.existing_sites)
    posterior = infer(
        problem, sites, truth[:, sites], team, times=np.arange(len(truth)), types=result.type_at
    )
    own = slice(posterior.unknown_range.start, posterior.unknown_range.stop)
    errors = np.square(posterior.mean - truth.reshape(len(truth), -1)[:, own])
    noise = np.repeat(_noise_variances(result), truth.shape[2])[own]
    seen = np.isfinite(errors)
    # A site with gaps counts as much as any other, by its mean over the snapshots that it has.
    shares = seen / np.maximum(seen.sum(axis=0), 1)
    sums = [np.sum(shares * values, where=seen) for values in (errors, posterior.variance, 1.0)]
    inside = np.sum(errors <= INTERVAL**2 * (posterior.variance + noise))
    error, claimed, places, inside, count = team.sum(np.array([*sums, inside, seen.sum()])).tolist()
    if not count:
        raise InputError("the held-out snapshots have no value at any site that the model knows")
    return Score(error, claimed, math.sqrt(error / places), inside / count, len(truth))


def _snapshots_in_site_order(problem: Problem, snapshots: Any) -> Floats:
    """Return the values, (snapshots, sites, variables), joined by name or else by position."""
    data, count = (
        labelled("the held-out snapshots", snapshots, "snapshots"),
        problem.model.site_count,
    )
    values = checks.real(data.name, data.values[:])
    theirs = Axis(data.name, values.shape[1], data.column_names, data.labels)
    if (order := order_of(theirs, site_axis(problem.model), spare=True)) is not None:
        values = values[:, order]
    if values.shape[1] != count:
        raise InputError(f"{data.name} have {values.shape[1]} sites, but the model has {count}")
    if (
        order is None
        and isinstance(ours := problem.model.sites, Points)
        and isinstance(data.sites, Points)
    ):
        values = values[:, _match_positions(data.sites, ours)]
    return values.reshape(len(values), count, -1)


def _match_positions(theirs: Points, ours: Points) -> Ints:
    """Return where each of `ours` is among `theirs`, whose axes may be turned or flipped."""
    numbers = np.arange(ours.count)
    if set(theirs.names) != set(ours.names):
        return numbers
    other, own = theirs.at(numbers)[:, [*map(theirs.names.index, ours.names)]], ours.at(numbers)
    order = np.lexsort(other.T)[np.argsort(np.lexsort(own.T))]
    if not np.allclose(other[order], own, rtol=1e-6, atol=0):
        raise InputError(
            f"the held-out snapshots lie at another {', '.join(ours.names)} than the sites"
        )
    return order


def _noise_variances(result: Solution) -> Floats:
    """Return the variance of one reading at each site."""
    noise: Any = (result.fit or {}).get("noise", result.problem.noise)
    if hasattr(noise, "matrix"):
        diagonal = np.asarray(checks.real("noise", noise.matrix)).diagonal()
        noise = diagonal if len(diagonal) == result.problem.model.site_count else diagonal.mean()
    noise = getattr(noise, "variance", noise)
    values = noise if checks.is_number(noise) else checks.real("noise", noise[:])
    return np.broadcast_to(values, result.problem.model.site_count)
