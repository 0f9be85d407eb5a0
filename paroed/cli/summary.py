"""A result in words that need no knowledge of the method."""

import math
import textwrap
from typing import Any

import numpy as np

from paroed.cli.terminal import aligned
from paroed.files.site_rows import site_header, site_rows
from paroed.parallel.select import largest
from paroed.result import Evaluation, Result

SHOWN_SITES = 20
SHOWN_COLUMNS = 6

_MEASURES = {"A": "total variance", "D": "log-determinant of the covariance", "E": "worst variance"}
_UNFINISHED = {
    "interrupted": "Interrupted before the bound was tight; this is the best found so far.",
    "not-certified": "Not certified: the solver stopped before the bound was tight.",
}


def result_lines(result: Result) -> list[str]:
    """Say which sites were chosen, what they buy, and how near the best that is. Collective."""
    problem, design = result.problem, result.design
    count = problem.model.site_count
    if design is None:
        shown = largest(
            result.team, np.where(result.weights > 1e-6, result.weights, -np.inf), SHOWN_SITES
        )
        lines = [f"The largest weights among {count:,} sites, for a budget of {result.budget:g}:"]
        lines += _table(result, shown + result.site_range.start, result.weights[shown])
    else:
        cost = f", costing {design.cost:g} of {result.budget:g}" * (problem.costs is not None)
        lines = [
            f"Chose {design.sensors:,} of {count:,} sites{cost}{':' if design.sensors else '.'}"
        ]
        room = max(SHOWN_SITES - int(result.team.sum_before(len(result.local_selected))), 0)
        lines += _table(result, result.local_selected[:room])
        if design.sensors > SHOWN_SITES:
            lines.append(f"  and {design.sensors - SHOWN_SITES:,} more")
    sentences = [
        benefit(problem.criterion, design or result.relaxed, result.prior_objective),
        _closeness(result),
        _UNFINISHED.get(result.status, ""),
    ]
    ranks = f" on {result.ranks} ranks" * (result.ranks > 1)
    details = (
        f"Status {result.status}: relaxed gap {result.relaxed.gap:.1e} after "
        f"{result.relaxed.iterations} iterations, {result.seconds.total:.2f} s{ranks}."
    )
    return [
        *lines,
        "",
        *(line for text in [*sentences, details] for line in textwrap.wrap(text, 100)),
    ]


def benefit(criterion: str, layout: Evaluation, before: float | None) -> str:
    """Say how much uncertainty a layout removes from the objective `before` any sensor."""
    measure = f"The {_MEASURES[criterion]} (criterion {criterion})"
    if layout.gain is None or before is None:
        if not math.isfinite(layout.objective):
            return f"{measure} is infinite: these sites do not determine every unknown."
        return f"{measure} is {layout.objective:.7g}."
    change = (
        f"{measure} falls from {before:.7g} to {layout.objective:.7g}: a gain of {layout.gain:.6g}"
    )
    if criterion == "D":
        return f"{change}, or {layout.gain / (2 * math.log(2)):.3g} bits of information."
    return f"{change}, or {100 * layout.gain / before:.3g}%." if before else f"{change}."


def _closeness(result: Result) -> str:
    design = result.design
    if design is not None and design.proven_optimal:
        return "This layout is proven optimal: no other within the constraints is better."
    best = design or result.relaxed
    # From the gap: the objective and its bound agree in too many digits to be subtracted.
    room = max(best.gap * result.scale, 0.0)
    if not math.isfinite(room):
        return "There is no bound yet on how much better another layout could be."
    if not best.gain:
        return f"No design can get below {result.lower_bound:.7g} (gap {best.gap:.1e})."
    share = math.floor(1e4 * best.gain / (best.gain + room)) / 100
    return f"That is at least {share:g}% of the best possible gain (gap {best.gap:.1e})."


def _table(result: Result, sites: np.ndarray, weights: np.ndarray | None = None) -> list[str]:
    team, model = result.team, result.problem.model
    with team.together():
        rows = [list(row[:SHOWN_COLUMNS]) for row in site_rows(model.sites, model.labels, sites)]
    header = site_header(model.sites, model.labels)[:SHOWN_COLUMNS]
    if weights is not None:
        header.append("weight")
        rows = [[*row, weight] for row, weight in zip(rows, weights.tolist(), strict=True)]
    cells = team.fold([[_cell(value) for value in row] for row in rows], lambda a, b: a + b)
    return aligned([header, *cells]) if cells else []


def _cell(value: Any) -> str:
    text = f"{value:.7g}" if isinstance(value, float) else str(value)
    return text if len(text) <= 40 else f"{text[:37]}..."
