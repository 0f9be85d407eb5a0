"""Correct the solution of an approximate model, so that its figures hold for the true model.

The code that approximates a model describes the error by a `TrueModel`. `certify_for_true_models`
then evaluates the layout with the true model, and loosens the bounds to allow for the error.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from paroed.arrays import Ints
from paroed.solution import Design, Evaluation, Solution, Status

PROOF_TOLERANCE = 1e-6
"""The share of the gain that an approximation may leave in doubt under a proof of optimality."""


@dataclass(frozen=True)
class TrueModel:
    """How a true model relates to its approximation.

    Attributes:
        loosen: A function from any layout's approximate gain to an upper bound on its true gain. It
            must be increasing and concave, and the same on every rank.
        judge: A collective function from a layout's sites to its true objective and gain. It
            returns None where that costs too much.
        offset: The true objective with no sensors, minus the approximate one.
        caveat: A sentence on what the bound assumes, which is shown with the verdict.
    """

    loosen: Callable[[float], float]
    judge: Callable[[Ints], Evaluation | None]
    offset: float = 0.0
    caveat: str | None = None


def certify_for_true_models(
    solution: Solution, truths: Sequence[TrueModel]
) -> tuple[Solution, float]:
    """Correct a solution for the true models, of which there is one for each scenario.

    Return the solution, and the share of the gain that the approximation leaves in doubt.
    Collective.
    """
    caveats = dict.fromkeys(truth.caveat for truth in truths if truth.caveat)
    approximation = replace(solution.approximation, caveat=" ".join(caveats) or None)
    found, doubt = _correct_figures(replace(solution, approximation=approximation), truths)
    if (errors := solution.errors) is None:
        return found, doubt
    # The criterion's own standard error is the root of its objective, up to a factor.
    old, new = _error_objectives(solution), _error_objectives(found)
    name = "rms" if solution.problem.criterion_kind.additive else "largest"
    scaled = {
        key: value * math.sqrt(max(after, 0.0) / before)
        for key, before, after in zip((f"{name}_before", name), old, new, strict=True)
        if (value := getattr(errors, key)) is not None and before > 0
    }
    return replace(found, errors=replace(errors, **scaled)), doubt


def _error_objectives(solution: Solution) -> tuple[float, float]:
    """Return the objectives that `errors` stand for, with no sensors and with the layout."""
    if (rows := solution.scenarios) and solution.problem.robust != "mean":
        before = max(row["objective"] + (row["gain"] or 0.0) for row in rows)
        return before, max(row["objective"] for row in rows)
    return solution.prior_objective or 0.0, solution.design.objective if solution.design else 0.0


def _correct_figures(solution: Solution, truths: Sequence[TrueModel]) -> tuple[Solution, float]:
    """Correct the objectives, the relaxed bound and the layout, but not the standard errors."""
    solution = _add_offsets(solution, truths)
    design, relaxed = solution.design, solution.relaxed
    if relaxed is not None and relaxed.gain is not None:
        most = relaxed.gain + max(relaxed.objective - solution.lower_bound, 0.0)
        added = _bound_true_gain(solution, truths, most) - most
        solution = replace(solution, lower_bound=solution.lower_bound - added)
        if design is None:
            doubt = _share(added, relaxed.gain)
            if doubt > PROOF_TOLERANCE:
                relaxed = replace(relaxed, gap=relaxed.gap + _share(added, solution.scale))
                solution = replace(
                    solution, relaxed=relaxed, status=_status_without_proof(solution)
                )
            return solution, doubt
    if design is None or design.gain is None:
        return solution, 0.0
    return _correct_layout(solution, design, truths)


def _correct_layout(
    solution: Solution, design: Design, truths: Sequence[TrueModel]
) -> tuple[Solution, float]:
    """Put the layout's true gain and the loosened bound in place of the approximate ones."""
    problem, rows, approximate = solution.problem, solution.scenarios, float(design.gain or 0)
    sites = solution.team.join(solution.local_selected)
    before = np.array([row["gain"] for row in rows] if rows else [approximate], float)
    found = [truth.judge(sites) for truth in truths]
    gains = np.array(
        [old if new is None else new.gain for old, new in zip(before, found, strict=True)], float
    )
    mean = bool(rows) and problem.robust == "mean"
    gain = float(problem.probabilities @ gains if mean else gains.min())
    most = approximate if design.gain_bound is None else design.gain_bound
    loosened = max(_bound_true_gain(solution, truths, most), gain)
    doubt = _share(abs(loosened - most) + max(approximate - gain, 0.0), gain)
    rise = approximate - gain
    changes: dict[str, Any] = {}
    if rows:
        bests = np.array([row["best_gain"] for row in rows], float)
        limits = np.array([truth.loosen(best) for truth, best in zip(truths, bests, strict=True)])
        counted = problem.probabilities > 0 if mean else np.ones(len(rows), bool)
        shares = np.minimum(np.divide(gains, limits, out=np.ones(len(rows)), where=limits > 0), 1)
        changes["efficiency"] = float(shares[counted].min())
        if problem.robust == "efficiency":
            rise = (float(design.efficiency or 0) - changes["efficiency"]) * float(bests.max())
            doubt = float(max(map(_share, limits - bests + (before - gains).clip(0), gains)))
        rows = [*map(_scenario_row, rows, truths, gains, limits, shares)]
    proven = design.proven_optimal and doubt <= PROOF_TOLERANCE
    objective = design.objective + rise
    if proven:
        loosened = gain
    elif solution.prior_objective is not None and not problem.criterion_kind.logarithmic:
        loosened = max(min(loosened, solution.prior_objective), gain)  # no variance is negative
    bound = None if design.bound is None else design.bound - (loosened - most)
    design = replace(
        design,
        objective=objective,
        gain=gain,
        gap=design.gap + _share(max(loosened - most + rise, 0.0), solution.scale),
        proven_optimal=proven,
        bound=objective if proven else bound if bound is None else min(bound, objective),
        gain_bound=None if design.gain_bound is None else loosened,
        fewest=design.fewest if doubt <= PROOF_TOLERANCE else None,
        **changes,
    )
    solution = replace(solution, design=design, scenarios=rows)
    if solution.relaxed is None and design.bound is not None:
        status = solution.status if proven else _status_without_proof(solution)
        solution = replace(solution, lower_bound=design.bound, status=status)
    return solution, doubt


def _bound_true_gain(solution: Solution, truths: Sequence[TrueModel], gain: float) -> float:
    """Return an upper bound on the true gain of a layout whose approximate gain is `gain`.

    With scenarios, both are the mean or the least of the scenarios' gains.
    """
    values = np.array([truth.loosen(gain) for truth in truths])
    if len(truths) == 1 or solution.problem.robust != "mean" or not 0 < gain < math.inf:
        return float(values.max())
    # Each function lies under its tangent at `gain`, whose slope is between those of two secants.
    step, weights = gain / 100, solution.problem.probabilities
    steep = (values - [truth.loosen(gain - step) for truth in truths]) / step
    gentle = ([truth.loosen(gain + step) for truth in truths] - values) / step
    return float(weights @ values + max(steep.max() - weights @ gentle, 0.0) * gain)


def _add_offsets(solution: Solution, truths: Sequence[TrueModel]) -> Solution:
    """Add the models' offsets to the objectives."""
    offsets, rows = np.array([truth.offset for truth in truths]), solution.scenarios
    if not offsets.any() or solution.prior_objective is None:
        return solution
    shift = float(offsets[0])
    if rows and solution.problem.robust == "mean":
        shift = float(solution.problem.probabilities @ offsets)
    elif rows and solution.problem.robust == "worst":
        starts = np.array([row["objective"] + row["gain"] for row in rows])
        shift = float((starts + offsets).max() - starts.max())
    elif rows:
        shift = float(offsets[np.argmax([row["best_gain"] for row in rows])])
    design, relaxed = solution.design, solution.relaxed
    if design is not None:
        bound = None if design.bound is None else design.bound + shift
        design = replace(design, objective=design.objective + shift, bound=bound)
    return replace(
        solution,
        prior_objective=solution.prior_objective + shift,
        lower_bound=solution.lower_bound + shift,
        relaxed=relaxed and replace(relaxed, objective=relaxed.objective + shift),
        design=design,
    )


def _scenario_row(
    row: dict[str, Any], truth: TrueModel, gain: float, best: float, efficiency: float
) -> dict[str, Any]:
    """Return a row of `Solution.scenarios` with the true model's figures."""
    start = row["objective"] + row["gain"] + truth.offset
    figures = {"gain": gain, "best_gain": best, "efficiency": efficiency}
    figures |= {"objective": start - gain, "best_objective": start - best}
    return row | {name: float(value) for name, value in figures.items()}


def _status_without_proof(solution: Solution) -> Status:
    """Return the status of a solution whose proof of optimality no longer holds."""
    return "bounded" if solution.status == "optimal" else solution.status


def _share(part: float, whole: float) -> float:
    """Return `part` / `whole`, where 0 / 0 is 0."""
    return float(part / whole) if whole > 0 else math.inf if part > 0 else 0.0
