"""From a solution for an approximate model to one whose figures hold for the true model.

Whatever approximates a model describes the difference by a `TrueModel`. `certified` then judges
the layout by the true model, and loosens the bounds.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from paroed.arrays import Ints
from paroed.solution import Design, Evaluation, Solution

PROOF_TOLERANCE = 1e-6
"""The share of the gain that an approximation may leave in doubt under a proof of optimality."""


@dataclass(frozen=True)
class TrueModel:
    """What is known of the model that an approximation stands for.

    Attributes:
        loosen: From the approximate gain of any layout to a bound on its true gain. It must be
            increasing and concave, and the same on every rank.
        judge: From a layout's sites to its true objective and gain, or to None where that costs
            too much. Collective.
        offset: The true objective with no sensors, less the approximate one.
        caveat: What the bound assumes, as a sentence that stands beside the verdict.
    """

    loosen: Callable[[float], float]
    judge: Callable[[Ints], Evaluation | None]
    offset: float = 0.0
    caveat: str | None = None


def certified(solution: Solution, truths: Sequence[TrueModel]) -> tuple[Solution, float]:
    """Return the solution for the true models, one for each scenario. Collective.

    The second result is the share of the gain that the approximation leaves in doubt.
    """
    caveats = dict.fromkeys(truth.caveat for truth in truths if truth.caveat)
    approximation = replace(solution.approximation, caveat=" ".join(caveats) or None)
    found, doubt = _certified(replace(solution, approximation=approximation), truths)
    if (errors := solution.errors) is None:
        return found, doubt
    # The criterion's own standard error is the root of its objective, up to a factor.
    old, new = _variances(solution), _variances(found)
    name = "rms" if solution.problem.criterion_kind.additive else "largest"
    scaled = {
        key: value * math.sqrt(max(after, 0.0) / before)
        for key, before, after in zip((f"{name}_before", name), old, new, strict=True)
        if (value := getattr(errors, key)) is not None and before > 0
    }
    return replace(found, errors=replace(errors, **scaled)), doubt


def _variances(solution: Solution) -> tuple[float, float]:
    """Return the objectives that `errors` stand for, with no sensors and with the layout."""
    if (rows := solution.scenarios) and solution.problem.robust != "mean":
        before = max(row["objective"] + (row["gain"] or 0.0) for row in rows)
        return before, max(row["objective"] for row in rows)
    return solution.prior_objective or 0.0, solution.design.objective if solution.design else 0.0


def _certified(solution: Solution, truths: Sequence[TrueModel]) -> tuple[Solution, float]:
    solution = _shifted(solution, truths)
    design, relaxed = solution.design, solution.relaxed
    if relaxed is not None and relaxed.gain is not None:
        most = relaxed.gain + max(relaxed.objective - solution.lower_bound, 0.0)
        added = _loosened(solution, truths, most) - most
        solution = replace(solution, lower_bound=solution.lower_bound - added)
        if design is None:
            doubt = _share(added, relaxed.gain)
            if doubt > PROOF_TOLERANCE:
                relaxed = replace(relaxed, gap=relaxed.gap + _share(added, solution.scale))
                solution = replace(solution, relaxed=relaxed, status=_unproven(solution))
            return solution, doubt
    if design is None or design.gain is None:
        return solution, 0.0
    return _judged(solution, design, truths)


def _judged(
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
    loosened = max(_loosened(solution, truths, most), gain)
    doubt = _share(abs(loosened - most) + max(approximate - gain, 0.0), gain)
    rise, changes = approximate - gain, dict[str, Any]()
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
        status = solution.status if proven else _unproven(solution)
        solution = replace(solution, lower_bound=design.bound, status=status)
    return solution, doubt


def _loosened(solution: Solution, truths: Sequence[TrueModel], gain: float) -> float:
    """Bound the true gain, the mean or the least of the scenarios', by the approximate `gain`."""
    values = np.array([truth.loosen(gain) for truth in truths])
    if len(truths) == 1 or solution.problem.robust != "mean" or not 0 < gain < math.inf:
        return float(values.max())
    # Each function lies under its tangent at `gain`, whose slope is between those of two secants.
    step, weights = gain / 100, solution.problem.probabilities
    steep = (values - [truth.loosen(gain - step) for truth in truths]) / step
    gentle = ([truth.loosen(gain + step) for truth in truths] - values) / step
    return float(weights @ values + max(steep.max() - weights @ gentle, 0.0) * gain)


def _shifted(solution: Solution, truths: Sequence[TrueModel]) -> Solution:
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
    start = row["objective"] + row["gain"] + truth.offset
    figures = {"gain": gain, "best_gain": best, "efficiency": efficiency}
    figures |= {"objective": start - gain, "best_objective": start - best}
    return row | {name: float(value) for name, value in figures.items()}


def _unproven(solution: Solution) -> str:
    return "bounded" if solution.status == "optimal" else solution.status


def _share(part: float, whole: float) -> float:
    return float(part / whole) if whole > 0 else math.inf if part > 0 else 0.0
