"""A result in words that need no knowledge of the method."""

import math
import re
import textwrap
from pathlib import Path
from typing import Any

import numpy as np

from paroed.arrays import Floats, Ints
from paroed.cli.terminal import aligned
from paroed.parallel.select import largest
from paroed.readers.dialect import NAME_COLUMNS
from paroed.solution import Design, Evaluation, Solution
from paroed.store.site_rows import site_header, site_rows

SHOWN_SITES = 20
SHOWN_COLUMNS = 6

FAINT = 1e-3
"""Weights below this share of the largest are what the solver left of zeros."""

_MEASURES = {"A": "total variance", "D": "log-determinant of the covariance", "E": "worst variance"}
_UNFINISHED = {
    "interrupted": "The solve was interrupted: this is the best found so far.",
    "not-certified": "The solver stopped before its bound was tight, so this is not certified.",
}


def result_lines(result: Solution, folder: Path | None) -> list[str]:
    """Say which sites were chosen, what they buy, and how near the best that is. Collective.

    `folder` is where the result was saved, if it was.
    """
    design = result.design
    sites = _weight_lines(result) if design is None else _layout_lines(result, design)
    ranks = f" on {result.ranks} ranks" * (result.ranks > 1)
    sentences = [
        benefit(result.problem.criterion, design or result.relaxed, result.prior_objective),
        _reach(result),
        _closeness(result),
        _UNFINISHED.get(result.status, ""),
        f"Relaxed problem: {result.status}, gap {result.relaxed.gap:.1e} at iteration "
        f"{result.relaxed.iterations}. Time: {result.seconds.total:.2f} s{ranks}.",
    ]
    saved = (
        "To save the result, add --out DIR." if folder is None else f"The result is in {folder}."
    )
    return [*sites, "", *(line for text in sentences for line in textwrap.wrap(text, 100)), saved]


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
        return f"{change}, or {layout.gain / (2 * math.log(2)):.4g} bits of information."
    return f"{change}, or {100 * layout.gain / before:.4g}%." if before else f"{change}."


def _layout_lines(result: Solution, design: Design) -> list[str]:
    problem, chosen = result.problem, result.local_selected
    cost = f", costing {design.cost:g} of {result.budget:g}" * (problem.costs is not None)
    room = max(SHOWN_SITES - int(result.team.sum_before(len(chosen))), 0)
    end = ":" if design.sensors else "."
    heading = f"Chose {design.sensors:,} of {problem.model.site_count:,} sites{cost}{end}"
    return [heading, *_table(result, chosen[:room], design.sensors)]


def _weight_lines(result: Solution) -> list[str]:
    team, weights = result.team, result.weights
    counting = weights > FAINT * team.max(weights.max(initial=0.0))
    shown = largest(team, np.where(counting, weights, -np.inf), SHOWN_SITES)
    heading = (
        f"The largest weights among {result.problem.model.site_count:,} sites, "
        f"for a budget of {result.budget:g}:"
    )
    total = int(team.sum(int(counting.sum())))
    return [heading, *_table(result, shown + result.site_range.start, total, weights[shown])]


def _reach(result: Solution) -> str:
    """Explain a share that looks poor only because most of the field is out of all sight."""
    problem, rank = result.problem, result.approximation.rank
    field, gain, before = problem.model.field, result.relaxed.gain, result.prior_objective
    if problem.criterion != "A" or problem.goal is not None or field is None or not gain:
        return ""
    if before is None or 10 * gain > before or 2 * rank > field.count:
        return ""
    return (
        f"Even all sites together see at most {rank:,} of the field's {field.count:,} "
        "independent patterns."
    )


def _closeness(result: Solution) -> str:
    design = result.design
    if design is not None and design.proven_optimal:
        return "This layout is proven optimal: no other within the constraints is better."
    best = design or result.relaxed
    # From the gap: the objective and its bound agree in too many digits to be subtracted.
    room = max(best.gap * result.scale, 0.0)
    if not math.isfinite(room):
        return "There is no bound yet on how much better another layout could be."
    if not best.gain:
        return f"No design can get below {result.lower_bound:.7g} (gap {best.gap:.2g})."
    share = math.floor(1e4 * best.gain / (best.gain + room)) / 100
    what = "These weights reach" if design is None else "This layout reaches"
    return f"{what} at least {share:g}% of the best possible gain (gap {best.gap:.2g})."


def _table(result: Solution, sites: Ints, total: int, weights: Floats | None = None) -> list[str]:
    """Lay out this rank's `sites`, among the first of `total`, with those of the other ranks."""
    team, model = result.team, result.problem.model
    header = site_header(model.sites, model.labels)
    by_need = sorted(range(len(header)), key=lambda at: at > 3 and not _is_name(header[at]))
    shown = sorted(by_need[:SHOWN_COLUMNS])
    header = [header[at] for at in shown]
    with team.together():
        rows = site_rows(model.sites, model.labels, sites)
        cells = [[_cell(row[at]) for at in shown] for row in rows]
    if weights is not None:
        header.append("weight")
        cells = [[*row, f"{weight:.4g}"] for row, weight in zip(cells, weights, strict=True)]
    cells = team.fold(cells, lambda first, second: first + second)
    more = [f"  and {total - len(cells):,} more"] * (total > len(cells))
    return aligned([header, *cells]) + more if cells else []


def _is_name(title: str) -> bool:
    return not NAME_COLUMNS.isdisjoint(re.split(r"[\W_]+", title.lower()))


def _cell(value: Any) -> str:
    text = f"{value:.7g}" if isinstance(value, float) else str(value)
    return text if len(text) <= 40 else f"{text[:37]}..."
