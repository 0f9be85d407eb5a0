"""The sections of a result's report."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.figure import Figure

from paroed.errors import ParoedError
from paroed.notes import note
from paroed.report import budgets as budget_curve
from paroed.report.canvas import BLUE, ORANGE, add_legend, canvas, png, style_chart
from paroed.report.designs import plot_result
from paroed.report.page import Section, Table
from paroed.report.uncertainty import deviations, plot_uncertainty
from paroed.solution import Solution
from paroed.store.site_rows import site_header, site_rows

MAX_ROWS = 1000
"""The most sites that the page lists."""

MAX_RESOLVE_SECONDS = 30.0
"""A result that took longer, summed over its ranks, is solved again only on request."""

_STATUSES = {
    "optimal": "the relaxed gap met the tolerance",
    "interrupted": "stopped early; this is the best design found so far",
    "not-certified": "the solver stopped before the bound was tight",
}


def result_sections(
    result: Solution, budgets: Sequence[float] | None, progress: Callable[[str], None]
) -> list[Section]:
    """Describe a result that this process holds whole. The rest is as for `write_report`."""
    parts: dict[str, Callable[[str], Section]] = {
        "Summary": lambda title: _summary(title, result),
        "Layout": lambda title: _layout(title, result),
        "Uncertainty": lambda title: _uncertainty(title, result),
        "How many sensors?": lambda title: _budgets(title, result, budgets, progress),
        "Convergence": lambda title: _convergence(title, result),
        "Sites": lambda title: _sites(title, result),
    }
    sections = []
    for title, make in parts.items():
        try:
            sections.append(make(title))
        except ParoedError as error:  # such as a model whose files are gone: the rest still shows
            note(f'the report lacks "{title}": {error}')
            sections.append(Section(title, warnings=[f"Not shown: {error}"]))
    return sections


def plot_history(result: Solution) -> Figure:
    """Draw the certified gap against the iteration, with the tolerance."""
    figure = canvas(7, 3.6)
    axes, tolerance = figure.add_subplot(yscale="log"), result.problem.solver.tolerance
    steps, gaps = np.array(result.history, float).reshape(-1, 2).T
    floor = min(tolerance, gaps[gaps > 0].min(initial=tolerance)) / 10
    marker = "o" if len(steps) <= 60 else ""
    axes.plot(steps, np.maximum(gaps, floor), marker=marker, color=BLUE, label="gap")
    if (zero := gaps <= 0).any():
        axes.plot(steps[zero], gaps[zero] * 0 + floor, "wo", mec=BLUE, label="exactly zero")
    axes.axhline(tolerance, color=ORANGE, linestyle="--", label="tolerance")
    axes.locator_params("x", nbins=10, integer=True, min_n_ticks=1)
    style_chart(axes, "iteration", "gap to the lower bound (no unit)")
    add_legend(figure, axes)
    return figure


def _summary(title: str, result: Solution) -> Section:
    problem, design = result.problem, result.design
    best, count = design or result.relaxed, problem.model.site_count
    measure, bound = budget_curve.MEASURES[problem.criterion], budget_curve.best_possible(result)
    if design is None:
        words = [f"A budget of {result.budget:g} is spread over {count:,} sites, without rounding."]
    else:
        words = [f"{design.sensors:,} of {count:,} sites were chosen."]
    if best.gain is not None:
        words.append(f"That lowers the {measure} by {best.gain:.6g}.")
    if design is not None and design.proven_optimal:
        words.append("No other layout within the constraints is better: that is proven.")
    elif best.gain and math.isfinite(bound):
        share = math.floor(1e4 * min(best.gain / bound, 1)) / 100
        words.append(f"This is at least {share:g}% of what the best design achieves.")
    judged = "goal" if problem.goal else "field"
    facts = [
        ("Status", f"{result.status}: {_STATUSES.get(result.status, '')}"),
        ("Criterion", f"{problem.criterion}: the {measure} of the {judged}"),
        ("Budget", result.budget),
        ("Cost of the layout", design.cost if design and problem.costs is not None else None),
        ("Objective with no sensors", _digits(result.prior_objective)),
        ("Objective of the layout", _digits(design.objective if design else None)),
        ("Objective of the relaxed weights", _digits(result.relaxed.objective)),
        ("Lower bound on any design", _digits(result.lower_bound)),
        ("Gap of the layout", design and f"{design.gap:.1e}"),
        ("Gap of the relaxed weights", f"{result.relaxed.gap:.1e}"),
        ("Rank of the compressed model", result.approximation.rank),
        ("Its relative error", f"{result.approximation.error:.1e}"),
        ("Time to solve", f"{result.seconds.total:.3g} s on {result.ranks} rank(s)"),
    ]
    table = Table([], [fact for fact in facts if fact[1] is not None])
    terms = (
        "The objective is the uncertainty that is left. A gap is its distance from the lower "
        "bound, over a scale that takes out the units."
    )
    return Section(title, [" ".join(words), terms], table=table, warnings=result.warnings)


def _digits(value: object) -> object:
    return f"{value:.10g}" if isinstance(value, float) else value


def _layout(title: str, result: Solution) -> Section:
    words = (
        "A site's relaxed weight is how much of a sensor it would get if sensors could be split."
    )
    if result.design is not None:
        words += " The chosen sites are a layout of whole sensors."
    return Section(title, [words], png(plot_result(result)))


def _uncertainty(title: str, result: Solution) -> Section:
    if result.design is None:
        return Section(title, ['With design.rounding = "none" there are no sensors to read.'])
    words = (
        "The standard deviation of each unknown, in the field's units, once the chosen sensors "
        "are read. It does not depend on what they read."
    )
    if result.prior_objective is None:
        words += " There is no prior, so before that it is infinite."
    return Section(title, [words], png(plot_uncertainty(result, deviations(result))))


def _budgets(
    title: str, result: Solution, budgets: Sequence[float] | None, progress: Callable[[str], None]
) -> Section:
    remedy = "Name budgets with --budgets to draw the gain against them."
    if budgets is None and result.seconds.total * result.ranks > MAX_RESOLVE_SECONDS:
        return Section(title, [f"Each point of this curve is another long solve. {remedy}"])
    if budgets is not None and not budgets:
        return Section(title, [f"No other budget was tried. {remedy}"])
    comparisons, remarks = budget_curve.compare_budgets(result, budgets, progress)
    for reason in remarks if budgets else ():
        note(reason)
    problem, rounded = result.problem, result.design is not None
    words = [
        f"The {budget_curve.merit_name(result)}, with the problem solved at each budget. "
        "Where the curve flattens, more sensors add little."
    ]
    if problem.regions or problem.min_spacing:
        words.append("The plain layouts ignore regions and spacing, so they may pass the bound.")
    if any(math.isinf(at.even) or math.inf in at.random for at in comparisons):
        words.append("A layout that leaves an unknown undetermined scores ∞, and is not drawn.")
    header = [budget_curve.budget_name(problem), "paroed", "bound"]
    header += ["evenly spaced", "random (median)"] if rounded else ["equal weights"]
    rows = [(at.budget, at.ours, at.bound, at.even, at.median)[: len(header)] for at in comparisons]
    image = png(budget_curve.plot_budgets(result, comparisons))
    return Section(title, words, image, Table(header, rows), warnings=remarks)


def _convergence(title: str, result: Solution) -> Section:
    if not any(math.isfinite(gap) for _, gap in result.history):
        return Section(title, ["The solver recorded no iteration with a bound."])
    words = "The gap bounds how far the relaxed weights are from the best possible."
    return Section(title, [words], png(plot_history(result)))


def _sites(title: str, result: Solution) -> Section:
    model, weights = result.problem.model, result.weights
    if result.design is None:
        sites = np.flatnonzero(weights > 1e-4 * weights.max())
        kind = "sites with a noticeable weight"
        shown = np.sort(sites[np.argsort(-weights[sites], kind="stable")[:MAX_ROWS]])
        rest = f" The {MAX_ROWS:,} largest are listed; weights.npy has all."
    else:
        sites, kind = result.selected, "chosen sites"
        shown, rest = sites[:MAX_ROWS], f" The first {MAX_ROWS:,} are listed; selected.npy has all."
    words = f"The {len(sites):,} {kind}, numbered from 0.{rest * (len(sites) > MAX_ROWS)}"
    header = [*site_header(model.sites, model.labels), "relaxed weight"]
    # As text, since six digits would not tell neighbouring map coordinates apart.
    rows = site_rows(model.sites, model.labels, shown)
    cells = [[*map(_digits, row), round(weights[row[0]], 6)] for row in rows]
    return Section(title, [words], table=Table(header, cells))
